"""From visits and a fitted model to a regime and its value."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lsm.api.analysis import Analysis
from lsm.compiling import compile_in_background
from lsm.core.bellman.criteria import Criterion
from lsm.core.bellman.solver import AbstractValueModel
from lsm.core.influence.sandwich import coming_calls
from lsm.core.parameters import map_free
from lsm.core.regime.basis import Basis
from lsm.core.regime.policies import AbstractPolicy
from lsm.core.regime.utility import UtilityFunction
from lsm.data.reading import conform
from lsm.data.visits import Visits, require_visits, restricted
from lsm.errors import InputError, emit, listing, with_defaults
from lsm.precision import in_float64, to_host
from lsm.procedures.analysis.cautions import blind_spots, cautions, model_doubts, range_warnings
from lsm.procedures.analysis.learning import Learned, learn, prepare
from lsm.procedures.analysis.pooling import matching_sets, pooled
from lsm.procedures.analysis.settings import Settings
from lsm.procedures.latent.fitting import refit
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.regimes.rules import Regime
from lsm.progress import progress_bar


@in_float64
def analyze(
    visits: Visits | Sequence[Visits],
    fit: FittedModel | None,
    *,
    utility: str | UtilityFunction,
    criterion: Criterion,
    method: str = "vlearning",
    estimator: str | None = None,
    policy: str = "deterministic",
    basis: str | Basis = "linear",
    policy_class: AbstractPolicy | None = None,
    regimes: Mapping[str, Regime] | None = None,
    value_model: AbstractValueModel | None = None,
    propensity: str | None = None,
    feasible: Mapping[Any, str] | None = None,
    reference: str | Visits = "first",
    floor: float = 0.05,
    weighting: str = "gap",
    sticky: bool | None = None,
    variance: str = "sandwich",
    folds: int = 5,
    level: float = 0.95,
    seed: int = 0,
    progress: bool | None = None,
) -> Analysis:
    """Learn the best treatment regime, and estimate how good it is.

    Args:
        visits: One data set, or a list of imputed ones. Then `fit` is refitted to each, the
            regime's parameters are averaged, and the values are pooled by Rubin's rules.
        fit: The latent model, or None for the same estimators without latent states.
        utility: An expression, or a JAX function of (state, treatment position, next state).
            Higher is better.
        criterion: `Discounted(discount)` or `Average()`.
        method: `vlearning` searches with importance weights. `planning` solves the fitted model.
        estimator: How values are estimated: `weighted` (V-learning's default), `doubly-robust`,
            or `model` (planning's default).
        policy: `deterministic` or `stochastic`.
        basis: `linear`, `quadratic`, `radial`, or a JAX function of a state. It serves the value
            model and the default policy class.
        policy_class: Your own class to search, as the instance to start from.
        regimes: Named regimes to choose among, in place of a search.
        value_model: A non-linear value model, as the instance to start from.
        propensity: The column with the known probability of the treatment received. By default
            propensities are estimated.
        feasible: For any treatment, an expression that is true where it may be given.
        reference: Where patients start, for the discounted value: at `first` visits, at `all`
            visits, at visits weighted by an expression, or at every row of other `Visits`.
        floor: The least probability of a feasible treatment under a stochastic regime.
        weighting: `gap` offsets the extra transitions of frequent visitors; `equal` does not.
        sticky: Whether the value model and the default policy class see the previous treatment.
            By default they do if it predicts the next one.
        variance: `sandwich`, or the paper's `printed` variance.
        folds: The number of folds that cross-fit the value.
        level: The confidence level.
        progress: Show a progress bar. By default, only in a terminal or a notebook.
    """
    settings = make_settings(
        utility=utility,
        criterion=criterion,
        method=method,
        estimator=estimator,
        policy=policy,
        basis=basis,
        policy_class=policy_class,
        regimes=regimes,
        value_model=value_model,
        propensity=propensity,
        feasible=feasible,
        reference=reference,
        floor=floor,
        weighting=weighting,
        sticky=sticky,
        variance=variance,
        folds=folds,
        level=level,
        seed=seed,
    )
    result = run(visits, fit, settings, progress)
    emit(warning for warning in result.warnings if fit is None or warning not in fit.warnings)
    return result


def _in_doubles(module: Any) -> Any:
    """A user's starting values were likely made under JAX's default of float32."""
    return map_free(lambda leaf: np.asarray(leaf, float), module)


def make_settings(**chosen: Any) -> Settings:
    """The settings that `analyze` would use, for checking before a model is fitted."""
    options = with_defaults(analyze, chosen, "visits", "fit", "progress")
    options["feasible"] = options["feasible"] or {}
    if options["estimator"] is None:
        options["estimator"] = "model" if options["method"] == "planning" else "weighted"
    for name in ("policy_class", "value_model"):
        options[name] = _in_doubles(options[name])
    return Settings(**options)


@in_float64
def run(
    visits: Visits | Sequence[Visits],
    fit: FittedModel | None,
    settings: Settings,
    progress: bool | None,
) -> Analysis:
    imputed = isinstance(visits, list | tuple)
    sets: Any = matching_sets(visits) if imputed else [visits]  # type: ignore[arg-type]
    sets = [_checked(each, fit, settings) for each in sets]
    if imputed and fit is not None and fit.posterior is not None:
        raise InputError("A posterior cannot be combined with imputed data sets. Choose one.")
    if isinstance(settings.reference, Visits):
        outside = conform(settings.reference, sets[0].schema)
        settings = replace(
            settings, reference=restricted(outside, settings.decision_columns(outside))
        )
    members: list[Analysis] = []
    with progress_bar("Learning the regime", len(sets) * (settings.folds + 4), progress) as advance:
        for each in sets:
            own = refit(fit, each) if imputed and fit is not None else fit
            problem = prepare(each, own, settings, members[0]._problem if members else None)
            with compile_in_background(*coming_calls(problem.decisions, problem.source)):
                learned = learn(problem, advance)
            members.append(summarise(learned, advance))
    return pooled(members) if imputed else members[0]


def _checked(visits: Visits, fit: FittedModel | None, settings: Settings) -> Visits:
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
    return restricted(visits, settings.columns(visits))


def summarise(learned: Learned, advance: Callable[[], None] = lambda: None) -> Analysis:
    problem, learner = learned.problem, learned.learner
    (value, overlap), observed = learned.values(problem)
    advance()
    optimal_value, region = learner.best_value()
    name, settings = "the learned regime", problem.settings
    warnings = [*problem.visits.warnings, *(problem.fit.warnings if problem.fit else ())]
    warnings += problem.warnings + cautions(problem, name, value, overlap)
    if not overlap.poor and settings.estimator != "model":
        warnings += problem.overlap(problem.probabilities(learner.regime)).warnings(name)
    warnings += blind_spots(problem, learner.regime, name)
    if settings.uses_model:
        warnings += model_doubts(
            problem, learned.folds, value if settings.estimator == "model" else None
        )
    if not learner.settled:
        warnings.append("The search for the regime did not converge. A better regime may exist.")
    warnings += range_warnings(problem, "observed_value", observed.value)
    warnings += range_warnings(problem, "optimal_value", optimal_value.estimate)
    result = Analysis(
        visits=problem.visits,
        fit=problem.fit,
        settings=problem.settings,
        _encoder=problem.encoder,
        _basis=problem.basis,
        regime=to_host(learner.regime),
        regime_name=learner.name,
        _learned=value,
        _current_care=observed,
        optimal_value=optimal_value,
        region=region,
        overlap=overlap,
        converged=learner.settled and (problem.fit is None or problem.fit.converged),
        warnings=tuple(dict.fromkeys(warnings)),
        _folds=learned.folds,
    )
    result.__dict__["_problem"] = problem
    return result
