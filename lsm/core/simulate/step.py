"""One patient under a latent model, one visit at a time: the step, and the filter that follows it.

This alone knows which parts a model has. Scenarios call `step`. Planning, which draws given
survival, and a regime's own filter call its parts.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from lsm.core.arrays import AnyArray, by_class, one_hot, take
from lsm.core.bellman.discounting import Number
from lsm.core.chain.filtering import condition, predict
from lsm.core.model.gaussian import Gaussian
from lsm.core.model.latent import LatentModel
from lsm.core.panel.layout import Layout
from lsm.core.panel.periods import advancing_parts, period_inputs, split_gaps
from lsm.core.panel.records import Observations
from lsm.core.regime.state import TIME, State, regressors
from lsm.core.simulate.gap import SCHEDULED, GapRates, Position
from lsm.core.simulate.scenario import Moment
from lsm.errors import InputError
from lsm.schema.variables import NO_LIMITS, Variable

Values = Float[AnyArray, " variables"]  # The measures, then the covariates; labels by position.
Measures = Float[AnyArray, " measures"]
Belief = Float[AnyArray, " hidden"]
Flag = Bool[AnyArray, ""] | bool
Known = Bool[AnyArray, " measures"] | Flag  # Which measures have an earlier value.
Places = tuple[int, ...]  # Among the values.
_NONE = np.array(-1)  # The treatment in force at a first visit.


def observation(measures: Measures, previous: Measures, has_previous: Known) -> Observations:
    """One complete visit, for an emission's `log_densities`."""
    complete = jnp.ones((1, len(measures)), bool)
    lagged = previous[None], complete & jnp.reshape(has_previous, (1, -1))
    return Observations(measures[None], complete, *lagged, complete, jnp.zeros(1, int))


