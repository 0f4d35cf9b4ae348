"""What a regime does to survival and to each ending, apart from what it does to quality."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from lsm.core.bellman.rewards import Payoff
from lsm.errors import InputError
from lsm.precision import in_float64
from lsm.procedures.analysis.estimators import estimator_of
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.inference.intervals import Linearised
from lsm.procedures.inference.rubin import pool

Pair = list[Linearised]  # Of current care, and of the learned regime.


def _problems(
    record: AnalysisRecord, utility: float, alive: float, event: Any = 0.0
) -> Iterator[Problem]:
    """For each imputation, when this is what counts."""
    payoff = Payoff(utility, alive, event + np.zeros(len(record.visits.schema.events)))
    return (each._problem.counting(payoff) for each in record._members)


def _values(record: AnalysisRecord, utility: float, alive: float, event: Any = 0.0) -> Pair:
    found, estimators = [], map(estimator_of, _problems(record, utility, alive, event))
    for each, estimator in zip(record._members, estimators, strict=True):
        care = estimator.care()
        found.append((care, estimator.cross_fitted(each._crossed, care).value))
    return [pool(own) if record.imputations else own[0] for own in zip(*found, strict=True)]


def _quality(record: AnalysisRecord, survival: Pair) -> Pair:
    """The mean utility while alive: care's, plus the excess over that for each unit of time.

    The ratio of two values would count their allowances for error twice, where they cancel.
    """
    utilities = np.concatenate([each._problem.utilities for each in record._members])
    if not np.ptp(utilities):
        influence = 0 * survival[0].influence
        return [replace(survival[0] * 0, value=float(utilities[0]), influence=influence)] * 2
    total = record._current_care.value
    if record._problem.event_values.any():
        total = float(np.mean([each.care_values.value for each in _problems(record, 1, 0)]))
    usual = total / survival[0].value
    excess = [x / time for x, time in zip(_values(record, 1, -usual), survival, strict=True)]
    return [replace(each, value=usual + each.value) for each in excess]


@in_float64
def breakdown(record: AnalysisRecord) -> pd.DataFrame:
    if not (events := record.visits.schema.events):
        raise InputError("Without a terminal event every regime has the same survival.")
    parts = {"value": [record._current_care, record._learned], "survival": _values(record, 0, 1)}
    parts["quality"] = _quality(record, parts["survival"])
    if len(events) > 1 or record._problem.event_values.any():
        for label, alone in zip(map(str, events), np.eye(len(events)), strict=True):
            parts[f"event {label}" if label in parts else label] = _values(record, 0, 0, alone)
    return pd.DataFrame(
        {"part": part, "of": name, **asdict(each.interval(record.settings.level))}
        for part, (care, learned) in parts.items()
        for name, each in {"care": care, "regime": learned, "gain": learned - care}.items()
    )
