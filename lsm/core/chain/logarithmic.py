"""The forward recursion on log probabilities, for chains with structural zeros.

A zero stays zero, and a state that an outlier made very unlikely can still come back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lsm.core.arrays import exp
from lsm.core.chain.scaled import ByState, ByStep, Inputs, Matrices, Now, Slices, predict


class LogFilter(NamedTuple):
    predicted: ByState
    beliefs: ByState
    terms: ByStep  # Minus infinity at an impossible step, whose belief is the predicted one.


def possible(matrices: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Below about 1e-277 is a zero, which parameters on the log scale hold as 1e-300."""
    return ~(matrices < float(jnp.finfo(matrices.dtype).tiny) ** 0.9)


def _shifted_exp(
    logs: Float[Array, "*shape"], axis: int
) -> tuple[Float[Array, "*shape"], Float[Array, "..."]]:
    """exp(logs - largest), and the largest, which may be minus infinity."""
    largest = logs.max(axis=axis, keepdims=True)
    return exp(logs - jnp.where(largest == -jnp.inf, 0, largest)), largest.squeeze(axis)


@jax.custom_jvp
def log_filter(matrices: Matrices, log_densities: ByState) -> LogFilter:
    """The logs of each step's prediction, of its belief, and of its density given the past."""

    def step(belief: Now, inputs: Slices) -> tuple[Now, Slices]:
        matrix, log_density = inputs
        # Each state is scaled by the likeliest of those that lead to it.
        origins, scale = _shifted_exp(jnp.where(possible(matrix), belief[..., None], -jnp.inf), -2)
        predicted = jnp.log((origins * matrix).sum(axis=-2)) + scale
        joint, scale = _shifted_exp(predicted + log_density, -1)
        term = (jnp.log(joint.sum(axis=-1)) + scale)[:, None]
        belief = jnp.where(term == -jnp.inf, predicted, predicted + log_density - term)
        return belief, (predicted, belief, term[:, 0])

    uniform = jnp.full_like(log_densities[0], -jnp.log(log_densities.shape[-1]))
    return LogFilter(*jax.lax.scan(step, uniform, (matrices, log_densities))[1])


def backward_weights(matrices: Matrices, found: LogFilter) -> Matrices:
    """belief[i] / predicted[k]. Times the matrix, it is P(state i a step before | state k now)."""
    earlier = jnp.roll(found.beliefs, 1, axis=0).at[0].set(-jnp.log(matrices.shape[-1]))
    predicted = found.predicted[..., None, :]
    reached = possible(matrices) & (predicted != -jnp.inf)
    return exp(jnp.where(reached, earlier[..., None] - predicted, -jnp.inf))


@log_filter.defjvp
def _log_filter_jvp(primals: Inputs, tangents: Inputs) -> tuple[LogFilter, LogFilter]:
    """In ratios of probabilities, which stay finite where the probabilities underflow."""
    (matrices, log_densities), (by_matrices, by_log_densities) = primals, tangents
    found = log_filter(matrices, log_densities)
    weights = backward_weights(matrices, found)
    counted = (found.terms != -jnp.inf)[..., None] & (found.beliefs != -jnp.inf)

    def step(change: Now, inputs: Slices) -> tuple[Now, Slices]:
        backward, belief, from_matrix, from_density = inputs
        predicted = predict(change, backward) + from_matrix
        term = (belief * (predicted + from_density)).sum(axis=-1)
        change = predicted + from_density - term[:, None]
        return change, (predicted, change, term)

    direct = (weights * by_matrices).sum(axis=-2), jnp.where(counted, by_log_densities, 0)
    steps = weights * matrices, exp(found.beliefs), *direct
    return found, LogFilter(*jax.lax.scan(step, jnp.zeros_like(log_densities[0]), steps)[1])
