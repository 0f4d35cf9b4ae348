"""What a transition is worth when its length counts, or when it may end in a terminal event."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from lsm.core.arrays import AnyArray
from lsm.core.bellman.criteria import Discounting
from lsm.core.chain.kernel import gap_kernel


class Payoff(NamedTuple):
    """What a value counts. With `utility` zero and `alive` one, it counts survival alone."""

    utility: Any = 1.0
    alive: Any = 0.0
    event: Any = 0.0  # The terminal utility.


def reward(
    discounting: Discounting, payoff: Payoff, utility: AnyArray, gap: AnyArray, terminal: AnyArray
) -> AnyArray:
    """Of a transition that lasts for `gap`, and ends in a terminal event or else in a visit."""
    flow = payoff.utility * utility + payoff.alive
    return flow * discounting.worth(gap) + payoff.event * terminal * discounting.after(gap)


class Passage(NamedTuple):
    """One gap under a model, from each living state."""

    kernel: Float[AnyArray, "*gaps states states"]  # S(t), whose rows sum to the survival.
    alive: Float[AnyArray, "*gaps states"]  # The mean `worth` of the time to an event or the visit.
    ended: Float[AnyArray, "*gaps states"]  # The mean discount at an event, with zero for none.


def passages(
    discounting: Discounting, generator: AnyArray, exits: AnyArray | None, gaps: AnyArray
) -> Passage:
    """`exits` is each state's rate of terminal events, if there are any."""
    kernel = gap_kernel(generator, gaps, exits)
    worth = jnp.broadcast_to(discounting.worth(gaps)[:, None], kernel.shape[:2])
    if exits is None:
        return Passage(kernel, worth, jnp.zeros_like(worth))
    # The discount is one more way to leave a living state, and the event a state that is kept.
    moves = jnp.pad(jnp.column_stack([generator - jnp.diag(exits), exits]), ((0, 1), (0, 0)))
    kept = gap_kernel(moves, gaps, jnp.append(jnp.full(len(exits), discounting.rate), 0))[:, :-1]
    alive = jnp.where(discounting.rate > 0, (1 - kept.sum(axis=2)) * discounting.horizon, worth)
    return Passage(kernel, alive, discounting.discount * kept[:, :, -1])


def mean_reward(
    discounting: Discounting,
    payoff: Payoff,
    utility: AnyArray,
    reads_next: Any,
    belief: AnyArray,
    passage: Passage,
    gap: AnyArray,
) -> tuple[AnyArray, AnyArray]:
    """`reward`, averaged over whether and when an event comes; and the discount on what follows.

    `utility` is that of surviving the gap. One that `reads_next` is zero after an event.
    """
    survives, alive = belief @ passage.kernel.sum(axis=1), belief @ passage.alive
    counted = jnp.where(reads_next, survives * discounting.worth(gap), alive)
    total = payoff.utility * utility * counted + payoff.alive * alive
    return total + payoff.event * (belief @ passage.ended), survives * discounting.after(gap)
