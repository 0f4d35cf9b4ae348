"""The step's gap, for a patient who survives it. A gap is a position among the possible ones."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from lsm.core.arrays import AnyArray, take
from lsm.core.bellman.discounting import Discounting, Number
from lsm.core.bellman.rewards import Passage
from lsm.core.simulate.gap import GapRates, Position, Times
from lsm.core.simulate.step import Belief, Tracker, Values

Counts = Float[AnyArray, " visits"] | float  # How many times each recorded visit counts.
_CUTS = 8  # The parts of a gap, between which its course is interpolated.


class Timetable(NamedTuple):
    """The recorded times from each visit to the next scheduled one."""

    lengths: Float[AnyArray, " gaps"]  # In increasing order.
    index: Int[AnyArray, " visits"]
    weight: Float[AnyArray, " visits"]
    prompted: Bool[AnyArray, " visits"] | None = None

    def chances(self, times: Counts) -> Float[AnyArray, "kinds gaps"]:
        """After a scheduled visit, and after any prompted one."""
        kinds = [True] if self.prompted is None else [~self.prompted, self.prompted]
        totals = jnp.stack(
            [
                jax.ops.segment_sum(self.weight * times * own, self.index, len(self.lengths))
                for own in kinds
            ]
        )
        totals += 1e-9 * totals.sum(axis=0, keepdims=True)  # A kind may have no recorded gap.
        return totals / totals.sum(axis=1, keepdims=True)

    def gaps(self, tracker: Tracker, discounting: Discounting, times: Counts) -> "Scheduled":
        kind = Scheduled if self.prompted is None else Prompted
        return kind(tracker, discounting, jnp.asarray(self.lengths), self.chances(times))


class Departure(NamedTuple):
    """What the course of a gap depends on: the visit at its start."""

    treatment: Position
    values: Values
    time: Number
    left: Number | None = None  # Until the horizon.


class Waiting(NamedTuple):
    """In each part of a gap: the chance of each state at its ends, and of each event within it."""

    start: Float[AnyArray, "*gaps cuts hidden"]
    end: Float[AnyArray, "*gaps cuts hidden"]
    ended: Float[AnyArray, "*gaps cuts events"]


class Scheduled:
    """Gaps that owe nothing to health. `due` has the chance of each length."""

    def __init__(
        self,
        tracker: Tracker,
        discounting: Discounting,
        lengths: Float[AnyArray, " gaps"],
        due: Float[AnyArray, "kinds gaps"],
    ) -> None:
        self.tracker, self.discounting, self.lengths, self.due = tracker, discounting, lengths, due
        self.table: Any = None if tracker.rates_vary else tracker.by_treatment(self._tabulate)

    def _tabulate(self, rates: GapRates) -> Any:
        return rates.passages(self.discounting, self.lengths)

    def _passage(self, at: Departure, gap: Position) -> Any:
        if self.table is not None:
            return take(self.table, (at.treatment, gap))
        return self._over(at, self.lengths[gap])

    def _rates(self, at: Departure, span: Number) -> GapRates:
        return self.tracker.rates(at.treatment, at.values, at.time, span)

    def _over(self, at: Departure, length: Number) -> Passage:
        return take(self._rates(at, length).passages(self.discounting, length[None]), 0)

    def _until(self, at: Departure, gap: Position, share: Number) -> Passage:
        """The passage of this share of the gap."""
        if self.table is None:
            return self._over(at, share * self.lengths[gap])
        cuts = np.arange(_CUTS + 1)
        times = jnp.outer(jnp.asarray(self.lengths), jnp.asarray(cuts / _CUTS)).ravel()
        table = self.tracker.by_treatment(lambda rates: rates.passages(self.discounting, times))
        parts, near = (
            take(table, (at.treatment, gap * len(cuts) + cuts)),
            1 - abs(share * _CUTS - cuts),
        )
        return jax.tree.map(lambda each: jnp.tensordot(jnp.maximum(near, 0), each, 1), parts)

    def chances(self, at: Departure, belief: Belief) -> Float[AnyArray, " gaps"]:
        """Of each gap, for a patient who will survive it."""
        return self.due[0]

    def draw(self, key: PRNGKeyArray, at: Departure, belief: Belief) -> Position:
        """By inversion, so that one key gives two treatments like gaps."""
        totals = jnp.cumsum(self.chances(at, belief))
        return (totals < totals[-1] * (1 - jax.random.uniform(key))).sum()

    def kernel(self, at: Departure, gap: Position) -> Float[AnyArray, "hidden hidden"]:
        """Up to a factor."""
        return self._passage(at, gap).kernel

    def course(self, at: Departure, belief: Belief, gap: Position) -> tuple[Passage, Number]:
        """The gap's passage, and its length."""
        passage, length = self._passage(at, gap), self.length(gap)
        if at.left is not None:
            cut = self._until(at, gap, jnp.clip(at.left / length, 0, 1))
            passage = cut._replace(kernel=passage.kernel)
        return passage, length

    def waiting(self, at: Departure, belief: Belief, gap: Position) -> Waiting:
        """The course of the gap in equal parts, for a patient who is alive at its start."""
        shares, length = np.arange(_CUTS + 1) / _CUTS, self.length(gap)
        rates, middles = self._rates(at, length), length * (shares[1:] + shares[:-1]) / 2
        if self.table is None:
            kernels = rates.kernels(length * shares)
        else:
            times = (self.every_length[:, None] * shares[None]).ravel()
            table = self.tracker.by_treatment(lambda each: each.kernels(times))
            kernels = table[at.treatment, gap * len(shares) + np.arange(len(shares))]
        silent = belief @ kernels
        start, end = silent[:-1], silent[1:]
        # Those who leave the silence are shared out among the events and any prompted visit.
        hazards = jnp.einsum("ch,che->ce", start + end, rates.exits_after(middles))
        leaving = hazards.sum(axis=1) + (
            0 if rates.prompts is None else (start + end) @ rates.prompts
        )
        ended = hazards * ((start - end).sum(axis=1) / (leaving + 1e-100))[:, None]
        factor = self._not_yet_due(at, belief, middles)[:, None]
        return Waiting(start * factor, end * factor, ended * factor)

    def _not_yet_due(self, at: Departure, belief: Belief, times: Times) -> Times:
        """The chance that the scheduled visit is later, over that of drawing a longer gap."""
        return jnp.ones_like(times)

    @property
    def every_length(self) -> Float[AnyArray, " endings"]:
        return self.lengths

    def length(self, gap: Position) -> Number:
        return self.every_length[gap]

    def is_prompted(self, gap: Position) -> Bool[AnyArray, ""]:
        return gap >= len(self.lengths)


