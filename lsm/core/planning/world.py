"""The step as planning takes it.

The fitted model supplies the hidden state, the measures and any prompted visits. The time to the
next scheduled visit is drawn from the recorded ones. What the model does not describe (covariates,
blanks, availability) replays a recorded patient's visits. Simulated patients never have a terminal
event: each step is drawn given survival, and the event's chance enters its reward and its discount.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from lsm.core.arrays import AnyArray, take
from lsm.core.bellman.discounting import Discounting, Number
from lsm.core.bellman.rewards import Passage, Payoff, mean_reward
from lsm.core.model.latent import LatentModel
from lsm.core.panel.records import Observations
from lsm.core.planning.gaps import Counts, Departure, Scheduled, Timetable
from lsm.core.regime.expression import Expression
from lsm.core.regime.state import TIME_LEFT, Standardiser, State
from lsm.core.regime.utility import UtilityFunction, one_number
from lsm.core.simulate.gap import Position
from lsm.core.simulate.schedule import Replay
from lsm.core.simulate.step import Belief, Known, Measures, Tracker, Values


class Point(NamedTuple):
    """A visit, real or simulated."""

    state: State
    row: Int[AnyArray, "*visits"]  # The recorded visit that it replays.
    known: Bool[AnyArray, "*visits measures"]  # Whether each measure has had a value yet.


class Arrival(NamedTuple):
    """The next visit, before its measures are drawn."""

    row: Position
    covariates: Values
    time: Number
    treatment: Position  # In force.
    left: Number | None  # Until the horizon.
    gap: Number | float = 0.0


def given_survival(
    predicted: Float[AnyArray, "*visits hidden"],
) -> Float[AnyArray, "*visits hidden"]:
    """States' chances on the last axis, scaled to sum to one."""
    predicted = predicted + jnp.finfo(predicted.dtype).tiny ** 0.45
    return predicted / predicted.sum(axis=-1, keepdims=True)


class World(eqx.Module):
    tracker: Tracker
    standardiser: Standardiser
    recorded: Point  # Every recorded visit.
    observations: tuple[Observations, ...]
    replay: Replay
    timetable: Timetable
    utility: UtilityFunction
    conditions: dict[int, tuple[Expression, ...]]  # Feasibility that depends on health.
    discounting: Discounting
    payoff: Payoff | None = None  # Only where the time or a terminal event counts.
    reads_next: Bool[AnyArray, ""] | bool | None = None
    # Whether the model's own care chooses, and not a regime. It sees the hidden state.
    cared_for: bool = eqx.field(static=True, default=False)

    @property
    def model(self) -> LatentModel:
        return self.tracker.model

    def under(self, model: LatentModel) -> Self:
        return eqx.tree_at(lambda world: world.tracker.model, self, model)

    def at(self, rows: Int[AnyArray, "*points"]) -> Point:
        return take(self.recorded, rows)

    def gaps(self, times: Counts = 1.0) -> Scheduled:
        return self.timetable.gaps(self.tracker, self.discounting, times)

    def departure(self, point: Point, treatment: Position) -> Departure:
        time, left = self.tracker.time(point.state), point.state.columns.get(TIME_LEFT)
        return Departure(treatment, self._values(point), time, left)

    def arrival(self, gaps: Scheduled, point: Point, treatment: Position, gap: Position) -> Arrival:
        row = take(self.replay.onward, point.row)
        covariates = self.replay.following(self._values(point), self._values(self.at(row)))
        time = self.tracker.time(point.state) + gaps.length(gap)
        covariates = self.tracker.marked(covariates, gaps.is_prompted(gap))
        covariates = self.tracker.advanced(covariates, self._values(point), gaps.length(gap))
        left = self.discounting.time_left(gaps.length(gap), point.state.columns.get(TIME_LEFT))
        return Arrival(row, covariates, time, treatment, left, gaps.length(gap))

    def evidence(self, state: State, plain: Belief, treatment: Position) -> Belief:
        """The log chance of care's choice in each state. `plain` is the belief that it reads."""
        return self.tracker.care_logs(state, plain)[:, treatment]

    def _values(self, point: Point) -> Values:
        return self.standardiser.values(point.state)

    def reward(
        self, at: Departure, utility: Number, belief: Belief, passage: Passage, length: Number
    ) -> tuple[Number, Number]:
        """What a step is worth, and the discount on what follows."""
        cost = self.discounting.cost(at.treatment)
        if self.payoff is None:
            return utility - cost, self.discounting.discount
        step = belief, passage, length, at.left, cost
        return mean_reward(self.discounting, self.payoff, utility, self.reads_next, *step)

    def draw(self, key: PRNGKeyArray, point: Point, to: Arrival, hidden: Position) -> Measures:
        """Every measure of the next visit, whether or not it will be recorded."""
        return self.tracker.draw(key, hidden, *self._given(point, to))

    def _given(self, point: Point, to: Arrival) -> tuple[Values, Values, Known, Position]:
        """All that the next visit's measures depend on, beside its state."""
        return to.covariates, self._values(point), point.known, to.treatment

    def log_densities(
        self, point: Point, to: Arrival, measures: Measures
    ) -> Float[AnyArray, "2 hidden"]:
        """Of all the next visit's measures, and of those that it records."""
        whole = self.tracker.observations(measures, *self._given(point, to))
        seen, row = [], to.row[None]
        for one, real in zip(whole, self.observations, strict=True):
            observed, pattern = take((real.observed, real.pattern), row)
            seen.append(replace(one, observed=observed, patterns=real.patterns, pattern=pattern))
        return jnp.concatenate([self.model.log_densities(each) for each in (whole, seen)])

    def arrive(
        self, point: Point, treatment: Position, to: Arrival, measures: Measures, belief: Belief
    ) -> tuple[Point, Number]:
        """The next visit, and the utility of getting there."""
        replayed, count = self.at(to.row).state, len(measures)
        seen = jnp.concatenate([take(data.observed, to.row) for data in self.observations])
        seen = seen[np.array(self.tracker.measure_order)]

        def state_with(shown: Measures) -> State:
            known = jnp.append(shown, to.covariates[count:]), belief, treatment, replayed.feasible
            state = self.standardiser.state(*known, self.model.classes)
            state = state.replace(columns=replayed.columns | state.columns)
            state = state.remembering(point.state, to.gap)
            return self.tracker.timed(state, to.time).with_time_left(to.left)

        state = state_with(jnp.where(seen, measures, self._values(point)[:count]))
        if self.conditions:
            feasible = jnp.ones_like(state.feasible)
            for index, conditions in self.conditions.items():
                holds = jnp.stack([each.holds(state) for each in conditions]).all()
                feasible = feasible.at[index].set(holds)
            state = state.replace(feasible=jnp.where(feasible.any(), feasible, state.feasible))
        outcome = state_with(measures).replace(feasible=state.feasible)
        utility = one_number(self.utility(point.state, treatment, outcome))
        return Point(state, to.row, point.known | seen), utility
