"""Histories from a multi-state model, with a schedule and covariates that are fixed beforehand."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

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
    """The rows that are not `seen` hold nothing."""

    times: Float[AnyArray, " rows"]
    place: AnyArray  # In the schedule: the latest scheduled row.
    values: Float[AnyArray, "rows variables"]
    treatment: AnyArray
    seen: Bool[AnyArray, " rows"]  # The patient is alive, and time has moved on.
    prompted: Bool[AnyArray, " rows"]
    event: AnyArray  # Negative for none.
    event_time: AnyArray


class _Stretch(NamedTuple):
    """A time of constant rates, and the state at its start."""

    state: AnyArray
    start: AnyArray
    length: AnyArray
    generator: AnyArray


class _Row(NamedTuple):
    place: AnyArray
    time: AnyArray
    prompted: AnyArray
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
    most_prompted: int = eqx.field(static=True, default=0)  # Of one patient's visits.

    def history(self, key: PRNGKeyArray, schedule: Schedule) -> History:
        model, (state_key, visit_key, later_key, time_key) = self.model, jax.random.split(key, 4)
        values, zero, size = schedule.values[0], jnp.zeros(()), model.hidden_size
        allowed = jnp.tile(schedule.first, model.classes)
        initial = jnp.where(allowed, self.tracker.initial(values) + 1e-30, 0)
        state = jax.random.categorical(state_key, jnp.log(initial))
        none = _Stretch(state, zero, zero, 0 * self._generator(0, None))
        start = jnp.array(0), schedule.times[0], jnp.array(False)
        first = _Row(*start, state, values, initial / initial.sum(), none)

        def decide(memory: None, row: _Row, previous: AnyArray) -> tuple[AnyArray, None]:
            known = row.values, row.belief, previous, jnp.ones(len(self.layout.treatments), bool)
            return self.care(self.standardiser.state(*known, model.classes)), None

        def advance(key: PRNGKeyArray, row: _Row, treatment: AnyArray) -> _Row:
            move_key, visit_key = jax.random.split(key)
            moved = self._move(move_key, row, treatment, schedule)
            return self._visit(visit_key, moved, schedule, later=True)

        first = self._visit(visit_key, first, schedule, later=False)
        count = len(schedule.times) + self.most_prompted
        found = simulate_patient(later_key, first, None, decide, advance, count)
        rows, last = found.now, take(found.now, -1)
        seen = (rows.state < size) & (jnp.diff(rows.time, prepend=-jnp.inf) > 0)
        ending = last.state - size, _arrival(time_key, last.latest, last.state)
        known = rows.time, rows.place, rows.values, found.treatment, seen, rows.prompted
        return History(*known, *ending)

    @property
    def tracker(self) -> Tracker:
        layout, blocks = self.layout, tuple(map(self._places, self.layout.blocks))
        drivers, starters = map(self._places, (layout.rate_covariates, layout.initial_covariates))
        names = [each.name for each in self.standardiser.variables]
        mark = names.index(layout.prompted) if layout.prompted else None
        return Tracker(
            self.model, None, self.standardiser.variables, blocks, drivers, starters, mark
        )

    def _places(self, variables: tuple[Variable, ...]) -> tuple[int, ...]:
        return tuple(map(self.standardiser.variables.index, variables))

    def _generator(self, treatment: Any, inputs: AnyArray | None) -> AnyArray:
        """Over the states, the events, and then any prompted visit from each state."""
        rates = self.model.rates
        generator = rates.full_generator(treatment, inputs)
        if rates.prompts is None:
            return generator
        prompts, size = jnp.diag(jnp.pad(rates.visit_rates, (0, rates.events))), len(generator)
        return jnp.pad(jnp.hstack([generator - prompts, prompts]), ((0, size), (0, 0)))

    def _move(self, key: PRNGKeyArray, row: _Row, treatment: AnyArray, schedule: Schedule) -> _Row:
        """Through each period of the next gap. Drawing from exp(tQ) costs the same at any rate."""
        size, changes = self.model.hidden_size, self.layout.rate_changes
        place = jnp.minimum(row.place + 1, len(schedule.times) - 1)
        start, end = row.time, schedule.times[place]
        covariates = self.tracker.inputs(self.tracker.drivers, row.values)
        state, latest, generators = row.state, row.latest, []
        for period, length in enumerate(split_gaps(start[None], end[None], changes)[0][0]):
            inputs = jnp.append(covariates, period_inputs(jnp.array([period]), changes))
            generators.append(generator := self._generator(treatment, inputs))
            matrix = transition_matrices(generator, length[None])[0]
            both = jax.tree.map(
                lambda *each: jnp.stack(each), latest, _Stretch(state, start, length, generator)
            )
            latest = take(both, (state < size).astype(int))
            state = jax.random.categorical(jax.random.fold_in(key, period), jnp.log(matrix[state]))
            start = start + length
        targets, belief = size + self.model.rates.events, row.belief
        prompted = state >= targets
        if self.layout.prompted:
            came = _arrival(jax.random.fold_in(key, len(generators)), latest, state)
            end, place = jnp.where(prompted, came, end), jnp.where(prompted, row.place, place)
        lengths = split_gaps(row.time[None], end[None], changes)[0][0]
        for generator, length in zip(generators, lengths, strict=True):
            belief = belief @ transition_matrices(generator, length[None])[0, :size, :size]
        if self.layout.prompted:
            belief *= jnp.where(prompted, self.model.rates.visit_rates, 1)
        return _Row(place, end, prompted, state % targets, row.values, belief, latest)

    def _visit(self, key: PRNGKeyArray, row: _Row, schedule: Schedule, later: bool) -> _Row:
        """Draw the measures, which `row` still has from the visit before."""
        model, tracker = self.model, self.tracker
        count, state = len(self.layout.measures), row.state % model.states
        earlier = row.values.at[count:].set(schedule.values[row.place, count:])
        earlier = tracker.marked(earlier, row.prompted) if later else earlier
        if shifts := tuple(map(self._places, self.layout.emission_covariates)):
            shifted = tuple(
                emission.with_inputs(tracker.inputs(places, earlier)) if places else emission
                for emission, places in zip(model.emissions, shifts, strict=True)
            )
            tracker = replace(tracker, model=replace(model, emissions=shifted))
        values = tracker.draw(key, state, earlier, later)
        certain = schedule.certain[row.place] & ~row.prompted
        belief = tracker.update(row.belief, jnp.eye(model.hidden_size), values, earlier, later)
        known = (row.belief + 1e-30) * (jnp.arange(model.hidden_size) % model.states == state)
        records_state = jnp.array([variable.records_state for variable in tracker.variables])
        return row._replace(
            values=jnp.where(certain & records_state, state, values),
            belief=jnp.where(certain, known / known.sum(), belief),
        )


def _arrival(key: PRNGKeyArray, stretch: _Stretch, event: AnyArray) -> AnyArray:
    """When an event or a prompted visit came in the stretch, by inverting its incidence."""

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
