"""In a large cohort a search runs on a sample of the patients, and only finishes on them all."""

import numpy as np

# From four times this many visits, a sample tells the starts apart, if it has this many patients.
PILOT_VISITS, PILOT_PATIENTS = 50_000, 100


def pilot_rows(patient: np.ndarray, seed: int) -> np.ndarray | None:
    """The sample's rows, given each row's patient. None for a cohort that needs no sample."""
    if len(patient) < 4 * PILOT_VISITS:
        return None
    chosen = np.random.default_rng(seed).random(patient[-1] + 1) < PILOT_VISITS / len(patient)
    return np.flatnonzero(chosen[patient]) if chosen.sum() >= PILOT_PATIENTS else None
