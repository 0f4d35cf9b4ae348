"""The likelihood-ratio test, and the checks that make its reference distribution right."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy

from lsm.data import visits as table
from lsm.data.sites import require_simple_sample
from lsm.data.visits import Visits
from lsm.errors import InputError, emit
from lsm.findings import Finding
from lsm.precision import in_float64
from lsm.procedures.latent.constraints import held_rows
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.latent.terms import spans
from lsm.schema.variables import Variable

_SLACK = 0.05  # In the statistic. Each parameter on a boundary costs about 0.002.


@in_float64
def likelihood_ratio_test(fit: FittedModel, other: FittedModel) -> pd.DataFrame:
    """Test the smaller of two nested fits to the same visits against the larger, in either order.

    The one row has the `statistic`, its `df` and the `p_value`. Where a boundary or a parameter
    that is not identified bears on the p-value, `note` says how, and so does a warning.
    """
    if not isinstance(other, FittedModel):
        raise InputError(f"Pass another result of lsm.fit, not a {type(other).__name__}.")
    small, large = sorted((fit, other), key=lambda each: each.parameter_count)
    if difference := next(_data_differences(small.visits, large.visits), None):
        raise InputError(
            f"These fits differ in their {difference}, so their likelihoods are of different data "
            "and cannot be compared."
        )
    for each in (small, large):
        instead = "Read the intervals of the larger fit, or use lsm.compare_states."
        require_simple_sample(each.visits.schema, "The likelihood-ratio test", instead)
    if small.structure.care_sees_state != large.structure.care_sees_state:
        raise InputError(
            "Only one of these likelihoods has the treatments in it, so they cannot be compared. "
            "The check care_sees_state, of the fit without --care-sees-state, is the test."
        )
    if (small.states, small.structure.classes) != (large.states, large.structure.classes):
        raise InputError(
            "With different numbers of hidden states or classes the statistic has no chi-squared "
            "distribution, so a p-value would mislead. Use lsm.compare_states."
        )
    if small.structure.shrink or large.structure.shrink:
        raise InputError(
            "A fit with --shrink is not at the maximum of the likelihood, so the statistic has no "
            "chi-squared distribution. Compare their AIC, or use lsm.compare_states."
        )
    df = large.parameter_count - small.parameter_count
    if (extra := next(_not_nested(small, large), None)) or not df:
        reason = f"the smaller one's {extra} are not the larger one's, or a special case of them"
        reason = reason if df else "they have equally many parameters"
        raise InputError(f"These fits are not nested: {reason}. Compare their AIC.")
    statistic = 2 * (large.log_likelihood - small.log_likelihood)
    if statistic < -_SLACK or not (small.converged and large.converged):
        raise InputError(
            "A fit did not converge, or the larger model fits worse than the smaller, so one is "
            "short of its maximum. Fit again with more restarts or iterations."
        )
    p_value, notes = float(scipy.special.chdtrc(df, max(statistic, 0))), []
    pairs = zip(_zeros(small), _zeros(large), strict=True)
    opened = sum(int((now & ~before).sum()) for before, now in pairs)
    if opened == df == 1:
        p_value = p_value / 2 if statistic > 0 else 1.0
        text = (
            "The smaller model puts one parameter on its boundary, so the p-value is from an equal "
            "mixture of zero and chi-squared."
        )
        notes.append(Finding("test-on-boundary", text))
    elif opened:
        text = (
            "The smaller model rules out moves, errors or a frailty, which puts them on a "
            "boundary. The chi-squared p-value then tends to be too large, but may be too small if "
            "covariates act on them."
        )
        notes.append(Finding("test-on-boundaries", text, parameters=opened))
    summaries = small.summary(), *[large.summary()] * (not opened)
    if not all(each.identified.all() for each in summaries):
        text = (
            "Some estimates are on a boundary or not identified, so the degrees of freedom, and "
            "with them the p-value, are approximate."
        )
        notes.append(Finding("test-approximate", text, df=df))
    emit(notes)
    found = {"statistic": max(statistic, 0), "df": df, "p_value": p_value}
    return pd.DataFrame([found | {"note": " ".join(notes)}])


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    return one.shape == other.shape and np.allclose(one, other, 1e-12, 0, equal_nan=True)


def _same_column(one: Visits, other: Visits, variable: Variable) -> bool:
    if variable not in other.schema.variables:
        return False
    return _same(table.values(one, variable), table.values(other, variable))


def _data_differences(one: Visits, other: Visits) -> Iterator[str]:
    if one.patients != other.patients or not _same(*map(table.patient_codes, (one, other))):
        yield "patients or visits"
    if not _same(one.times(), other.times()):
        yield "times"
    if one.schema.events != other.schema.events or not _same(*map(table.event_codes, (one, other))):
        yield "terminal events"
    if one.schema.event_times != other.schema.event_times:
        yield "event times, exact or interval"
    if not _same(one.watched_gaps(), other.watched_gaps()):
        yield "exact times of moves"
    if not _same(one.prompted_rows(), other.prompted_rows()):
        yield "prompted visits"
    if set(one.schema.measures) != set(other.schema.measures):
        yield "measures, or the measures' families"
    if not all(_same_column(one, other, measure) for measure in one.schema.measures):
        yield "measures' values"
    if one.schema.state_measure and not (
        _same(one.state_sets(), other.state_sets())
        and _same(one.certain_rows(), other.certain_rows())
    ):
        yield "recorded states"


def _zeros(fit: FittedModel) -> list[np.ndarray]:
    """Which moves and which errors the model allows, and whether it has a frailty."""
    errors, frail = fit.structure.errors, np.array([fit.structure.frailty is not None])
    return [fit.structure.moves, np.zeros(0, bool) if errors is None else errors, frail]


def _not_nested(small: FittedModel, large: FittedModel) -> Iterator[str]:
    """What the smaller model can do and the larger cannot."""
    ours, theirs = small.structure, large.structure
    if any(
        (mine & ~others).any() for mine, others in zip(_zeros(small), _zeros(large), strict=True)
    ):
        yield "allowed moves, errors or frailty"
    if ours.frailty is not None and not np.array_equal(_frail_moves(small), _frail_moves(large)):
        yield "moves with a frailty"
    if theirs.constrained and not _meets_constraints(small, large):
        yield "held parameters"
    if dict(ours.advancing) != {k: x for k, x in theirs.advancing if k in ours.rate_covariates}:
        yield "advancing covariates"
    if ours.custom != theirs.custom:
        yield "emissions"
    joint = [set(b) for b in ours.blocks if ours.is_gaussian(b, small.visits.schema)]
    if joint and (ours.lags > theirs.lags or (ours.lags and ours.centre != theirs.centre)):
        yield "lags"
    correlated = any(len(block) > 1 for block in joint)
    if correlated and (ours.covariance, theirs.covariance) == ("full", "diagonal"):
        yield "covariances"
    if ours.treatment_shift and not (
        theirs.treatment_shift and _refines(small.visits, large.visits)
    ):
        yield "treatment shifts"
    if not set(ours.rate_changes) <= set(theirs.rate_changes):
        yield "rate changes"
    uses, variables = _covariate_uses(small), {v.name: v for v in small.visits.schema.covariates}
    if not (uses <= _covariate_uses(large) and _within_terms(small, large)) or not all(
        _same_column(small.visits, large.visits, variables[name]) for name, _ in uses
    ):
        yield "covariates"
    designs = np.unique(np.hstack([_design_by_gap(large), _design_by_gap(small)]), axis=0)
    designs = designs / np.maximum(abs(designs).max(axis=0), 1e-300)
    rank = np.linalg.matrix_rank
    if rank(designs) > rank(designs[:, : theirs.design.shape[1]]):
        yield "treatment effects"


def _meets_constraints(small: FittedModel, large: FittedModel) -> bool:
    """Each is the smaller model's too, or holds of the ratios of 1 that it gives absent terms."""
    tables = small.summary(), large.summary()
    ours, theirs = (set(each.of[each.parameter == "rate_ratio"]) for each in tables)
    absent = theirs - ours - set(large.structure.effects) if ours <= theirs else set()
    return all(
        entry in (*small.structure.equal, *small.structure.fixed)
        or (
            (isinstance(entry, str) or entry[1] == 1)
            and all(row.parameter == "rate_ratio" and row.of in absent for row in rows)
        )
        for entry, rows in held_rows(tables[1], large.structure)
    )


