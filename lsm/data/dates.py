"""Dates and timestamps. One order of year, month and day holds for a whole column."""

import datetime as dt
import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lsm.data.cells import cell_error

ORDERS = ("dmy", "mdy", "ymd")
_NAMES = "JANUARY FEBRUARY MARCH APRIL MAY JUNE JULY AUGUST SEPTEMBER OCTOBER NOVEMBER DECEMBER"
_MONTHS = {name[:n]: str(i) for i, name in enumerate(_NAMES.split(), 1) for n in (3, 4, 9)}
# Hours east of UTC. A name that several zones go by, such as IST, is absent.
_ZONES = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2},
    **{"EEST": 3, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "EDT": -4, "EST": -5},
    **{"CDT": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8},
}
_FILLER = re.compile(
    r"\b((MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*|OF|AT)\b|(?<=\d)(ST|ND|RD|TH)\b"
    r"|(?<=[+-]\d{4}) ?\(.*\)$|[()]"
)
_ZONE = (
    rf" ?(?!{'|'.join(_MONTHS)})(Z|UTC|[A-Z]{{2,4}}T|MSK)? ?(?:([+-]\d\d?):?(\d\d)?(?![\d/.-]))?"
)
_HALF = r" ?(?:([AP])\.?M\b\.?)?"
_SECONDS = r"(\d\d(?:[.,]\d+)?)"
# The clock with colons, anywhere; or in another form, after a whole date.
_CLOCKS = (
    re.compile(rf"^(.*?)T?(?<![\d:+-])(\d\d?)[:H](\d\d)(?::{_SECONDS})?{_HALF}{_ZONE}(.*)"),
    re.compile(
        rf"^(\d{{8}}[T ]?|\w+\W+\w+\W+\d+[T,. ]+|\d\d?[A-Z]{{3}}\d+ )"
        rf"(\d\d?)[.H]?(\d\d)?\.?{_SECONDS}?{_HALF}{_ZONE}()$"
    ),
)
_PACKED = {2: r"\d\d", 4: r"19\d\d|2[01]\d\d"}
_EPOCH = dt.date(1970, 1, 1).toordinal()
_SECOND, _DAY = 10**6, 86_400 * 10**6


class _DateCell(NamedTuple):
    date: str = ""
    microseconds: int = 0  # From midnight, less any offset from UTC that is given in figures.
    zone: str = ""


def _split(cell: Any) -> _DateCell:
    text = cell.isoformat() if isinstance(cell, dt.date) else str(cell)
    text = " ".join(_FILLER.sub(" ", unicodedata.normalize("NFKC", text).upper()).split())
    text = re.sub(r"^(\d\d?[A-Z]{3}\d+):", r"\1 ", text)  # SAS joins the clock with a colon.
    if not (clock := _CLOCKS[0].match(text) or _CLOCKS[1].match(text)):
        return _DateCell(text)
    before, hours, minutes, seconds, half, zone, ahead, minutes_ahead, after = clock.groups("")
    hour, minute, second = int(hours), int(minutes or 0), float(seconds.replace(",", ".") or 0)
    if hour * 60 + minute > (779 if half else 1440) or minute > 59 or second >= 61:
        return _DateCell()
    minute += 60 * (hour % 12 + 12 * (half == "P") if half else hour)
    if ahead:
        minute -= int(ahead) * 60 + int(ahead[0] + (minutes_ahead or "0"))
    elapsed = round((minute * 60 + second) * _SECOND)
    return _DateCell(f"{before.rstrip('T ')} {after}", elapsed, "UTC" if ahead else zone)


def _day(text: str, order: str, chosen: bool = False) -> tuple[float, bool]:
    """Days from 1970, or NaN; and whether the text gives only a year and a month."""
    parts = re.findall(r"\d+|[^\W\d年月日년월일]+|[:+<>~?]", text)
    if len(parts) == 1 and len(digits := parts[0]) in (5, 6, 7, 8):
        digits = digits.zfill(len(digits) + len(digits) % 2)  # A number loses its leading zero.
        widths = {"y": 4 if len(digits) == 8 or order == "ym" else 2, "m": 2, "d": 2}
        packed = re.fullmatch("".join(f"({_PACKED[widths[field]]})" for field in order), digits)
        parts = [*packed.groups()] if packed else []
    elif len(parts) == 3 and len(parts[0]) == 4 and parts[1] in ("M", "Q") and parts[2].isdecimal():
        parts = [parts[0], parts[2] if parts[1] == "M" else str(3 * int(parts[2]) - 2)]
    named = [part in _MONTHS for part in parts]
    parts = [_MONTHS.get(part, part) for part in parts]
    if len(parts) == 2 and 4 in map(len, parts):
        order = "ym" if len(parts[0]) == 4 else "my"
    elif len(parts) != 3:
        return np.nan, False
    elif len(parts[0]) == 4:
        order = "ymd"
    elif named[0]:
        order = "mdy"
    elif named[1] and not (chosen and order == "ymd" and len(parts[2]) < 4):
        order = "dmy"
    try:
        given = dict(zip(order, parts, strict=True))
        year = int(given["y"])
        if len(given["y"]) not in (2, 4) or (any(named) and not named[order.index("m")]):
            return np.nan, False
        year += 0 if len(given["y"]) == 4 else 2000 if year < 69 else 1900
        return dt.date(
            year, int(given["m"]), int(given.get("d", 1))
        ).toordinal() - _EPOCH, "d" not in order
    except (ValueError, OverflowError):
        return np.nan, False


