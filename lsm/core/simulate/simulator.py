"""Follow simulated patients under current care or under a regime."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Key, PRNGKeyArray

from lsm.core.arrays import AnyArray, full_precision
from lsm.core.bellman.criteria import Criterion
from lsm.core.bellman.discounting import Discounting, Number, occupancy, total_utility
from lsm.core.bellman.rewards import Payoff, reward
from lsm.core.regime.regimes import FunctionRegime
from lsm.core.regime.state import State
from lsm.core.regime.utility import one_number
from lsm.core.simulate.gap import Position
from lsm.core.simulate.scenario import AbstractScenario, Chances, Moment, Protocol
from lsm.errors import InputError

FAULTS = (
    "a gap that is not above zero, or a first visit whose gap is not zero",
    "a gap that is not a whole number up to the protocol's longest_gap",
    "a value or a utility that is not finite",
    "beliefs or treatment probabilities that are negative or do not sum to one",
)
_LEAST_VISITS, _NEGLECTED = 120, 1e-5  # In a rollout, and of the discount's total weight.
ByVisit = Float[AnyArray, "patients visits"]
Marks = Bool[AnyArray, "patients visits"]
Totals = Float[AnyArray, " patients"]


class History(NamedTuple):
    """One patient's visits, on the first axis."""

    now: Any
    previous: Int[AnyArray, "*visits"]
    chances: Float[AnyArray, "*visits treatments"]
    treatment: Int[AnyArray, "*visits"]
    following: Any
    spare_key: Key[Array, "*visits"]


def simulate_patient(
    key: PRNGKeyArray,
    first: Any,
    memory: Any,
    decide: Callable[[Any, Any, Position], tuple[Chances, Any]],
    advance: Callable[[PRNGKeyArray, Any, Position], Any],
    visits: int,
) -> History:
    """The loop behind every simulation: draw a treatment, then the next visit.

    `decide(memory, now, previous)` gives the treatments' probabilities and the new memory, and
    `advance(key, now, treatment)` the next visit. One key gives any two regimes the same draws.
    """

    def visit(carry: Any, index: Position) -> tuple[Any, History]:
        now, memory, previous = carry
        keys = jax.random.split(jax.random.fold_in(key, index), 3)
        chances, memory = decide(memory, now, previous)
        treatment = jax.random.categorical(keys[0], jnp.log(chances))
        following = advance(keys[1], now, treatment)
        record = History(now, previous, chances, treatment, following, keys[2])
        return (following, memory, treatment), record

    return jax.lax.scan(visit, (first, memory, jnp.array(-1)), jnp.arange(visits))[1]


class AbstractClinician(eqx.Module):
    """Chooses treatments, remembering whatever it needs from earlier visits."""

    def blank_memory(self, first: Moment) -> Any:
        return None

    @abstractmethod
    def decide(
        self, scenario: AbstractScenario, memory: Any, now: Moment, previous: Position
    ) -> tuple[Any, Any]:
        """Each treatment's probability, and the new memory. `previous` is -1 at a first visit."""


def checked_decision(
    scenario: AbstractScenario, clinician: AbstractClinician, *given: Any
) -> tuple[Chances, Any]:
    chances, memory = clinician.decide(scenario, *given)
    if jnp.shape(chances) != (len(scenario.protocol.schema.treatments),):
        raise InputError("A scenario's regimes must give each treatment a probability.")
    return chances, memory


class Given(AbstractClinician):
    """Sees the true state. `regime` is a function of it, or the scenario's `care` or `best`."""

    regime: str | Callable[[State], Any]

    def decide(
        self, scenario: AbstractScenario, memory: Any, now: Moment, previous: Position
    ) -> tuple[Any, Any]:
        state = scenario.protocol.state(now, previous)
        if self.regime == "care":
            return scenario.care_in_state(state, now.state), None
        if isinstance(self.regime, str):
            return getattr(scenario, self.regime)(state), None
        return FunctionRegime(self.regime).at_one_visit(state), None


