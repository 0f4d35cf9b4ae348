"""Estimates that carry their sampling error, and the intervals that follow."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Estimate:
    """A number with its confidence interval. A projection interval has no `se`."""

    estimate: float
    lower: float
    upper: float
    se: float | None = None

    def __str__(self) -> str:
        width = self.upper - self.lower
        digits = int(np.clip(2 - np.floor(np.log10(width)), 0, 12)) if 0 < width < np.inf else 3
        return f"{self.estimate:.{digits}f} ({self.lower:.{digits}f} to {self.upper:.{digits}f})"


@dataclass(frozen=True, eq=False)
class Linearised:
    """An estimate whose error is about the sum of independent `parts`.

    `instability` bounds the variance that cross-fitting hides from the parts.
    """

    value: float
    parts: np.ndarray
    clustered: bool  # The parts are patients, so their number limits what the variance is worth.
    instability: float = 0.0

    def __add__(self, other: Self) -> Self:
        hidden = (self.instability**0.5 + other.instability**0.5) ** 2
        return type(self)(
            self.value + other.value, self.parts + other.parts, self.clustered, hidden
        )

    def __mul__(self, factor: float) -> Self:
        hidden = self.instability * factor**2
        return type(self)(self.value * factor, self.parts * factor, self.clustered, hidden)

    def __sub__(self, other: Self) -> Self:
        return self + other * -1

    @property
    def variance(self) -> float:
        plain = float(self.parts @ self.parts)
        return plain + min(self.instability, plain)

    @property
    def degrees_of_freedom(self) -> float:
        """Satterthwaite's: few when a few patients supply most of the variance."""
        squares = np.square(self.parts / max(np.abs(self.parts).max(), 1e-300))
        if not self.clustered or not squares.var() > 0:
            return len(squares) - 1 if self.clustered else np.inf
        return float(
            np.clip(2 * squares.sum() ** 2 / (len(squares) * squares.var()), 1, len(squares) - 1)
        )

    def interval(self, level: float) -> Estimate:
        error = self.variance**0.5
        half_width = float(special.stdtrit(self.degrees_of_freedom, (1 + level) / 2)) * error
        return Estimate(self.value, self.value - half_width, self.value + half_width, error)


def joint_covariance(estimates: list[Linearised]) -> np.ndarray:
    parts = np.array([each.parts for each in estimates])
    covariance = parts @ parts.T
    np.fill_diagonal(covariance, [each.variance for each in estimates])
    return covariance


def simultaneous(estimates: list[Linearised], level: float, seed: int) -> list[Estimate]:
    """Intervals that all hold at once, from the largest of the correlated normal errors."""
    parts = np.array([each.parts for each in estimates])
    errors = np.sqrt(np.maximum([each.variance for each in estimates], 1e-300))
    # A factor with no more columns than there are estimates or parts, however long the list.
    left, sizes, _ = np.linalg.svd(parts / errors[:, None], full_matrices=False)
    factor = left * sizes
    own = np.sqrt(np.maximum(1 - np.square(factor).sum(axis=1), 0))
    rng, largest = np.random.default_rng(seed), []
    for _ in range(50):
        shared = rng.normal(size=(1000, len(sizes))) @ factor.T
        largest.append(np.abs(shared + own * rng.normal(size=shared.shape)).max(axis=1))
    each_level = max(2 * special.ndtr(np.quantile(largest, level)) - 1, level)
    return [each.interval(each_level if len(estimates) > 1 else level) for each in estimates]
