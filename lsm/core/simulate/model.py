"""A latent model as a scenario."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from lsm.core.arrays import AnyArray, namespace, take
from lsm.core.bellman.discounting import Number
from lsm.core.model.latent import LatentModel
from lsm.core.panel.layout import Layout
from lsm.core.regime.state import Standardiser, State, regressors
from lsm.core.regime.utility import UtilityFunction
from lsm.core.simulate.gap import Position
from lsm.core.simulate.scenario import AbstractScenario, Chances, Moment, Protocol
from lsm.core.simulate.schedule import Donor, Schedule
from lsm.core.simulate.step import Flag, Tracker
from lsm.errors import InputError
from lsm.schema.variables import Schema


class Progress(NamedTuple):
    """How far along their schedule a patient is."""

    time: Any
    left: Any  # Until a scheduled visit that a prompted one came before, or else zero.
    row: Any  # Of the latest scheduled visit.


PROGRESS = len(Progress._fields)


class ModelScenario(AbstractScenario):
    """Patients who follow a latent model, and are seen on a schedule.

    Unless every step is like the first, a moment's values end in the patient's `Progress`.
    """

    protocol: Protocol = eqx.field(static=True)
    tracker: Tracker
    baselines: Float[AnyArray, "rows variables"]  # Only the covariates count.
    lengths: Int[AnyArray, " donors"]  # The number of visits.
    gaps: Float[AnyArray, " gaps"]
    standardiser: Standardiser
    care_function: Callable[[State], Any]
    utility_function: UtilityFunction
    borrowed: Schedule | None = None  # Recorded patients'. Without it, every gap is random.
    earliest: float = eqx.field(static=True, default=0.0)  # Of the first visits.

    @property
    def schedule(self) -> Schedule:
        if (own := self.borrowed) is None:
            drawn = self.baselines, self.lengths, self.gaps
            return Schedule.at_random(*drawn, self.protocol.states, 0.0, self.protocol.last_time)
        donors = own.donors._replace(visits=self.lengths)
        return replace(own, values=self.baselines, donors=donors, gaps=self.gaps)

    @classmethod
    def create(
        cls,
        model: LatentModel,
        protocol: Protocol,
        *,
        gaps: Any,
        care: Callable[[State], Any],
        utility: UtilityFunction,
        covariates: Any = None,
    ) -> Self:
        """Patients enter at time 0, and the time to each scheduled visit is one of `gaps`.

        A fitted model finds its columns by name. Any other has its emissions in `make_panel`'s
        default order, and no covariates.

        Args:
            covariates: If the protocol has any, rows of their values, with labels by position and
                without the mark of a prompted visit. Each patient keeps a random row.
        """
        schema, variables = protocol.schema, protocol.schema.variables
        tracker = Tracker.create(model, variables, _layout(model, protocol))
        if schema.gaps_inform or tracker.layout.rate_changes:
            sizes = protocol.states, protocol.classes, protocol.most_visits
            protocol = Protocol.of(schema, *sizes, protocol.last_time, unrecorded=PROGRESS)
        tracker = Tracker.create(model, variables, tracker.layout, protocol.longest_gap)
        baselines = _baselines(schema, covariates)
        visits, zeros = np.full(len(baselines), protocol.most_visits), np.zeros(len(variables))
        drawn = baselines, visits, namespace(gaps).asarray(gaps, float)
        mean = 0 * regressors(variables, zeros)
        standardiser = Standardiser(variables, mean, mean + 1)
        return cls(protocol, tracker, *drawn, standardiser, care, utility)

    def enrol(self, key: PRNGKeyArray) -> tuple[Donor, Moment]:
        (donor_key, visit_key), schedule = jax.random.split(key), self.schedule
        donor = schedule.donor(donor_key)
        values, sure = take((schedule.values, schedule.sure), donor.first)
        first = self.tracker.start(visit_key, values, donor.allowed, sure)
        return donor, self._with(first, sure, Progress(donor.entry, 0, donor.first))

    def advance(self, key: PRNGKeyArray, traits: Donor, now: Moment, treatment: Position) -> Moment:
        (gap_key, visit_key), schedule = jax.random.split(key), self.schedule
        time, left, row = Progress(traits.last_booked, 0.0, traits.first)
        if self.protocol.unrecorded:
            time, left, row = now.values[-PROGRESS:]
        now = now._replace(values=self.protocol.recorded(now))
        booked, onward = take((schedule.booked, schedule.replay.onward), row.astype(int))
        values, sure = take((schedule.values, schedule.sure), onward)
        borrowed = time < traits.last_booked
        due = jnp.where(left > 0, left, jax.random.choice(gap_key, schedule.gaps))
        due = jnp.where(borrowed, booked - time, due)
        covariates = schedule.replay.following(now.values, values)
        later = self.tracker.step(visit_key, now, treatment, time, due, covariates, sure)
        kept = later.gap >= due
        time = jnp.where(kept & borrowed, booked, time + later.gap)
        progress = Progress(time, due - later.gap, jnp.where(kept, onward, row))
        return self._with(later, sure & kept, progress)

    def _with(self, moment: Moment, sure: Flag, progress: Progress) -> Moment:
        schema = self.protocol.schema
        more = [sure] * bool(schema.certain) + [progress.left] * (schema.event_times == "interval")
        more += progress[: self.protocol.unrecorded]
        return moment._replace(values=jnp.append(moment.values, jnp.array(more, float)))

    def clock_time(self, now: Moment, elapsed: Number) -> Number:
        if self.protocol.unrecorded:
            return now.values[-PROGRESS]
        return self.schedule.donors.entry[0] + elapsed

    def end_of_follow_up(self, traits: Donor) -> Number:
        return traits.end[0] if self.schedule.closes else jnp.array(jnp.inf)

    def dropout(self, traits: Donor, now: Moment, visit: Position) -> Number:
        over = not self.schedule.closes and now.values[-PROGRESS] >= traits.end[0]
        return ((visit + 1 >= traits.visits) | over).astype(float)

    def settling_time(self) -> float:
        return max(self.tracker.last_change - self.earliest, 0.0)

    def care(self, state: State) -> Chances:
        return self.care_function(self._with_features(state))

    def care_in_state(self, state: State, hidden: Position) -> Chances:
        if self.tracker.model.care is None:
            return self.care(state)
        return jnp.exp(self.tracker.care_logs(state, state.hidden))[hidden]

    def utility(self, state: State, treatment: Position, following: State) -> Any:
        now, later = self._with_features(state), self._with_features(following)
        return self.utility_function(now, treatment, later)

    def _with_features(self, state: State) -> State:
        return state.replace(features=self.standardiser.features(self.standardiser.values(state)))


def _layout(model: LatentModel, protocol: Protocol) -> Layout:
    schema, rates, fitted = protocol.schema, model.rates, model.layout
    shifts = [getattr(emission, "shift", None) for emission in model.emissions]
    common = [0 if each is None else each.inputs - each.covariates for each in shifts]
    layout = Layout.of(schema, treatment_shift=any(common))
    names = {each.name for each in schema.variables}
    if fitted is not None and fitted.prompted == schema.prompted:
        read = sum(fitted.emission_covariates, fitted.rate_covariates + fitted.initial_covariates)
        same = {each.name for each in fitted.measures} == {each.name for each in schema.measures}
        layout = fitted if same and all(each.name in names for each in read) else layout
    inputs = len(rates.slope_matrix) or model.initial_inputs
    inputs = inputs or any(each and each.covariates for each in shifts)
    ours = model.states, model.classes, len(rates.design.value), rates.events, len(shifts)
    theirs = protocol.states, protocol.classes, len(schema.treatments), len(schema.events)
    alike = ours == (*theirs, len(layout.blocks)) and (rates.prompts is None) != bool(
        schema.prompted
    )
    if not alike or (inputs and layout is not fitted) or schema.certain or protocol.unrecorded:
        raise InputError(
            "The model and the protocol need the same states, classes, treatments, terminal "
            "events, prompted visits and blocks of measures, and no unrecorded values or certain "
            "states. A model with covariates must be a fitted one, with the protocol's names."
        )
    if common != [layout.shifting_treatments(block) for block in range(len(shifts))]:
        raise InputError(
            "If the treatment shifts one emission, each needs a shift for every treatment. "
            "Give zeros where there is none."
        )
    return layout


def _baselines(schema: Schema, covariates: Any) -> Any:
    marks = int(schema.prompted is not None)
    count, xp = len(schema.covariates) - marks, jnp if isinstance(covariates, jax.Array) else np
    rows = xp.asarray(np.zeros((1, 0)) if covariates is None else covariates, float)
    if rows.ndim != 2 or rows.shape[1] != count or not len(rows):
        raise InputError(f"covariates must be rows of {count} values, not of shape {rows.shape}.")
    return xp.pad(rows, ((0, 0), (len(schema.measures), marks)))
