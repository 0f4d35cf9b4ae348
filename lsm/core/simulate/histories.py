"""Histories from a multi-state model, at visit times and covariates that are fixed beforehand."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Key, PRNGKeyArray

from lsm.core.arrays import AnyArray, take
from lsm.core.chain.kernel import transition_matrices
from lsm.core.model.latent import LatentModel
from lsm.core.panel.layout import Layout
from lsm.core.panel.periods import period_inputs, split_gaps
from lsm.core.regime.state import Standardiser, State
from lsm.core.simulate.online import Tracker, Values
from lsm.core.simulate.simulator import simulate_patient
from lsm.schema.variables import Variable

_HALVINGS = 40


class Schedule(NamedTuple):
    """One patient's rows, if they were to live. After the last, its time repeats."""

    times: Float[AnyArray, " rows"]
    values: Float[AnyArray, "rows variables"]  # Only the covariates count.
    certain: Bool[AnyArray, " rows"]
    first: Bool[AnyArray, " states"]  # Where the patient may start.


class History(NamedTuple):
    """The rows at which a patient is not `alive` hold nothing."""

    values: Float[AnyArray, "rows variables"]
    treatment: AnyArray
    alive: Bool[AnyArray, " rows"]
    event: AnyArray  # Negative for none.
    event_time: AnyArray


class _Stretch(NamedTuple):
    """A time of constant rates, and the state at its start."""

    state: AnyArray
    start: AnyArray
    length: AnyArray
    generator: AnyArray


class _Row(NamedTuple):
    number: AnyArray
    state: AnyArray  # Events are numbered after the states.
    values: Values
    belief: AnyArray
    latest: _Stretch  # The last that the patient began alive.


class MultiState(eqx.Module):
    """A model, and the care that chooses each treatment from the exact filter's belief."""

    model: LatentModel
    layout: Layout = eqx.field(static=True)
    standardiser: Standardiser
    care: Callable[[State], AnyArray]

    def history(self, key: PRNGKeyArray, schedule: Schedule) -> History:
        model, (state_key, visit_key, later_key, time_key) = self.model, jax.random.split(key, 4)
        values, zero = schedule.values[0], jnp.zeros(())
        initial = jnp.where(schedule.first, self.tracker.initial(values) + 1e-30, 0)
        state = jax.random.categorical(state_key, jnp.log(initial))
        none = _Stretch(state, zero, zero, 0 * model.rates.full_generator(0))
        first = _Row(jnp.array(0), state, values, initial / initial.sum(), none)

        def decide(memory: None, row: _Row, previous: AnyArray) -> tuple[AnyArray, None]:
            feasible = jnp.ones(len(self.layout.treatments), bool)
            return self.care(
                self.standardiser.state(row.values, row.belief, previous, feasible)
            ), None

        def advance(key: PRNGKeyArray, row: _Row, treatment: AnyArray) -> _Row:
            move_key, visit_key = jax.random.split(key)
            return self._visit(visit_key, self._move(move_key, row, treatment, schedule), schedule)

        first = self._visit(visit_key, first, schedule)
        found = simulate_patient(later_key, first, None, decide, advance, len(schedule.times))
        rows, last = found.now, take(found.now, -1)
        time = _arrival(time_key, last.latest, last.state)
        alive = rows.state < model.states
        return History(rows.values, found.treatment, alive, last.state - model.states, time)

    @property
    def tracker(self) -> Tracker:
        layout, blocks = self.layout, tuple(map(self._places, self.layout.blocks))
        inputs = map(self._places, (layout.rate_covariates, layout.initial_covariates))
        return Tracker(self.model, None, self.standardiser.variables, blocks, *inputs)

    def _places(self, variables: tuple[Variable, ...]) -> tuple[int, ...]:
        return tuple(map(self.standardiser.variables.index, variables))

    def _move(self, key: PRNGKeyArray, row: _Row, treatment: AnyArray, schedule: Schedule) -> _Row:
        """Through each period of the next gap. Drawing from exp(tQ) costs the same at any rate."""
        states, changes = self.model.states, self.layout.rate_changes
        number = jnp.minimum(row.number + 1, len(schedule.times) - 1)
        start, end = schedule.times[row.number], schedule.times[number]
        covariates = self.tracker.inputs(self.tracker.drivers, row.values)
        _, state, _, belief, latest = row
        for period, length in enumerate(split_gaps(start[None], end[None], changes)[0][0]):
            inputs = jnp.append(covariates, period_inputs(jnp.array([period]), changes))
            generator = self.model.rates.full_generator(treatment, inputs)
            matrix = transition_matrices(generator, length[None])[0]
            both = jax.tree.map(
                lambda *each: jnp.stack(each), latest, _Stretch(state, start, length, generator)
            )
            latest = take(both, (state < states).astype(int))
            state = jax.random.categorical(jax.random.fold_in(key, period), jnp.log(matrix[state]))
            belief, start = belief @ matrix[:states, :states], start + length
        return _Row(number, state, row.values, belief, latest)

    def _visit(self, key: PRNGKeyArray, row: _Row, schedule: Schedule) -> _Row:
        """Draw the measures, which `row` still has from the visit before."""
        model, tracker, later = self.model, self.tracker, row.number > 0
        count, state = len(self.layout.measures), jnp.minimum(row.state, model.states - 1)
        earlier = row.values.at[count:].set(schedule.values[row.number, count:])
        if shifts := tuple(map(self._places, self.layout.emission_covariates)):
            shifted = tuple(
                emission.with_inputs(tracker.inputs(places, earlier)) if places else emission
                for emission, places in zip(model.emissions, shifts, strict=True)
            )
            tracker = replace(tracker, model=replace(model, emissions=shifted))
        values, certain = tracker.draw(key, state, earlier, later), schedule.certain[row.number]
        belief = tracker.update(row.belief, jnp.eye(model.states), values, earlier, later)
        records_state = jnp.array([variable.records_state for variable in tracker.variables])
        return row._replace(
            values=jnp.where(certain & records_state, state, values),
            belief=jnp.where(certain, jax.nn.one_hot(state, model.states), belief),
        )


def _arrival(key: PRNGKeyArray, stretch: _Stretch, event: AnyArray) -> AnyArray:
    """When an event came within the stretch, by inverting its cumulative incidence."""

    def incidence(share: AnyArray) -> AnyArray:
        matrix = transition_matrices(stretch.generator, (share * stretch.length)[None])[0]
        return matrix[stretch.state, event]

    def halve(step: AnyArray, share: AnyArray) -> AnyArray:
        return share + jnp.where(incidence(share) < target, 0.25, -0.25) * 0.5**step

    target = jax.random.uniform(key) * incidence(jnp.ones(()))
    return stretch.start + stretch.length * jax.lax.fori_loop(0, _HALVINGS, halve, jnp.array(0.5))


def simulate_histories(
    world: MultiState, keys: Key[Array, " patients"], schedules: Schedule
) -> History:
    """One key and one schedule for each patient."""
    return jax.vmap(world.history)(keys, schedules)