class Course(NamedTuple):
    """The fields of the public `Cohort`, which may gain none, and then the events and times."""

    moments: Moment
    treatment: Int[AnyArray, "patients visits"]
    utility: ByVisit
    present: Marks
    faults: Int[AnyArray, "patients visits"]  # A bit for each of `FAULTS`. Any means a mistake.
    chances: Float[AnyArray, "patients visits treatments"]
    gap: ByVisit  # To the next visit, or to the event,
    terminal: Marks  # which follows these visits.
    alive: Marks
    followed: Marks  # Whether the patient stays in the study until the next visit is due.
    event: Int[AnyArray, "patients visits"]  # The position of the event that follows, or -1.
    time: ByVisit
    due: ByVisit  # The time at which the gap ends.
    end: Float[AnyArray, "patients 1"]  # Of follow-up.


@full_precision
def follow(
    scenario: AbstractScenario,
    clinician: AbstractClinician,
    keys: Key[Array, " patients"],
    visits: int,
) -> Course:
    """One key for each patient."""
    protocol, index = scenario.protocol, jnp.arange(visits)
    decide = partial(checked_decision, scenario, clinician)

    def patient(key: PRNGKeyArray) -> tuple[Course, Bool[Array, " visits"]]:
        first_key, later_key = jax.random.split(key)
        traits, first = scenario.enrol(first_key)

        def advance(key: PRNGKeyArray, now: Moment, treatment: Position) -> Moment:
            later = _typed(scenario.advance(key, traits, now, treatment))
            if not protocol.schema.events:
                return later
            return jax.tree.map(partial(jnp.where, protocol.ended(now)), now, later)

        def review(visit: History, index: Position) -> tuple[Any, ...]:
            state = protocol.state(visit.now, visit.previous)
            score = partial(scenario.score, state, visit.chances, visit.treatment)
            utility = one_number(score(protocol.state(visit.following, visit.treatment)))
            reads_next = bool(protocol.schema.events) and utility != score(state)
            leaves = jax.random.bernoulli(
                visit.spare_key, scenario.dropout(traits, visit.now, index)
            )
            return utility, reads_next, leaves, _faults(protocol, visit, index, utility)

        memory = clinician.blank_memory(first := _typed(first))
        history = simulate_patient(later_key, first, memory, decide, advance, visits)
        utility, reads_next, leaves, faults = jax.vmap(review)(history, index)
        elapsed, gap = jnp.cumsum(history.now.gap), history.following.gap
        clock, end = jax.vmap(scenario.clock_time), scenario.end_of_follow_up(traits)
        time, due = clock(history.now, elapsed), clock(history.following, elapsed + gap)
        alive = ~protocol.ended(history.now)
        in_time = (time <= end) & (index < protocol.most_visits)
        present = in_time & (jnp.cumsum(leaves) == leaves) & alive
        event = jnp.where(alive, protocol.event(history.following), -1)
        followed = present & ~leaves & (index + 1 < protocol.most_visits)
        seen = history.now, history.treatment, utility, present, faults, history.chances
        ends = gap, event >= 0, alive, followed, event, time, due, end[None]
        return Course(*seen, *ends), reads_next & alive

    cohort, reads_next = jax.vmap(patient)(keys)
    # As in an analysis, a utility that reads the next visit is zero if an event comes instead.
    return cohort._replace(utility=jnp.where(cohort.terminal & reads_next.any(), 0, cohort.utility))


def recorded_events(cohort: Course) -> Marks:
    """The visits that a terminal event follows within the study."""
    return cohort.terminal & cohort.followed & (cohort.due <= cohort.end)


def needs_mean_gap(scenario: AbstractScenario, criterion: Criterion) -> bool:
    return criterion.needs_gaps or (criterion.averages and scenario.settling_time() > 0)


def rollout_length(scenario: AbstractScenario, criterion: Criterion, mean_gap: float) -> int:
    """An average leaves out the first third, which must outlast any change of rates."""
    for_average = 4 * math.ceil(scenario.settling_time() / mean_gap)
    needed = criterion.visits_needed(_NEGLECTED, for_average, mean_gap)
    # Some patients, or all under some regime, may come far more often than the mean.
    return max(_LEAST_VISITS, needed if criterion.horizon is None else 2 * needed)


def event_values(scenario: AbstractScenario, criterion: Criterion) -> Any:
    """The criterion's, as `exact_action_values` takes them."""
    values = criterion.event_values(scenario.protocol.schema.events)
    return values if len(values) > 1 else np.asarray(values.sum())


