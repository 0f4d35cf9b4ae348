"""Every plot, under the name that templates use. Each draws what it is given, and no more."""

from collections.abc import Callable

from matplotlib.figure import Figure

from lsm.report import (
    class_plots,
    clinical_plots,
    history_plots,
    model_plots,
    prognosis_plots,
    regime_plots,
)
from lsm.report.diagram import diagram
from lsm.report.sensitivity_plots import sensitivity

_PLOTS: list[Callable[..., Figure]] = [
    *(class_plots.class_responses, class_plots.class_separation, diagram),
    *(clinical_plots.frontier, clinical_plots.outcomes, clinical_plots.subgroups),
    *(history_plots.beliefs, history_plots.histories, history_plots.one_patient),
    *(model_plots.departures, model_plots.residuals, model_plots.states, model_plots.transitions),
    *(regime_plots.breakdown, regime_plots.gain_by_odds, regime_plots.overlap),
    *(regime_plots.tree, regime_plots.values, sensitivity),
]
DRAWINGS: dict[str, Callable[..., Figure]] = {plot.__name__: plot for plot in _PLOTS}
DRAWINGS.update(prognosis_plots.DRAWINGS)
