"""Cells such as <0.5 and >200, which say only on which side of a limit a value lies.

The measure's column holds the limit. A column that reading adds holds the side.
"""

import math
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from lsm.data import cells
from lsm.data.columns import Columns
from lsm.schema.labels import name_key, number_text
from lsm.schema.variables import NO_LIMITS, Variable

SIGNS = {-2: "<", -1: "<=", 1: ">=", 2: ">"}  # By side, as in `Observations.censored`.
_SIDES = {sign: side for side, sign in SIGNS.items()} | {"=<": -1, "=>": 1}
_SIDES |= dict.fromkeys("≤⩽≦", -1) | dict.fromkeys("≥⩾≧", 1)
_CELL = re.compile(r"([<>]=?|=[<>]|[≤⩽≦≥⩾≧]) ?([+-]?[.,]?\d.*)")


def side_column(name: str) -> str:
    return f"({name_key(name)} is censored)"


def parts(cell: object) -> tuple[int, str] | None:
    """A censored cell's side, and its limit as it is written."""
    found = _CELL.fullmatch(number_text(cell)) if isinstance(cell, str) else None
    return (_SIDES[found[1]], found[2]) if found else None


def split(column: pd.Series) -> tuple[pd.Series, np.ndarray]:
    """The cells without their signs, and each one's side."""
    text = "".join(map(str, column.to_numpy())) if column.dtype == object else ""
    if not re.search("[<>≤⩽≦≥⩾≧\uff1c\uff1e]", text):
        return column, np.zeros(len(column))
    sides = cells.map_cells(column, lambda x: (parts(x) or (0, x))[0], 0)
    bare = cells.map_cells(column, lambda x: (parts(x) or (0, x))[1])
    return pd.Series(bare, column.index, object, column.name), sides.astype(float)


def joined(column: pd.Series, sides: np.ndarray, decimal: str | None = None) -> pd.Series:
    """The inverse of `split`, for a column of numbers."""
    found = column.to_numpy(dtype=object, copy=True)
    for row in np.flatnonzero((np.nan_to_num(sides) != 0) & column.notna().to_numpy()):
        limit = str(found[row]).removesuffix(".0").replace(".", decimal or ".")
        found[row] = SIGNS[int(sides[row])] + limit
    return pd.Series(found, column.index, object, column.name)


def restore(table: Columns, decimal: str | None) -> None:
    """Write the signs back into a table that was read before, so that it is read as a file is."""
    for name in list(table):
        if (sides := table.pop(side_column(name))) is not None:
            found = cells.to_numbers(cells.clean(sides), ".", set())
            table[name] = joined(cells.clean(table[name]), found, decimal)


def as_written(variable: Variable, values: np.ndarray) -> np.ndarray:
    """Simulated values as cells. One at a limit of detection gets its sign."""
    if variable.limits == NO_LIMITS:
        return values
    return joined(pd.Series(values), variable.sides(np.asarray(values))).to_numpy()


def sides_of(table: pd.DataFrame, measure: str) -> np.ndarray | None:
    """Each row's side, if the measure has any. Event rows and blanked cells have none."""
    if (name := side_column(measure)) not in table.columns:
        return None
    found = np.nan_to_num(table[name].to_numpy(dtype=float))
    return (found * table[measure].notna().to_numpy()).astype(np.int8)


def with_limits(measure: Variable, values: np.ndarray, sides: np.ndarray) -> Variable:
    """With the limits at which simulated values are censored.

    If a side has several, it takes the one that would censor most nearly as many of these cells
    as are. For a lone <50 among values near 10, that is none.
    """
    found = []
    for way in (-1, 1):
        censored, ordered = np.sign(sides) == way, np.sort(-way * values[~np.isnan(values)])
        limits = np.unique(-way * values[censored])
        # A rounded value may equal the limit without being censored.
        beyond = np.searchsorted(ordered, limits) + [
            (-way * values[censored] == limit).sum() for limit in limits
        ]
        best = np.abs(np.append(beyond, 0) - censored.sum()).argmin()
        found.append(float(-way * np.append(limits, -math.inf)[best]))
    return replace(measure, limits=(found[0], found[1]) if found[0] < found[1] else NO_LIMITS)


def note(name: str, values: np.ndarray, sides: np.ndarray) -> str:
    counts = pd.Series(joined(pd.Series(values), sides)[sides != 0]).value_counts()
    listed = [f"{count:,} {cell}" for cell, count in counts.iloc[:4].items()]
    listed += [f"{counts.iloc[4:].sum():,} others"] * (len(counts) > 4)
    return (
        f"{name!r} is censored at {counts.sum():,} visits ({', '.join(listed)}). The likelihood "
        "takes each as a range. A regime, a utility and a lag see the limit itself."
    )
