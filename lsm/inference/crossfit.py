"""Judge a search on patients that it did not see."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lsm.compiling import compiled
from lsm.inference.intervals import Linearised
from lsm.regimes.appraisal import appraise_listed
from lsm.regimes.decisions import Decisions, Equations


class CrossFit(NamedTuple):
    fold: np.ndarray  # Each visit's fold.
    instability: float

    def held_out(self, by_fold: Any) -> np.ndarray:
        """Each visit's entry from the regime that never saw its patient."""
        return np.asarray(by_fold)[self.fold, np.arange(len(self.fold))]


def assign_folds(
    decisions: Decisions, folds: int, groups: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each visit's fold. Patients in one group stay together, and every fold has transitions."""
    group = groups[np.asarray(decisions.patient)]
    active = np.bincount(group, decisions.weight) > 0
    order = np.lexsort((rng.permutation(len(active)), ~active))
    return (np.argsort(order) % min(folds, active.sum()))[group]


def cross_fit(
    decisions: Decisions,
    equations: Equations,
    fold: np.ndarray,
    learn: Callable[[Equations], np.ndarray],
) -> CrossFit:
    """`learn` maps training equations to the learned regime's probabilities at every visit."""
    reweight = compiled(Decisions.reweight)
    training = (reweight(decisions, equations, 1.0 * (fold != k)) for k in range(fold.max() + 1))
    by_fold = np.array([learn(each) for each in training])
    # Each fold helps to choose the regimes that the others judge, so the folds' errors are
    # correlated. Cauchy-Schwarz bounds the covariances by the jackknife variance of the influence.
    by_visit = np.nan_to_num(appraise_listed(equations, by_fold).influence)
    by_patient = np.array([np.bincount(decisions.patient, row) for row in by_visit])
    spread = np.square(by_patient - by_patient.mean(axis=0)).sum()
    return CrossFit(fold, float(spread * (1 - 1 / len(by_fold))))


def chance_variance(gain: Linearised) -> float:
    """The variance to add while the gain could be a chance pattern.

    Every fold learns a strong enough accident, so the folds agree just when the estimate is most
    optimistic. Up to three standard errors the gain's variance is doubled, and by six not at all.
    """
    errors = gain.value / max(gain.variance**0.5, 1e-300)
    return gain.variance * float(np.clip(2 - errors / 3, 0, 1))
