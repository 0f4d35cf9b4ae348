"""The gap kernel S(t) = exp(t (Q - diag(exits))) for many gaps t, by uniformisation.

With c the largest rate of leaving a state, exp(tQ) is exp(-ct) exp(t(Q + cI)). Every term of that
series is non-negative, so nothing cancels and no eigenvector is needed. The matrix powers are
shared, which leaves one matrix product for all gaps. Where ct is too large for the series, the
gaps are halved and the results squared.

Exits lead to one more state, which is dropped at the end. With it no probability is lost, so
rounding can be corrected at each squaring, while the rows of S(t) still sum to the survival.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsm.core.arrays import AnyArray, full_precision
from lsm.core.chain.squaring import MOST_SQUARINGS, Stack, product, square

Square = Float[Array, "states states"]

# 2**5 terms leave out less than 1e-16 of a Poisson(4.5) distribution, and 2**6 of a Poisson(18).
_REACHES = {5: 4.5, 6: 18.0}
_FEW_STATES = 12  # A path through more of them would use up too many of the 32 terms.
_SHORT_REACH, _SHORT_TERMS = 0.5, 14  # The same, for the terms beyond the number of states.


@eqx.filter_jit
def transition_matrices(
    generator: Float[AnyArray, "states states"], gaps: Float[AnyArray, " gaps"]
) -> Float[Array, "gaps states states"]:
    """exp(tQ) for each gap. Rows of `generator` that sum below zero lose probability."""
    exits, diagonal = -generator.sum(axis=1), jnp.diagonal(generator)
    # A row that sums to rounding error loses nothing, however long the gap.
    rounding = abs(exits) <= len(generator) * jnp.finfo(exits.dtype).eps * abs(diagonal)
    conserved = generator + jnp.diag(exits)
    return gap_kernel(conserved, gaps, exits - jax.lax.stop_gradient(exits * rounding))


@full_precision
def gap_kernel(
    generator: Float[AnyArray, "states states"],
    gaps: Float[AnyArray, " gaps"],
    exits: Float[AnyArray, " states"] | None = None,
    shared: bool = False,
) -> Float[Array, "gaps states states"]:
    """S(t) for each gap, from a Q whose rows sum to zero. Without exits it is P(t) = exp(tQ).

    With `shared`, the matrix powers owe nothing to the gaps, so a `vmap` over gaps computes them
    once. Derivatives are then less accurate near rates of zero.
    """
    if exits is not None:
        return gap_kernel(_with_exits(generator, exits), gaps, None, shared)[:, :-1, :-1]
    states = len(generator)
    reach = _REACHES[doublings := 5 if states <= _FEW_STATES else 6]
    # The result does not depend on these two, so neither do its derivatives of any order.
    rate = jax.lax.stop_gradient(jnp.max(-jnp.diagonal(generator)))
    longest = jax.lax.stop_gradient(jnp.where(gaps.max() > 0, gaps.max(), 1))
    squarings = jnp.ceil(jnp.log2(jnp.maximum(rate * longest / reach, 1)))
    unit = longest * 0.5**squarings
    if shared:
        unit = reach / jnp.maximum(rate, 1e-15)
        longest = unit * 2**squarings
    step = (generator + rate * jnp.eye(states)) * (unit / reach)

    terms = _series_terms(step, doublings).reshape(-1, states * states)
    # Gaps run along the last axis until the end, where the processor can vectorise over them.
    series = (terms.T @ _powers(jnp.divide(gaps, longest), doublings)).reshape(states, states, -1)
    times = jnp.fmin(squarings, MOST_SQUARINGS).astype(jnp.int32)
    # Rows sum to exp(ct) whatever the generator, so only the gaps need this factor's derivative.
    series *= jnp.exp(-rate * unit * gaps / longest)[None, None]
    rounding = jax.lax.stop_gradient(series.sum(axis=1, keepdims=True))
    return square(series / rounding, times).transpose(2, 0, 1)


def gap_kernels(
    generators: Float[AnyArray, "groups states states"],
    gaps: Float[AnyArray, "groups size"],
    exits: Float[AnyArray, "groups states"] | None = None,
) -> Float[Array, "groups size states states"]:
    """`gap_kernel` for each group. Lone gaps share no powers, so they take a shorter series."""
    if gaps.shape[1] > 1:
        return jax.vmap(gap_kernel)(generators, gaps, exits)
    if exits is not None:
        return gap_kernels(jax.vmap(_with_exits)(generators, exits), gaps)[..., :-1, :-1]
    moves = generators.transpose(1, 2, 0) * gaps.T[None]
    identity = jnp.eye(len(moves), dtype=moves.dtype)[:, :, None]
    leaving = jax.lax.stop_gradient(jnp.max(-jnp.diagonal(moves), axis=1))[None, None]
    times = jnp.ceil(jnp.log2(jnp.nanmax(leaving, initial=_SHORT_REACH) / _SHORT_REACH))
    times = jnp.fmin(times, MOST_SQUARINGS)
    step = (moves + leaving * identity) / jnp.maximum(2**times, leaving / _SHORT_REACH)
    series = _short_series(step)
    found = square(series / series.sum(axis=1, keepdims=True), times.astype(jnp.int32))
    return found.transpose(2, 0, 1)[:, None]


def _short_series(step: Stack) -> Stack:
    """exp(step), by Paterson and Stockmeyer's scheme: Horner's rule in the fourth power.

    Written without loops, XLA recomputes each product for all that read it: 20 times the work.
    """
    identity = jnp.eye(len(step), dtype=step.dtype)[:, :, None]
    fourth, powers = jax.lax.scan(lambda power, _: (product(power, step), power), step, length=3)
    starts = reversed(range(0, len(step) + _SHORT_TERMS, 4))
    factors = np.array([[1 / math.factorial(k + m) for m in range(4)] for k in starts], step.dtype)

    def block(by: Float[AnyArray, " 4"]) -> Stack:
        return by[0] * identity + by[1] * powers[0] + by[2] * powers[1] + by[3] * powers[2]

    def horner(series: Stack, by: Float[AnyArray, " 4"]) -> tuple[Stack, None]:
        return product(series, fourth) + block(by), None

    return jax.lax.scan(horner, block(factors[0]), factors[1:])[0]


def _with_exits(
    generator: Float[AnyArray, "states states"], exits: Float[AnyArray, " states"]
) -> Float[Array, "states+1 states+1"]:
    """The generator with one more state, which absorbs the exits."""
    return jnp.pad(jnp.column_stack([generator - jnp.diag(exits), exits]), ((0, 1), (0, 0)))


def _series_terms(step: Square, doublings: int) -> Float[Array, "terms states states"]:
    """(reach * step)**m / m! for every m. A loop compiles far sooner than products written out."""

    def following(term: Square, factor: Float[AnyArray, ""]) -> tuple[Square, Square]:
        few = len(step) <= _FEW_STATES
        return ((term[:, :, None] * step[None]).sum(axis=1) if few else term @ step) * factor, term

    factors = (_REACHES[doublings] / np.arange(1, 2**doublings + 1)).astype(step.dtype)
    return jax.lax.scan(following, jnp.eye(len(step), dtype=step.dtype), factors)[1]


def _powers(fractions: Float[Array, " gaps"], doublings: int) -> Float[Array, "terms gaps"]:
    """fractions**m for every m, by products alone so that zero has exact derivatives."""
    orders = jnp.arange(2**doublings)[:, None]
    powers, factor = jnp.ones_like(fractions)[None], fractions[None]
    for bit in range(doublings):
        powers, factor = powers * jnp.where(orders >> bit & 1, factor, 1), factor * factor
    return powers
