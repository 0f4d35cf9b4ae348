"""A diagram of the states and the rates between them."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lsm.procedures.results.moves import RateDiagram
from lsm.procedures.results.vocabulary import Vocabulary, short
from lsm.report import figures
from lsm.report.figures import grid, styled

_MOST_LABELS = 30
_BEND = 0.2  # Keeps a move apart from its reverse.


@styled
def diagram(names: Vocabulary, found: RateDiagram) -> Figure:
    size, count = len(names.outcomes), len(found.rates)
    figure, panels = grid(count, 2 if size <= 6 else 1, min(1.6 + 0.45 * size, 6.5))
    for panel, axes in enumerate(panels):
        _draw(axes, names, found, panel)
        axes.set_title(short(found.titles[panel], 40))
    left_out = f". The first {count} of {len(found.titles)}" * (len(found.titles) > count)
    figure.supxlabel(f"Rates, with time in {names.unit}{left_out}", size=10)
    return figure


def _draw(axes: Axes, names: Vocabulary, found: RateDiagram, panel: int) -> None:
    rates, moves, states = found.rates[panel], found.moves, len(names.states)
    fastest = max(np.max(found.rates), 1e-300)
    # On a circle no arrow passes through a third state. The living states go over the top.
    angles = np.pi / 2 - 2 * np.pi * (np.arange(len(rates)) - (states - 1) / 2) / len(rates)
    places, boxes = np.column_stack([1.3 * np.cos(angles), np.sin(angles)]), []
    colours = figures.outcome_colours(names)
    for index, name in enumerate(names.outcomes):
        shape = "round" if index < states else "square"
        box = {"boxstyle": f"{shape},pad=0.5", "fc": "white", "ec": colours[index], "lw": 2}
        x, y = places[index]
        boxes.append(axes.text(x, y, short(name, 12, 2), ha="center", va="center", bbox=box))
    for (start, end), identified in zip(moves, found.identified[panel], strict=True):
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
