"""The forward filter: beliefs and the likelihood."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsm.core.chain.sharding import ShardedPanel
from lsm.core.model.latent import Chain, LatentModel, by_visit, make_chain
from lsm.core.panel.records import Panel

AnyPanel = Panel | ShardedPanel


def _through(vector: Array, matrix: Array) -> Array:
    return (vector[..., :, None] * matrix).sum(axis=-2)


def predict(belief: Array, matrix: Array) -> Array:
    """The belief after a gap, before the visit's measures."""
    # The floor keeps two derivatives finite when the measures point to an unreachable state.
    floor = float(jnp.finfo(matrix.dtype).tiny) ** 0.45
    return _through(belief, matrix) + floor


def condition(predicted: Array, log_densities: Array) -> Array:
    """Bayes' rule, for one visit."""
    joint = predicted * jnp.exp(log_densities - log_densities.max())
    return joint / joint.sum()


@jax.custom_jvp
def _joints(matrices: Array, log_densities: Array) -> Float[Array, "steps lanes states"]:
    """At each step, the predicted belief times the densities."""

    def step(belief: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        joint = predict(belief, inputs[0]) * inputs[1]
        return joint / joint.sum(axis=-1, keepdims=True), joint

    densities = jnp.exp(log_densities)
    uniform = jnp.full_like(densities[0], 1 / densities.shape[-1])
    return jax.lax.scan(step, uniform, (matrices, densities))[1]


@_joints.defjvp
def _joints_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Only the recursion stays in the loop, where autodiff would store every intermediate."""
    (matrices, log_densities), (by_matrices, by_log_densities) = primals, tangents
    joints, densities = _joints(matrices, log_densities), jnp.exp(log_densities)
    scales = 1 / joints.sum(axis=-1, keepdims=True)
    beliefs = joints * scales
    earlier = jnp.roll(beliefs, 1, axis=0).at[0].set(1 / densities.shape[-1])
    direct = _through(earlier, by_matrices) * densities + joints * by_log_densities

    def step(change: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        matrix, density, belief, scale, own = inputs
        joint = _through(change, matrix) * density + own
        return (joint - belief * joint.sum(axis=-1, keepdims=True)) * scale, joint

    steps = matrices, densities, beliefs, scales, direct
    return joints, jax.lax.scan(step, jnp.zeros_like(direct[0]), steps)[1]


def forward(chain: Chain) -> tuple[Float[Array, "steps lanes states"], Float[Array, "steps lanes"]]:
    """Each step's belief, and its log density given the earlier steps."""
    log_scale = jax.lax.stop_gradient(chain.log_densities.max(axis=-1))
    joints = _joints(chain.matrices, chain.log_densities - log_scale[..., None])
    totals = joints.sum(axis=-1)
    return joints / totals[..., None], jnp.log(totals) + log_scale


def forecast(chain: Chain, beliefs: Array) -> Float[Array, "steps lanes states"]:
    """Each step's belief before its own measures are seen."""
    return predict(jnp.roll(beliefs, 1, axis=0), chain.matrices)


@eqx.filter_jit
def run_filter(
    model: LatentModel, panel: AnyPanel
) -> tuple[Float[Array, "visits states"], Float[Array, " visits"]]:
    """Each visit's belief, and the log density of its measures given the past (zero on padding)."""
    if isinstance(panel, ShardedPanel):
        return panel.map(run_filter, model)
    beliefs, terms = forward(make_chain(model, panel))
    return by_visit(beliefs, panel), jnp.where(panel.present, by_visit(terms, panel), 0)


def filter_beliefs(model: LatentModel, panel: AnyPanel) -> Float[Array, "visits states"]:
    """The belief at each visit (B), from that visit and the earlier ones alone."""
    return run_filter(model, panel)[0]


def visit_log_likelihoods(model: LatentModel, panel: AnyPanel) -> Float[Array, " visits"]:
    """The log-likelihood, visit by visit. `panel.patient` says whose each term is."""
    return run_filter(model, panel)[1]


def log_likelihood(model: LatentModel, panel: AnyPanel) -> Float[Array, ""]:
    """The log-likelihood of all patients' measures, given their visit times and treatments."""
    return visit_log_likelihoods(model, panel).sum()