class _GapEndings(NamedTuple):
    """The scheduled visits, then a prompted one in the middle of each stretch between them."""

    kernels: Float[AnyArray, "gaps hidden hidden"]  # With the rate of a prompted visit.
    visits: Float[AnyArray, "kinds gaps hidden"]  # The chance of each ending, from each state.
    events: Float[AnyArray, "kinds stretches hidden events"]  # The chance of each, in the middle.


class Prompted(Scheduled):
    """A gap ends at the scheduled visit, unless illness prompts one first. Silence is evidence."""

    @property
    def _middles(self) -> Float[AnyArray, " gaps"]:
        return self.lengths - jnp.diff(self.lengths, prepend=0) / 2

    def _tabulate(self, rates: GapRates) -> _GapEndings:
        assert rates.prompts is not None
        middles = self._middles
        silent, waiting = jnp.split(rates.kernels(jnp.append(self.lengths, middles)), 2)
        waiting = waiting * jnp.diff(self.lengths, prepend=0)[:, None, None]
        kernels = jnp.concatenate([silent, waiting * rates.prompts[None, None]])
        not_yet_due = jnp.cumsum(self.due[:, ::-1], axis=1)[:, ::-1]
        visits = jnp.hstack([self.due, not_yet_due])[:, :, None] * kernels.sum(axis=2)[None]
        dying = waiting @ rates.exits_after(middles)
        return _GapEndings(kernels, visits, not_yet_due[:, :, None, None] * dying[None])

    def _endings(self, at: Departure) -> _GapEndings:
        if self.table is not None:
            return take(self.table, at.treatment)
        return self._tabulate(self._rates(at, self.lengths.max()))

    def _kind(self, at: Departure) -> Position:
        return self.tracker.is_prompted(at.values).astype(int)

    def _visits(self, at: Departure, belief: Belief) -> Float[AnyArray, " gaps"]:
        if self.table is not None:  # One product for all is cheaper than gathering a table.
            return (self.table.visits @ belief)[at.treatment, self._kind(at)]
        return self._endings(at).visits[self._kind(at)] @ belief

    def chances(self, at: Departure, belief: Belief) -> Float[AnyArray, " gaps"]:
        visits = self._visits(at, belief)
        return visits / visits.sum()

    def kernel(self, at: Departure, gap: Position) -> Float[AnyArray, "hidden hidden"]:
        if self.table is not None:
            return self.table.kernels[at.treatment, gap]
        return self._endings(at).kernels[gap]

    @property
    def every_length(self) -> Float[AnyArray, " endings"]:
        return jnp.append(self.lengths, self._middles)

    def _not_yet_due(self, at: Departure, belief: Belief, times: Times) -> Times:
        due = (self.lengths[None] > times[:, None]) @ self.due[self._kind(at)]
        return due / ((self.every_length[None] > times[:, None]) @ self.chances(at, belief))

    def course(self, at: Departure, belief: Belief, gap: Position) -> tuple[Passage, Number]:
        """Averaged over whether an event comes first, which is known only for the whole belief."""
        visits = self._visits(at, belief).sum()
        middles, discounting = self._middles, self.discounting
        reached = discounting.after(middles) * discounting.within(middles, at.left)
        counted = jnp.stack([jnp.ones_like(middles), discounting.worth(middles, at.left), reached])
        events = counted @ (belief @ self._endings(at).events[self._kind(at)])
        # Scaling by the total takes out the error of the midpoint rule.
        survives, (_, lived, ended) = visits / (total := visits + events[0].sum()), events / total
        kernel, length = self.kernel(at, gap), self.length(gap)
        alive, each = (
            survives * discounting.worth(length, at.left) + lived.sum(),
            jnp.ones_like(belief),
        )
        kernel = kernel * survives / (belief @ kernel.sum(axis=1))
        return Passage(kernel, alive * each, jnp.outer(each, ended)), length
