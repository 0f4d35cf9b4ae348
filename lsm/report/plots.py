"""The report's plots. Each returns a matplotlib figure, and none shows a patient's id."""

from lsm.report.history_plots import beliefs, histories
from lsm.report.model_plots import residuals, states, transitions
from lsm.report.regime_plots import overlap, tree, values

__all__ = [
    "beliefs",
    "histories",
    "overlap",
    "residuals",
    "states",
    "transitions",
    "tree",
    "values",
]
