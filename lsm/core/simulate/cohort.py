"""A simulated cohort as an analysis sees it."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Float

from lsm.core.arrays import AnyArray
from lsm.core.bellman.criteria import Criterion
from lsm.core.bellman.decisions import Decisions, make_decisions
from lsm.core.regime.state import Standardiser
from lsm.core.regime.weights import closing_weights, gap_weights
from lsm.core.simulate.scenario import AbstractScenario
from lsm.core.simulate.simulator import Cohort, recorded_events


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
    weight = closing_weights(*rows) if criterion.counts_time else gap_weights(*rows)
    ends: dict[str, Any] = {"gap": cohort.gap.ravel(), "weight": weight}
    if schema.events:
        event = jnp.where(recorded_events(cohort), cohort.event, -1).ravel()
        ends |= {"terminal": event >= 0, "event": event, "events": schema.events}
    options = {"utility": scenario.utility, "criterion": criterion, **ends, **options}
    treatment = cohort.treatment.ravel()
    return make_decisions(states, treatment, patient, present, patients=patients, **options)
