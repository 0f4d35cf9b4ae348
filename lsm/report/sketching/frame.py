"""What surrounds a panel: its axes, ticks, labels and title."""

from typing import NamedTuple

import numpy as np

from lsm.report.sketching import svg
from lsm.report.sketching.axis import Ticks
from lsm.report.sketching.panel import Panel

_GAP = 3.5  # Before a tick's label, an axis's label or a title.


class Margins(NamedTuple):
    left: float = 0
    right: float = 0
    top: float = 0
    bottom: float = 0


class Frame:
    """For a panel of about this size. `labelled` says whether the x and y ticks have labels."""

    def __init__(
        self, panel: Panel, width: float, height: float, labelled: tuple[bool, bool]
    ) -> None:
        self.panel, self.size = panel, (width, height)
        width, height = self._fitted(width, height)
        self.x, self.y = (
            ticks if shown else ticks._replace(labels=[""] * len(ticks.values))
            for ticks, shown in zip(
                (panel.xaxis.ticks(width), panel.yaxis.ticks(height)), labelled, strict=True
            )
        )
        self._x_sizes, self._y_sizes = _sizes(self.x), _sizes(self.y)
        if panel.xaxis.named is not None and panel.xaxis.crowded(self.x, width):
            panel.upright_labels = True  # For good, so that the layout settles.
        if panel.upright_labels:
            self._x_sizes = self._x_sizes[:, ::-1]
        deepest = self._x_sizes[:, 1].max(initial=0), self._y_sizes[:, 0].max(initial=0)
        self._below, self._beside = (panel.tick_length + d + _GAP * (d > 0) for d in deepest)

    def _fitted(self, width: float, height: float) -> tuple[float, float]:
        if (aspect := self.panel.aspect) is None:
            return width, height
        return min(width, height / aspect), min(height, width * aspect)

    def margins(self) -> Margins:
        panel, (width, height) = self.panel, self.size
        if not panel.has_axes:
            return Margins(top=_room(panel.title))
        left, right = _overhang(width, panel.xaxis.share(self.x.values), self._x_sizes[:, 0])
        bottom, top = _overhang(height, panel.yaxis.share(self.y.values), self._y_sizes[:, 1])
        wide = (svg.extent(panel.title)[0] - width) / 2  # So that titles do not run together.
        return Margins(
            max(left, self._beside + _room(panel.ylabel)),
            max(right, min(wide, width / 4)),
            max(top, _room(panel.title)),
            max(bottom, self._below + _room(panel.xlabel)),
        )

    def draw(self, left: float, top: float, width: float, height: float, page: float) -> list[str]:
        """Inside this rectangle, on a page of this width."""
        panel, (across, down) = self.panel, self._fitted(width, height)
        left, top = left + (width - across) / 2, top + (height - down) / 2
        middle, bottom = left + across / 2, top + down
        found = panel.marks(left, top, across, down)
        found.append(_centred(middle, top - _middle(panel.title), panel.title, page))
        if not panel.has_axes:
            return found
        if panel.has_frame:
            found.append(svg.lines([left, left, left + across], [top, bottom, bottom]))
        start = panel.tick_length + _GAP
        for x_values, y_values, length in (
            (self.x.minor, self.y.minor, 0.6 * panel.tick_length),
            (self.x.values, self.y.values, panel.tick_length),
        ):
            xs = left + across * panel.xaxis.share(x_values)
            ys = bottom - down * panel.yaxis.share(y_values)
            found.append(svg.lines(xs[:, None], [bottom, bottom + length]))
            found.append(svg.lines([left - length, left], ys[:, None]))
        for x, label, (_, deep) in zip(xs, self.x.labels, self._x_sizes, strict=True):
            if panel.upright_labels:
                found.append(svg.text(x, bottom + start, label, anchor="end", upright=True))
            else:
                found.append(svg.text(x, bottom + start + deep / 2 - 1, label))
        for y, label in zip(ys, self.y.labels, strict=True):
            found.append(svg.text(left - start, y, label, anchor="end"))
        level = max(top + down / 2, svg.extent(panel.ylabel)[0] / 2)
        return [
            *found,
            _centred(middle, bottom + self._below + _middle(panel.xlabel), panel.xlabel, page),
            svg.text(
                left - self._beside - _middle(panel.ylabel), level, panel.ylabel, upright=True
            ),
        ]


def _sizes(ticks: Ticks) -> np.ndarray:
    return np.reshape([svg.extent(label) for label in ticks.labels], (-1, 2))


def _overhang(length: float, shares: np.ndarray, sizes: np.ndarray) -> tuple[float, float]:
    """How far the ticks' labels pass each end of an axis."""
    start, end = ((sizes / 2 - length * each).max(initial=0) for each in (shares, 1 - shares))
    return start, end


def _room(words: str) -> float:
    return svg.extent(words)[1] + _GAP if words else 0


def _middle(words: str) -> float:
    return (_room(words) + _GAP) / 2


def _centred(x: float, y: float, words: str, page: float) -> str:
    """Moved aside if it would leave the page."""
    half = svg.extent(words)[0] / 2
    return svg.text(min(max(x, half), page - half), y, words)