def has_zone(cell: Any) -> bool:
    return bool(_split(cell).zone)


def share_of_dates(cells: Any, orders: tuple[str, ...] = ORDERS) -> float:
    """The share of the cells that are dates, in the order that suits the most."""
    dates = [_split(cell).date for cell in cells]
    return max(
        float(np.mean([np.isfinite(_day(date, order)[0]) for date in dates])) for order in orders
    )


def to_timestamps(
    column: pd.Series,
    orders: tuple[str, ...],
    patients: pd.Series | None = None,
) -> pd.Series:
    """Timestamps without a zone, by the one of `orders` that fits. Zones are moved to UTC."""
    if pd.api.types.is_datetime64_any_dtype(column):
        return _plausible(
            column, pd.to_datetime(column, utc=True).dt.tz_localize(None).dt.as_unit("us")
        )
    rows, distinct = pd.factorize(column, use_na_sentinel=False)
    cells = pd.DataFrame(map(_split, distinct), columns=_DateCell._fields)
    codes, dates = pd.factorize(cells.date)
    codes, chosen = codes[rows], orders[0] == "ymd"
    read = {
        order: np.array([_day(date, order, chosen) for date in dates], float) for order in orders
    }
    days = {order: found[codes, 0] for order, found in read.items()}
    best = min(orders, key=lambda order: np.isnan(days[order]).sum())
    monthly = read[best][codes, 1] == 1
    if (bad := np.isnan(days[best]) | (monthly != (monthly.mean() > 0.5))).any():
        told = f" in the order {best}" if len(orders) == 1 else ""
        raise cell_error(
            column, bad, f"is not a date like the others{told}. Write it as 2024-01-31."
        )
    fitting = [order for order in orders if not np.isnan(days[order]).any()]
    if (
        best in ("dmy", "mdy")
        and "ymd" in fitting
        and _runs_forward(days[best], days["ymd"], patients)
    ):
        fitting.remove("ymd")
    if (differs := np.ptp([days[order] for order in fitting], axis=0) > 0).any():
        first = differs.argmax()
        ways = {order: np.datetime64(int(days[order][first]), "D") for order in fitting}
        options = " or ".join(
            f"{order} (for {day})" for order, day in ways.items() if order != "ym"
        )
        fix = (
            "Write it as 2024-01-31, or 2024-01."
            if "ym" in fitting
            else f"Set --dates to {options}."
        )
        raise cell_error(column, differs, f"could be more than one date. {fix}")
    _refuse_half_converted(column, dates, codes, days[best])
    elapsed = cells.microseconds.to_numpy()[rows] - _offsets(column, cells.zone.iloc[rows])
    stamps = (days[best].astype(np.int64) * _DAY + elapsed).astype("datetime64[us]")
    return _plausible(column, pd.Series(stamps, column.index, name=column.name))


def _runs_forward(days: np.ndarray, rival: np.ndarray, patients: pd.Series | None) -> bool:
    """Nobody sorts visits by the day of the month, so their order can tell it from the year."""
    if patients is None:
        return False
    ours, theirs = (
        pd.Series(each, patients.index).groupby(patients).diff() for each in (days, rival)
    )
    return not (ours < 0).any() and (theirs < 0).sum() >= 10


def _refuse_half_converted(
    column: pd.Series, dates: Any, codes: np.ndarray, days: np.ndarray
) -> None:
    """A spreadsheet set to the other order converts the dates that it can, and swaps them."""
    converted = np.array([bool(re.match(r"\d{4}\D", date)) for date in dates])[codes]
    left = np.array([bool(re.match(r"\d\d?\W+\d\d?\W", date)) for date in dates])[codes]
    stamps = pd.DatetimeIndex(days[converted].astype("datetime64[D]"))
    if left.any() and (stamps.day <= 12).all() and (stamps.day != stamps.month).any():
        problem = (
            "is written unlike the dates in other rows, whose day and month a spreadsheet may "
            "have swapped. Check those, and write every date as 2024-01-31."
        )
        raise cell_error(column, left, problem)


def _offsets(column: pd.Series, zones: pd.Series) -> np.ndarray:
    names = set(zones.unique())
    known = _ZONES | ({"CST": -6} if "CDT" in names else {})
    if len(names) > 1 and "" in names:
        raise cell_error(
            column, (zones == "").to_numpy(), "has no time zone, but other rows do. Add it."
        )
    # Gaps within one zone are the same wherever it is.
    if len(names) > 1 and (unknown := ~zones.isin(known).to_numpy()).any():
        raise cell_error(
            column, unknown, "names no single time zone. Give its offset, as in +05:30."
        )
    return zones.map(known).fillna(0).to_numpy(np.int64) * 3600 * _SECOND


def _plausible(column: pd.Series, stamps: pd.Series) -> pd.Series:
    """Refuse placeholders, such as 9999-12-31, and typos. Anonymised years may be far ahead."""
    years = stamps.dt.year.to_numpy()
    usual = np.percentile(years, 50, method="lower")
    off = np.abs(years - usual)
    if (far := (years > 9000) | (off > max(100, 5 * np.percentile(off, 50, method="lower")))).any():
        problem = "is too far from the other dates to be a visit's. Correct it, or delete its row."
        raise cell_error(column, far, problem)
    return stamps
