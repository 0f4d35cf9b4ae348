"""One direction of a panel: its limits, its ticks and their labels."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lsm.report.sketching import svg

Formatter = Callable[[float, None], str]
_MOST_STEPS = 9


class Ticks(NamedTuple):
    values: np.ndarray
    labels: list[str]
    minor: Any = ()


class Axis:
    """Panels that share a direction hold the same one."""

    def __init__(self, level: bool) -> None:
        self.level, self.log, self.integer, self.margin = level, False, False, 0.05
        self.fixed: tuple[float | None, float | None] = None, None
        self.named: Ticks | None = None
        self._formatter: Formatter | None = None
        self._values: list[np.ndarray] = [np.zeros(0)]
        self._edges: set[float] = set()
        self._limits: tuple[float, float] | None = None

    def set_major_formatter(self, formatter: Formatter) -> None:
        self._formatter = formatter

    def set_minor_formatter(self, formatter: Formatter) -> None:
        """Minor ticks have no labels here."""

    def include(self, values: np.ndarray, edge: float | None = None) -> None:
        """No margin is added beyond an `edge`, such as the foot of a bar."""
        self._values.append(values.ravel())
        self._edges |= set() if edge is None else {edge}

    def limits(self) -> tuple[float, float]:
        """Found once, so nothing may be included later."""
        if self._limits is None:
            (low, high), (start, end) = self._automatic(), self.fixed
            self._limits = low if start is None else start, high if end is None else end
        return self._limits

    def _automatic(self) -> tuple[float, float]:
        values = np.concatenate(self._values)
        values = np.log10(values[values > 0]) if self.log else values
        values = values[np.isfinite(values)]
        low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
        if high - low <= 1e-13 * abs(high):
            reach = 0.05 * abs(high) or 0.05
            low, high = low - reach, high + reach
        room = self.margin * (high - low)
        if self.log:
            return 10 ** (low - room), 10 ** (high + room)
        return low - room * (low not in self._edges), high + room * (high not in self._edges)

    def share(self, values: Any) -> np.ndarray:
        """How far along the axis each value lies, from 0 to 1."""
        values, (start, end) = np.asarray(values, float), self.limits()
        if self.log:  # A bar rises from zero.
            return np.log(np.maximum(values, start) / start) / math.log(end / start)
        return (values - start) / (end - start)

    def ticks(self, length: float) -> Ticks:
        """As many as this length has room for."""
        if self.named is not None:
            return self.named
        room = int(length / (svg.FONT_SIZE * (3 if self.level else 2)))
        for steps in range(min(max(room, 2), _MOST_STEPS), 0, -1):
            ticks = self._decades(steps) if self.log else self._round_numbers(steps)
            if not (self.level and self.crowded(ticks, length)):
                break
        return ticks

    def crowded(self, ticks: Ticks, length: float) -> bool:
        """Whether the labels would touch, side by side."""
        halves = np.array([svg.extent(label)[0] / 2 for label in ticks.labels])
        apart = length * np.abs(np.diff(self.share(ticks.values)))
        return bool((halves[:-1] + halves[1:] + 3 > apart).any())

    def _round_numbers(self, steps: int) -> Ticks:
        low, high = sorted(self.limits())
        least = (high - low) / steps
        unit = 10.0 ** math.floor(math.log10(least))
        sizes = [unit * each for each in (0.1, 0.2, 0.25, 0.5, 1, 2, 2.5, 5, 10)]
        sizes = [size for size in sizes if not self.integer or size % 1 == 0] or [1.0]
        first = next(size for size in sizes if size >= least * (1 - 1e-9))
        # One tick would give no scale, so a smaller step is taken if need be.
        for step in reversed(sizes[: sizes.index(first) + 1]):
            counts = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
            if len(counts) > 1:
                break
        values = step * np.array(counts, float)
        return Ticks(values, self._labels(values, step))

    def _decades(self, steps: int) -> Ticks:
        low, high = self.limits()
        powers = np.arange(math.floor(math.log10(low)), math.floor(math.log10(high)) + 1)
        stride = max(math.ceil((len(powers) - 1) / steps), 1)
        major = 10.0 ** powers[powers % stride == 0]
        minor = np.outer(10.0**powers, np.arange(2, 10) if stride == 1 else 1).ravel()
        major, minor = (each[(low <= each) & (each <= high)] for each in (major, minor))
        return Ticks(major, self._labels(major, low), minor)

    def _labels(self, values: np.ndarray, step: float) -> list[str]:
        if self._formatter is not None:
            return [self._formatter(value, None) for value in values.tolist()]
        # Each label is the whole number, to the step's last digit. No offset stands apart.
        digits, power = f"{step:.1e}".split("e")
        last = int(power) - (not digits.endswith("0"))
        if last > 5 or (last < -5 and np.abs(values).max(initial=0) < 1e-3):
            labels = [np.format_float_scientific(v, 14, trim="-", exp_digits=1) for v in values]
            labels = ["0" if label == "0e+0" else label.replace("+", "") for label in labels]
        else:
            labels = [f"{value:.{max(-last, 0)}f}" for value in values]
        return [label.replace("-", "\u2212") for label in labels]
