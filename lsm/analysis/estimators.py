"""The three estimators of a regime's value, behind one interface."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lsm.analysis.problem import Problem, require_finite
from lsm.data.expressions import parse
from lsm.data.formulas import column_of
from lsm.errors import listing
from lsm.inference.crossfit import Folds, assign_folds, chance_variance, held_out, instability
from lsm.inference.doubly_robust import doubly_robust
from lsm.inference.intervals import Linearised
from lsm.inference.overlap import Overlap
from lsm.inference.sandwich import sandwich
from lsm.latent.residuals import residual_checks
from lsm.regimes.policies import AbstractPolicy
from lsm.regimes.rules import Regime

_DOUBT_LEVEL = 0.99


class Valued(NamedTuple):
    value: Linearised
    overlap: Overlap


def fixed_value(problem: Problem, regime: Regime | AbstractPolicy) -> Valued:
    """For a regime that was chosen without these outcomes."""
    probabilities, settings = problem.probabilities(regime), problem.settings
    if settings.estimator == "model":
        value = problem.simulation.value([problem.chooser(regime)])
    elif settings.estimator == "doubly-robust":
        patients, rng = np.arange(problem.decisions.patients), np.random.default_rng(settings.seed)
        fold = assign_folds(problem.decisions, settings.folds, patients, rng)
        value = _doubly_robust(problem, np.array([probabilities] * (fold.max() + 1)), fold)
    else:
        value = problem.value(probabilities, problem.slope(regime))
    return Valued(value, problem.overlap(probabilities))


def cross_fitted_value(problem: Problem, folds: Folds, observed: Linearised) -> Valued:
    """For a way of learning a regime, with each patient judged by a regime that never saw them."""
    decisions, settings = problem.decisions, problem.settings
    by_fold = np.array([problem.probabilities(regime) for regime in folds.regimes])
    choices = held_out(decisions, folds.fold, by_fold)
    if settings.estimator == "model":
        choosers = [problem.chooser(regime) for regime in folds.regimes]
        value = problem.simulation.value(choosers, problem.trained_models(folds.fold))
    elif settings.estimator == "doubly-robust":
        value = _doubly_robust(problem, by_fold, folds.fold)
    else:
        slopes = [problem.slope(regime) for regime in folds.regimes]
        value = problem.value(choices, held_out(decisions, folds.fold, slopes))
    if settings.regimes is None or len(settings.regimes) > 1:
        between = 0.0 if settings.estimator == "model" else instability(problem.equations, by_fold)
        value = replace(value, instability=max(between, chance_variance(value - observed)))
    # The search favours regimes that look well supported, so held-out weights are the fair test.
    return Valued(value, problem.overlap(choices))


def _doubly_robust(problem: Problem, by_fold: np.ndarray, fold: np.ndarray) -> Linearised:
    decisions = problem.decisions
    by_visit = fold[np.asarray(decisions.patient)]
    found = doubly_robust(decisions, problem.source, problem.modifiers, by_fold, by_visit)
    return require_finite(found)


def model_doubts(problem: Problem, folds: Folds, modelled: Linearised | None) -> list[str]:
    """Signs that the fitted model is the wrong world. `modelled` is its value of the learning."""
    found, visits, utility = [], problem.visits, problem.settings.utility
    leaves = parse(utility).leaves() if isinstance(utility, str) else ()
    later = {column_of(e.value, visits) for e in leaves if e.kind == "column" and e.at_next_visit}
    if fixed := [each.name for each in visits.schema.covariates if each.name in later]:
        found.append(
            f"The model takes no treatment to change {listing(fixed)}. If one can, make it a "
            "measure, or use --method vlearning."
        )
    checks = residual_checks(problem.modelled_fit.residuals(visits))
    if checks.poor.any():
        found.append(
            f"The latent model forecasts {listing(checks.index[checks.poor])} poorly, and this "
            "analysis relies on it. Try more states, or another family."
        )
    if modelled is not None:
        decisions, by_fold = problem.decisions, list(map(problem.probabilities, folds.regimes))
        choices = held_out(decisions, folds.fold, by_fold)
        weighted = sandwich(decisions, problem.source, choices)
        gap = weighted - modelled
        if np.isfinite(gap.parts).all() and not problem.overlap(choices).poor:
            ends = gap.interval(_DOUBT_LEVEL)
            if ends.lower > 0 or ends.upper < 0:
                found.append(
                    f"The model values the learned regime at {modelled.value:.4g}, but the "
                    f"patients who were treated that way point to {weighted.value:.4g}. The latent "
                    "model may be wrong: check its residuals, and try more states."
                )
    return found
