"""Follow simulated patients under current care or under a regime."""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from lsm import limits
from lsm.errors import check_whole
from lsm.precision import in_float64, to_host
from lsm.studies import scenarios
from lsm.studies.scenarios import Moment, Scenario


class AbstractClinician(eqx.Module):
    """Chooses treatments, remembering whatever it needs from earlier visits."""

    def blank_memory(self) -> Any:
        return None

    @abstractmethod
    def decide(
        self, scenario: Scenario, memory: Any, now: Moment, previous: Array
    ) -> tuple[Array, Any]:
        """Each treatment's probability, and the new memory. `previous` is -1 at a first visit."""


class CurrentCare(AbstractClinician):
    def decide(
        self, scenario: Scenario, memory: Any, now: Moment, previous: Array
    ) -> tuple[Array, Any]:
        return scenario.care(now), None


class Matched(AbstractClinician):
    """Gives the treatment that most probably suits the state, from the true belief."""

    def decide(
        self, scenario: Scenario, memory: Any, now: Moment, previous: Array
    ) -> tuple[Array, Any]:
        return jax.nn.one_hot((now.belief @ scenarios.MATCHED).argmax(), 3), None


class Course(NamedTuple):
    """Patients x visits, with no end to follow-up."""

    moments: Moment
    treatment: Array
    utility: Array
    followed: Array  # Whether a study with dropout and a last day would record the visit.


@eqx.filter_jit
def follow(
    scenario: Scenario, clinician: AbstractClinician, keys: PRNGKeyArray, visits: int
) -> Course:
    """One key for each patient. The same keys give two clinicians the same random numbers."""

    def patient(key: PRNGKeyArray) -> Course:
        first_key, later_key = jax.random.split(key)
        traits, first = scenario.enrol(first_key)

        def visit(carry: Any, index: Array) -> tuple[Any, Course]:
            now, memory, previous, day, enrolled = carry
            keys = jax.random.split(jax.random.fold_in(later_key, index), 3)
            chances, memory = clinician.decide(scenario, memory, now, previous)
            treatment = jax.random.categorical(keys[0], jnp.log(chances))
            following = scenario.advance(keys[1], traits, now, treatment)
            followed = enrolled & (day <= scenarios.LAST_DAY) & (index < scenarios.MOST_VISITS)
            enrolled &= ~jax.random.bernoulli(keys[2], scenario.dropout(traits, now))
            record = Course(now, treatment, scenario.utility(now, treatment, following), followed)
            return (following, memory, treatment, day + following.gap, enrolled), record

        start = first, clinician.blank_memory(), jnp.array(-1), first.gap, jnp.array(True)
        return jax.lax.scan(visit, start, jnp.arange(visits))[1]

    return jax.vmap(patient)(keys)


@in_float64
def run(name: str, clinician: AbstractClinician, patients: int, seed: int, visits: int) -> Course:
    """A patient's course depends on the seed and the patient's number alone."""
    scenario, batch = scenarios.scenario(name), min(patients, 1000)
    keys = jax.random.split(jax.random.key(seed), -(-patients // batch) * batch).reshape(-1, batch)
    parts = [to_host(follow(scenario, clinician, each, visits)) for each in keys]
    return jax.tree.map(lambda *each: np.concatenate(each)[:patients], *parts)


def to_table(course: Course) -> pd.DataFrame:
    seen: Any = course.followed
    table = {
        "patient": np.nonzero(seen)[0] + 1,
        "time": course.moments.gap.cumsum(axis=1)[seen],
        "treatment": np.array(scenarios.TREATMENTS)[course.treatment[seen]],
        **dict(zip(scenarios.MEASURES, course.moments.measures[seen].T, strict=True)),
    }
    return pd.DataFrame(table)


def simulate(scenario: str, *, patients: int, seed: int = 0) -> pd.DataFrame:
    """A table of simulated visits under current care: `markov`, `dirichlet`, `noisy` or `null`."""
    check_whole("patients", patients, 1, limits.ROWS // scenarios.MOST_VISITS)
    check_whole("seed", seed, 0, limits.SEED)
    return to_table(run(scenario, CurrentCare(), patients, seed, scenarios.MOST_VISITS))
