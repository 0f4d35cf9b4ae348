"""One step of the process that planning assumes.

The fitted model supplies the hidden state, the measures and any prompted visits. The time to the
next scheduled visit is drawn from the recorded ones.
What the model does not describe (covariates, blanks, availability) replays a recorded patient's
visits, and starts over when they run out. Simulated patients never have a terminal event: each step
is drawn given survival, and the chance of the event enters its reward and its discount.
"""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from lsm.core.arrays import AnyArray, take
from lsm.core.bellman.discounting import Discounting
from lsm.core.bellman.rewards import Passage, Payoff, mean_reward
from lsm.core.model.latent import LatentModel
from lsm.core.panel.records import Observations
from lsm.core.planning.gaps import Prompted, Scheduled, Setting, Timetable
from lsm.core.regime.expression import Expression
from lsm.core.regime.state import Standardiser, State
from lsm.core.regime.utility import UtilityFunction, one_number
from lsm.core.simulate.online import Tracker, observation


class Point(NamedTuple):
    """A visit, real or simulated."""

    state: State
    row: AnyArray  # The recorded visit that it replays.
    known: Bool[AnyArray, "*visits measures"]  # Whether each measure has had a value yet.


def given_survival(predicted: AnyArray) -> AnyArray:
    """States' chances on the last axis, scaled to sum to one."""
    predicted = predicted + jnp.finfo(predicted.dtype).tiny ** 0.45
    return predicted / predicted.sum(axis=-1, keepdims=True)


class World(eqx.Module):
    tracker: Tracker
    standardiser: Standardiser
    recorded: Point  # Every recorded visit.
    observations: tuple[Observations, ...]
    onward: Int[AnyArray, " visits"]  # The row to replay next.
    timetable: Timetable
    utility: UtilityFunction
    conditions: dict[int, tuple[Expression, ...]]  # Feasibility that depends on health.
    discounting: Discounting
    payoff: Payoff | None = None  # Only with a half-life or a terminal event.
    reads_next: AnyArray | None = None

    @property
    def model(self) -> LatentModel:
        return self.tracker.model

    def under(self, model: LatentModel) -> Self:
        return eqx.tree_at(lambda world: world.tracker.model, self, model)

    def at(self, rows: AnyArray) -> Point:
        return take(self.recorded, rows)

    def gaps(self, times: Any = 1.0) -> Scheduled:
        """With each recorded visit counted `times` times."""
        rates, drivers = self.model.rates, self.tracker.drivers

        def inputs(row: AnyArray) -> AnyArray:
            return self.tracker.inputs(drivers, self.standardiser.values(self.at(row).state))

        kind = Scheduled if rates.prompts is None else Prompted
        return kind(rates, self.timetable, self.discounting, inputs if drivers else None, times)

    def setting(self, point: Point, treatment: AnyArray) -> Setting:
        prompted = self.tracker.is_prompted(self.standardiser.values(point.state))
        return Setting(treatment, point.row, prompted.astype(int))

    def reward(
        self, utility: AnyArray, belief: AnyArray, passage: Passage, length: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        """What a step is worth, and the discount on what follows."""
        if self.payoff is None:
            return utility, self.discounting.discount
        step = belief, passage, length
        return mean_reward(self.discounting, self.payoff, utility, self.reads_next, *step)

    def draw(
        self, key: PRNGKeyArray, point: Point, hidden: AnyArray
    ) -> Float[AnyArray, " measures"]:
        """Every measure of the next visit, whether or not it will be recorded."""
        lagged = point.known[np.array(self.tracker.blocks[0])]
        drawn = self.tracker.draw(key, hidden, self.standardiser.values(point.state), lagged)
        return drawn[: len(point.known)]

    def log_densities(self, point: Point, measures: AnyArray) -> Float[AnyArray, "2 states"]:
        """Of all the next visit's measures, and of those that it records."""
        earlier, row, whole, seen = (
            self.standardiser.values(point.state),
            self.onward[point.row],
            [],
            [],
        )
        for places, real in zip(self.tracker.blocks, self.observations, strict=True):
            block = np.array(places)
            whole.append(
                one := observation(measures[block], earlier[block], point.known[block][None])
            )
            blanks = real.observed[row][None], real.patterns, real.pattern[row][None]
            seen.append(eqx.tree_at(lambda o: (o.observed, o.patterns, o.pattern), one, blanks))
        return jnp.concatenate([self.model.log_densities(each) for each in (whole, seen)])

    def arrive(
        self, point: Point, treatment: AnyArray, prompted: Any, measures: AnyArray, belief: AnyArray
    ) -> tuple[Point, AnyArray]:
        """The next visit, and the utility of getting there."""
        row, count = self.onward[point.row], len(measures)
        replayed = self.at(row).state
        order = np.argsort(np.concatenate(self.tracker.blocks))
        seen = jnp.concatenate([data.observed[row] for data in self.observations])[order]

        def state_with(shown: AnyArray) -> State:
            values = jnp.concatenate([shown, self.standardiser.values(replayed)[count:]])
            known = self.tracker.marked(values, prompted), belief, treatment, replayed.feasible
            state = self.standardiser.state(*known, self.model.classes)
            return state.replace(columns=replayed.columns | state.columns)

        state = state_with(jnp.where(seen, measures, self.standardiser.values(point.state)[:count]))
        if self.conditions:
            feasible = jnp.ones_like(state.feasible)
            for index, conditions in self.conditions.items():
                holds = jnp.stack([each.holds(state) for each in conditions]).all()
                feasible = feasible.at[index].set(holds)
            state = state.replace(feasible=jnp.where(feasible.any(), feasible, state.feasible))
        outcome = state_with(measures).replace(feasible=state.feasible)
        utility = one_number(self.utility(point.state, treatment, outcome))
        return Point(state, row, point.known | seen), utility
