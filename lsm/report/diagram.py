"""A diagram of the states and the rates between them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from lsm.precision import in_float64
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.latent.covariates import Start, Values
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.prognosis.conditions import Labels, conditions
from lsm.report import content, figures
from lsm.report.content import fit_of, short
from lsm.report.figures import grid, styled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_LABELS = 12, 30
_BEND = 0.2  # Keeps a move apart from its reverse.


@styled
@in_float64
def diagram(
    result: FittedModel | AnalysisRecord,
    *,
    treatment: Labels = None,
    covariates: Values = None,
    start: Start = None,
) -> Figure:
    """The states and events, with an arrow and a rate for each move, under each treatment.

    A dashed arrow has a rate that is on a boundary, or that the data do not identify.
    """
    fit = fit_of(result)
    given, schema = conditions(fit, treatment, covariates, start), fit.visits.schema
    shown = [rates.value[0] for rates in given.rates[:_MOST_PANELS]]
    size = len(shown[0])
    figure, panels = grid(len(shown), 2 if size <= 6 else 1, min(1.6 + 0.45 * size, 6.5))
    fastest = max(np.max(shown), 1e-300)
    table = fit.summary(covariates=covariates, start=given.start).query("parameter == 'rate'")
    known = table.identified.to_numpy().reshape(fit.classes, len(schema.treatments), -1)
    known = np.vstack(known[:, list(map(schema.treatment_order.index, given.treatments))])
    titles = content.panel_titles(fit, [schema.treatments[a] for a in given.treatments])
    for axes, title, rates, identified in zip(panels, titles, shown, known, strict=False):
        _draw(axes, fit, rates, fastest, identified)
        axes.set_title(short(title, 40))
    left_out = f". The first {len(shown)} of {len(titles)}" * (len(given.rates) > len(shown))
    figure.supxlabel(f"Rates, with time in {content.time_unit(fit.visits)}{left_out}", size=10)
    return figure


def _draw(
    axes: Axes, fit: FittedModel, rates: np.ndarray, fastest: float, known: np.ndarray
) -> None:
    # On a circle no arrow passes through a third state. The living states go over the top.
    angles = np.pi / 2 - 2 * np.pi * (np.arange(len(rates)) - (fit.states - 1) / 2) / len(rates)
    places, boxes = np.column_stack([1.3 * np.cos(angles), np.sin(angles)]), []
    colours = figures.outcome_colours(fit)
    for index, name in enumerate(content.outcome_names(fit)):
        shape = "round" if index < fit.states else "square"
        box = {"boxstyle": f"{shape},pad=0.5", "fc": "white", "ec": colours[index], "lw": 2}
        x, y = places[index]
        boxes.append(axes.text(x, y, short(name, 12, 2), ha="center", va="center", bbox=box))
    moves = list(zip(*fit.model.rates.moves, strict=True))
    for (start, end), identified in zip(moves, known, strict=True):
        bend, step = _BEND * ((end, start) in moves), places[end] - places[start]
        arrow: dict[str, Any] = {
            "arrowstyle": "-|>",
            "color": "0.35",
            "linestyle": "-" if identified else "--",
            "linewidth": 0.5 + 2 * np.sqrt(rates[start, end] / fastest),
            "connectionstyle": f"arc3,rad={bend}",
            "patchA": boxes[start].get_bbox_patch(),
            "patchB": boxes[end].get_bbox_patch(),
        }
        axes.annotate("", places[end], places[start], arrowprops=arrow)
        if len(moves) <= _MOST_LABELS:
            along = 0.5 if len(rates) <= 3 else 0.42  # Off centre, where arrows cross.
            aside = 2 * along * (1 - along) * bend * np.array([step[1], -step[0]])
            x, y = places[start] + along * step + aside
            look = {"boxstyle": "round,pad=0.12", "fc": "white", "ec": "none"}
            rate = rates[start, end]
            text = f"{rate:.3g}" if rate >= 0.1 else f"{rate:.2g}"
            axes.text(x, y, text, ha="center", va="center", size=8.5, bbox=look, zorder=4)
    low, high = places.min(axis=0), places.max(axis=0)
    axes.set(xlim=(low[0] - 0.4, high[0] + 0.4), ylim=(low[1] - 0.25, high[1] + 0.25), aspect=1)
    axes.set_axis_off()
