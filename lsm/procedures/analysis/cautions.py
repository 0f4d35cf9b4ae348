"""Reasons to distrust a regime's value."""

import numpy as np

from lsm.core.influence.sandwich import sandwich
from lsm.core.regime.policies import AbstractPolicy
from lsm.data.expressions import parse
from lsm.data.formulas import column_of
from lsm.errors import listing
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.analysis.states import probabilities_of
from lsm.procedures.inference.crossfit import Folds, held_out
from lsm.procedures.inference.intervals import Linearised
from lsm.procedures.inference.overlap import Overlap
from lsm.procedures.latent.residuals import residual_checks
from lsm.procedures.regimes.rules import Regime

_DOUBT_LEVEL = 0.99


def blind_spots(problem: Problem, regime: Regime | AbstractPolicy, name: str) -> list[str]:
    """Warn if the regime reads the previous treatment and the value model does not."""
    states = problem.decisions.states
    exempt = problem.settings.value_model is not None or problem.settings.estimator == "model"
    if problem.decisions.sticky or exempt:
        return []
    shifted = states.replace(previous=np.roll(states.previous, 1, axis=1))
    changed = probabilities_of(regime, problem.visits, shifted, problem.settings)
    if np.array_equal(changed, problem.probabilities(regime)):
        return []
    return [
        f"The value of {name} may be biased: it depends on the previous treatment, which the "
        "value model leaves out. Analyse with sticky=True."
    ]


def cautions(problem: Problem, name: str, value: Linearised, overlap: Overlap) -> list[str]:
    """Reasons to distrust one regime's value."""
    modelled = problem.settings.estimator == "model"
    support = overlap.extrapolation(name) if modelled else overlap.warnings(name)
    return support + range_warnings(problem, name, value.value)


def range_warnings(problem: Problem, name: str, value: float) -> list[str]:
    horizon = float(np.divide(1, (1 - problem.settings.criterion.discount) or 1))
    least, most = horizon * problem.utilities.min(), horizon * problem.utilities.max()
    if least - 1e-9 * (most - least) <= value <= most + 1e-9 * (most - least):
        return []
    return [
        f"The estimate of {name}, {value:.6g}, is outside the range that the recorded "
        f"utilities allow ({least:.6g} to {most:.6g}). The value model is extrapolating."
    ]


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
    return found + ([] if modelled is None else _cross_check(problem, folds, modelled))


def _cross_check(problem: Problem, folds: Folds, modelled: Linearised) -> list[str]:
    """Residuals can look right under a model that plans badly, so set it against the weights."""
    decisions, by_fold = problem.decisions, list(map(problem.probabilities, folds.regimes))
    choices = held_out(decisions, folds.fold, by_fold)
    if problem.overlap(choices).poor:
        return [
            "Too few visits agree with the learned regime to check the model's value against them. "
            "If the model has too few states, the regime and its interval can be far off. Compare "
            "numbers of states (lsm compare-states), and see whether more change the answer."
        ]
    weighted = sandwich(decisions, problem.source, choices)
    gap = weighted - modelled
    if not np.isfinite(gap.parts).all():
        return []
    ends = gap.interval(_DOUBT_LEVEL)
    if ends.lower <= 0 <= ends.upper:
        return []
    return [
        f"The model values the learned regime at {modelled.value:.4g}, but the patients who were "
        f"treated that way point to {weighted.value:.4g}. The latent model may be wrong: check its "
        "residuals, and try more states."
    ]
