"""A fitted model as a scenario: real patients' schedules, and care from a propensity model."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from lsm.core.arrays import AnyArray, take
from lsm.core.panel.sizes import pad
from lsm.core.regime.propensity import Propensity
from lsm.core.regime.state import Standardiser, State
from lsm.core.regime.utility import UtilityFunction
from lsm.core.simulate.model import PROGRESS, ModelScenario
from lsm.core.simulate.scenario import Protocol
from lsm.core.simulate.schedule import Schedule
from lsm.data import formulas
from lsm.data import visits as table
from lsm.errors import listing
from lsm.findings import Finding
from lsm.precision import in_float64
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.regimes.states import Encoder
from lsm.procedures.regimes.tracking import tracker_of
from lsm.studies.schedules import borrowed_schedule, random_schedule


class _FittedCare(eqx.Module):
    propensity: Propensity | None  # None where there is no choice of treatment.

    def __call__(self, state: State) -> AnyArray:
        if self.propensity is None:
            return jnp.ones(1)
        return jnp.exp(self.propensity.log_probabilities(take(state, None))[0])


@in_float64
def fitted_scenario(fit: FittedModel, utility: str | UtilityFunction) -> ModelScenario:
    (care, standardiser, values), visits = _fitted_care(fit), fit.visits
    sizes = visits.schema, fit.states, fit.classes
    if _depends_on_schedule(fit):
        schedule = borrowed_schedule(visits, values, tracker_of(fit))
        protocol = Protocol.of(*sizes, _most_visits(fit, schedule), unrecorded=PROGRESS)
    else:
        gaps = (schedule := random_schedule(visits, values, fit.states)).gaps
        whole = int(gaps.max()) if (gaps % 1 == 0).all() and gaps.max() <= 1000 else None
        protocol = Protocol.of(*sizes, int(schedule.donors.visits.max()), longest_gap=whole)
    if isinstance(utility, str):
        utility = formulas.for_simulation(utility, visits, fit.states)
    tracker, earliest = tracker_of(fit, protocol.longest_gap), float(schedule.donors.entry.min())
    drawn = schedule.values, schedule.donors.visits, schedule.gaps
    return ModelScenario(protocol, tracker, *drawn, standardiser, care, utility, schedule, earliest)


def unsampled_warnings(source: object) -> list[Finding]:
    if not (isinstance(source, FittedModel) and (columns := source.visits.schema.sampling)):
        return []
    sentence = (
        f"The fit allowed for {listing(columns)}, but simulated patients are independent, count "
        "alike, and borrow any recorded patient's covariates and visits with the same chance. A "
        "cohort that is sampled as the real one was will usually give wider intervals."
    )
    return [Finding("simulated-without-sites", sentence, columns=columns)]


def _depends_on_schedule(fit: FittedModel) -> bool:
    """Whether random gaps, baseline covariates and a number of visits would leave something out."""
    visits, schema, structure = fit.visits, fit.visits.schema, fit.structure
    later = ~table.first_visits(visits)[1:]
    for covariate in structure.layout(schema).rate_covariates:
        if (abs(np.diff(table.carry_forward(visits, table.values(visits, covariate)))) > 0) @ later:
            return True
    recorded = schema.gaps_inform, schema.state_measure, schema.end_time
    return any((*recorded, structure.rate_changes, structure.emission_covariates))


def _most_visits(fit: FittedModel, schedule: Schedule) -> int:
    """With more prompted visits than a patient who stayed in the most urgent state would have."""
    scheduled = int(np.diff(schedule.donors.first, append=len(schedule.booked)).max()) + 2
    if fit.model.rates.prompts is None:
        return scheduled
    longest = (schedule.donors.end.max(axis=1) - schedule.donors.entry).max()
    expected = float(fit.model.rates.visit_rates.max()) * longest
    # A brief state may have a huge rate. Stopping after some number of visits biases no rate.
    most = 4 * np.bincount(table.patient_codes(fit.visits)).max()
    return scheduled + int(min(expected + 6 * expected**0.5 + 6, most))


def _fitted_care(fit: FittedModel) -> tuple[_FittedCare, Standardiser, np.ndarray]:
    """Current care, the scale that it sees, and the values at each visit with blanks filled."""
    encoder, care = Encoder.learn(visits := table.only_visits(fit.visits)), None
    states, standardiser = (
        encoder.states(visits, [fit], {}, []),
        encoder.standardiser(visits.schema),
    )
    if len(visits.schema.treatments) > 1:
        given = pad(table.treatment_codes(visits), len(states.belief), -1)
        care = Propensity.fit(states, given, weight=pad(table.row_weights(visits), len(given)))
        care = replace(care, treatment=care.treatment[:1], possible=care.possible[:1], weight=None)
    return _FittedCare(care), standardiser, np.asarray(standardiser.values(states))[: len(visits)]
