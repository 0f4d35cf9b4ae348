"""From visits and a fitted model to a regime and its value."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from lsm.data.reading import conform
from lsm.data.visits import Visits, only_visits, require_visits, restricted
from lsm.errors import InputError, listing
from lsm.precision import in_float64, to_host
from lsm.procedures.analysis.checks import (
    event_warnings,
    misfit_warnings,
    range_warnings,
    visit_warnings,
)
from lsm.procedures.analysis.dropout import dropout_warnings
from lsm.procedures.analysis.estimators import estimator_of
from lsm.procedures.analysis.learning import Learned, learn, prepare
from lsm.procedures.analysis.pooling import matching_sets, pooled
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.analysis.rival import check_more_states
from lsm.procedures.analysis.settings import Settings
from lsm.procedures.latent.fitting import refit
from lsm.procedures.latent.record import FittedModel
from lsm.progress import progress_bar


@in_float64
def run(
    visits: Visits | Sequence[Visits],
    fit: FittedModel | None,
    settings: Settings,
    progress: bool | None,
) -> AnalysisRecord:
    imputed = isinstance(visits, list | tuple)
    sets = matching_sets(visits) if isinstance(visits, list | tuple) else [visits]
    sets = [_checked(each, fit, settings) for each in sets]
    if imputed and fit is not None and fit.posterior is not None:
        raise InputError("A posterior cannot be combined with imputed data sets. Choose one.")
    if isinstance(settings.reference, Visits):
        outside = only_visits(conform(settings.reference, sets[0].schema))
        settings = replace(
            settings, reference=restricted(outside, settings.decision_columns(outside))
        )
    members: list[AnalysisRecord] = []
    with progress_bar("Learning the regime", len(sets) * (settings.folds + 4), progress) as advance:
        for each in sets:
            own = refit(fit, each) if imputed and fit is not None else fit
            problem = prepare(each, own, settings, members[0]._problem if members else None)
            members.append(summarise(learn(problem, advance, summarised=True), advance))
    return pooled(members) if imputed else members[0]


def _checked(visits: Any, fit: FittedModel | None, settings: Settings) -> Visits:
    require_visits(visits)
    if not isinstance(fit, FittedModel | None):
        raise InputError(f"fit must be the result of lsm.fit, or None, not {fit!r}.")
    if fit is not None:
        ours, theirs = ([v.name for v in each.schema.variables] for each in (visits, fit.visits))
        if ours != theirs:
            raise InputError(
                f"The visits have the measures and covariates {listing(ours)}, but the model was "
                f"fitted with {listing(theirs)}. Read both the same way."
            )
        visits = conform(visits, fit.visits.schema)
    settings.check_against(visits, 1 if fit is None else fit.states)
    visits = visits if visits.schema.gaps_inform else only_visits(visits)
    return restricted(visits, settings.columns(visits))


def summarise(learned: Learned, advance: Callable[[], None] = lambda: None) -> AnalysisRecord:
    problem, learner = learned.problem, learned.learner
    (value, overlap), observed = learned.values(problem)
    advance()
    optimal_value, region = learner.best_value()
    rival_warnings, bias_bound = check_more_states(problem, learner.regime, value)
    if problem.settings.model_based:
        value = replace(value, bias_bound=bias_bound)
        optimal_value = replace(
            optimal_value,
            lower=optimal_value.lower - bias_bound,
            upper=optimal_value.upper + bias_bound,
        )
    name, estimator, fit = "the learned regime", estimator_of(problem), problem.fit
    check = estimator.model_check()
    of_fit = list(fit.warnings if fit else ())
    # Most serious first.
    warnings = of_fit.copy() if fit and not fit.converged else []
    warnings += dropout_warnings(problem) + event_warnings(problem) + visit_warnings(problem)
    warnings += rival_warnings
    warnings += estimator.unsupported(overlap, name) or estimator.unsupported(
        problem.overlap(problem.probabilities(learner.regime)), name
    )
    warnings += range_warnings(problem, name, value.value)
    warnings += estimator.contradictions(learned.folds, value) + misfit_warnings(problem)
    warnings += estimator.blind_spots(learner.regime, name)
    warnings += range_warnings(problem, "observed_value", observed.value)
    if not learner.converged:
        warnings.append(
            "The search for the regime did not converge, so a better one may exist. Try another "
            "seed, or a simpler basis."
        )
    warnings += [*of_fit, *problem.warnings, *problem.visits.warnings]
    warnings += range_warnings(problem, "optimal_value", optimal_value.estimate)
    result = AnalysisRecord(
        visits=problem.recorded,
        fit=problem.fit,
        settings=problem.settings,
        _encoder=problem.encoder,
        _basis=problem.basis,
        regime=to_host(learner.regime),
        regime_name=learner.name,
        _learned=value,
        _current_care=observed,
        optimal_value=optimal_value.within(*problem.value_range),
        region=region,
        overlap=overlap,
        converged=learner.converged and (problem.fit is None or problem.fit.converged),
        warnings=tuple(dict.fromkeys(warnings)),
        _folds=learned.folds,
        model_check=check and check.interval(problem.settings.level),
    )
    result.__dict__["_problem"] = problem
    return result
