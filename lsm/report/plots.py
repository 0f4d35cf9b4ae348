"""The report's plots. Each returns a matplotlib figure, and none shows a patient's id."""

from lsm.report.classes import class_responses, class_separation
from lsm.report.diagram import diagram
from lsm.report.history_plots import beliefs, histories
from lsm.report.model_plots import residuals, states, transitions
from lsm.report.prognosis_plots import (
    cumulative_incidence,
    first_passage_times,
    forecast,
    hazard_ratios,
    kaplan_meier,
    next_state_probabilities,
    prevalence,
    survival,
    time_in_states,
    transition_probabilities,
)
from lsm.report.regime_plots import breakdown, gain_by_odds, overlap, tree, values

__all__ = [
    "beliefs",
    "breakdown",
    "class_responses",
    "class_separation",
    "cumulative_incidence",
    "diagram",
    "first_passage_times",
    "forecast",
    "gain_by_odds",
    "hazard_ratios",
    "histories",
    "kaplan_meier",
    "next_state_probabilities",
    "overlap",
    "prevalence",
    "residuals",
    "states",
    "survival",
    "time_in_states",
    "transition_probabilities",
    "transitions",
    "tree",
    "values",
]
