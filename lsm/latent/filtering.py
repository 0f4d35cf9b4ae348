"""The forward filter: beliefs and the likelihood."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsm.data.panel import Panel
from lsm.latent.model import Chain, LatentModel, by_visit, make_chain


def predict(belief: Array, matrix: Array) -> Array:
    """The belief after a gap, before the visit's measures."""
    # The floor keeps two derivatives finite when the measures point to an unreachable state.
    floor = float(jnp.finfo(matrix.dtype).tiny) ** 0.45
    return (belief[..., :, None] * matrix).sum(axis=-2) + floor


def scaled_densities(log_densities: Array) -> tuple[Array, Array]:
    """Densities whose largest is one, and the log of the factor taken out."""
    largest = jax.lax.stop_gradient(log_densities.max(axis=-1))
    return jnp.exp(log_densities - largest[..., None]), largest


def condition(predicted: Array, densities: Array) -> tuple[Array, Array]:
    """Bayes' rule: the new belief, and the density of the measures."""
    joint = predicted * densities
    total = joint.sum(axis=-1)
    return joint / total[..., None], total


def forward(chain: Chain) -> tuple[Float[Array, "steps lanes states"], Float[Array, "steps lanes"]]:
    """Each step's belief, and its log density given the earlier steps."""

    def step(belief: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        matrix, densities = inputs
        belief, total = condition(predict(belief, matrix), densities)
        return belief, (belief, total)

    densities, log_scale = scaled_densities(chain.log_densities)
    uniform = jnp.full_like(densities[0], 1 / densities.shape[-1])
    steps: Any = chain.matrices, densities
    beliefs: Array
    totals: Array
    _, (beliefs, totals) = jax.lax.scan(step, uniform, steps)
    return beliefs, jnp.log(totals) + log_scale


@eqx.filter_jit
def run_filter(
    model: LatentModel, panel: Panel
) -> tuple[Float[Array, "visits states"], Float[Array, " visits"]]:
    """Each visit's belief, and the log density of its measures given the past (zero on padding)."""
    beliefs, terms = forward(make_chain(model, panel))
    return by_visit(beliefs, panel), jnp.where(panel.present, by_visit(terms, panel), 0)


def filter_beliefs(model: LatentModel, panel: Panel) -> Float[Array, "visits states"]:
    """The belief at each visit (B), from that visit and the earlier ones alone."""
    return run_filter(model, panel)[0]


def visit_log_likelihoods(model: LatentModel, panel: Panel) -> Float[Array, " visits"]:
    """The log-likelihood, visit by visit. `panel.patient` says whose each term is."""
    return run_filter(model, panel)[1]


def log_likelihood(model: LatentModel, panel: Panel) -> Float[Array, ""]:
    """The log-likelihood of all patients' measures, given their visit times and treatments."""
    return visit_log_likelihoods(model, panel).sum()
