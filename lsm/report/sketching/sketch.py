"""A grid of panels with a legend, laid out. The methods are those of matplotlib's `Figure`."""

from typing import Any

import numpy as np

from lsm.report.sketching import svg
from lsm.report.sketching.axis import Axis
from lsm.report.sketching.frame import Frame
from lsm.report.sketching.panel import Panel

_POINTS, _PAD = 72, 3  # In an inch, and around each part.
_ROW = 1.5 * svg.FONT_SIZE  # Of the legend, and the least for a named tick.
_KEY, _AFTER_KEY, _BETWEEN = 19, 7, 17


class Sketch:
    def __init__(self, figsize: tuple[float, float]) -> None:
        self._width, self._height = _POINTS * figsize[0], _POINTS * figsize[1]
        self._xlabel = self._ylabel = "", svg.FONT_SIZE
        self._legend_title = ""
        self._legend: list[list[tuple[str, Any, str]]] = []

    def subplots(
        self, rows: int, across: int, *, squeeze: bool, sharex: bool = False, sharey: bool = False
    ) -> np.ndarray:
        x, y, self._shared = Axis(True), Axis(False), (sharex, sharey)
        panels = [
            Panel(x if sharex else Axis(True), y if sharey else Axis(False))
            for _ in range(rows * across)
        ]
        self.panels = np.array(panels).reshape(rows, across)
        return self.panels

    def get_figheight(self) -> float:
        return self._height / _POINTS

    def set_figheight(self, inches: float) -> None:
        self._height = _POINTS * inches

    def set_figwidth(self, inches: float) -> None:
        self._width = _POINTS * inches

    def supxlabel(self, words: str, *, size: float) -> None:
        self._xlabel = words, size

    def supylabel(self, words: str, *, size: float) -> None:
        self._ylabel = words, size

    def set_legend(self, entries: list[tuple[str, Any, str]], across: int, title: str) -> None:
        """Each entry is a name, a fill and a hatch. They run down each column in turn."""
        columns = np.array_split(np.arange(len(entries)), across)
        self._legend = [[entries[index] for index in column] for column in columns]
        self._legend_title = title

    def to_svg(self) -> str:
        rows, across = self.panels.shape
        legend_rows = max(map(len, self._legend), default=0) + bool(self._legend_title)
        legend = _ROW * legend_rows + 2 * _PAD * bool(legend_rows)
        beside, below = (
            svg.extent(*label)[1] + _PAD * bool(label[0]) for label in (self._ylabel, self._xlabel)
        )
        named = [panel.yaxis.named.labels for panel in self.panels.flat if panel.yaxis.named]
        least = _ROW * max([2, *map(len, named)])
        width, height = self._width / across, self._height / rows
        for _ in range(3):  # The ticks depend on the panels' size, and that on the ticks' labels.
            frames = self._frames(width, height)
            margins = np.zeros((rows, across, 4))
            for place, frame in frames.items():
                margins[place] = frame.margins()
            left, right = margins[..., :2].max(axis=0).T + _PAD
            top, bottom = margins[..., 2:].max(axis=1).T + _PAD
            width = max((self._width - beside - (left + right).sum()) / across, _POINTS / 2)
            height = max((self._height - below - legend - (top + bottom).sum()) / rows, least)
        # The page grows where labels would otherwise leave the panels no room.
        ends, feet = beside + np.cumsum(left + width + right), np.cumsum(top + height + bottom)
        keys = [_KEY + _AFTER_KEY + max(svg.extent(e[0])[0] for e in c) for c in self._legend]
        page = max(ends[-1], sum(keys) + _BETWEEN * (len(keys) - 1) + 2 * _PAD)
        found = []
        for (row, column), frame in frames.items():
            corner = ends[column] - right[column] - width, feet[row] - bottom[row] - height
            found += frame.draw(*corner, width, height, page)
        found.append(svg.text(page / 2, feet[-1] + below / 2, *self._xlabel))
        found.append(svg.text(beside / 2 + 1, feet[-1] / 2, *self._ylabel, upright=True))
        found += self._draw_legend(keys, page / 2, feet[-1] + below + _PAD + _ROW / 2)
        return svg.document(page, feet[-1] + below + legend, found)

    def _frames(self, width: float, height: float) -> dict[tuple[int, ...], Frame]:
        (sharex, sharey), last = self._shared, len(self.panels) - 1
        return {
            (row, column): Frame(
                panel, width, height, (not sharex or row == last, not sharey or column == 0)
            )
            for (row, column), panel in np.ndenumerate(self.panels)
            if panel.visible
        }

    def _draw_legend(self, widths: list[float], middle: float, level: float) -> list[str]:
        found = [svg.text(middle, level, self._legend_title)]
        x = middle - (sum(widths) + _BETWEEN * (len(widths) - 1)) / 2
        for column, width in zip(self._legend, widths, strict=True):
            for row, (name, fill, hatch) in enumerate(column, bool(self._legend_title)):
                y = level + row * _ROW
                found.append(svg.areas(*svg.corners(x, x + _KEY, y - 3.5, y + 3.5), fill, hatch))
                found.append(svg.text(x + _KEY + _AFTER_KEY, y, name, anchor="start"))
            x += width + _BETWEEN
        return found
