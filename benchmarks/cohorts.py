"""Simulated cohorts of any shape, with three states, one measure and one or two treatments."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.linalg import expm

MEANS = np.array([-2.0, 0.0, 2.0])
_RATES = np.array([[[0, 3, 1], [4, 0, 3], [1, 8, 0]], [[0, 1, 1], [2, 0, 5], [1, 2, 0]]]) / 100
GENERATORS = _RATES - np.eye(3) * _RATES.sum(axis=2, keepdims=True)


def cohort(
    lengths: Sequence[int], gaps: Sequence[int] = range(1, 15), treatments: int = 2
) -> pd.DataFrame:
    rng, counts = np.random.default_rng(0), np.array(lengths)
    totals = expm(GENERATORS[:, None] * np.array(gaps)[:, None, None]).cumsum(axis=3)
    patient, time = np.arange(len(counts)), np.zeros(len(counts), int)
    state, parts = rng.integers(3, size=len(counts)), []
    for visit in range(counts.max()):
        patient, time, state = (each[counts[patient] > visit] for each in (patient, time, state))
        given, gap = (rng.integers(n, size=len(patient)) for n in (treatments, len(gaps)))
        parts.append([patient, time, given, rng.normal(MEANS[state]).round(3)])
        time = time + np.array(gaps)[gap]
        state = (totals[given, gap, state, :-1] < rng.random((len(state), 1))).sum(axis=1)
    columns = map(np.concatenate, zip(*parts, strict=True))
    return pd.DataFrame(dict(zip(["patient", "time", "treatment", "x"], columns, strict=True)))
