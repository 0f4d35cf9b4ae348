"""What a transition is worth when its length counts, or when it may end in a terminal event."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from lsm.core.arrays import AnyArray, namespace
from lsm.core.bellman.discounting import Discounting, Gaps, Number

_NODES = 6  # Over the time of an event that is known only to lie in its gap.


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
    left: Gaps | None = None,
    exact: bool = True,
) -> Gaps:
    """Of a transition that lasts for `gap`, and ends in this event, or if negative in a visit.

    It starts with this time `left`. Unless the events' times are `exact`, each lies in its gap.
    """
    worth = discounting.worth(gap, left)
    reached = discounting.after(gap) * discounting.within(gap, left)
    if not exact:
        lived, reached = _at_any_time(discounting, gap, left)
        worth = jnp.where(event < 0, worth, lived)
    return (payoff.utility * utility + payoff.alive) * worth + payoff.of_event(event) * reached


def _at_any_time(discounting: Discounting, gap: Gaps, left: Gaps | None) -> tuple[Gaps, Gaps]:
    """The mean worth of the time to an event that is uniform in its gap, and its mean discount."""
    share = 1.0 if left is None else jnp.clip(left / jnp.where(gap > 0, gap, 1), 0, 1)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    times = jnp.tensordot(share * gap, (1 + nodes) / 2, 0)
    lived, reached = (
        share * (f(times) @ weights) / 2 for f in (discounting.worth, discounting.after)
    )
    return lived + (1 - share) * discounting.worth(gap, left), reached


class Passage(NamedTuple):
    """One gap under a model, from each living state. Only the kernel looks past a horizon."""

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
    left: Number | None = None,
    cost: Any = 0.0,
) -> tuple[Number, Number]:
    """`reward`, averaged over whether and when an event comes; and the discount on what follows.

    `utility` is that of surviving the gap. One that `reads_next` is zero after an event, but
    the `cost` is still paid.
    """
    survives, alive = belief @ passage.kernel.sum(axis=1), belief @ passage.alive
    counted = jnp.where(reads_next, survives * discounting.worth(gap, left), alive)
    total = payoff.utility * (utility * counted - cost * alive) + payoff.alive * alive
    ending = (payoff.event * (belief @ passage.ended)).sum()
    return total + ending, survives * discounting.onward(gap, left)
