"""What a transition is worth when its length counts, or when it may end in a terminal event."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Float, Int

from lsm.core.arrays import AnyArray, namespace
from lsm.core.bellman.discounting import Discounting, Gaps, Number


class Payoff(NamedTuple):
    """What a value counts. With `utility` zero and `alive` one, it counts survival alone."""

    utility: Any = 1.0
    alive: Any = 0.0
    event: Any = 0.0  # The terminal utility: one for all events, or one for each.

    def of_event(self, event: Int[AnyArray, "*gaps"]) -> Gaps:
        """By its position. A negative one is no event."""
        xp = namespace(self, event)
        values = xp.atleast_1d(xp.asarray(self.event, float))
        return xp.where(event < 0, 0, values[xp.clip(event, 0, len(values) - 1)])


def reward(
    discounting: Discounting,
    payoff: Payoff,
    utility: Gaps,
    gap: Gaps,
    event: Int[AnyArray, "*gaps"],
) -> Gaps:
    """Of a transition that lasts for `gap`, and ends in this event, or if negative in a visit."""
    flow = payoff.utility * utility + payoff.alive
    return flow * discounting.worth(gap) + payoff.of_event(event) * discounting.after(gap)


class Passage(NamedTuple):
    """One gap under a model, from each living state."""

    kernel: Float[AnyArray, "*gaps states states"]  # S(t), whose rows sum to the survival.
    alive: Float[AnyArray, "*gaps states"]  # The mean `worth` of the time to an event or the visit.
    ended: Float[AnyArray, "*gaps states events"]  # The mean discount at each, with zero for none.


def mean_reward(
    discounting: Discounting,
    payoff: Payoff,
    utility: Number,
    reads_next: Any,
    belief: Float[AnyArray, " states"],
    passage: Passage,
    gap: Number,
) -> tuple[Number, Number]:
    """`reward`, averaged over whether and when an event comes; and the discount on what follows.

    `utility` is that of surviving the gap. One that `reads_next` is zero after an event.
    """
    survives, alive = belief @ passage.kernel.sum(axis=1), belief @ passage.alive
    counted = jnp.where(reads_next, survives * discounting.worth(gap), alive)
    total = payoff.utility * utility * counted + payoff.alive * alive
    ending = (payoff.event * (belief @ passage.ended)).sum()
    return total + ending, survives * discounting.after(gap)
