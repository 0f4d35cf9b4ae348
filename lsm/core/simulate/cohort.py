"""A simulated cohort as an analysis sees it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int, PRNGKeyArray

from lsm.core.arrays import AnyArray
from lsm.core.bellman.criteria import Criterion
from lsm.core.bellman.decisions import Decisions, make_decisions
from lsm.core.regime.state import Standardiser
from lsm.core.regime.weights import closing_weights, gap_weights
from lsm.core.simulate.scenario import AbstractScenario, Moment
from lsm.core.simulate.simulator import ByVisit, Given, Marks, follow


class Cohort(NamedTuple):
    """Patients x visits. Histories run on past the end of follow-up, where `present` is false."""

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


def simulate_cohort(scenario: AbstractScenario, key: PRNGKeyArray, patients: int) -> Cohort:
    """Patients under current care: those of `lsm.simulate`, if the key is made from its seed."""
    keys = jax.random.split(key, patients)
    course = follow(scenario, Given("care"), keys, scenario.protocol.most_visits)
    cohort = Cohort(*course[: len(Cohort._fields)])
    # A scenario may end a patient's follow-up before the protocol does.
    left = (course.due > course.end) & _in_time(scenario, cohort)
    return cohort._replace(followed=cohort.followed & ~left)


def _in_time(scenario: AbstractScenario, cohort: Cohort) -> Marks:
    return cohort.moments.gap.cumsum(axis=1) + cohort.gap <= scenario.protocol.last_time


def cohort_decisions(
    scenario: AbstractScenario,
    cohort: Cohort,
    belief: Float[AnyArray, "rows hidden"],
    criterion: Criterion,
    **options: Any,
) -> Decisions:
    """`make_decisions` with the scenario's utility and `gap_weights`, unless `options` differ.

    `belief` has a row for each patient and visit, as it does from `panel_from_arrays`.
    """
    schema, (patients, visits) = scenario.protocol.schema, cohort.present.shape
    present, patient = cohort.present.ravel(), jnp.repeat(jnp.arange(patients), visits)
    values = scenario.protocol.recorded(cohort.moments).reshape(len(present), -1)
    standardiser = Standardiser.learn(
        schema.variables, jnp.where(present[:, None], values, jnp.nan)
    )
    previous = jnp.roll(cohort.treatment, 1, axis=1).at[:, 0].set(-1).ravel()
    feasible = jnp.ones((len(present), len(schema.treatments)), bool)
    states = standardiser.state(values, belief, previous, feasible, scenario.protocol.classes)
    rows = cohort.moments.gap.cumsum(axis=1).ravel(), patient, present
    states = states.with_time_left(criterion.discounting.time_left(rows[0]))
    weight = closing_weights(*rows) if criterion.counts_time else gap_weights(*rows)
    ends: dict[str, Any] = {"gap": cohort.gap.ravel(), "weight": weight}
    ends["treatments"] = schema.treatments
    if schema.events:
        recorded = cohort.terminal & cohort.followed & _in_time(scenario, cohort)
        event = jnp.roll(scenario.protocol.event(cohort.moments), -1, axis=1)
        event = jnp.where(recorded, event, -1).ravel()
        ends |= {"terminal": event >= 0, "event": event, "events": schema.events}
    options = {"utility": scenario.utility, "criterion": criterion, **ends, **options}
    treatment = cohort.treatment.ravel()
    return make_decisions(states, treatment, patient, present, patients=patients, **options)
