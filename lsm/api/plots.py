"""The report's plots. Each returns a matplotlib figure, and none shows a patient's id.

One that is named for a method of `Fit` takes that method's options.
"""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from lsm.data.visits import Visits
from lsm.errors import emit
from lsm.precision import in_float64
from lsm.procedures.analysis import nudges
from lsm.procedures.analysis import sensitivity as bounds
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.analysis.tree import TreeRecord, regime_tree
from lsm.procedures.clinical import outcomes as over_time
from lsm.procedures.latent.covariates import Start, Values
from lsm.procedures.prognosis import classes, cohort, outlook, patients, ratios
from lsm.procedures.prognosis.conditions import Labels, Times
from lsm.procedures.regimes.rules import Regime
from lsm.procedures.results.answer import ShownValues
from lsm.procedures.results.clinical import HarmSection, OutcomesSection, SubgroupsSection
from lsm.procedures.results.endings import BreakdownSection
from lsm.procedures.results.histories import TreatmentsSection, belief_histories
from lsm.procedures.results.model_fit import checked_residuals
from lsm.procedures.results.moves import rate_diagram, typical_moves
from lsm.procedures.results.prognosis import survival_check
from lsm.procedures.results.section import Result, Subject
from lsm.procedures.results.sensitivity import SensitivitySection
from lsm.procedures.results.states import measures_by_state
from lsm.procedures.results.support import SupportSection
from lsm.procedures.results.tree import ShownTree
from lsm.procedures.results.vocabulary import Vocabulary
from lsm.procedures.results.words import short_unit
from lsm.report.drawings import DRAWINGS

__all__ = [
    "beliefs",
    "breakdown",
    "class_responses",
    "class_separation",
    "cumulative_incidence",
    "diagram",
    "first_passage_times",
    "forecast",
    "frontier",
    "gain_by_odds",
    "hazard_ratios",
    "histories",
    "kaplan_meier",
    "next_state_probabilities",
    "outcomes",
    "overlap",
    "prevalence",
    "residuals",
    "sensitivity",
    "states",
    "subgroups",
    "survival",
    "time_in_states",
    "transition_probabilities",
    "transitions",
    "tree",
    "values",
]


def values(analysis: AnalysisRecord, *, tree: TreeRecord | None = None) -> Figure:
    """The values of current care, the learned regime and any tree, with their intervals."""
    found = ShownValues.of(Subject(analysis).analysis, tree.value if tree else None)
    return DRAWINGS["values"](found)


def breakdown(analysis: AnalysisRecord) -> Figure:
    """With terminal events: what the regime does to survival, to quality and to each event."""
    return DRAWINGS["breakdown"](BreakdownSection.always(Subject(analysis)))


def outcomes(
    analysis: AnalysisRecord, times: Times = None, *, regime: Regime | None = None
) -> Figure:
    """Each outcome over time under the regime and under care, with care's Kaplan-Meier curve."""
    subject = Subject(analysis)
    found = over_time.outcomes(subject.analysis, times, regime)
    emit(each for each in found.warnings if each not in analysis.warnings)
    return DRAWINGS["outcomes"](subject.names, OutcomesSection.showing(found))


def subgroups(analysis: AnalysisRecord, by: str | Sequence[str] | None = None) -> Figure:
    """A forest plot of the gain in each group, with simultaneous intervals."""
    found = SubgroupsSection.always(Subject(analysis), by)
    emit(found.findings)
    return DRAWINGS["subgroups"](found)


def frontier(analysis: AnalysisRecord, expression: str | None = None) -> Figure:
    """The gain against the harm, for the best regimes at each price of the harm."""
    return DRAWINGS["frontier"](HarmSection.always(Subject(analysis), expression))


def gain_by_odds(analysis: AnalysisRecord) -> Figure:
    """A nudge's gain against the bound on its odds, with a simultaneous band."""
    found = nudges.gain_by_odds(Subject(analysis).analysis)
    return DRAWINGS["gain_by_odds"](found, short_unit(analysis))


def sensitivity(
    analysis: AnalysisRecord,
    *,
    odds: Sequence[float] = bounds.ODDS,
    lasting: bool | Sequence[float] = False,
) -> Figure:
    """The bounds on the gain against the strength of an unrecorded cause, with their limits."""
    found = bounds.sensitivity(Subject(analysis).analysis, odds, lasting)
    emit(found.warnings)
    return DRAWINGS["sensitivity"](SensitivitySection.showing(analysis, found))


