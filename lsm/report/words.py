"""A result in plain words."""

from typing import NamedTuple

import numpy as np

from lsm.core.arrays import one_hot
from lsm.core.bellman.criteria import HalfLife
from lsm.core.regime.nudge import Nudge
from lsm.data import visits as table
from lsm.procedures.analysis import nudges
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.inference.intervals import Estimate
from lsm.report.content import measure_columns, state_names, time_unit
from lsm.report.tables import by_state, number

_MOST_CHANGES = 3


def value_unit(analysis: AnalysisRecord) -> str:
    criterion = analysis.settings.criterion
    if not isinstance(criterion, HalfLife):
        return str(criterion)
    return f"{short_unit(analysis)} (half-life {criterion.half_life:g})"


def short_unit(analysis: AnalysisRecord) -> str:
    criterion, utility = analysis.settings.criterion, analysis.settings.utility
    if not criterion.rate:
        return "points of discounted utility" if criterion.discount < 1 else "points at each visit"
    plain = isinstance(utility, str) and utility.strip() in ("1", "1.0")
    what = "before a terminal event" if plain else "weighted by the utility"
    return f"discounted {time_unit(analysis.visits)} {what}"


class Change(NamedTuple):
    """The treatment whose use would grow most in one state or class."""

    who: str
    visits: float  # The group's share of them.
    treatment: str
    now: float
    then: float
    changed: float  # The share of its visits at which the treatment would differ.


def changes(analysis: AnalysisRecord) -> list[Change]:
    """Had the regime chosen at each recorded visit. The largest come first."""
    problem, fit = analysis._problem, analysis.fit
    visits, treatments = problem.visits, problem.visits.schema.treatments
    belief = np.asarray(problem.decisions.states.belief)[: len(visits)]
    then = problem.probabilities(analysis.regime)[: len(visits)]
    if isinstance(analysis.regime, Nudge):
        now = then - nudges.shifts(analysis, analysis.regime)
    else:
        given = table.treatment_codes(visits)
        now, belief = one_hot(given, len(treatments)), belief * (given >= 0)[:, None]
    names = ["all patients"]
    if fit is not None and fit.states > 1:
        names = [f"patients in {name}" for name in state_names(fit)]
        if not fit.names and visits.schema.state_measure is None:
            measure, (values, _) = next(iter(measure_columns(visits).items()))
            means = map(number, by_state(values, belief))
            names = [f"{a} (mean {measure} {b})" for a, b in zip(names, means, strict=True)]
    if fit is not None and fit.classes > 1:
        joint = fit.joint_beliefs(visits) * belief.sum(axis=1)[:, None, None]
        # Where the classes call for different treatments, that is the message.
        if len({*((then - now).T @ joint.sum(axis=2)).argmax(axis=0)}) > 1:
            belief = joint.sum(axis=2)
            names = [f"patients who respond like {name}" for name in fit.class_names]
    found = []
    for who, weights in zip(names, belief.T, strict=True):
        before, after, changed = (
            weights @ each / max(weights.sum(), 1e-300)
            for each in (now, then, nudges.changed_share(then - now))
        )
        most = int((after - before).argmax())
        shares = before[most], after[most], changed
        found.append(Change(who, weights.sum() / belief.sum(), str(treatments[most]), *shares))
    return sorted(found, key=lambda each: each.visits * (each.now - each.then))


def changed_share(analysis: AnalysisRecord) -> float:
    return float(sum(each.visits * each.changed for each in changes(analysis)))


def supported_gain(analysis: AnalysisRecord) -> bool:
    return analysis.converged and not analysis._unsupported and analysis.gain.lower > 0


def answer(analysis: AnalysisRecord) -> list[str]:
    """What to do differently, how much that gains, and how far to trust it."""
    steps = [
        f"“{each.treatment}” more often for {each.who}, at {each.then:.0%} of their visits "
        f"against {each.now:.0%} now"
        for each in changes(analysis)[:_MOST_CHANGES]
        if round(100 * each.then) > round(100 * each.now)
    ]
    action = "; and ".join(filter(None, ["; ".join(steps[:-1]), *steps[-1:]]))
    action = f"choose {action}" if steps else "use each treatment about as often as now"
    opening = (
        "The learned regime would" if supported_gain(analysis) else "The best regime found would"
    )
    estimate, interval = _split(analysis.gain)
    gain = (
        f"Its estimated gain is {estimate} {short_unit(analysis)} "
        f"({100 * analysis.settings.level:g}% interval {interval}), on current care's "
        f"{_split(analysis.observed_value)[0]}."
    )
    return [f"{opening} {action}.", gain, _trust(analysis)]


def _split(estimate: Estimate) -> list[str]:
    return str(estimate).removesuffix(")").split(" (")


def _trust(analysis: AnalysisRecord) -> str:
    if not supported_gain(analysis):
        return f"{verdict(analysis)[:-1]}, so do not change care on this evidence."
    settings, count = analysis.settings, len(analysis.warnings)
    ifs = ["the fitted model is right"] * settings.model_based
    ifs += ["nothing unrecorded drove both treatment and health"] * (settings.propensity is None)
    start = "That is more than chance would explain"
    start += f", provided that {' and '.join(ifs)}" if ifs else ""
    warned = f"{count} warnings below give" if count > 1 else "warning below gives"
    return f"{start}, but the {warned} reason for doubt." if count else f"{start}."


def verdict(analysis: AnalysisRecord) -> str:
    if not analysis.converged:
        return "The computation did not converge, and these figures are not reliable."
    if analysis._unsupported:
        return (
            "These data cannot say reliably how good the learned regime is: too few patients were "
            "treated as it would treat them."
        )
    start = "If the fitted model is right, the" if analysis.settings.model_based else "The"
    if analysis.gain.lower > 0:
        return f"{start} learned regime is estimated to do better than current care."
    if analysis.gain.upper < 0:
        return f"{start} learned regime is estimated to do worse than current care."
    return "These data do not show that the learned regime does better than current care."
