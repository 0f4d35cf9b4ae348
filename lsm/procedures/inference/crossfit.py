"""Judge a search on patients that it did not see."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lsm.core import tuning
from lsm.core.bellman.decisions import Decisions, Equations
from lsm.core.panel.units import Units
from lsm.procedures.inference.intervals import Linearised
from lsm.procedures.regimes.scoring import appraise_listed


@dataclass(frozen=True, eq=False)
class Folds:
    fold: np.ndarray  # Each patient's.
    regimes: tuple[Any, ...]  # For each fold, the regime learned without it.


def assign_folds(
    decisions: Decisions, folds: int, groups: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each patient's fold. A group or a site stays together, and every fold has transitions."""
    if (units := decisions.units) is not None:
        leaders = groups[np.unique(units.site, return_index=True)[1]]
        groups = np.unique(leaders, return_inverse=True)[1][units.site]
    active = np.bincount(groups[np.asarray(decisions.patient)], decisions.weight) > 0
    order = np.lexsort((rng.permutation(len(active)), ~active))
    return (np.argsort(order) % min(folds, active.sum()))[groups]


def without(decisions: Decisions, equations: Equations, left_out: np.ndarray) -> Equations:
    """The equations of the other patients."""
    times = 1.0 * ~left_out[np.asarray(decisions.patient)]
    # The two weights change on the host, and the large arrays are shared.
    old = equations.transitions
    host = replace(
        old, weight=np.asarray(old.weight), reference_weight=np.asarray(old.reference_weight)
    )
    return decisions.reweight(equations._replace(transitions=host), times)


def held_out(decisions: Decisions, fold: np.ndarray, by_fold: Any) -> np.ndarray:
    """Each visit's entry from the regime that never saw its patient."""
    patient = np.asarray(decisions.patient)
    return np.asarray(by_fold)[fold[patient], np.arange(len(patient))]


def disagreement(equations: Equations, by_fold: np.ndarray, units: Units | None = None) -> float:
    """Each fold helps to choose the regimes that the others judge, so their errors are correlated.

    Cauchy-Schwarz bounds the covariances by the variance of the influence over training sets. That
    is the jackknife's without its factor (K - 1) / K, which would suit a regime of all K folds.
    Regimes that differ more also say less about the final one, so there is no upper limit.
    """
    by_visit = np.nan_to_num(appraise_listed(equations, by_fold).influence)
    by_patient = np.array([np.bincount(equations.patient, row) for row in by_visit])
    return spread_between(by_patient if units is None else units.totals(by_patient.T).T)


def spread_between(influence: np.ndarray) -> float:
    """The `disagreement`, from folds x independent terms."""
    return float(np.square(influence - influence.mean(axis=0)).sum())


def chance_variance(gain: Linearised) -> float:
    """The variance to add while the gain could be a chance pattern.

    Every fold learns a strong enough accident, so the folds agree just when the estimate is most
    optimistic. Up to three standard errors the gain's variance is doubled, and by six not at all.
    """
    errors = gain.value / max(gain.variance**0.5, 1e-300)
    return gain.variance * float(np.clip(2 - errors / tuning.CHANCE_ERRORS, 0, 1))