def tree(result: TreeRecord | AnalysisRecord) -> Figure:
    """The tree, read from left to right. A leaf gives its treatment and its share of visits."""
    found = result if isinstance(result, TreeRecord) else regime_tree(Subject(result).analysis)
    return DRAWINGS["tree"](ShownTree.of(found))


def overlap(analysis: AnalysisRecord) -> Figure:
    """How often care and the regime give each treatment, and the weights of those that agree."""
    return _plot("overlap", analysis, SupportSection.always)


def states(result: Result) -> Figure:
    """Each measure in each state: its mean, and the range of the middle 80% of visits."""
    return _plot("states", result, measures_by_state)


def transitions(result: Result) -> Figure:
    """Under each treatment, the chance in percent of each state or event after a typical gap."""
    return _plot("transitions", result, typical_moves)


def residuals(result: Result) -> Figure:
    """Each measure's pseudo-residuals against the normal quantiles that they should follow."""
    return DRAWINGS["residuals"](checked_residuals(Subject(result)).quantiles)


def histories(result: Visits | Result, *, patients: int = 20) -> Figure:
    """The treatments of some patients over time. With `patients=0`, their shares in everyone."""
    visits = result if isinstance(result, Visits) else result.visits
    return DRAWINGS["histories"](Vocabulary.of(visits), TreatmentsSection.among(visits, patients))


def beliefs(result: Result, *, patients: int = 6) -> Figure:
    """The probability of each state at some patients' visits. With `patients=0`, its mean."""
    return _plot("beliefs", result, belief_histories, patients)


def diagram(
    result: Result, *, treatment: Labels = None, covariates: Values = None, start: Start = None
) -> Figure:
    """The states and events, with an arrow and a rate for each move, under each treatment.

    A dashed arrow has a rate that is on a boundary, or that the data do not identify.
    """
    return _plot("diagram", result, rate_diagram, treatment, covariates, start)


def hazard_ratios(result: Result, **options: Any) -> Figure:
    """Each effect on each move, with its interval."""
    return _table(ratios.hazard_ratios, result, options)


def transition_probabilities(result: Result, **options: Any) -> Figure:
    """The probability of each state over time, from each state."""
    return _table(outlook.transition_probabilities, result, options)


def survival(result: Result, **options: Any) -> Figure:
    """The probability of no terminal event over time, from each state."""
    return _table(outlook.survival, result, options)


def cumulative_incidence(result: Result, **options: Any) -> Figure:
    """The probability of each terminal event over time, from each state."""
    return _table(outlook.cumulative_incidence, result, options)


def time_in_states(result: Result, **options: Any) -> Figure:
    """The expected time in each state, from each state."""
    return _table(outlook.time_in_states, result, options)


def first_passage_times(result: Result, **options: Any) -> Figure:
    """The expected time until a state is first reached."""
    return _table(outlook.first_passage_times, result, options)


def next_state_probabilities(result: Result, **options: Any) -> Figure:
    """The probability that each move is the next one from its state."""
    return _table(outlook.next_state_probabilities, result, options)


def forecast(result: Result, **options: Any) -> Figure:
    """One patient's probability of each state, under each treatment."""
    return _table(patients.forecast, result, options)


def prevalence(result: Result, **options: Any) -> Figure:
    """The observed share of patients in each state over time, against the model's."""
    return _table(cohort.prevalence, result, options)


def class_responses(result: Result, **options: Any) -> Figure:
    """The share of time that each hidden class would spend in each state, under each treatment."""
    return _table(classes.class_responses, result, options)


def kaplan_meier(result: Result, **options: Any) -> Figure:
    """The Kaplan-Meier curve, and any Aalen-Johansen curves, against the model's."""
    subject = Subject(result)
    found, visits = cohort.kaplan_meier(subject.fit, **options), options.get("visits")
    check = survival_check(found, subject.fit._conform(visits))
    return DRAWINGS["kaplan_meier"](subject.names, check)


def class_separation(result: Result) -> Figure:
    """How sure the model is of a patient's hidden class, by the number of visits so far."""
    found = classes.class_separation(Subject(result).fit, result.visits)
    return DRAWINGS["class_separation"](found, classes.SURE)


@in_float64
def _plot(name: str, result: Result, work: Callable[..., Any], *options: Any) -> Figure:
    subject = Subject(result)
    return DRAWINGS[name](subject.names, work(subject, *options))


def _table(method: Callable[..., pd.DataFrame], result: Result, options: dict[str, Any]) -> Figure:
    return _plot(method.__name__, result, lambda subject: method(subject.fit, **options))
