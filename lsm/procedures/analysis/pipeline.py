"""From visits and a fitted model to a regime and its value."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lsm.data.reading import conform
from lsm.data.sites import as_sampled
from lsm.data.visits import (
    Visits,
    first_visits,
    only_visits,
    patient_codes,
    require_visits,
    restricted,
)
from lsm.errors import InputError, listing
from lsm.findings import Finding
from lsm.precision import in_float64, to_host
from lsm.procedures.analysis import diagnostics
from lsm.procedures.analysis.events import event_warnings
from lsm.procedures.analysis.harm import limited
from lsm.procedures.analysis.learning import Learned, learn, prepare
from lsm.procedures.analysis.limits import check_before_fit
from lsm.procedures.analysis.pooling import matching_sets, pooled
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.analysis.rival import check_more_states, unchecked_notes
from lsm.procedures.analysis.settings import Settings
from lsm.procedures.inference.intervals import Estimate, Linearised
from lsm.procedures.inference.overlap import Overlap
from lsm.procedures.latent.fitting import refit
from lsm.procedures.latent.record import FittedModel
from lsm.progress import progress_bar
from lsm.provenance import provenance

_UNKNOWN = Estimate(np.nan, -np.inf, np.inf)
_SEEN = (
    "Care is taken to see the hidden state, so weights are not valid. The regime was learned by "
    "planning and valued by the model, whose form alone tells the treatments' effects from who "
    "was given them."
)
_MIXED = (
    "The limit on the harm binds, so the regime draws between treatments at some visits. Follow "
    "its probabilities: the likeliest treatment alone, or the tree, may break the limit. The best "
    "value in the class is without the limit."
)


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
            members.append(summarise(limited(learn(problem, advance, summarised=True)), advance))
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
        if as_sampled(fit.visits.schema, visits) != fit.visits.schema:
            raise InputError(
                "The visits and the fit differ in their cluster or weights. Read both the same way."
            )
        visits = conform(visits, fit.visits.schema)
    sizes: Any = (fit.states, fit.classes, fit.structure.rate_changes) if fit else (1,)
    check_before_fit(visits, settings, *sizes)
    visits = visits if visits.schema.gaps_inform else only_visits(visits)
    return restricted(visits, settings.columns(visits))


def summarise(
    learned: Learned, advance: Callable[[], None] = lambda: None, best: bool = True
) -> AnalysisRecord:
    """Without `best`, the optimal value is left unknown, which saves its time."""
    problem, learner = learned.problem, learned.learner
    (value, overlap), observed = learned.values(problem)
    advance()
    optimal_value, region = learner.best_value() if best else (_UNKNOWN, None)
    rival_warnings, bias_bound = check_more_states(problem, learned.regime, learned.folds, value)
    if problem.settings.model_based:
        value = replace(value, bias_bound=bias_bound)
        optimal_value = replace(
            optimal_value,
            lower=optimal_value.lower - bias_bound,
            upper=optimal_value.upper + bias_bound,
        )
    check = learned.estimator(problem).model_check()
    warnings = _warnings(learned, value, observed, overlap, check, rival_warnings)
    last = diagnostics.range_warnings(problem, "optimal_value", optimal_value.estimate)
    return AnalysisRecord(
        visits=problem.recorded,
        fit=problem.fit,
        settings=problem.settings,
        _encoder=problem.encoder,
        _basis=problem.basis,
        regime=to_host(learned.regime),
        regime_name=learner.name,
        _learned=value,
        _current_care=observed,
        optimal_value=optimal_value.within(*problem.value_range),
        region=region if learned.mixed is None else None,
        overlap=overlap,
        converged=learned.converged,
        warnings=tuple(dict.fromkeys([*warnings, *(last if best else ())])),
        _folds=learned.folds,
        model_check=check.interval(problem.settings.level) if check else None,
        made_by=provenance(),
        _notes=(
            *_reference_notes(problem),
            *unchecked_notes(problem),
            *[_SEEN] * problem.confounded,
            *[_MIXED] * (learned.mixed is not None and not problem.settings.nudged),
        ),
        _built=problem,
    )


def _warnings(
    learned: Learned,
    value: Linearised,
    observed: Linearised,
    overlap: Overlap,
    check: Linearised | None,
    of_rival: Sequence[Finding],
) -> Iterator[str]:
    """The most serious first."""
    problem, regime, name = learned.problem, learned.regime, "the learned regime"
    estimator, fit = learned.estimator(problem), problem.fit
    yield from fit.warnings if fit and not fit.converged else ()
    yield from learned.warnings
    yield from event_warnings(problem)
    yield from diagnostics.width_warnings(problem, name, value, observed)
    yield from of_rival
    yield from estimator.unsupported(overlap, name) or estimator.unsupported(
        problem.overlap(problem.probabilities(regime)), name
    )
    yield from diagnostics.design_warnings(problem)
    yield from diagnostics.range_warnings(problem, name, value.value)
    yield from estimator.contradictions(learned.folds, value)
    yield from diagnostics.misfit_warnings(problem, check)
    yield from estimator.blind_spots(regime, name)
    yield from diagnostics.range_warnings(problem, "observed_value", observed.value)
    for step in learned.unconverged:
        yield Finding(
            "search-unconverged",
            f"{step} did not converge, so a better regime may exist, or its value be off. Try "
            "another seed, a simpler basis or fewer states.",
            step=step,
        )
    yield from (*(fit.warnings if fit else ()), *problem.warnings, *learned.learner.warnings)
    yield from diagnostics.size_warnings(problem)
    yield from problem.visits.warnings


def _reference_notes(problem: Problem) -> Iterator[str]:
    """Say which visits the values start from, unless they are the first ones."""
    reference, visits = problem.settings.reference, problem.visits
    if isinstance(reference, Visits):
        yield f"The values start from all {len(reference):,} visits of the reference."
    elif reference != "first":
        used = problem.decisions.reference_weight[: len(visits)] > 0
        patients, later = np.unique(patient_codes(visits)[used]), used & ~first_visits(visits)
        yield (
            f"The values start from the {used.sum():,} visits of {len(patients):,} patients that "
            f"the reference {reference!r} picks. "
        ) + (
            f"Of those, {later.sum():,} are later visits, at which patients who stayed longer "
            "count more. To start from first visits, as the default does, add a condition on the "
            "time."
            if later.any()
            else "All are first visits."
        )
