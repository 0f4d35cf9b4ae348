"""Reasons to distrust a regime's value, whichever estimator gave it."""

from lsm.core.bellman.criteria import horizon
from lsm.data.expressions import parse
from lsm.data.formulas import column_of
from lsm.errors import listing
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.latent.residuals import residual_checks


def range_warnings(problem: Problem, name: str, value: float) -> list[str]:
    utilities = horizon(problem.decisions.discount) * problem.utilities
    least, most = utilities.min(), utilities.max()
    if least - 1e-6 * (most - least) <= value <= most + 1e-6 * (most - least):
        return []
    return [
        f"The estimate of {name}, {value:.6g}, is outside the range that the recorded utilities "
        f"allow ({least:.6g} to {most:.6g}). The value model is extrapolating: try a simpler basis."
    ]


def model_doubts(problem: Problem) -> list[str]:
    """Signs that the fitted model is the wrong world, for an analysis that simulates it."""
    if problem.fit is None or not problem.settings.uses_model:
        return []
    found, visits, utility = [], problem.visits, problem.settings.utility
    leaves = parse(utility).leaves() if isinstance(utility, str) else ()
    later = {column_of(e.value, visits) for e in leaves if e.kind == "column" and e.at_next_visit}
    if fixed := [each.name for each in visits.schema.covariates if each.name in later]:
        found.append(
            f"The model takes no treatment to change {listing(fixed)}. If one can, make it a "
            "measure, or use --method vlearning."
        )
    checks = residual_checks(problem.fit.residuals(visits))
    if checks.poor.any():
        found.append(
            f"The latent model forecasts {listing(checks.index[checks.poor])} poorly, and this "
            "analysis relies on it. Try more states, or another family."
        )
    return found
