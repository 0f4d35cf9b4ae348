"""One step of the process that planning assumes.

The fitted model supplies the hidden state and the measures. Gaps are drawn from the recorded ones.
What the model does not describe (covariates, blanks, availability) replays a recorded patient's
visits, and starts over when they run out. Simulated patients never have a terminal event: each step
is drawn given survival, and the chance of the event enters its reward and its discount.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from lsm.core.arrays import AnyArray, take
from lsm.core.bellman.criteria import Discounting
from lsm.core.bellman.rewards import Passage, Payoff, mean_reward, passages
from lsm.core.model.latent import LatentModel
from lsm.core.panel.records import Observations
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
    gaps: Float[AnyArray, " gaps"]
    gap_index: Int[AnyArray, " visits"]  # Of the gap that follows each visit,
    gap_weight: Float[AnyArray, " visits"]  # and its weight.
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

    def gap_chances(self, times: AnyArray | float = 1.0) -> Float[AnyArray, " gaps"]:
        """With each visit counted `times` times."""
        totals = jax.ops.segment_sum(self.gap_weight * times, self.gap_index, len(self.gaps))
        return totals / totals.sum()

    def mover(self) -> Callable[[AnyArray, AnyArray, AnyArray], Passage]:
        """A gap's passage, as a function of a treatment, the gap's index and a row."""
        rates, drivers = self.model.rates, self.tracker.drivers

        def through(given: AnyArray, gaps: AnyArray, inputs: AnyArray | None = None) -> Passage:
            exits = rates.exits(given, inputs).sum(axis=1) if rates.events else None
            return passages(self.discounting, rates.generator(given, inputs), exits, gaps)

        if drivers:
            values = self.standardiser.values(self.recorded.state)
            return lambda given, gap, row: take(
                through(given, self.gaps[gap][None], self.tracker.inputs(drivers, values[row])), 0
            )
        table = jax.vmap(through, (0, None))(jnp.arange(len(rates.design.value)), self.gaps)
        return lambda given, gap, row: take(table, (given, gap))

    def reward(
        self, utility: AnyArray, belief: AnyArray, passage: Passage, gap: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        """What a step is worth, and the discount on what follows. `gap` is an index."""
        if self.payoff is None:
            return utility, self.discounting.discount
        step = belief, passage, self.gaps[gap]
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
        self, point: Point, treatment: AnyArray, measures: AnyArray, belief: AnyArray
    ) -> tuple[Point, AnyArray]:
        """The next visit, and the utility of getting there."""
        row, count = self.onward[point.row], len(measures)
        replayed = self.at(row).state
        order = np.argsort(np.concatenate(self.tracker.blocks))
        seen = jnp.concatenate([data.observed[row] for data in self.observations])[order]

        def state_with(shown: AnyArray) -> State:
            values = jnp.concatenate([shown, self.standardiser.values(replayed)[count:]])
            state = self.standardiser.state(values, belief, treatment, replayed.feasible)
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
