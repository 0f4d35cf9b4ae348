"""What a transition is worth when its length counts, or when it may end in a terminal event."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from lsm.core.arrays import AnyArray, namespace
from lsm.core.bellman.discounting import Discounting, Gaps, Number
from lsm.core.chain.kernel import gap_kernel

_STEPS = 32  # In a gap, over which a user's `worth` is averaged.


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


def passages(
    discounting: Discounting,
    generator: Float[AnyArray, "states states"],
    exits: Float[AnyArray, "states events"],
    gaps: Float[AnyArray, " gaps"],
) -> Passage:
    """`exits` has the rates of the terminal events, of which there may be none."""
    states, events = exits.shape
    leaving = exits.sum(axis=1) if events else None
    kernel = gap_kernel(generator, gaps, leaving)
    worth = jnp.broadcast_to(discounting.worth(gaps)[:, None], kernel.shape[:2])
    if leaving is None:
        return Passage(kernel, worth, kernel[..., :0])
    # The discount is one more way to leave a living state, and each event a state that is kept.
    moves = jnp.pad(jnp.hstack([generator - jnp.diag(leaving), exits]), ((0, events), (0, 0)))
    fading = jnp.pad(jnp.full(states, discounting.rate), (0, events))
    kept = gap_kernel(moves, gaps, fading)[:, :states]
    alive = jnp.where(discounting.rate > 0, (1 - kept.sum(axis=2)) * discounting.horizon, worth)
    if discounting.own is not None:
        alive = _mean_worth(discounting, generator, leaving, gaps)
    return Passage(kernel, alive, discounting.discount * kept[:, :, states:])


def _mean_worth(
    discounting: Discounting,
    generator: Float[AnyArray, "states states"],
    leaving: Float[AnyArray, " states"],
    gaps: Float[AnyArray, " gaps"],
) -> Float[AnyArray, "gaps states"]:
    """With an event taken to come in the middle of its step."""
    times = gaps[:, None] * np.linspace(0, 1, _STEPS + 1)[None]
    survival = gap_kernel(generator, times.ravel(), leaving).sum(axis=2).reshape(*times.shape, -1)
    ends = jnp.column_stack([(times[:, 1:] + times[:, :-1]) / 2, gaps])
    chances = -jnp.diff(survival, axis=1, append=0)
    return (chances * discounting.worth(ends)[:, :, None]).sum(axis=1)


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
