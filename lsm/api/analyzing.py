"""`lsm.analyze`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lsm.api.analysis import Analysis
from lsm.api.fit import Fit
from lsm.core.bellman.criteria import Criterion, HalfLife, Horizon, TerminalUtility
from lsm.core.bellman.equations import AbstractValueModel
from lsm.core.parameters import map_free
from lsm.core.regime.basis import Basis
from lsm.core.regime.policies import AbstractPolicy
from lsm.core.regime.utility import UtilityFunction
from lsm.data.visits import Visits
from lsm.errors import InputError, emit, with_defaults
from lsm.precision import in_float64
from lsm.procedures.analysis.pipeline import run
from lsm.procedures.analysis.settings import Settings, refuse_weights
from lsm.procedures.checks.analysis import checked
from lsm.procedures.latent.covariates import as_list
from lsm.procedures.latent.structure import Structure
from lsm.procedures.regimes.rules import Regime


@in_float64
def analyze(
    visits: Visits | Sequence[Visits],
    fit: Fit | None,
    *,
    utility: str | UtilityFunction,
    criterion: Criterion | None = None,
    half_life: float | None = None,
    horizon: float | None = None,
    terminal_utility: TerminalUtility = None,
    cost: Mapping[Any, float] | None = None,
    method: str = "vlearning",
    estimator: str | None = None,
    policy: str = "deterministic",
    odds: float | None = None,
    basis: str | Basis = "linear",
    policy_class: AbstractPolicy | None = None,
    regimes: Mapping[str, Regime] | None = None,
    value_model: AbstractValueModel | None = None,
    propensity: str | None = None,
    negative_control: str | None = None,
    feasible: Mapping[Any, str] | None = None,
    reference: str | Visits = "first",
    floor: float = 0.05,
    weighting: str = "gap",
    sticky: bool | None = None,
    value_degree: int | None = None,
    harm: str | None = None,
    harm_limit: float | None = None,
    subgroups: str | Sequence[str] | None = None,
    rules: Mapping[str, str] | None = None,
    tree_columns: str | Sequence[str] | None = None,
    outcome_times: float | Sequence[float] | None = None,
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
        criterion: `Discounted(discount)` or `Average()` for each visit, `HalfLife(time)`, or
            your own `Criterion`.
        half_life: Short for `HalfLife(time)`. The utility is then a rate through each gap.
        horizon: Only the time up to this long after a patient's first visit counts, and the regime
            may depend on the time left. Alone, it is short for `Horizon(time)`, under which the
            utility is a rate. Beside it, `Discounted(1)` is the plain sum over the visits.
        cost: For any treatment, what comes off the utility of each decision for it, also when the
            gap ends in an event. Where the utility is a rate, so is the cost.
        terminal_utility: The value after a terminal event: a number for all, or a dict such as
            `{"died": 0, "discharged": 100}`, whose key None stands for the others. By default zero.
        method: `vlearning` searches with importance weights. `planning` solves the fitted model.
            A fit with `care_sees_state` is always planned with, and valued by the model.
        estimator: How values are estimated: `weighted` (V-learning's default), `doubly-robust`,
            or `model` (planning's default).
        policy: `deterministic`, `stochastic`, or a `nudge` to current care.
        odds: The most that a nudge may multiply any odds between treatments by. By default 4.
        basis: `linear`, `quadratic`, `radial`, or a JAX function of a state. It serves the value
            model and the default policy class.
        policy_class: Your own class to search, as the instance to start from.
        regimes: Named regimes to choose among, in place of a search.
        value_model: A non-linear value model, as the instance to start from.
        propensity: The column with the known probability of the treatment received. By default
            propensities are estimated.
        negative_control: The column of an outcome that no treatment can affect. The checks report
            the regime's gain in it, which should be zero.
        feasible: For any treatment, an expression that is true where it may be given.
        reference: Where patients start: at `first` visits, at `all`
            visits, at visits weighted by an expression, or at every row of other `Visits`.
        floor: The least probability of a feasible treatment under a stochastic regime.
        weighting: `gap` offsets the extra transitions of frequent visitors; `equal` does not.
        sticky: Whether the value model and the default policy class see the previous treatment.
            By default they do if it predicts the next one.
        value_degree: What the model that values a regime has beside the basis: nothing (1), the
            beliefs' products (2), or also their cubes and their products with the measures and
            covariates (3). By default it grows with the data.
        harm: A second outcome, written and added up as the utility is. Lower is better.
        harm_limit: Learn the best regime whose harm is within this, at the confidence `level`.
        subgroups: Columns or expressions that split the patients at their first visits.
        rules: Named expressions that give a treatment, to compare with the learned regime.
        tree_columns: All that the tree may ask about. `treatment` is the last one given.
        outcome_times: The times at which the report gives `Analysis.outcomes`.
        variance: `sandwich`, or the paper's `printed` variance.
        folds: The number of folds that cross-fit the value.
        level: The confidence level.
        progress: Show a progress bar. By default, only in a terminal or a notebook.
    """
    options = {k: v for k, v in locals().items() if k not in ("visits", "fit", "progress")}
    settings = make_settings(getattr(fit, "structure", None), **options)
    result = Analysis._of(checked(run(visits, fit, settings, progress)))
    emit(warning for warning in result.warnings if fit is None or warning not in fit.warnings)
    return result


def _in_doubles(module: Any) -> Any:
    """A user's starting values were likely made under JAX's default of float32."""
    return map_free(lambda leaf: np.asarray(leaf, float), module)


def make_criterion(criterion: Any, half_life: float | None = None, **beside: Any) -> Any:
    """With the `horizon` and the `cost` that were given beside it."""
    beside = {name: value for name, value in beside.items() if value is not None}
    if criterion is None and half_life is None and "horizon" in beside:
        criterion = Horizon(beside.pop("horizon"))
    if (half_life is None) == (criterion is None):
        raise InputError(
            "Give either a criterion, such as lsm.Discounted(0.9), or a half_life, or a horizon."
        )
    criterion = criterion if half_life is None else HalfLife(half_life)
    if not (beside and isinstance(criterion, Criterion)):
        return criterion
    for name in (name for name in beside if getattr(criterion, name) is not None):
        raise InputError(f"Give the {name} once: in the criterion, or beside it.")
    return replace(criterion, **beside)


def make_settings(structure: Structure | None = None, /, **chosen: Any) -> Settings:
    """The settings that `analyze` would use, for checking before this model is fitted."""
    options = with_defaults(analyze, chosen, "visits", "fit", "progress")
    beside = {name: options.pop(name) for name in ("half_life", "horizon", "cost")}
    options["criterion"] = make_criterion(options["criterion"], **beside)
    if options["policy"] == "nudge" and options["odds"] is None:
        options["odds"] = 4.0
    options["feasible"] = options["feasible"] or {}
    for name in ("subgroups", "tree_columns", "outcome_times"):
        options[name] = None if options[name] is None else tuple(as_list(options[name]))
    if structure is not None and structure.care_sees_state:
        refuse_weights(options)
        if options["method"] == "vlearning":
            options["method"] = "planning"
    if options["estimator"] is None:
        options["estimator"] = "model" if options["method"] == "planning" else "weighted"
    for name in ("policy_class", "value_model"):
        options[name] = _in_doubles(options[name])
    return Settings(**options)