class Tracker(eqx.Module):
    """A latent model that reads each visit as a vector of values."""

    model: LatentModel
    variables: tuple[Variable, ...] = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    table: Float[AnyArray, "treatments gaps hidden hidden"] | None = None  # Of whole gaps' kernels.

    @classmethod
    def create(
        cls,
        model: LatentModel,
        variables: tuple[Variable, ...],
        layout: Layout,
        longest_gap: int | None = None,
    ) -> Self:
        """With `longest_gap`, gaps are whole numbers and their kernels are computed once."""
        if layout.exact_times:
            raise InputError(
                "Rows at the exact times of moves are not visits, so this model has no schedule "
                "to simulate or plan with."
            )
        made = cls(model, variables, layout)
        if not longest_gap or made.rates_vary:
            return made
        return replace(made, table=_whole_gaps(made, np.arange(longest_gap + 1.0)))

    def start(
        self, key: PRNGKeyArray, covariates: Values, allowed: Bool[AnyArray, " states"], sure: Flag
    ) -> Moment:
        """A first visit in one of the `allowed` states. A `sure` visit records the right state."""
        state_key, measure_key = jax.random.split(key)
        classes, states = self.model.first_chances(self._initial_inputs(covariates))
        chances = jnp.where(allowed[None], classes[:, None] * states + 1e-30, 0).ravel()
        state = jax.random.categorical(state_key, jnp.log(chances))
        values = self._record(measure_key, state, covariates, covariates, _NONE, sure)
        belief = self._update(self._prior(values), values, covariates, _NONE, sure)
        return Moment(state, values, belief, jnp.zeros(()))

    def step(
        self,
        key: PRNGKeyArray,
        now: Moment,
        treatment: Position,
        time: Number,
        due: Number,
        covariates: Values,
        sure: Flag,
    ) -> Moment:
        """What follows the visit at `time`: the scheduled one, `due` later, or whatever is sooner.

        `covariates` and `sure` are those of the scheduled visit.
        """
        (state_key, measure_key), ending_key = jax.random.split(key), jax.random.fold_in(key, 2)
        rates = self.rates(treatment, now.values, time, due)
        gap, ending = rates.ending(ending_key, now.state, due)
        kept, prompted = ending == SCHEDULED, ending == self.model.rates.events
        covariates = self.marked(jnp.where(kept, covariates, now.values), prompted)
        covariates = self.advanced(covariates, now.values, gap)
        matrix = self._matrix(treatment, now.values, time, gap, covariates)
        state = jax.random.categorical(state_key, jnp.log(matrix[now.state]))
        before = now.values, treatment, sure & kept
        values = self._record(measure_key, state, covariates, *before)
        belief = self._update(predict(now.belief, matrix), values, *before)
        lives = kept | prompted
        state = jnp.where(lives, state, self.model.hidden_size + ending)
        return Moment(state, values, jnp.where(lives, belief, now.belief), gap)

    def filter(
        self,
        belief: Belief,
        treatment: Position,
        earlier: Values,
        time: Number,
        gap: Number,
        values: Values,
        sure: Flag,
    ) -> Belief:
        """The belief at a visit `gap` after the one at `time`. A first visit has treatment -1."""
        predicted = predict(belief, self._matrix(treatment, earlier, time, gap, values))
        predicted = jnp.where(treatment >= 0, predicted, self._prior(values))
        return self._update(predicted, values, earlier, treatment, sure)

    @property
    def rates_vary(self) -> bool:
        """Whether they depend on more than the treatment."""
        return bool(self.layout.rate_covariates or self.layout.rate_changes)

    def rates(
        self, treatment: Position, values: Values | None, time: Any = 0.0, span: Any = None
    ) -> GapRates:
        """Through the gap after a visit. Its `values` are needed only if `rates_vary`.

        If a covariate advances, they hold for a gap up to `span` long.
        """
        rates, changes = self.model.rates, self.layout.rate_changes
        inputs = period_inputs(np.arange(len(changes) + 1), changes)
        if values is not None:
            own = jnp.tile(self._inputs(self.layout.rate_covariates, values), (len(inputs), 1))
            if self.layout.advancing:
                ends = jnp.reshape(time, 1), jnp.reshape(time + span, 1)
                (lengths,), (at,) = advancing_parts(split_gaps(*ends, changes)[0])
                own = own[:1] + jnp.outer(at, jnp.array(self.layout.drift))
                inputs = inputs.repeat(len(at) // len(inputs), axis=0)
                changes = time + lengths.cumsum()[:-1]
            inputs = jnp.hstack([own, inputs])
        each = jax.vmap(lambda at: (rates.generator(treatment, at), rates.exits(treatment, at)))
        prompts = None if rates.prompts is None else rates.visit_rates
        return GapRates(*each(inputs), prompts, time, changes)

    def by_treatment(self, function: Callable[[GapRates], Any]) -> Any:
        """`function` of each treatment's rates, where nothing else makes them vary."""
        treatments = jnp.arange(len(self.layout.treatments))
        return jax.vmap(lambda treatment: function(self.rates(treatment, None)))(treatments)

    def draw(
        self,
        key: PRNGKeyArray,
        state: Position,
        covariates: Values,
        earlier: Values,
        known: Known,
        treatment: Position,
    ) -> Measures:
        """A visit's measures, in this state of any class, with this treatment in force.

        One beyond a limit of detection is drawn as that limit.
        """
        state, count = state % self.model.states, len(self.layout.measures)
        measures, known = jnp.zeros(count), jnp.broadcast_to(known, count)
        keys = jax.random.split(key, len(self.layout.blocks))
        for emission, (block, inputs), own in zip(
            self.model.emissions, self._blocks(covariates, treatment), keys, strict=True
        ):
            shifted = emission if inputs is None else emission.with_inputs(inputs)
            lag = (earlier[block], known[block]) if isinstance(shifted, Gaussian) else ()
            drawn = shifted.draw(own, state, *lag)
            measures = measures.at[block].set(drawn.astype(float))
        limits = np.transpose([each.limits for each in self.variables[:count]])
        return measures if np.isinf(limits).all() else jnp.clip(measures, *limits)

    def observations(
        self,
        measures: Measures,
        covariates: Values,
        earlier: Values,
        known: Known,
        treatment: Position,
    ) -> list[Observations]:
        """One complete visit, for the model's `log_densities`."""
        known = jnp.broadcast_to(known, len(measures))
        return [
            replace(
                observation(measures[b], earlier[b], known[b]),
                inputs=take(inputs, None),
                censored=self._sides(measures, b),
            )
            for b, inputs in self._blocks(covariates, treatment)
        ]

    def care_logs(self, state: State, belief: Belief) -> Float[Array, "hidden treatments"]:
        """By the model of care, which reads this `belief`, to which no treatment is evidence."""
        care, reads = self.model.care, self.layout.care_reads
        assert care is not None
        values = jnp.stack([state[each.name] for each in reads])
        inputs = jnp.append(regressors(reads, values), state.previous)
        logs = care.log_chances(inputs, by_class(belief, self.model.classes).sum(axis=0))
        return jnp.tile(logs, (self.model.classes, 1))

    def is_prompted(self, values: Values) -> Bool[Array, ""]:
        return jnp.array(False) if self._mark is None else jnp.equal(values[self._mark], 1)

    def marked(self, values: Values, prompted: Flag) -> Values:
        return values if self._mark is None else values.at[self._mark].set(1.0 * prompted)

    def advanced(self, values: Values, earlier: Values, gap: Number) -> Values:
        """`values`, but each covariate that advances is as far on from `earlier` as `gap` says."""
        if not (paces := dict(self.layout.advancing)):
            return values
        drift = np.array([paces.get(each.name, 0.0) for each in self.variables])
        return jnp.where(drift != 0, earlier + gap * drift, values)

    def time(self, state: State) -> Any:
        """A state holds the time only if the rates change."""
        return state[TIME] if self.layout.rate_changes else jnp.zeros(())

    def timed(self, state: State, time: Any) -> State:
        if not self.layout.rate_changes:
            return state
        return state.replace(columns=state.columns | {TIME: time})

    @property
    def last_change(self) -> float:
        """The time from which the rates stay as they are."""
        return max(self.layout.rate_changes, default=-np.inf)

    @property
    def reads(self) -> Bool[np.ndarray, " variables"]:
        """The covariates that move the rates or the measures."""
        read = sum(self.layout.emission_covariates, self.layout.rate_covariates)
        return np.isin(np.arange(len(self.variables)), self._places(read))

    @property
    def measure_order(self) -> Places:
        """Where each measure is, when those of the emissions stand side by side."""
        return tuple(np.argsort(self._places(self.layout.measures)).tolist())

    @property
    def _mark(self) -> int | None:
        names, name = [each.name for each in self.variables], self.layout.prompted
        return None if name is None else names.index(name)

    def _places(self, chosen: tuple[Variable, ...]) -> Places:
        names = [each.name for each in self.variables]
        return tuple(names.index(each.name) for each in chosen)

    def _inputs(self, chosen: tuple[Variable, ...], values: Values) -> Float[AnyArray, " inputs"]:
        return regressors(chosen, values[np.array(self._places(chosen), int)])

    def _blocks(self, covariates: Values, treatment: Position) -> list[tuple[Any, Any]]:
        """Each emission's places, and its inputs if it has any."""
        layout, found = self.layout, []
        for k, block in enumerate(layout.blocks):
            inputs = self._inputs(layout.covariates_of(k), covariates)
            if treatments := layout.shifting_treatments(k):
                inputs = jnp.append(inputs, one_hot(treatment, treatments))
            found.append((np.array(self._places(block)), inputs if len(inputs) else None))
        return found

    def _sides(self, measures: Measures, places: Any) -> tuple[Any, ...] | None:
        """A simulated value at a limit of detection is a censored one."""
        each = [(self.variables[place], measures[place, None]) for place in places]
        sides = tuple(None if v.limits == NO_LIMITS else v.sides(value) for v, value in each)
        return None if all(side is None for side in sides) else sides

    def _initial_inputs(self, values: Values) -> Float[AnyArray, " inputs"] | None:
        chosen = self.layout.initial_covariates
        return self._inputs(chosen, values) if chosen else None

    def _prior(self, values: Values) -> Belief:
        return self.model.first_weights(self._initial_inputs(values))

    def _matrix(
        self, treatment: Position, earlier: Values, time: Number, gap: Number, values: Values
    ) -> Float[Array, "hidden hidden"]:
        """The gap's kernel, times the rate of the visit that ends it if illness prompted that."""
        if self.table is not None:
            kernel = jnp.asarray(self.table)[treatment, gap.astype(int)]
        elif self.rates_vary:
            kernel = self.rates(treatment, earlier, time, gap).kernels(gap[None])[0]
        else:  # All patients then share the matrix powers.
            kernel = self.by_treatment(lambda each: each.kernels(gap[None], True))[treatment, 0]
        if self._mark is None:
            return kernel
        return kernel * jnp.where(self.is_prompted(values), self.model.rates.visit_rates, 1)[None]

    def _record(
        self,
        key: PRNGKeyArray,
        state: Position,
        covariates: Values,
        earlier: Values,
        treatment: Position,
        sure: Flag,
    ) -> Values:
        measures = self.draw(key, state, covariates, earlier, treatment >= 0, treatment)
        values = jnp.concatenate([measures, covariates[len(measures) :]])
        stages = np.array([each.records_state for each in self.variables])
        return jnp.where(sure & stages, state % self.model.states, values)

    def _update(
        self, predicted: Belief, values: Values, earlier: Values, treatment: Position, sure: Flag
    ) -> Belief:
        measures = values[: len(self.layout.measures)]
        seen = self.observations(measures, values, earlier, treatment >= 0, treatment)
        seen = [replace(each, certain=jnp.reshape(sure, 1)) for each in seen]
        return condition(predicted, self.model.log_densities(seen)[0])


@eqx.filter_jit
def _whole_gaps(
    tracker: Tracker, gaps: Float[AnyArray, " gaps"]
) -> Float[Array, "treatments gaps hidden hidden"]:
    return tracker.by_treatment(lambda rates: rates.kernels(gaps))