def _refines(coarse: Visits, fine: Visits) -> bool:
    """Whether each treatment in force in `fine` is always the same one in `coarse`."""
    pairs = np.unique([table.previous_treatments(each) for each in (fine, coarse)], axis=1)
    return len(np.unique(pairs[0])) == pairs.shape[1] and bool((pairs[1, pairs[0] < 0] < 0).all())


def _covariate_uses(fit: FittedModel) -> set[tuple[str, object]]:
    """Each covariate, with each measure that it acts on, None for the first state, or a mark."""
    structure = fit.structure
    uses: set[tuple[str, object]] = {(name, None) for name in structure.initial_covariates}
    uses |= {(name, measure) for measure, names in structure.emission_covariates for name in names}
    return uses | {(name, ("rates",)) for name in structure.rate_covariates}


def _frail_moves(fit: FittedModel) -> np.ndarray:
    return np.argwhere(fit.structure.moves)[fit.structure.frailty]


def _within_terms(small: FittedModel, large: FittedModel) -> bool:
    """Whether, on each of its moves, the smaller model's columns follow from the larger's."""
    by_move = []
    for fit in (small, large):
        columns, acts = (
            fit.structure.rate_columns(fit.visits),
            fit.structure.column_moves(fit.visits.schema),
        )
        moves = map(tuple, np.argwhere(fit.structure.moves))
        by_move.append((columns, dict(zip(moves, acts.T, strict=True))))
    (ours, our_moves), (theirs, their_moves) = by_move
    pairs = {(tuple(acts), tuple(their_moves[move])) for move, acts in our_moves.items()}
    return all(
        spans(np.hstack([ours.compress(one, 1), theirs.compress(two, 1)]))
        == spans(theirs.compress(two, 1))
        for one, two in pairs
    )


def _design_by_gap(fit: FittedModel) -> np.ndarray:
    design, visits = fit.structure.design, fit.visits
    given = table.previous_treatments(visits)[~table.first_visits(visits)]
    return np.vstack([design, design.mean(axis=0)])[given]
