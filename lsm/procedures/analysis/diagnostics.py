"""Reasons to distrust a regime's value, whichever estimator gave it."""

from collections.abc import Iterator

import numpy as np

from lsm.data import visits as table
from lsm.data.expressions import parse
from lsm.data.formulas import column_of
from lsm.data.visits import elapsed
from lsm.errors import listing
from lsm.findings import Finding
from lsm.procedures.analysis.endings import unfinished_share
from lsm.procedures.analysis.horizon import follow_up_warnings
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.inference.intervals import Linearised
from lsm.procedures.latent.residuals import residual_checks
from lsm.procedures.pilot import sample_of

CHECK_LEVEL = 0.99  # Of an interval that tests the model.
_FEW_PATIENTS = 30


def range_warnings(problem: Problem, name: str, value: float) -> Iterator[Finding]:
    least, most = problem.value_range
    if not least - 1e-6 * (most - least) <= value <= most + 1e-6 * (most - least):
        yield Finding(
            "value-out-of-range",
            f"The estimate of {name}, {value:.6g}, is outside the range that the recorded "
            f"utilities allow ({least:.6g} to {most:.6g}). The value model is extrapolating: try a "
            "simpler basis.",
            of=name,
            estimate=value,
            least=least,
            most=most,
        )


def width_warnings(
    problem: Problem, name: str, value: Linearised, care: Linearised
) -> Iterator[Finding]:
    least, most = problem.value_range
    found = {"gain": value - care, "value": value}
    for what, each in ((k, v.interval(problem.settings.level)) for k, v in found.items()):
        if not each.upper - each.lower <= most - least:
            yield Finding(
                "uninformative-interval",
                f"The interval for the {what} of {name}, {each.lower:,.6g} to {each.upper:,.6g}, "
                f"is wider than the range of values that the utility can reach ({least:,.6g} to "
                f"{most:,.6g}), so the estimate says nothing. The data cannot determine so large a "
                "model: try fewer states, --lags 0 or a simpler basis.",
                of=name,
                width=each.upper - each.lower,
                reachable=most - least,
            )
            return


def share_beyond_follow_up(problem: Problem) -> float:
    """Of the discounted time alive under care. Events are taken to go on at their mean rate."""
    criterion, recorded = problem.settings.criterion, problem.recorded
    if criterion.averages or not criterion.discount:
        return 0.0
    last, gaps = table.last_visits(recorded), np.bincount(table.patient_codes(recorded)) - 1
    # Each patient's follow-up, on a clock by which the discount is exp(-time).
    times = criterion.rate * elapsed(recorded)[last] - np.log(criterion.discount) * gaps
    ended = recorded.event_codes()[last] >= 0
    order = np.lexsort((~ended, times))
    survival = np.cumprod(np.append(1, 1 - ended[order] / np.arange(len(order), 0, -1)))
    within = survival[:-1] @ -np.diff(np.exp(-np.append(0, times[order])))
    beyond = survival[-1] * np.exp(-times.max()) / (1 + ended.sum() / times.sum())
    return float(beyond / (within + beyond))


def design_warnings(problem: Problem) -> Iterator[Finding]:
    """Ways in which the study cannot answer what the criterion asks."""
    if problem.visits.schema.prompted and not problem.settings.criterion.counts_time:
        yield Finding(
            "counts-prompted-visits",
            "This criterion counts visits, and illness prompts them, so a regime can gain or lose "
            "merely by changing how often patients come in. Count time instead, with --half-life.",
        )
    if problem.visits.schema.events and (share := unfinished_share(problem.recorded)) > 0.05:
        yield Finding(
            "survivors-unseen",
            f"After about {share:.0%} of visits, the patient lives on unseen for longer than any "
            "gap that ends in a visit or an event. The values leave those survivors out, and so "
            "overcount the events. Add their later visits, or end follow-up sooner for everyone.",
            share=share,
        )
    if (horizon := problem.settings.criterion.horizon) is not None:
        yield from follow_up_warnings(problem.recorded, problem.endings, horizon)
    elif (share := share_beyond_follow_up(problem)) > 0.5:
        yield Finding(
            "beyond-follow-up",
            f"About {share:.0%} of the value lies beyond the longest follow-up. That part assumes "
            "that patients go on as they did in the study, which the data cannot check. Use a "
            "shorter --half-life or a lower --discount, or report the value as a projection.",
            share=share,
        )


def size_warnings(problem: Problem) -> Iterator[Finding]:
    if (patients := problem.active_patients) < _FEW_PATIENTS:
        yield Finding(
            "few-patients",
            f"With only {patients} patients, the intervals may be too narrow. Compare them "
            "with the bootstrap's.",
            patients=patients,
        )


def misfit_warnings(problem: Problem, check: Linearised | None) -> Iterator[Finding]:
    """Signs that the fitted model is the wrong world, for an analysis that simulates it.

    `check` is its value of current care, less the data's.
    """
    if problem.fit is None or not problem.settings.uses_model:
        return
    visits, utility = problem.visits, problem.settings.utility
    if check and not (gap := check.interval(CHECK_LEVEL)).lower <= 0 <= gap.upper:
        yield Finding(
            "model-misvalues-care",
            f"The model's value of current care differs from the data's by {check.value:+.3g}. "
            "The gain compares the regime with care within the model, so this is not counted in "
            "it. But the model is wrong somewhere: try more states, or --method vlearning.",
            difference=check.value,
        )
    leaves = parse(utility).leaves() if isinstance(utility, str) else ()
    later = {column_of(e.value, visits) for e in leaves if e.kind == "column" and e.at_next_visit}
    if fixed := [each.name for each in visits.schema.covariates if each.name in later]:
        yield Finding(
            "utility-reads-covariate",
            f"The model takes no treatment to change {listing(fixed)}. If one can, make it a "
            "measure, or use --method vlearning.",
            columns=fixed,
        )
    checks = residual_checks(problem.fit.residuals(sample_of(visits)[0]))
    if poor := list(checks.index[checks.poor]):
        yield Finding(
            "poor-forecasts",
            f"The latent model forecasts {listing(poor)} poorly, and this analysis relies on it. "
            "Try more states, or another family.",
            columns=poor,
        )
