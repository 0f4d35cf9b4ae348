"""What a learned nudge changes, and what a weaker or a stronger one would gain."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial

import numpy as np
import pandas as pd

from lsm.core.regime.nudge import Nudge
from lsm.errors import InputError
from lsm.precision import in_float64
from lsm.procedures.analysis.evaluation import assess_learned
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.analysis.settings import check_odds
from lsm.procedures.inference.crossfit import Folds
from lsm.procedures.inference.intervals import Estimate, simultaneous

ODDS = (1, 2, 4, 8, 16)


def learned_nudge(record: AnalysisRecord) -> Nudge:
    if not isinstance(record.regime, Nudge):
        raise InputError("This needs an analysis with policy='nudge' (--policy nudge).")
    return record.regime


def shifts(record: AnalysisRecord, nudge: Nudge) -> np.ndarray:
    """Visits x treatments: the nudge's probability less current care's."""
    problem = record._problem
    usual = problem.probabilities(nudge.with_odds(1))
    return (problem.probabilities(nudge) - usual)[: len(problem.visits)]


def changed_share(shift: np.ndarray) -> np.ndarray:
    """At each visit, the least chance that the treatment must differ from care's."""
    return np.abs(shift).sum(axis=1) / 2


def _with_odds(odds: float, record: AnalysisRecord) -> Folds:
    folds = record._crossed
    return replace(folds, regimes=tuple(each.with_odds(odds) for each in folds.regimes))


@in_float64
def gain_by_odds(record: AnalysisRecord, odds: Sequence[float] = ODDS) -> pd.DataFrame:
    nudge, bounds = learned_nudge(record), tuple(np.ravel(odds).tolist())
    for each in bounds:
        check_odds(each, or_one=True)
    if not (above := [each for each in bounds if each > 1]):
        raise InputError("Give at least one bound on the odds that is above 1.")
    found = [assess_learned(record, partial(_with_odds, x), "this nudge") for x in above]
    gains = [each.value - record._current_care for each in found]
    band = simultaneous(gains, record.settings.level, record.settings.seed)
    intervals = dict(zip(above, band, strict=True))
    counted = record._problem.counted
    poor = {x: bool(each.warnings) for x, each in zip(above, found, strict=True)}
    return pd.DataFrame(
        {
            "odds": x,
            **asdict(intervals.get(x, Estimate(0.0, 0.0, 0.0, 0.0))),  # That is current care.
            "changed": changed_share(shifts(record, nudge.with_odds(x)))[counted].mean(),
            "warned": poor.get(x, False),
        }
        for x in bounds
    )