def exact_values(
    scenario: AbstractScenario, discounting: Discounting, terminal_utility: Any
) -> Any:
    """The scenario's exact action values, which know of no horizon and no costs."""
    plain = discounting.limit is None and discounting.costs is None
    return scenario.exact_action_values(discounting, terminal_utility) if plain else None


def _elapsed(cohort: Course) -> ByVisit:
    return cohort.moments.gap.cumsum(axis=1)


def _weights(cohort: Course, discounting: Discounting, burn_in: int) -> ByVisit:
    return cohort.alive * occupancy(discounting, _elapsed(cohort), burn_in)


def _rewards(cohort: Course, discounting: Discounting, terminal_utility: Any) -> ByVisit:
    payoff, left = Payoff(event=terminal_utility), discounting.time_left(_elapsed(cohort))
    utility = cohort.utility - discounting.cost(cohort.treatment)
    return reward(discounting, payoff, utility, cohort.gap, cohort.event, left)


def long_run_utility(
    cohort: Course,
    discounting: Discounting,
    terminal_utility: Any,
    values: Float[AnyArray, "hidden treatments"] | None,
) -> Totals:
    """Each patient's, with no end of follow-up. An average leaves out the first third.

    `values` are the scenario's exact action values. With them, only the mean over patients holds.
    """
    weight = _weights(cohort, discounting, cohort.utility.shape[1] // 3)
    total = total_utility(discounting, _rewards(cohort, discounting, terminal_utility), weight)
    if values is None:
        return total
    belief, best = cohort.moments.belief, values.max(axis=1)
    advantages = (belief @ (values - best[:, None]) * cohort.chances).sum(axis=2)
    shaped = belief[:, 0] @ best + (weight * advantages).sum(axis=1)
    return jnp.where(discounting.averages, total, shaped)


def follow_up_utility(cohort: Course, discounting: Discounting, terminal_utility: Any) -> Totals:
    """Each patient's over the recorded transitions. An average of none is NaN."""
    recorded = jnp.roll(cohort.present, -1, axis=1).at[:, -1].set(False)
    recorded |= recorded_events(cohort)
    weight = recorded * _weights(cohort, discounting, 0)
    return total_utility(discounting, _rewards(cohort, discounting, terminal_utility), weight)


@full_precision
def rollout(
    scenario: AbstractScenario,
    regime: Callable[[State], Any],
    criterion: Criterion,
    key: PRNGKeyArray,
    patients: int,
    *,
    mean_gap: float | None = None,
) -> Totals:
    """A figure for each new patient who follows the regime, whose mean is its long-run value.

    Where time counts, as under a half-life, `mean_gap` sets how many visits are simulated. If in
    doubt, understate it.
    """
    criterion.check(scenario.protocol.schema.events)
    if needs_mean_gap(scenario, criterion) and not mean_gap:
        raise InputError("A rollout under a half-life, or wherever time counts, needs mean_gap.")
    visits = rollout_length(scenario, criterion, mean_gap or 1.0)
    cohort = follow(scenario, Given(regime), jax.random.split(key, patients), visits)
    discounting = criterion.priced(scenario.protocol.schema.treatments)
    valued = discounting, event_values(scenario, criterion)
    return long_run_utility(cohort, *valued, exact_values(scenario, *valued))


def _typed(moment: Moment) -> Moment:
    state, *numbers = moment
    return Moment(jnp.asarray(state), *(jnp.asarray(each, float) for each in numbers))


def _faults(protocol: Protocol, visit: History, index: Position, utility: Number) -> Position:
    def is_law(each: Float[AnyArray, " outcomes"]) -> Bool[AnyArray, ""]:
        return (each >= 0).all() & (jnp.abs(each.sum() - 1) < 1e-5)

    longest, now = protocol.longest_gap, visit.now
    sound = (
        jnp.where(index == 0, now.gap == 0, (now.gap > 0) & jnp.isfinite(now.gap)),
        jnp.array(True) if longest is None else (now.gap % 1 == 0) & (now.gap <= longest),
        jnp.isfinite(now.values).all() & jnp.isfinite(utility),
        is_law(now.belief) & is_law(visit.chances),
    )
    return sum((~each * 2**bit for bit, each in enumerate(sound)), jnp.array(0))
