"""Summaries of a chain whose generator is constant within each of a run of spells."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Real

from lsm.core.arrays import AnyArray, full_precision
from lsm.core.chain.kernel import Square, gap_kernel
from lsm.core.parameters import ZERO

Generators = Float[AnyArray, "spells states states"]
Durations = Float[AnyArray, " spells"]


@full_precision
def occupancy_probabilities(
    generators: Generators, durations: Durations
) -> Float[Array, "spells states states"]:
    """The transition probabilities from the start of the first spell to the end of each."""
    return _running_products(jax.vmap(gap_kernel)(generators, durations[:, None])[:, 0])


@full_precision
def time_in_states(
    generators: Generators, durations: Durations, *, discount_rate: Real[ArrayLike, ""] = 0.0
) -> Float[Array, "states states"]:
    """The expected time in each state (columns), from each (rows), over all the spells.

    Time t counts exp(-discount_rate t). The last duration may be infinite, and then without a
    discount so is the time in any state that can be reached and is never left for good.
    """
    generators, size = jnp.asarray(generators), generators.shape[-1]
    endless = jnp.isinf(durations[-1])
    finite = jnp.where(jnp.isinf(durations), 0, durations)
    blocks = jax.vmap(_spell, (0, 0, None))(generators, finite, discount_rate)
    whole = _running_products(blocks)[-1]
    arrival, spent = whole[:size, :size], whole[:size, size:]

    reach = _reachable(generators[-1])
    recurrent = (reach <= reach.T).all(axis=1) & (discount_rate == 0)
    passing = ~recurrent[:, None] & ~recurrent[None] & endless
    leaving = jnp.where(passing, discount_rate * jnp.eye(size) - generators[-1], jnp.eye(size))
    later = arrival @ jnp.where(passing & reach, jnp.linalg.inv(leaving), 0)
    trapped = ((arrival > ZERO**0.5) @ reach) & recurrent[None] & endless
    return jnp.where(trapped, jnp.inf, spent + later)


def first_passage_times(
    generators: Generators, durations: Durations, targets: Bool[AnyArray, " states"]
) -> Float[Array, " states"]:
    """The expected time from each state until one of `targets` is first reached.

    With an infinite last duration, it is infinite where that may never happen. With a finite one
    it is the restricted mean.
    """
    stopped = jnp.where(targets[None, :, None], 0, generators)
    return jnp.where(targets[None], 0, time_in_states(stopped, durations)).sum(axis=1)


@full_precision
def passage_probabilities(
    generators: Generators, durations: Durations, targets: Bool[AnyArray, " states"]
) -> Float[Array, " states"]:
    """The chance from each state of reaching one of `targets` within the spells.

    The last duration may be infinite.
    """
    stopped = jnp.where(targets[None, :, None], 0, generators)
    arrival = occupancy_probabilities(stopped, jnp.where(jnp.isinf(durations), 0, durations))[-1]
    hopeful = _reachable(stopped[-1]) @ targets & ~targets & jnp.isinf(durations[-1])
    # From such a state the chance is the mean of the chances after its next move.
    system = jnp.where(hopeful[:, None], -stopped[-1], jnp.eye(len(targets)))
    system /= jnp.diagonal(system)[:, None]
    return arrival @ jnp.linalg.solve(system, 1.0 * targets)


def next_state_probabilities(
    generators: Generators, durations: Durations
) -> Float[Array, "states states"]:
    """The chance that the first move from each state (rows) is to each other, within the spells.

    The last duration may be infinite.
    """
    moves = generators * (1 - jnp.eye(generators.shape[-1]))[None]
    total, endless = moves.sum(axis=2), jnp.isinf(durations)[:, None]
    hazards = total * jnp.where(endless, 0, durations[:, None])
    leaves = jnp.exp(hazards - hazards.cumsum(axis=0)) * jnp.where(endless, 1, -jnp.expm1(-hazards))
    return (moves * (leaves / jnp.where(total > 0, total, 1))[..., None]).sum(axis=0)


def rate_ratios(
    rates: Float[AnyArray, "contrasts moves"],
    reference: Float[AnyArray, " moves"],
    steps: Float[AnyArray, " contrasts"],
) -> Float[Array, "contrasts moves"]:
    """The hazard ratios for one unit, from rates that lie `steps` units from the reference."""
    return jnp.exp((jnp.log(rates) - jnp.log(reference)[None]) / steps[:, None])


def _spell(
    generator: Float[Array, "states states"],
    duration: Float[Array, ""],
    discount_rate: Real[ArrayLike, ""],
) -> Float[Array, "2*states 2*states"]:
    """[[S, its integral], [0, I]] for S the discounted kernel. Products of these add integrals.

    This is the exponential of t [[Q - rI, I], [0, 0]] (Van Loan, 1978). With the corner scaled by
    1 / t and I taken off, that is a generator with exits, in whose kernel nothing cancels.
    """
    size = len(generator)
    same, none = jnp.eye(size), jnp.zeros((size, size))
    moves = jnp.block([[duration * generator - same, same], [none, none]])
    exits = jnp.concatenate([jnp.full(size, duration * discount_rate), jnp.ones(size)])
    top = np.e * gap_kernel(moves, jnp.ones(1), exits)[0, :size]
    return jnp.block([[top[:, :size], duration * top[:, size:]], [none, same]])


def _running_products(matrices: Generators) -> Float[Array, "spells states states"]:
    def step(product: Square, matrix: Square) -> tuple[Square, Square]:
        return (product @ matrix,) * 2

    return jax.lax.scan(step, jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices)[1]


def _reachable(generator: Square) -> Bool[Array, "states states"]:
    reach = (generator > ZERO**0.5) | jnp.eye(len(generator), dtype=bool)
    for _ in range(len(generator).bit_length()):
        reach = reach @ reach
    return reach
