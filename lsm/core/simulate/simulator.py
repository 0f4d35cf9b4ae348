"""Follow simulated patients under current care or under a regime."""

from abc import abstractmethod
from enum import IntEnum
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from lsm.compiling import compiled
from lsm.core.regime.state import State
from lsm.core.simulate.scenario import AbstractScenario, Moment, Protocol
from lsm.errors import InputError
from lsm.precision import in_float64, to_host

_BATCH = 1000
_FAULTS = (
    "a gap that is not above zero, or a first visit whose gap is not zero",
    "a gap that is not a whole number up to the protocol's longest_gap",
    "a value or a utility that is not finite",
    "beliefs or treatment probabilities that are negative or do not sum to one",
)


class AbstractClinician(eqx.Module):
    """Chooses treatments, remembering whatever it needs from earlier visits."""

    def blank_memory(self, first: Moment) -> Any:
        return None

    @abstractmethod
    def decide(
        self, scenario: AbstractScenario, memory: Any, now: Moment, previous: Array
    ) -> tuple[Array, Any]:
        """Each treatment's probability, and the new memory. `previous` is -1 at a first visit."""


class Given(AbstractClinician):
    """One of the scenario's own regimes: `care` or `best`."""

    regime: str = eqx.field(static=True)

    def decide(
        self, scenario: AbstractScenario, memory: Any, now: Moment, previous: Array
    ) -> tuple[Array, Any]:
        return getattr(scenario, self.regime)(scenario.protocol.state(now, previous)), None


class Course(NamedTuple):
    """Patients x visits, with no end to follow-up."""

    moments: Moment
    treatment: Array
    utility: Array
    followed: Array  # Whether a study with dropout and a last day would record the visit.
    faults: Array  # A bit for each of `_FAULTS`.


def follow(
    scenario: AbstractScenario, clinician: AbstractClinician, keys: PRNGKeyArray, visits: int
) -> Course:
    """One key for each patient. The same keys give two clinicians the same random numbers."""
    protocol = scenario.protocol

    def patient(key: PRNGKeyArray) -> Course:
        first_key, later_key = jax.random.split(key)
        traits, first = scenario.enrol(first_key)

        def visit(carry: Any, index: Array) -> tuple[Any, Course]:
            now, memory, previous, time, enrolled = carry
            keys = jax.random.split(jax.random.fold_in(later_key, index), 3)
            state = protocol.state(now, previous)
            chances, memory = clinician.decide(scenario, memory, now, previous)
            if jnp.shape(chances) != state.feasible.shape:
                raise InputError("A scenario's regimes must give each treatment a probability.")
            treatment = jax.random.categorical(keys[0], jnp.log(chances))
            following = _typed(scenario.advance(keys[1], traits, now, treatment))
            later = protocol.state(following, treatment)
            utility = _number(scenario.score(state, chances, treatment, later))
            followed = enrolled & (time <= protocol.last_time) & (index < protocol.most_visits)
            enrolled &= ~jax.random.bernoulli(keys[2], scenario.dropout(traits, now, index))
            faults = _faults(protocol, state, now, index, chances, utility)
            record = Course(now, treatment, utility, followed, faults)
            return (following, memory, treatment, time + following.gap, enrolled), record

        first = _typed(first)
        start = first, clinician.blank_memory(first), jnp.array(-1), first.gap, jnp.array(True)
        return jax.lax.scan(visit, start, jnp.arange(visits))[1]

    return jax.vmap(patient)(keys)


def _typed(moment: Moment) -> Moment:
    state, *numbers = moment
    return Moment(jnp.asarray(state), *(jnp.asarray(each, float) for each in numbers))


def _number(utility: Any) -> Array:
    if jnp.ndim(utility):
        raise InputError("A utility function must return one number.")
    return jnp.asarray(utility, float)


def _faults(
    protocol: Protocol, state: State, now: Moment, index: Array, chances: Array, utility: Array
) -> Array:
    def is_law(each: Array) -> Array:
        return (each >= 0).all() & (jnp.abs(each.sum() - 1) < 1e-5)

    longest = protocol.longest_gap
    sound = (
        jnp.where(index == 0, now.gap == 0, (now.gap > 0) & jnp.isfinite(now.gap)),
        jnp.array(True) if longest is None else (now.gap % 1 == 0) & (now.gap <= longest),
        jnp.isfinite(now.values).all() & jnp.isfinite(utility),
        is_law(state.belief) & is_law(chances),
    )
    return sum((~each * 2**bit for bit, each in enumerate(sound)), jnp.array(0))


def refuse_faults(faults: Any) -> None:
    for bit, fault in enumerate(_FAULTS):
        if (np.asarray(faults) >> bit & 1).any():
            raise InputError(f"The simulation produced {fault}. Check the scenario.")


class Stream(IntEnum):
    """Each use of a seed has random numbers of its own."""

    COHORT = 1
    ROLLOUT = 2
    TRUTH = 3
    PILOT = 4


def patient_keys(seed: int, patients: int, stream: Stream | None = None, index: int = 0) -> Any:
    """A patient's course depends on these and the patient's number alone."""
    key = jax.random.key(seed)
    if stream is not None:
        key = jax.random.fold_in(jax.random.fold_in(key, 2**32 - int(stream)), index)
    return jax.random.split(key, patients)


def in_batches(function: Any, keys: PRNGKeyArray) -> Any:
    """Batches of one size bound the memory and share compiled code. Patients come first."""
    data: Any = np.asarray(jax.random.key_data(keys))
    batch = min(len(keys), _BATCH)
    rows = np.arange(-(-len(keys) // batch) * batch).reshape(-1, batch) % len(keys)
    parts = [to_host(function(jax.random.wrap_key_data(data[each]))) for each in rows]
    return jax.tree.map(lambda *each: np.concatenate(each)[: len(keys)], *parts)


@in_float64
def run(
    scenario: AbstractScenario, clinician: AbstractClinician, keys: PRNGKeyArray, once: bool = False
) -> Course:
    """Every visit that the protocol could record. `once` says that no like call will follow."""
    visits = scenario.protocol.most_visits
    batch = compiled(follow, unoptimised=once and len(keys) <= _BATCH)
    course = in_batches(lambda each: batch(scenario, clinician, each, visits), keys)
    refuse_faults(course.faults)
    return course
