"""How finely a bounded score was recorded, as its values show."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

_MOST_STEPS = 10_000  # Between the bounds. A finer score is taken as not rounded.
_USUAL = 0.95  # This share of the cells fixes the step, so a few prorated totals do not.
_FEWEST = 5  # Distinct values that fix it, if there are so many.
_SLACK = 0.04  # Of a step: sevenths may be written 0.14 and 0.29.

Distinct = Float[np.ndarray, " values"]


class Recording(NamedTuple):
    """The values that a score takes, and the evenly spaced cuts between them.

    A score that is not rounded has three: its floor, one that stands for all those between, and
    its ceiling.
    """

    points: Float[np.ndarray, " points"]
    cuts: Float[np.ndarray, " points-1"]
    rounded: bool

    @classmethod
    def stepped(cls, low: float, high: float, step: float, anchor: float) -> Self:
        """Rounded to whole steps from `anchor`."""
        first, last = np.ceil((low - anchor) / step - _SLACK), (high - anchor) / step + _SLACK
        points = anchor + step * np.arange(first, np.floor(last) + 1)
        digits = 10 - int(np.floor(np.log10(step)))
        points = points.round(digits).clip(low, high) + 0.0
        return cls(points, anchor + step * (first + 0.5 + np.arange(len(points) - 1)), True)

    @classmethod
    def unrounded(
        cls, low: float, high: float, margins: tuple[float, float] = (1e-6, 1e-6)
    ) -> Self:
        """A value within these shares of the range from a bound is recorded as the bound."""
        cuts = np.array([low + margins[0] * (high - low), high - margins[1] * (high - low)])
        return cls(np.array([low, cuts.mean(), high]), cuts, False)

    @classmethod
    def of(cls, values: Float[np.ndarray, " cells"], low: float, high: float) -> Self:
        distinct, counts = np.unique(values, return_counts=True)
        inside = (distinct > low) & (distinct < high)
        order = np.argsort(-counts[inside], kind="stable")
        enough = np.searchsorted(counts[inside][order].cumsum(), _USUAL * counts[inside].sum())
        usual = np.union1d(distinct[inside][order[: max(enough + 1, _FEWEST)]], distinct[~inside])
        usual = usual if len(usual) > 1 else np.union1d(usual, [low, high])
        if step := _step(usual, low, high):
            return cls.stepped(low, high, *step)
        # What lies beyond the last value inside a bound was recorded as the bound.
        shares = (distinct[inside] - low) / (high - low)
        nearest = 0.999 * np.array([shares.min(initial=0.5), 1 - shares.max(initial=0.5)])
        margins = np.where(np.isin([low, high], distinct), nearest, np.minimum(nearest, 1e-6))
        return cls.unrounded(low, high, tuple(np.maximum(margins, 1e-9)))


def _step(usual: Distinct, low: float, high: float) -> tuple[float, float] | None:
    """The widest step that the values keep to, and a value that it starts from."""
    least, finest = np.diff(usual).min(), (high - low) / (_MOST_STEPS + 0.5)
    if least < finest:
        return None
    decimal = _decimal_step(usual, least, finest)
    if decimal and least < 1.5 * decimal[0]:
        return decimal
    # A mean of seven items moves by an equal part of the range, which has no last decimal.
    for parts in round((high - low) / least) + np.array([0, -1, 1, -2, 2, -3, 3]):
        if parts > 0 and _misfit((usual - low) * parts / (high - low)) < _SLACK:
            return (high - low) / parts, low
    return decimal


def _decimal_step(usual: Distinct, least: float, finest: float) -> tuple[float, float] | None:
    for unit in 10.0 ** (np.ceil(np.log10(least)) - np.arange(7)):
        if _misfit(usual / unit) < 1e-3 and unit < 1.5 * least:
            whole = (usual / unit).round().astype(np.int64)
            step = np.gcd.reduce(np.diff(whole)) * unit
            return (step, whole[0] * unit) if step >= finest else None
    return None


def _misfit(steps: Distinct) -> float:
    return float(np.abs(steps - steps.round()).max())
