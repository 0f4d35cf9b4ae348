"""A fitted model as a scenario.

Each simulated patient borrows the baseline covariates and the number of visits of a random real
one. Gaps are drawn from all the recorded gaps, and care follows a fitted propensity model.
"""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from lsm.core.arrays import AnyArray, take
from lsm.core.panel.sizes import pad
from lsm.core.regime.propensity import Propensity
from lsm.core.regime.state import Standardiser, State
from lsm.core.regime.utility import UtilityFunction
from lsm.core.simulate.model import ModelScenario
from lsm.core.simulate.scenario import Protocol
from lsm.data import formulas
from lsm.data import visits as table
from lsm.errors import InputError
from lsm.precision import in_float64
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.regimes.states import Encoder
from lsm.procedures.regimes.tracking import tracker_of, untracked


class _FittedCare(eqx.Module):
    propensity: Propensity | None  # None where there is no choice of treatment.

    def __call__(self, state: State) -> AnyArray:
        if self.propensity is None:
            return jnp.ones(1)
        return jnp.exp(self.propensity.log_probabilities(take(state, None))[0])


@in_float64
def fitted_scenario(fit: FittedModel, utility: str | UtilityFunction) -> ModelScenario:
    if parts := beyond_scenarios(fit):
        raise InputError(
            f"Regimes cannot yet be rolled out in a fit with {' or '.join(parts)}. "
            "lsm.simulate can draw its patients under current care."
        )
    visits, first = fit.visits, table.first_visits(fit.visits)
    gaps, lengths = table.gaps(visits)[~first], np.bincount(table.patient_codes(visits))
    if not len(gaps):
        raise InputError("No patient of this fit has a second visit, so no gap is known.")
    protocol, (care, standardiser, values) = (
        _protocol(fit, gaps, int(lengths.max())),
        fitted_care(fit),
    )
    if isinstance(utility, str):
        utility = formulas.for_simulation(utility, visits, fit.states)
    tracker, draws = tracker_of(fit, protocol.longest_gap), (values[first], lengths, gaps)
    return ModelScenario(protocol, tracker, *draws, standardiser, care, utility)


def beyond_scenarios(fit: FittedModel) -> list[str]:
    """The parts of a fit that only `simulate_multistate` can draw."""
    schema = fit.visits.schema
    parts = {
        "a terminal event": bool(schema.events),
        "an observed or misclassified state": schema.state_measure is not None,
        "prompted visits": schema.prompted is not None,
        "an end time": schema.end_time is not None,
    }
    return [*filter(parts.get, parts), *untracked(fit.structure, fit.visits)]


def fitted_care(fit: FittedModel) -> tuple[_FittedCare, Standardiser, np.ndarray]:
    """Current care, the scale that it sees, and the values at each visit with blanks filled."""
    encoder, care = Encoder.learn(visits := table.only_visits(fit.visits)), None
    states, standardiser = (
        encoder.states(visits, [fit], {}, []),
        encoder.standardiser(visits.schema),
    )
    if len(visits.schema.treatments) > 1:
        care = Propensity.fit(states, pad(table.treatment_codes(visits), len(states.belief), -1))
        care = replace(care, treatment=care.treatment[:1], possible=care.possible[:1])
    return _FittedCare(care), standardiser, np.asarray(standardiser.values(states))[: len(visits)]


def _protocol(fit: FittedModel, gaps: np.ndarray, most_visits: int) -> Protocol:
    schema = fit.visits.schema
    whole = (gaps % 1 == 0).all() and gaps.max() <= 1000
    return Protocol(
        treatments=schema.treatments,
        measures=[measure.written for measure in schema.measures],
        covariates=[covariate.name for covariate in schema.covariates],
        levels={v.name: v.levels for v in schema.variables if v.levels},
        states=fit.states,
        classes=fit.classes,
        most_visits=most_visits,
        longest_gap=int(gaps.max()) if whole else None,
    )
