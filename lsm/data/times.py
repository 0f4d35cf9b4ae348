"""The time column: numbers, dates or durations."""

import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd

from lsm.data import cells, dates
from lsm.errors import InputError
from lsm.schema.labels import number_text

DAYS = {
    "s|secs?|seconds?": 1 / 86_400,
    "mins?|minutes?": 1 / 1440,
    "h|hrs?|hours?": 1 / 24,
    "d|days?": 1,
    "w|wks?|weeks?": 7,
    "mos?|months?": 365.25 / 12,
    "y|yrs?|years?": 365.25,
}
_UNIT, _AMOUNT = "|".join(DAYS), r"(?![1-9]\d{0,2},\d{3}\b)\d+(?:[.,]\d+)?"


def read_times(
    column: pd.Series,
    order: str | None,
    decimal: str | None,
    marks: set[str],
    notes: list[str],
    patients: pd.Series | None = None,
) -> pd.Series:
    """Timestamps or numbers. `marks` are the decimal marks of the other columns in use."""
    name = column.name
    orders: tuple[str, ...] = (order,) if order else dates.ORDERS
    finite = column.dtype.kind in "if" and np.isfinite(cells.to_numbers(column, None, marks)).all()
    if finite or cells.mostly_numbers(sample := _sample(column)):
        found = cells.require_numbers(
            column, cells.to_numbers(column, decimal, marks), "delete the row"
        )
        if not _packed(found, f"Column {name!r}", order):
            return pd.Series(found, column.index, name=name)
        column = pd.Series(found, column.index, name=name).astype(np.int64)
        orders += ("ym",) * (order == "ymd")
    elif np.isfinite([*map(duration, sample)]).mean() >= 0.5:
        found = cells.map_cells(column, duration, np.nan).astype(float)
        if np.isnan(found).any():
            problem = "is not a duration like the others. Write it as 12 days."
            raise cells.cell_error(column, np.isnan(found), problem)
        notes.append(f"{name!r} holds durations, so time is measured in days.")
        return pd.Series(found, column.index, name=name)
    elif not dates.share_of_dates(sample):
        problem = "is not a time. Write a number, a date as 2024-01-31, or a duration as 12 days."
        raise cells.cell_error(
            column, ~np.isfinite(cells.to_numbers(column, decimal, marks)), problem
        )
    stamps = dates.to_timestamps(column, orders, patients)
    notes.append(f"{name!r} holds dates, so time is measured in days.")
    return stamps


def _sample(column: pd.Series) -> pd.Series:
    distinct = column.drop_duplicates()
    return distinct.iloc[:: len(distinct) // 50 + 1]


def read_end_times(
    column: pd.Series, times: pd.Series, written: pd.Series, order: str | None, decimal: str | None
) -> pd.Series:
    """On the scale of the visits' `times`, which were read from `written`. Blanks stay blank."""
    if (known := column.dropna()).empty:
        return times.where(column.notna()).rename(column.name)
    dated, marks = times.dtype.kind == "M", cells.decimal_marks([written])
    if not dated and cells.mostly_numbers(known):
        return pd.Series(
            cells.require_numbers(column, cells.to_numbers(column, decimal, marks)),
            column.index,
            name=column.name,
        )
    try:
        found = read_times(known, order, decimal, marks, [])
    except InputError as error:
        # The visits' dates may settle which is the day and which the month.
        both = pd.concat([known, written.dropna()], ignore_index=True).rename(column.name)
        try:
            found = read_times(both, order, decimal, marks, [])[: len(known)].set_axis(known.index)
        except InputError:
            raise error from None
    if (found.dtype.kind == "M") != dated:
        raise InputError(
            f"One of {times.name!r} and {column.name!r} holds dates and the other numbers. "
            "Give the end time in the same form as the times of the visits."
        )
    return found.reindex(column.index)


def _packed(times: np.ndarray, column: str, order: str | None) -> bool:
    """Whether numbers such as 20240131 are dates. Only `--dates` can confirm it."""
    years, months = np.divmod(np.round(times * 100, 6), 100)
    recent = ((years >= 1900) & (years < 2200)).all()
    if recent and np.isin(months, range(1, 13)).all() and np.ptp(times):
        raise InputError(
            f"{column} looks like months written as 2024.01. Write them as 2024-01, or give the "
            "time since a first visit."
        )
    if (times % 1).any() or times.min() < 10**4 or not 10**5 <= times.max() < 10**14:
        return False
    sample = np.unique(times).astype(np.int64)
    sample = sample[:: len(sample) // 200 + 1]
    fitting = [
        each for each in (*dates.ORDERS, "ym") if dates.share_of_dates(sample, (each,)) > 0.6
    ]
    if fitting and order is None:
        options = " or ".join(dict.fromkeys(each.ljust(3, "d") for each in fitting))
        raise InputError(
            f"{column} looks like dates written as {sample[0]}, whose differences are not days. "
            f"Set --dates to {options}. If they are not dates, subtract the least from them all."
        )
    return bool(fitting)


def duration(cell: Any) -> float:
    """In days, or NaN."""
    if isinstance(cell, dt.timedelta | np.timedelta64):
        return float(pd.Timedelta(cell) / pd.Timedelta(days=1))
    text = re.sub(rf"^({_UNIT}) ?(-?{_AMOUNT})$", r"\2 \1", number_text(str(cell)))
    parts = re.fullmatch(
        rf"(-?)p?((?:{_AMOUNT} ?(?:{_UNIT}),? ?)*)(?:\+?(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?))?", text
    )
    if not parts or not (parts[2] or parts[3]):
        return 0.0 if text == "0" else np.nan
    clock = (
        (int(parts[3]) * 3600 + int(parts[4]) * 60 + float(parts[5])) / 86_400 if parts[3] else 0
    )
    days = sum(
        float(amount.replace(",", ".")) * length
        for amount, unit in re.findall(r"([\d.,]*\d) ?([a-z]+)", parts[2].replace(", ", " "))
        for names, length in DAYS.items()
        if re.fullmatch(names, unit)
    )
    # pandas writes minus six hours as -1 days +18:00:00.
    return days + clock if not parts[1] else clock - days if parts[2] else -clock
