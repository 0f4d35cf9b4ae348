"""The true value of a regime in a scenario, by following many simulated patients."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from lsm import limits
from lsm.compiling import compiled, unoptimised
from lsm.core.bellman.criteria import Criterion
from lsm.core.bellman.discounting import Discounting, time_left
from lsm.core.regime.nudge import Nudge, tilted
from lsm.core.regime.policies import LinearPolicy, floor_apart, with_floor
from lsm.core.regime.regimes import AbstractRegime, PolicyRegime
from lsm.core.regime.state import Standardiser, State
from lsm.core.simulate import simulator
from lsm.core.simulate.scenario import AbstractScenario, Moment, Protocol
from lsm.core.simulate.simulator import AbstractClinician
from lsm.core.simulate.step import Tracker
from lsm.data.names import find_column
from lsm.errors import InputError, listing
from lsm.precision import in_float64, to_host
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.regimes.rules import Regime, translate
from lsm.procedures.regimes.tracking import tracker_of
from lsm.schema.labels import Label, label_key
from lsm.schema.variables import Schema, Variable
from lsm.studies.running import BATCH, in_batches, mean_gap, refuse_faults
from lsm.studies.together import Together, stacked

_LONGEST = 20_000


class _Floored(AbstractRegime):
    regime: PolicyRegime
    floor: Any

    @classmethod
    def of(cls, regime: AbstractRegime) -> AbstractRegime:
        if not isinstance(regime, PolicyRegime) or not isinstance(regime.policy, LinearPolicy):
            return regime
        policy, floor = floor_apart(regime.policy, regime.stochastic)
        return cls(replace(regime, policy=policy), floor)

    def wanted(self, states: State) -> Array:
        return with_floor(self.regime.wanted(states), states.feasible, self.floor)


class LearnedRegime(AbstractClinician):
    """A learned regime with its own fitted filters. It sees the values and gaps, no truth."""

    trackers: tuple[Tracker, ...]
    standardiser: Standardiser
    regime: AbstractRegime
    schema: Schema = eqx.field(static=True)  # The analysis's, whose orders may differ.
    horizon: float | None = eqx.field(static=True, default=None)

    @classmethod
    def of(
        cls,
        protocol: Protocol,
        problem: Problem,
        regime: Regime,
        fits: Sequence[FittedModel | None],
    ) -> Self:
        """The regime acts on the mean belief of the `fits`."""
        trackers = tuple(tracker_of(fit, protocol.longest_gap) for fit in fits if fit)
        visits, states = problem.visits, problem.decisions.states.belief.shape[1]
        followed = _Floored.of(translate(regime, visits, states, problem.settings.stochastic))
        standardiser = problem.encoder.standardiser(visits.schema)
        return cls(
            trackers, standardiser, to_host(followed), visits.schema, problem.encoder.horizon
        )

    def blank_memory(self, first: Moment) -> Any:
        """The beliefs, the values, the time since the first visit, and the time."""
        beliefs, zero = [each.model.initial for each in self.trackers], jnp.zeros(())
        return beliefs, jnp.zeros(len(self.schema.variables)), zero, zero

    def decide(
        self, scenario: AbstractScenario, memory: Any, now: Moment, previous: Array
    ) -> tuple[Array, Any]:
        (beliefs, earlier, elapsed, time), theirs = memory, scenario.protocol.schema
        places = _places("treatments", theirs.treatments, self.schema.treatments)
        last = jnp.append(places, -1)[previous]
        values = jnp.stack([_read(each, theirs, now.values) for each in self.schema.variables])
        sure = scenario.protocol.is_certain(now) & (self.schema.certain is not None)
        beliefs = [
            each.filter(belief, last, earlier, time, now.gap, values, sure)
            for each, belief in zip(self.trackers, beliefs, strict=True)
        ]
        time = scenario.clock_time(now, elapsed + now.gap)
        memory = beliefs, values, elapsed + now.gap, time
        belief = jnp.stack(beliefs).mean(axis=0) if beliefs else jnp.ones(1)
        classes = self.trackers[0].model.classes if beliefs else 1
        state = self.standardiser.state(values, belief, last, jnp.ones(len(places), bool), classes)
        state = self.trackers[0].timed(state, time) if beliefs else state
        if self.horizon is not None:
            state = state.with_time_left(time_left(self.horizon, elapsed + now.gap))
        if isinstance(nudge := getattr(self.regime, "policy", None), Nudge):
            # Clinicians go on as they really do, not as the propensity model says that they do.
            usual = scenario.care(scenario.protocol.state(now, previous))
            return tilted(usual, nudge.factors(state)[places]), memory
        return self.regime.at_one_visit(state)[places], memory


def _places(what: str, theirs: Sequence[Label], ours: Sequence[Label]) -> np.ndarray:
    """Where each of the scenario's labels is among the analysis's."""
    keys = list(map(label_key, ours))
    if sorted(keys) != sorted(map(label_key, theirs)):
        raise InputError(f"The scenario's {what} are {listing(theirs)}, not {listing(ours)}.")
    return np.array([keys.index(label_key(label)) for label in theirs], int)


def _read(variable: Variable, theirs: Schema, values: Array) -> Array:
    names = [each.name for each in theirs.variables]
    index = names.index(find_column(variable.name, names, " in the scenario"))
    places = _places(
        f"levels of {variable.name!r}", theirs.variables[index].levels, variable.levels
    )
    return jnp.asarray(places, float)[values[index].astype(int)] if len(places) else values[index]


def length(scenario: AbstractScenario, criteria: Sequence[Criterion]) -> int:
    """Enough visits for the discount to die out, and for the longest follow-up."""
    for criterion in criteria:
        criterion.check(scenario.protocol.schema.events)
        criterion.priced(scenario.protocol.schema.treatments)
    timed = any(simulator.needs_mean_gap(scenario, criterion) for criterion in criteria)
    gap = mean_gap(scenario) if timed else 1.0
    needed = max(simulator.rollout_length(scenario, criterion, gap) for criterion in criteria)
    limits.check(
        needed, _LONGEST, "visits in a rollout", "Lower the discount, the half-life or the horizon."
    )
    return max(scenario.protocol.most_visits, needed)


def returns(
    scenario: AbstractScenario,
    clinicians: Sequence[AbstractClinician],
    criteria: Sequence[Criterion],
    keys: PRNGKeyArray,
) -> np.ndarray:
    """Clinicians x criteria x `HORIZONS` x patients, all from the same random numbers."""
    return batched_returns(scenario, [clinicians], criteria, [keys])[0]


@in_float64
def batched_returns(
    scenario: AbstractScenario,
    clinicians: Sequence[Sequence[AbstractClinician]],
    criteria: Sequence[Criterion],
    keys: Sequence[PRNGKeyArray],
) -> np.ndarray:
    """Replicates come first. Each has its own patients, and clinicians of the others' forms."""
    visits, patients = length(scenario, criteria), len(keys[0])
    treatments = scenario.protocol.schema.treatments
    counted = [(e.priced(treatments), simulator.event_values(scenario, e)) for e in criteria]
    valued = [(*each, unoptimised(simulator.exact_values)(scenario, *each)) for each in counted]
    groups, (order, *_) = zip(*map(Together.of, clinicians), strict=True)
    together = stacked(groups)
    # About as many histories in a batch, however many clinicians follow each patient.
    size = math.ceil(patients / math.ceil(patients * len(order) / (2 * BATCH)))
    totals, faults = in_batches(
        lambda each: _totals(scenario, together, valued, visits, each),
        jnp.stack(list(keys), axis=1),
        most=size,
    )
    refuse_faults(faults)
    return np.moveaxis(totals, 0, -1)[:, np.argsort(order)]


@compiled
def _totals(
    scenario: AbstractScenario,
    groups: Together,
    valued: list[tuple[Discounting, Any, Any]],
    visits: int,
    keys: PRNGKeyArray,
) -> tuple[Array, Array]:
    """`valued` has each criterion's discounting, events' values and exact action values."""
    arrays, rest = eqx.partition(groups, eqx.is_array)

    def replicate(own: Together, patients: PRNGKeyArray) -> tuple[Array, Array]:
        together = eqx.combine(own, rest)

        def one() -> tuple[Array, Array]:
            cohort = simulator.follow(scenario, together, patients, visits)
            endless = [simulator.long_run_utility(cohort, *each) for each in valued]
            followed = [simulator.follow_up_utility(cohort, *each[:2]) for each in valued]
            return jnp.array([endless, followed]).T, cohort.faults.max(axis=1)

        return together.each(one)

    return jax.vmap(replicate, (0, 1), 1)(arrays, keys)
