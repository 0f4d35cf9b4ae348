"""An analysis in plain words."""

from lsm.core.bellman.criteria import Horizon
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.inference.intervals import Estimate
from lsm.procedures.results.vocabulary import number, time_unit


def value_unit(analysis: AnalysisRecord) -> str:
    criterion = analysis.settings.criterion
    return (
        f"{short_unit(analysis)} ({criterion.label})" if criterion.counts_time else str(criterion)
    )


def short_unit(analysis: AnalysisRecord) -> str:
    criterion, utility = analysis.settings.whole_criterion, analysis.settings.utility
    discounted = "discounted " * criterion.discounts
    if not criterion.counts_time:
        return "points at each visit" if criterion.averages else f"points of {discounted}utility"
    if criterion.event_values(analysis.visits.schema.events).any():
        return f"points of {discounted}utility"  # The events' values are no lengths of time.
    plain = isinstance(utility, str) and utility.strip() in ("1", "1.0") and not criterion.cost
    what = "before a terminal event" if plain else "weighted by the utility"
    return f"{discounted}{time_unit(analysis.visits)} {what}"


def value_meaning(analysis: AnalysisRecord) -> str:
    """The rest of a sentence that begins "A value"."""
    criterion, meaning = analysis.settings.criterion, _adding_up(analysis)
    if criterion.horizon is not None:
        meaning += (
            f" Only the first {criterion.horizon:g} {time_unit(analysis.visits)} after a patient's "
            "first visit count, so the regime may change with the time left."
        )
    if criterion.cost:
        costs = ", ".join(f"{x:g} for “{label}”" for label, x in criterion.cost.items())
        meaning += f" Each score is less the cost of the treatment chosen: {costs}."
    return meaning


def _adding_up(analysis: AnalysisRecord) -> str:
    criterion, ends = analysis.settings.criterion, bool(analysis.visits.schema.events)
    unit = time_unit(analysis.visits)
    if criterion.averages:
        return "is the average score for each visit, in the long run."
    if not criterion.counts_time:
        weight = f"each visit counting {criterion.discount:g} times the one before."
        if ends or criterion.horizon is not None:
            scores = "adds up a patient's scores" + " until a terminal event" * ends
            return f"{scores}, {weight}" if criterion.discounts else f"{scores}."
        care, regime = (
            number(each.estimate * (1 - criterion.discount))
            for each in (analysis.observed_value, analysis.value)
        )
        return (
            f"adds up a patient's scores, {weight} It is like scoring {care} at every visit under "
            f"current care, and {regime} under the regime."
        )
    meaning = f"is the {criterion}."
    over_time = f"adds up the score over time, from each visit to the next, in {unit}."
    if half_life := getattr(criterion, "half_life", None):
        meaning = f"{over_time} What lies {half_life:g} {unit} ahead counts half as much as today."
    elif isinstance(criterion, Horizon):
        meaning = over_time
    return meaning + " A terminal event ends the count." * ends


def supported_gain(analysis: AnalysisRecord) -> bool:
    sound = analysis.converged and not analysis._unsupported and not _overturning(analysis)
    return sound and analysis.gain.lower > 0


def _overturning(analysis: AnalysisRecord) -> list[str]:
    return [each.name for each in analysis._checks if each.matters == "conclusion"]


def evidence(analysis: AnalysisRecord) -> list[str]:
    """How much the regime gains, and how far to trust that."""
    estimate, interval = _split(analysis.gain)
    gain = (
        f"Its estimated gain is {estimate} {short_unit(analysis)} "
        f"({100 * analysis.settings.level:g}% interval {interval}), on current care's "
        f"{_split(analysis.observed_value)[0]}."
    )
    return [gain, _trust(analysis)]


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
    if names := _overturning(analysis):
        return f"The check {names[0]} failed, in a way that could change the conclusion."
    start = "If the fitted model is right, the" if analysis.settings.model_based else "The"
    if analysis.gain.lower > 0:
        return f"{start} learned regime is estimated to do better than current care."
    if analysis.gain.upper < 0:
        return f"{start} learned regime is estimated to do worse than current care."
    return "These data do not show that the learned regime does better than current care."
