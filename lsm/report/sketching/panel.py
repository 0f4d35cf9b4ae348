"""What is drawn inside one panel. The methods are those of matplotlib's `Axes`."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from lsm.report.palettes import shades
from lsm.report.sketching import svg
from lsm.report.sketching.axis import Axis, Ticks

Limits = tuple[float | None, float | None]
Draw = Callable[[Any, Any], str]  # From places on the page.
_AREA, _LINE, _TEXT = 1, 2, 3  # The order of drawing.


class Panel:
    def __init__(self, xaxis: Axis, yaxis: Axis) -> None:
        self.xaxis, self.yaxis = xaxis, yaxis
        self.title = self.xlabel = self.ylabel = ""
        self.visible = self.has_axes = self.has_frame = True
        self.upright_labels, self.tick_length = False, 3.5
        self.aspect: float | None = None
        self._marks: list[tuple[float, Draw, np.ndarray, np.ndarray]] = []
        self._rules: list[tuple[Draw, float]] = []

    def marks(self, left: float, top: float, width: float, height: float) -> list[str]:
        def across(x: Any) -> np.ndarray:
            return left + width * self.xaxis.share(x)

        return [draw(across([x, x]), [top, top + height]) for draw, x in self._rules] + [
            draw(across(x), top + height * (1 - self.yaxis.share(y)))
            for _, draw, x, y in sorted(self._marks, key=lambda mark: mark[0])
        ]

    def _add(self, order: float, draw: Draw, x: Any, y: Any, edges: Limits = (None, None)) -> None:
        x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
        self._marks.append((order, draw, x, y))
        self.xaxis.include(x, edges[0])
        self.yaxis.include(y, edges[1])

    def plot(
        self,
        x: Any,
        y: Any,
        shape: str = "",
        *,
        color: Any,
        linewidth: float = 1.5,
        linestyle: str = "-",
        markersize: float = 6,
        markeredgecolor: Any = None,
        zorder: float = _LINE,
        clip_on: bool = False,
    ) -> None:
        """A line, or one marker."""
        edge = color if markeredgecolor is None else markeredgecolor
        point = partial(svg.marker, shape=shape, size=markersize, fill=color, edge=edge)
        line = partial(svg.lines, stroke=color, width=linewidth, style=linestyle)
        self._add(zorder, {"": line, "o": point, "X": point}[shape], x, y)

    def hlines(self, y: float, start: float, end: float, **look: Any) -> None:
        self.plot([start, end], y, **look)

    def vlines(self, x: np.ndarray, start: float, end: float, **look: Any) -> None:
        self.plot(x[:, None], [start, end], **look)

    def axvline(self, x: float, *, color: Any, linewidth: float, linestyle: str) -> None:
        self._rules.append((partial(svg.lines, stroke=color, width=linewidth, style=linestyle), x))
        self.xaxis.include(np.array(x, float))

    def broken_barh(
        self, spans: np.ndarray, band: tuple[float, float], *, facecolor: Any, hatch: str, **_: Any
    ) -> None:
        """Here and in a stack, the other options colour the hatching, which is always white."""
        corners = svg.corners(spans[:, 0], spans.sum(axis=1), band[0], sum(band))
        self._add(_AREA, partial(svg.areas, fill=facecolor, hatch=hatch), *corners)

    def stackplot(
        self, x: np.ndarray, layers: np.ndarray, *, colors: list[Any], hatch: list[str], **_: Any
    ) -> None:
        tops = np.vstack([np.zeros(len(x)), layers.cumsum(axis=0)])
        for low, high, fill, marks in zip(tops[:-1], tops[1:], colors, hatch, strict=True):
            draw = partial(svg.areas, fill=fill, hatch=marks)
            self._add(_AREA, draw, np.r_[x, x[::-1]], np.r_[low, high[::-1]], (None, 0))

    def barh(self, y: np.ndarray, widths: np.ndarray, height: float, *, color: Any) -> None:
        corners = svg.corners(0, widths, y - height / 2, y + height / 2)
        self._add(_AREA, partial(svg.areas, fill=color), *corners, edges=(0, None))

    def hist(self, values: np.ndarray, edges: list[float], *, color: Any) -> None:
        corners = svg.corners(edges[:-1], edges[1:], 0, np.histogram(values, edges)[0])
        self._add(_AREA, partial(svg.areas, fill=color), *corners, edges=(None, 0))

    def pcolormesh(
        self,
        x: np.ndarray,
        y: np.ndarray,
        values: np.ndarray,
        *,
        cmap: str,
        vmin: float,
        vmax: float,
    ) -> None:
        fills = shades(cmap, (values - vmin) / (vmax - vmin))
        for row, column in np.argwhere(np.isfinite(values)):
            corners = svg.corners(x[column], x[column + 1], y[row], y[row + 1])
            self._add(_AREA, partial(svg.areas, fill=fills[row, column]), *corners)
        self.margins(0)

    def text(
        self,
        x: float,
        y: float,
        words: str,
        *,
        size: float,
        ha: str,
        va: str,
        color: Any = "black",
        bbox: dict[str, Any] | None = None,
        in_layout: bool = False,
    ) -> None:
        width, height = svg.extent(words, size)
        anchor, lift = {"center": "middle"}[ha], {"center": 0, "bottom": height / 2}[va]

        def draw(x: Any, y: Any) -> str:
            behind = ""
            if bbox is not None:
                pad = size * float(bbox["boxstyle"].removeprefix("round,pad="))
                look = bbox["facecolor"], bbox["edgecolor"]
                behind = svg.box(x, y - lift, width, height, pad, *look)
            return behind + svg.text(x, y - lift, words, size, anchor, color)

        self._marks.append((_TEXT, draw, np.array(x), np.array(y)))

    def set(self, **settings: Any) -> None:
        for name, value in settings.items():
            getattr(self, f"set_{name}")(value)

    def set_title(self, words: str) -> None:
        self.title = words

    def set_xlabel(self, words: str) -> None:
        self.xlabel = words

    def set_ylabel(self, words: str) -> None:
        self.ylabel = words

    def set_xlim(self, limits: Limits) -> None:
        self.xaxis.fixed = limits

    def set_ylim(self, limits: Limits) -> None:
        self.yaxis.fixed = limits

    def set_xscale(self, name: str) -> None:
        self.xaxis.log = {"log": True}[name]

    def set_yscale(self, name: str) -> None:
        self.yaxis.log = {"log": True}[name]

    def set_xticks(self, values: Iterable[float], labels: Sequence[str], rotation: int) -> None:
        self.xaxis.named = Ticks(np.fromiter(values, float), list(labels))
        self.upright_labels = {0: False, 90: True}[rotation]

    def set_yticks(self, values: Iterable[float], labels: Sequence[str] = ()) -> None:
        self.yaxis.named = Ticks(np.fromiter(values, float), list(labels))

    def locator_params(self, axis: str, *, integer: bool) -> None:
        {"x": self.xaxis}[axis].integer = integer

    def tick_params(self, *, length: float) -> None:
        self.tick_length = length

    def margins(self, share: float) -> None:
        self.xaxis.margin = self.yaxis.margin = share

    def set_box_aspect(self, aspect: float) -> None:
        self.aspect = aspect

    def set_frame_on(self, on: bool) -> None:
        self.has_frame = on

    def set_axis_off(self) -> None:
        self.has_axes = False

    def set_visible(self, visible: bool) -> None:
        self.visible = visible
