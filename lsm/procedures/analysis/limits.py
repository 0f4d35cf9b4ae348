"""Refuse an analysis that cannot be made, before any model is fitted."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np

from lsm import limits
from lsm.core.bellman.decisions import counting_down
from lsm.core.planning.regime import PlanningBasis
from lsm.core.regime.basis import has_many_states
from lsm.core.regime.state import TIME, Standardiser, expand, regressors
from lsm.core.regime.values import count_terms
from lsm.data.visits import Visits, ordinary_visits
from lsm.errors import InputError
from lsm.precision import in_float64
from lsm.procedures.analysis.problem import make_basis
from lsm.procedures.analysis.settings import Settings
from lsm.procedures.latent.absorbing import refuse_undeclared_endings


@in_float64
def check_before_fit(
    visits: Visits, settings: Settings, states: int, classes: int = 1, changes: Sequence[float] = ()
) -> None:
    """All that the options and the sizes can tell. `states` is 1 without a latent model.

    `changes` are the times at which the rates change.
    """
    refuse_undeclared_endings(visits)
    settings.check_against(visits, states)
    _check_followed(visits)
    variables, treatments = visits.schema.variables, len(visits.schema.treatments)
    values = np.zeros((1, len(variables)))
    ones = np.ones(regressors(variables, values).shape[1])
    known = values, np.ones((1, classes * states)), np.array([-1]), np.ones((1, treatments), bool)
    state = Standardiser(variables, ones, ones).state(*known, classes)
    discounting = settings.criterion.discounting
    basis = counting_down(make_basis(settings, state, 1), discounting, 1.0)
    state = state.with_time_left(discounting.time_left(np.zeros(1)))
    if settings.value_model is None:
        terms = count_terms(basis, state, settings.value_degree or 1)
        limits.check(terms, limits.BASIS_FUNCTIONS, "basis functions", "Use the linear basis.")
    if settings.uses_model:
        timed = state.replace(columns=state.columns | {TIME: np.zeros(1)})
        planned = PlanningBasis(basis, False, lean=has_many_states(state)).timed(changes, 1.0)
        terms = eqx.filter_eval_shape(expand, planned, timed).shape[1]
        fix = "Use fewer states or columns."
        limits.check(terms, limits.BASIS_FUNCTIONS, "basis functions", fix)
    if settings.estimator == "doubly-robust":
        # Those that are constant, or that the beliefs' sum makes redundant, are dropped.
        terms = (count_terms(basis, state) - treatments - len(ones) - states) * treatments
        limits.check(terms, limits.PARAMETERS, "action-value terms", "Use the linear basis.")
    cells = len(settings.regimes or ()) * int(ordinary_visits(visits).sum()) * treatments
    limits.check(cells, limits.REGIME_CELLS, "regimes x visits x treatments", "List fewer.")


def _check_followed(visits: Visits) -> None:
    """Only those who die would have a transition, and the value would be theirs."""
    alone = ordinary_visits(visits).sum() == len(visits.patients)
    if alone and (visits.event_codes() >= 0).sum() < len(visits.patients):
        raise InputError(
            "No patient has a second visit, so nothing shows what follows for those who survive, "
            "and a regime cannot be valued. For survival after one decision, use lsm fit and its "
            "survival table."
        )
