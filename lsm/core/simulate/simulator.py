"""Follow simulated patients under current care or under a regime."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from lsm.core.arrays import AnyArray
from lsm.core.bellman.criteria import Criterion, occupancy, total_utility
from lsm.core.regime.regimes import FunctionRegime
from lsm.core.regime.state import State
from lsm.core.regime.utility import one_number
from lsm.core.simulate.scenario import AbstractScenario, Moment, Protocol
from lsm.errors import InputError

FAULTS = (
    "a gap that is not above zero, or a first visit whose gap is not zero",
    "a gap that is not a whole number up to the protocol's longest_gap",
    "a value or a utility that is not finite",
    "beliefs or treatment probabilities that are negative or do not sum to one",
)
_LEAST_VISITS, _NEGLECTED = 120, 1e-5  # In a rollout, and of the discount's total weight.


class History(NamedTuple):
    """One patient's visits, on the first axis."""

    now: Any
    previous: AnyArray
    chances: AnyArray
    treatment: AnyArray
    following: Any
    spare_key: jax.Array


def simulate_patient(
    key: PRNGKeyArray,
    first: Any,
    memory: Any,
    decide: Callable[[Any, Any, AnyArray], tuple[AnyArray, Any]],
    advance: Callable[[PRNGKeyArray, Any, AnyArray], Any],
    visits: int,
) -> History:
    """The loop behind every simulation: draw a treatment, then the next visit.

    `decide(memory, now, previous)` gives the treatments' probabilities and the new memory, and
    `advance(key, now, treatment)` the next visit. One key gives any two regimes the same draws.
    """

    def visit(carry: Any, index: AnyArray) -> tuple[Any, History]:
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
        self, scenario: AbstractScenario, memory: Any, now: Moment, previous: AnyArray
    ) -> tuple[AnyArray, Any]:
        """Each treatment's probability, and the new memory. `previous` is -1 at a first visit."""


class Given(AbstractClinician):
    """Sees the true state. `regime` is a function of it, or the scenario's `care` or `best`."""

    regime: str | Callable[[State], Any]

    def decide(
        self, scenario: AbstractScenario, memory: Any, now: Moment, previous: AnyArray
    ) -> tuple[AnyArray, Any]:
        state = scenario.protocol.state(now, previous)
        if isinstance(self.regime, str):
            return getattr(scenario, self.regime)(state), None
        return FunctionRegime(self.regime).at_one_visit(state), None


class Cohort(NamedTuple):
    """Patients x visits. Histories run on past the end of follow-up, where `present` is false."""

    moments: Moment
    treatment: AnyArray
    utility: AnyArray
    present: AnyArray
    faults: (
        AnyArray  # A bit for each of `FAULTS`. Anything but zero means that the scenario is wrong.
    )


def follow(
    scenario: AbstractScenario, clinician: AbstractClinician, keys: jax.Array, visits: int
) -> Cohort:
    """One key for each patient."""
    protocol, index = scenario.protocol, jnp.arange(visits)

    def decide(memory: Any, now: Moment, previous: AnyArray) -> tuple[AnyArray, Any]:
        chances, memory = clinician.decide(scenario, memory, now, previous)
        if jnp.shape(chances) != (len(protocol.schema.treatments),):
            raise InputError("A scenario's regimes must give each treatment a probability.")
        return chances, memory

    def patient(key: PRNGKeyArray) -> Cohort:
        first_key, later_key = jax.random.split(key)
        traits, first = scenario.enrol(first_key)

        def advance(key: PRNGKeyArray, now: Moment, treatment: AnyArray) -> Moment:
            return _typed(scenario.advance(key, traits, now, treatment))

        def review(visit: History, index: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
            state = protocol.state(visit.now, visit.previous)
            later = protocol.state(visit.following, visit.treatment)
            utility = one_number(scenario.score(state, visit.chances, visit.treatment, later))
            leaves = jax.random.bernoulli(
                visit.spare_key, scenario.dropout(traits, visit.now, index)
            )
            return utility, leaves, _faults(protocol, visit, index, utility)

        memory = clinician.blank_memory(first := _typed(first))
        history = simulate_patient(later_key, first, memory, decide, advance, visits)
        utility, leaves, faults = jax.vmap(review)(history, index)
        in_time = (jnp.cumsum(history.now.gap) <= protocol.last_time) & (
            index < protocol.most_visits
        )
        present = in_time & (jnp.cumsum(leaves) == leaves)
        return Cohort(history.now, history.treatment, utility, present, faults)

    return jax.vmap(patient)(keys)


def simulate_cohort(scenario: AbstractScenario, key: PRNGKeyArray, patients: int) -> Cohort:
    """Patients under current care: those of `lsm.simulate`, if the key is made from its seed."""
    keys = jax.random.split(key, patients)
    return follow(scenario, Given("care"), keys, scenario.protocol.most_visits)


def rollout_length(criterion: Criterion) -> int:
    return max(_LEAST_VISITS, criterion.visits_needed(_NEGLECTED, _LEAST_VISITS))


def long_run_utility(cohort: Cohort, discount: AnyArray) -> AnyArray:
    """Each patient's, with no end of follow-up. An average leaves out the first third."""
    visits = cohort.utility.shape[1]
    weight = occupancy(discount, jnp.arange(visits), visits // 3)
    return total_utility(discount, cohort.utility, weight[None])


def follow_up_utility(cohort: Cohort, discount: AnyArray) -> AnyArray:
    """Each patient's over the recorded transitions. An average of none is NaN."""
    recorded = jnp.roll(cohort.present, -1, axis=1).at[:, -1].set(False)
    weight = occupancy(discount, jnp.arange(recorded.shape[1]), 0)
    return total_utility(discount, cohort.utility, recorded * weight[None])


def rollout(
    scenario: AbstractScenario,
    regime: Callable[[State], Any],
    criterion: Criterion,
    key: PRNGKeyArray,
    patients: int,
) -> AnyArray:
    """The long-run utility of each new patient who follows the regime. The mean is its value."""
    keys, visits = jax.random.split(key, patients), rollout_length(criterion)
    cohort = follow(scenario, Given(regime), keys, visits)
    return long_run_utility(cohort, jnp.asarray(float(criterion.discount)))


def _typed(moment: Moment) -> Moment:
    state, *numbers = moment
    return Moment(jnp.asarray(state), *(jnp.asarray(each, float) for each in numbers))


def _faults(protocol: Protocol, visit: History, index: AnyArray, utility: AnyArray) -> AnyArray:
    def is_law(each: AnyArray) -> AnyArray:
        return (each >= 0).all() & (jnp.abs(each.sum() - 1) < 1e-5)

    longest, now = protocol.longest_gap, visit.now
    sound = (
        jnp.where(index == 0, now.gap == 0, (now.gap > 0) & jnp.isfinite(now.gap)),
        jnp.array(True) if longest is None else (now.gap % 1 == 0) & (now.gap <= longest),
        jnp.isfinite(now.values).all() & jnp.isfinite(utility),
        is_law(now.belief) & is_law(visit.chances),
    )
    return sum((~each * 2**bit for bit, each in enumerate(sound)), jnp.array(0))
