"""Read dates and timestamps, without guessing the order of day and month."""

import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd
from dateutil import parser

from lsm.data.cells import cell_error, map_cells

_NUMERIC = re.compile(r"(\d{1,4})[-/.] ?(\d{1,2})[-/.] ?(\d{1,4})(?!\d)")
_DEFAULTS = dt.datetime(2000, 1, 1), dt.datetime(2004, 3, 3)


def _parse(cell: Any, order: str) -> pd.Timestamp | None:
    if isinstance(cell, dt.date | np.datetime64):
        return pd.Timestamp(cell)
    if not isinstance(cell, str):
        return None
    try:
        if numeric := _NUMERIC.match(cell):
            parts = dict(
                zip("ymd" if len(numeric[1]) == 4 else order, numeric.groups(), strict=True)
            )
            year = int(parts["y"])
            if len(parts["y"]) <= 2:
                year += 2000 if year < 69 else 1900
            date = dt.date(year, int(parts["m"]), int(parts["d"]))
            cell = date.isoformat() + cell[numeric.end() :].lstrip(".")
        # Parsing under two defaults shows whether the cell lacks its year, month or day.
        first, second = (parser.parse(cell, default=day, tzinfos=_zone) for day in _DEFAULTS)
    except (ValueError, OverflowError):
        return None
    return pd.Timestamp(first) if first == second else None


def _zone(name: str | None, offset: int | None) -> int | None:
    if name and offset is None:
        raise ValueError("Names such as CST mean several zones.")
    return offset


def looks_like_dates(column: pd.Series) -> bool:
    sample = column.dropna().iloc[:20]
    dates = sum(any(_parse(cell, order) is not None for order in ("dmy", "mdy")) for cell in sample)
    return dates > len(sample) / 2


def to_timestamps(column: pd.Series, order: str | None) -> pd.Series:
    """Timestamps without a zone; those that had one are moved to UTC."""
    readings = [
        map_cells(column, lambda cell, each=each: _parse(cell, each))  # type: ignore[misc]
        for each in ([order] if order else ["dmy", "mdy"])
    ]
    failures = [pd.isna(reading) for reading in readings]
    complete = [reading for reading, bad in zip(readings, failures, strict=True) if not bad.any()]
    if not complete:
        problem = "is not a date like the others. Write it as 2024-01-31."
        raise cell_error(column, min(failures, key=np.sum), problem)
    zoned = np.array([stamp.tzinfo is not None for stamp in complete[0]])
    if zoned.any() and not zoned.all():
        raise cell_error(column, ~zoned, "has no time zone, but other rows do. Add it.")
    if (differs := complete[0] != complete[-1]).any():
        problem = "could be day first or month first. Set --dates to dmy or mdy."
        raise cell_error(column, differs, problem)
    stamps = pd.to_datetime(list(complete[0]), utc=True).tz_localize(None)
    return pd.Series(stamps, index=column.index, name=column.name)
