"""Refuse an analysis that cannot be made, before any model is fitted."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np

from lsm import limits
from lsm.core.bellman.decisions import counting_down
from lsm.core.planning.regime import PlanningBasis
from lsm.core.regime.basis import has_many_states
from lsm.core.regime.expression import Expression
from lsm.core.regime.state import TIME, Standardiser, expand, regressors
from lsm.core.regime.values import count_terms
from lsm.data import formulas
from lsm.data.groups import baseline_groups
from lsm.data.visits import Visits, only_visits, ordinary_visits
from lsm.errors import InputError, listing
from lsm.precision import in_float64
from lsm.procedures.analysis.problem import make_basis
from lsm.procedures.analysis.settings import Settings
from lsm.procedures.latent.absorbing import refuse_undeclared_endings
from lsm.procedures.prognosis.conditions import checked_times
from lsm.procedures.regimes.rules import translate
from lsm.procedures.regimes.tree import tree_columns
from lsm.schema.labels import Label


@in_float64
def check_before_fit(
    visits: Visits, settings: Settings, states: int, classes: int = 1, changes: Sequence[float] = ()
) -> None:
    """All that the options and the sizes can tell. `states` is 1 without a latent model.

    `changes` are the times at which the rates change.
    """
    if visits.schema.exact_times:
        raise InputError(
            "Rows at the exact times of moves are not visits at which a treatment is chosen, so "
            "no regime can be valued on them. Use lsm fit, whose tables compare the treatments."
        )
    refuse_undeclared_endings(visits)
    settings.check_against(visits, states)
    _check_followed(visits)
    _check_extras(visits, settings, states)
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


def _check_extras(visits: Visits, settings: Settings, states: int) -> None:
    """The options that only add results, which would otherwise fail after all the work."""
    tree_columns(settings.tree_columns or (), visits)
    for rule in (settings.rules or {}).values():
        translate(rule, visits, states, False, _bound)
    for source in settings.subgroups or ():
        leaves = _bound(source, visits, states).program.leaves()
        if not any(leaf.kind == "belief" for leaf in leaves):
            own = only_visits(visits)
            baseline_groups(source, own, np.ones((len(own), states)))
    if settings.outcome_times is not None:
        check_outcomes(checked_times(settings.outcome_times, visits), settings, states)


def _bound(source: str, visits: Visits, states: int, gives: Label | None = None) -> Expression:
    formulas.require_known_at_decision(source, visits)
    if gives is None and (typos := formulas.unmatched_labels(source, visits)):
        raise InputError(f"In {source!r}, no visit has the label {listing(typos)}.")
    return formulas.bind(source, visits, states, gives).expression


def check_outcomes(times: np.ndarray, settings: Settings, states: int) -> None:
    if states < 2:
        raise InputError(
            "Outcomes over time are simulated from the latent model, so they need one with at "
            "least 2 states."
        )
    if not times.max() > 0:
        raise InputError("Outcomes need a time after the first visit.")
    if (horizon := settings.criterion.horizon) is not None and times.max() > horizon:
        raise InputError(
            f"The regime ends at its horizon of {horizon:g}, so it has no outcomes at "
            f"{times.max():g}."
        )


def _check_followed(visits: Visits) -> None:
    """Only those who die would have a transition, and the value would be theirs."""
    alone = ordinary_visits(visits).sum() == len(visits.patients)
    if alone and (visits.event_codes() >= 0).sum() < len(visits.patients):
        raise InputError(
            "No patient has a second visit, so nothing shows what follows for those who survive, "
            "and a regime cannot be valued. For survival after one decision, use lsm fit and its "
            "survival table."
        )
