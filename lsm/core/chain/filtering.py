"""The forward filter: beliefs and the likelihood."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsm.core.arrays import AnyArray
from lsm.core.chain.dynamics import Dynamics
from lsm.core.chain.logarithmic import log_filter
from lsm.core.chain.matrices import Chain, TabledChain, by_visit, joined_chain, separate_chains
from lsm.core.chain.scaled import ByState, ByStep, floored, predict, scaled_filter, tabled_filter
from lsm.core.model.latent import LatentModel
from lsm.core.panel.parts import SplitPanel
from lsm.core.panel.records import Panel

AnyPanel = Panel | SplitPanel
ByVisit = Float[Array, "visits states"]
_MANY_STATES = 8  # From here, reading a matrix for every visit takes longer than the recursion.


def condition(
    predicted: Float[AnyArray, " states"], log_densities: Float[AnyArray, " states"]
) -> Float[Array, " states"]:
    """Bayes' rule, for one visit. Measures that no predicted state can give are left out."""
    log_densities = jnp.where(predicted > 0, log_densities, -jnp.inf)
    largest = log_densities.max()
    ratios = jnp.exp(jnp.where(largest == -jnp.inf, 0, log_densities - largest))
    joint = jnp.where(predicted > 0, floored(predicted), 0) * ratios
    return joint / joint.sum()


def forward(chain: Chain) -> tuple[ByState, ByStep]:
    """Each step's belief, and its log density given the earlier steps."""
    if not chain.has_zeros:
        return scaled_filter(chain.matrices, chain.log_densities)
    found = log_filter(chain.matrices, chain.log_densities)
    return jnp.exp(found.beliefs), found.terms


def forecast(chain: Chain, beliefs: ByState) -> ByState:
    """Each step's belief before its own measures are seen."""
    return predict(jnp.roll(beliefs, 1, axis=0), chain.matrices)


def before_evidence(
    belief: Float[AnyArray, "*rows states"], logs: Float[AnyArray, "*rows states"]
) -> Float[Array, "*rows states"]:
    """Undo Bayes' rule, for finite log densities."""
    earlier = belief * jnp.exp(jax.lax.stop_gradient(logs.min(axis=-1, keepdims=True)) - logs)
    return earlier / earlier.sum(axis=-1, keepdims=True)


def make_chain(model: LatentModel, panel: Panel) -> Chain:
    """Over the whole of a belief. With a model of care, a visit's evidence has its treatment."""
    return joined_chain(model, with_choices(model, panel)[0], panel)


def with_choices(model: LatentModel, panel: Panel) -> tuple[TabledChain, ByVisit | None]:
    """The chain, and what any model of care has added to its log densities."""
    chain = separate_chains(model, panel)
    if model.care is None or panel.choices is None:
        return chain, None
    read = Dynamics(model).of_states(jnp.nan_to_num(filter_chain(model, chain, panel)[0]))
    logs = jax.vmap(model.care.evidence)(panel.choices.inputs, read, panel.choices.treatment)
    logs = jnp.tile(logs, (1, model.classes))
    return chain.given(logs, panel), logs


@eqx.filter_jit
def run_filter(model: LatentModel, panel: AnyPanel) -> tuple[ByVisit, Float[Array, " visits"]]:
    """Each visit's belief, and the log density of its measures given the past (zero on padding).

    With a model of care, the density has the visit's treatment too. The belief is from before it.
    """
    if isinstance(panel, SplitPanel):
        return panel.map(run_filter, model)
    chain, logs = with_choices(model, panel)
    beliefs, terms = filter_chain(model, chain, panel)
    return beliefs if logs is None else before_evidence(beliefs, logs), terms


def filter_chain(
    model: LatentModel, chain: TabledChain, panel: Panel
) -> tuple[ByVisit, Float[Array, " visits"]]:
    if chain.has_zeros or model.states < _MANY_STATES:
        apart = forward(chain.whole)
    else:
        apart = tabled_filter(chain.table, chain.index, chain.log_densities)
    beliefs, terms = Dynamics(model).joined_filters(*apart, panel.lane_gap < 0)
    beliefs = jnp.where(terms[..., None] == -jnp.inf, jnp.nan, beliefs)
    return by_visit(beliefs, panel), jnp.where(panel.present, by_visit(terms, panel), 0)


def filter_beliefs(model: LatentModel, panel: AnyPanel) -> Float[Array, "visits states"]:
    """The belief at each visit (B), from that visit and the earlier ones alone.

    With hidden classes, the columns are each class's states in turn. An impossible visit gets NaN,
    and later visits leave its measures out.
    """
    return run_filter(model, panel)[0]


def visit_log_likelihoods(model: LatentModel, panel: AnyPanel) -> Float[Array, " visits"]:
    """The log-likelihood, visit by visit. `panel.patient` says whose each term is.

    A term is minus infinity where the model makes the visit impossible, given the earlier ones.
    Each is multiplied by any sampling weight.
    """
    return weighted(run_filter(model, panel)[1], panel)


def weighted(terms: Float[AnyArray, " visits"], panel: AnyPanel) -> Float[AnyArray, " visits"]:
    """Each visit's term, times any sampling weight of its patient."""
    return terms if panel.units is None else terms * panel.units.weight[panel.patient]


def log_likelihood(model: LatentModel, panel: AnyPanel) -> Float[Array, ""]:
    """The log-likelihood of all patients' measures, given their visit times and treatments."""
    return visit_log_likelihoods(model, panel).sum()


def patient_totals(terms: Float[Array, " visits"], panel: AnyPanel) -> Float[Array, " patients"]:
    return jax.ops.segment_sum(terms, panel.patient, panel.patients)
