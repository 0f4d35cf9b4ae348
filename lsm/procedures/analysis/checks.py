"""Reasons to distrust a regime's value, whichever estimator gave it."""

from lsm.data.expressions import parse
from lsm.data.formulas import column_of, columns_read
from lsm.errors import listing
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.latent.residuals import residual_checks


def range_warnings(problem: Problem, name: str, value: float) -> list[str]:
    least, most = problem.value_range
    if least - 1e-6 * (most - least) <= value <= most + 1e-6 * (most - least):
        return []
    return [
        f"The estimate of {name}, {value:.6g}, is outside the range that the recorded utilities "
        f"allow ({least:.6g} to {most:.6g}). The value model is extrapolating: try a simpler basis."
    ]


def event_warnings(problem: Problem) -> list[str]:
    """Ways in which a utility may not weigh the terminal event as its writer meant."""
    schema, settings, warnings = problem.visits.schema, problem.settings, []
    level = min(problem.event_values, default=0) / problem.decisions.discounting.horizon
    if schema.events and (share := (problem.utilities < level).mean()):
        warnings.append(
            f"The utility is below {level:.3g} at {share:.1%} of visits. That counts as worse than "
            f"the terminal event ({listing(schema.events)}), so the regime may prefer the event. "
            "Unless you mean that, add a constant to the utility, or lower --terminal-utility."
        )
    marks = set(schema.terminal_columns) - {measure.name for measure in schema.measures}
    if isinstance(settings.utility, str) and marks & columns_read(settings.utility, problem.visits):
        warnings.append(
            "The utility reads the terminal event's column, but never sees an event there: a "
            "utility that reads next. is 0 in the gap that ends in one. To give the event a cost, "
            "use --terminal-utility."
        )
    return warnings


def visit_warnings(problem: Problem) -> list[str]:
    if problem.visits.schema.prompted is None or problem.settings.criterion.counts_time:
        return []
    return [
        "This criterion counts visits, and illness prompts them, so a regime can gain or lose "
        "merely by changing how often patients come in. Count time instead, with --half-life."
    ]


def misfit_warnings(problem: Problem) -> list[str]:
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
