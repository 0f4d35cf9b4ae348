"""Transition matrices exp(tQ) for many gaps t of one generator Q, by uniformisation.

With c the largest exit rate, exp(tQ) is exp(t(Q + cI)) with its rows scaled to sum to one. Every
term of that series is non-negative, so nothing cancels and no eigenvector is needed. The matrix
powers are shared, which leaves one matrix product for all gaps. Where ct is too large for the
series, the gaps are halved and the results squared.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsm.core.chain.squaring import square

_DOUBLINGS = 6  # 64 terms,
_REACH = 18.0  # which leave out less than 1e-16 of a Poisson(18) distribution.
_MOST_SQUARINGS = 64  # By then any chain that float64 can describe has reached its limit.


@eqx.filter_jit
def transition_matrices(
    generator: Float[Array, "states states"], gaps: Float[Array, " gaps"]
) -> Float[Array, "gaps states states"]:
    """P(t) = exp(tQ) for each gap. The rows of `generator` must sum to zero."""
    states = len(generator)
    # The result does not depend on these two, so neither do its derivatives of any order.
    rate = jax.lax.stop_gradient(jnp.max(-jnp.diagonal(generator)))
    longest = jax.lax.stop_gradient(jnp.where(gaps.max() > 0, gaps.max(), 1))
    squarings = jnp.ceil(jnp.log2(jnp.maximum(rate * longest / _REACH, 1)))
    step = (generator + rate * jnp.eye(states)) * (longest * 0.5**squarings / _REACH)

    series = _series_terms(step).reshape(-1, states * states).T @ _powers(gaps / longest)
    # Gaps run along the last axis until the end, where the processor can vectorise over them.
    series = series.reshape(states, states, -1)
    times = jnp.fmin(squarings, _MOST_SQUARINGS).astype(jnp.int32)
    return square(series / series.sum(axis=1, keepdims=True), times).transpose(2, 0, 1)


def _series_terms(step: Array) -> Array:
    """(_REACH * step)**m / m! for every m. The factor stays outside, where it cannot overflow."""
    powers, factor = jnp.eye(len(step), dtype=step.dtype), step
    for _ in range(_DOUBLINGS):
        powers, factor = jnp.concatenate([powers, powers @ factor]), factor @ factor
    factors = np.cumprod([1, *(_REACH / np.arange(1, 2**_DOUBLINGS))])
    return powers.reshape(-1, *step.shape) * factors[:, None, None].astype(step.dtype)


def _powers(fractions: Array) -> Array:
    """fractions**m for every m, by products alone so that zero has exact derivatives."""
    orders = jnp.arange(2**_DOUBLINGS)[:, None]
    powers, factor = jnp.ones_like(fractions)[None], fractions[None]
    for bit in range(_DOUBLINGS):
        powers, factor = powers * jnp.where(orders >> bit & 1, factor, 1), factor * factor
    return powers
