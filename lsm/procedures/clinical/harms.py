"""The tables of a second outcome, and of what it trades against."""

from dataclasses import asdict

import pandas as pd

from lsm.errors import InputError
from lsm.precision import in_float64
from lsm.procedures.analysis.harm import Frontier, assurance
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.inference.intervals import Linearised
from lsm.procedures.inference.rubin import pool


def _frontiers(record: AnalysisRecord, source: str | None) -> list[Frontier]:
    if not isinstance(source := record.settings.harm if source is None else source, str):
        raise InputError("Name the harm as an expression: here, or with --harm (harm=...).")
    return [Frontier(each._problem, source) for each in record._members]


def _pooled(found: list[Linearised]) -> Linearised:
    return pool(found) if len(found) > 1 else found[0]


def harm_rows(own: Linearised, care: Linearised, limit: float | None, level: float) -> pd.DataFrame:
    """With a limit, `assurance` is the confidence that the harm is within it."""
    both = {"learned": own, "care": care}
    rows = both | {"difference": own - care}
    table = pd.DataFrame([{"regime": k, **asdict(v.interval(level))} for k, v in rows.items()])
    if limit is None:
        return table
    sure = {name: assurance(each, limit) for name, each in both.items()}
    return table.assign(limit=float(limit), assurance=table.regime.map(sure))


@in_float64
def harm(record: AnalysisRecord, source: str | None = None) -> pd.DataFrame:
    frontiers, settings = _frontiers(record, source), record.settings
    own = [f.harm(e._crossed) for f, e in zip(frontiers, record._members, strict=True)]
    care = _pooled([each.estimators[1].care() for each in frontiers])
    limit = settings.harm_limit if source in (None, settings.harm) else None
    return harm_rows(_pooled(own), care, limit, settings.level)


@in_float64
def frontier(record: AnalysisRecord, source: str | None = None) -> pd.DataFrame:
    frontiers, rows = _frontiers(record, source), []
    if record.settings.regimes is not None:
        raise InputError("A frontier searches afresh at each price, so leave out the regimes.")
    if record.settings.harm_limit is None:  # Its own folds are those of a price of zero.
        for each, member in zip(frontiers, record._members, strict=True):
            each.at(0.0, member._crossed)
    for price in sorted({each.price for each in frontiers[0].trades()}):
        trades = [each.at(price) for each in frontiers]
        gain = _pooled([each.value for each in trades]) - record._current_care
        row: dict[str, object] = {"price": price}
        for name, found in {"gain": gain, "harm": _pooled([e.harm for e in trades])}.items():
            estimate = found.interval(record.settings.level)
            row[name] = estimate.estimate
            row |= {f"{name}_lower": estimate.lower, f"{name}_upper": estimate.upper}
        rows.append(row | {"warned": any(each.doubtful for each in trades)})
    return pd.DataFrame(rows)
