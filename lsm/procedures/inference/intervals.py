"""Estimates that carry their sampling error, and the intervals that follow."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy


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

    def within(self, least: float, most: float) -> "Estimate":
        """For a quantity that is known to lie in this range."""
        estimate, lower, upper = np.clip([self.estimate, self.lower, self.upper], least, most)
        return Estimate(float(estimate), float(lower), float(upper), self.se)


@dataclass(frozen=True, eq=False)
class Linearised:
    """An estimate whose error is about the sum of independent terms, its `influence`.

    Cross-fitting hides variance from them: the `disagreement` among the folds' regimes, or if it is
    more, the `selection_variance` of a gain that may be chance, which at most doubles it.
    `gross_error` is the gross-error sensitivity: how far one transition with an extreme utility
    would move the estimate. `bias_bound` is how far it moves under a model that the data prefer,
    and widens the interval by that much.
    """

    value: float
    influence: np.ndarray
    clustered: bool  # The terms are patients or sites, whose number limits the variance's worth.
    selection_variance: float = 0.0
    gross_error: float = 0.0
    bias_bound: float = 0.0
    disagreement: float = 0.0

    def __add__(self, other: Self) -> Self:
        return replace(
            self,
            value=self.value + other.value,
            influence=self.influence + other.influence,
            selection_variance=(self.selection_variance**0.5 + other.selection_variance**0.5) ** 2,
            gross_error=float(np.hypot(self.gross_error, other.gross_error)),
            bias_bound=self.bias_bound + other.bias_bound,
            disagreement=(self.disagreement**0.5 + other.disagreement**0.5) ** 2,
        )

    def __mul__(self, factor: float) -> Self:
        return replace(
            self,
            value=self.value * factor,
            influence=self.influence * factor,
            selection_variance=self.selection_variance * factor**2,
            gross_error=self.gross_error * abs(factor),
            bias_bound=self.bias_bound * abs(factor),
            disagreement=self.disagreement * factor**2,
        )

    def __sub__(self, other: Self) -> Self:
        return self + other * -1

    def __truediv__(self, other: Self) -> Self:
        """By the delta method."""
        ratio = self.value / other.value
        return replace((self - other * ratio) * (1 / other.value), value=ratio)

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.influence).all())

    @property
    def variance(self) -> float:
        plain = float(self.influence @ self.influence)
        return plain + max(min(self.selection_variance, plain), self.disagreement)

    @property
    def degrees_of_freedom(self) -> float:
        """Satterthwaite's: few when a few patients supply most of the variance."""
        squares = np.square(self.influence / max(np.abs(self.influence).max(), 1e-300))
        if not self.clustered or not squares.var() > 0:
            return len(squares) - 1 if self.clustered else np.inf
        return float(
            np.clip(2 * squares.sum() ** 2 / (len(squares) * squares.var()), 1, len(squares) - 1)
        )

    @property
    def skewness(self) -> float:
        if not self.clustered or not self.variance > 0:
            return 0.0
        return float(((self.influence / self.variance**0.5) ** 3).sum())

    def interval(self, level: float) -> Estimate:
        error = self.variance**0.5
        quantile = scipy.special.stdtrit(self.degrees_of_freedom, (1 + level) / 2)
        # As in Wilson's interval: outcomes too rare to have been seen leave no trace in `error`.
        normal = scipy.special.ndtri((1 + level) / 2)
        half_width = float(np.hypot(quantile * error, normal**2 * self.gross_error / 2))
        # The first Edgeworth term: with skewed influence, the estimate and its error move together.
        shift = np.clip(
            self.skewness * (2 * normal**2 + 1) / 6 * error, -half_width / 2, half_width / 2
        )
        centre, half_width = self.value + float(shift), half_width + self.bias_bound
        return Estimate(self.value, centre - half_width, centre + half_width, error)


def joint_covariance(estimates: list[Linearised]) -> np.ndarray:
    influence = np.array([each.influence for each in estimates])
    covariance = influence @ influence.T
    np.fill_diagonal(covariance, [each.variance for each in estimates])
    return covariance


def simultaneous(estimates: list[Linearised], level: float, seed: int) -> list[Estimate]:
    """Intervals that all hold at once, from the largest of the correlated normal errors."""
    influence = np.array([each.influence for each in estimates])
    errors = np.sqrt(np.maximum([each.variance for each in estimates], 1e-300))
    # A factor with no more columns than there are estimates or terms, however long the list.
    left, sizes, _ = np.linalg.svd(influence / errors[:, None], full_matrices=False)
    factor = left * sizes
    own = np.sqrt(np.maximum(1 - np.square(factor).sum(axis=1), 0))
    rng, largest = np.random.default_rng(seed), []
    for _ in range(50):
        shared = rng.normal(size=(1000, len(sizes))) @ factor.T
        largest.append(np.abs(shared + own * rng.normal(size=shared.shape)).max(axis=1))
    each_level = max(2 * scipy.special.ndtr(np.quantile(largest, level)) - 1, level)
    return [each.interval(each_level if len(estimates) > 1 else level) for each in estimates]
