"""In a large cohort a search runs on a sample of the patients, and only finishes on them all."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lsm.core import tuning
from lsm.data.visits import Visits, patient_codes

_STEP = 1e-3  # Parameters vary on about the unit scale.
PILOT_PATIENTS = 100  # With fewer, a sample cannot tell the starts apart.


def pilot_rows(patient: np.ndarray, seed: int) -> np.ndarray | None:
    """The sample's rows, given each row's patient. None for a cohort that needs no sample."""
    if len(patient) < tuning.LARGE_COHORT:
        return None
    share = tuning.LARGE_COHORT / 4 / len(patient)
    chosen = np.random.default_rng(seed).random(patient[-1] + 1) < share
    return np.flatnonzero(chosen[patient]) if chosen.sum() >= PILOT_PATIENTS else None


def sample_of(visits: Visits) -> tuple[Visits, np.ndarray]:
    """With its rows. In a large cohort, a sample shows any flaw that could matter."""
    if (rows := pilot_rows(patient_codes(visits), 0)) is None:
        return visits, np.arange(len(visits))
    return replace(visits, table=visits.table.iloc[rows], sizes=None), rows


def sample_scaling(
    gradient: Callable[[np.ndarray], np.ndarray], at: np.ndarray, least: float
) -> np.ndarray:
    """To coordinates in which a loss is round, by a sample's gradients. It steers a climb, no more.

    No direction is taken to have less curvature than `least`.
    """
    first, identity = gradient(at), np.eye(len(at))
    hessian = np.array([gradient(at + _STEP * along) - first for along in identity]) / _STEP
    if not np.isfinite(hessian).all():
        return identity
    values, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    return directions / np.sqrt(np.abs(values).clip(least))
