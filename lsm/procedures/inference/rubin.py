"""Pool the values from several imputed data sets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lsm.core.influence.rubin import between_terms, pooled_freedom
from lsm.procedures.inference.intervals import Estimate, Linearised


@dataclass(frozen=True, eq=False)
class Pooled(Linearised):
    """Its terms are every imputation's patients, then one for each imputation's own estimate.

    Their squares sum to Rubin's variance, and sums and differences of estimates stay pooled.
    """

    imputations: int = 2

    @property
    def _within(self) -> list[Linearised]:
        rows = self.influence[: -self.imputations].reshape(self.imputations, -1)
        return [Linearised(self.value, row, self.clustered) for row in rows]

    @property
    def degrees_of_freedom(self) -> float:
        if not self.variance > 0:
            return np.inf
        between = np.square(self.influence[-self.imputations :]).sum() / self.variance
        complete = np.mean([each.degrees_of_freedom for each in self._within])
        return float(pooled_freedom(between, self.imputations, complete))

    @property
    def skewness(self) -> float:
        within = self._within
        share = sum(each.variance for each in within) / max(self.variance, 1e-300)
        return float(np.mean([each.skewness for each in within]) * share**1.5)


def pool(estimates: Sequence[Linearised]) -> Pooled:
    count, values = len(estimates), np.array([each.value for each in estimates])
    between = between_terms(values)
    return Pooled(
        value=float(values.mean()),
        influence=np.concatenate(
            [*(each.influence / np.sqrt(count) for each in estimates), between]
        ),
        clustered=estimates[0].clustered,
        selection_variance=float(
            np.mean([e.variance - e.influence @ e.influence for e in estimates])
        ),
        gross_error=float(np.mean([each.gross_error for each in estimates])),
        bias_bound=float(np.mean([each.bias_bound for each in estimates])),
        disagreement=float(np.mean([each.disagreement for each in estimates])),
        imputations=count,
    )


def pool_intervals(estimates: Sequence[Estimate], level: float) -> Estimate:
    """For intervals with no standard error: each side is widened by the spread between them."""
    values = np.array([each.estimate for each in estimates])
    mean = float(values.mean())
    alone = pool([Linearised(value, np.zeros(1), False) for value in values]).interval(level)
    sides = np.mean([(e.estimate - e.lower, e.upper - e.estimate) for e in estimates], axis=0)
    below, above = np.hypot(sides, alone.upper - mean).tolist()
    return replace(alone, lower=mean - below, upper=mean + above, se=None)
