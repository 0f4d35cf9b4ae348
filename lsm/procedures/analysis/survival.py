"""What a regime does to survival, apart from what it does to quality."""

from dataclasses import asdict

import pandas as pd

from lsm.core.bellman.rewards import Payoff
from lsm.errors import InputError
from lsm.precision import in_float64
from lsm.procedures.analysis.estimators import estimator_of
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.inference.intervals import Linearised
from lsm.procedures.inference.rubin import pool


def _values(record: AnalysisRecord, payoff: Payoff) -> list[Linearised]:
    """Of current care and of the learned regime, when this is what counts."""
    found = []
    for each in record._members:
        care = (estimator := estimator_of(each._problem.counting(payoff))).care()
        found.append((care, estimator.cross_fitted(each._crossed, care).value))
    return [pool(own) if record.imputations else own[0] for own in zip(*found, strict=True)]


@in_float64
def breakdown(record: AnalysisRecord) -> pd.DataFrame:
    if not record.visits.schema.events:
        raise InputError("Without a terminal event every regime has the same survival.")
    if "breakdown" not in record._tables:
        survival, value = _values(record, Payoff(0.0, 1.0)), [record._current_care, record._learned]
        lived = _values(record, Payoff()) if record.settings.terminal_utility else value
        quality = [total / time for total, time in zip(lived, survival, strict=True)]
        parts = {"value": value, "survival": survival, "quality": quality}
        record._tables["breakdown"] = pd.DataFrame(
            {"part": part, "of": name, **asdict(each.interval(record.settings.level))}
            for part, (care, learned) in parts.items()
            for name, each in {"care": care, "regime": learned, "gain": learned - care}.items()
        )
    return record._tables["breakdown"].copy()
