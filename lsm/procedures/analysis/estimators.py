"""The three estimators of a regime's value, behind one interface."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lsm.core.influence.doubly_robust import doubly_robust
from lsm.core.regime.policies import AbstractPolicy
from lsm.procedures.analysis.problem import Problem, require_finite
from lsm.procedures.inference.crossfit import (
    Folds,
    assign_folds,
    chance_variance,
    held_out,
    instability,
)
from lsm.procedures.inference.intervals import Linearised
from lsm.procedures.inference.overlap import Overlap
from lsm.procedures.regimes.rules import Regime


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
