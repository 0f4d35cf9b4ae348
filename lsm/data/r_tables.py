"""The data frame in an `.rds`, `.rda` or `.RData` file, with each column as R means it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from lsm.data import formats, r_objects
from lsm.data.r_objects import RObject
from lsm.errors import InputError, listing
from lsm.schema.labels import name_key

_DAYS = {"secs": 1 / 86_400, "mins": 1 / 1440, "hours": 1 / 24, "days": 1, "weeks": 7}
# Classes that leave the meaning of the stored values alone. Any other might not: lubridate's
# period of 3 days is stored as 0.
_PLAIN = {"AsIs", "labelled", "haven_labelled", "haven_labelled_spss", "vctrs_vctr", "glue"}
_PLAIN |= {"numeric", "double", "integer", "logical", "character", "matrix", "array", "table", "ts"}


class _UnreadableError(Exception):
    """Why one column cannot be read. That matters only if the column is used."""


def read_r(
    content: bytes,
    encoding: str | None,
    wanted: str | None,
    notes: list[str],
    records: bool = False,
) -> tuple[pd.DataFrame, formats.ValueLabels, dict[str, str]]:
    """The table, its value labels, and why any column is left out."""
    columns, labels, unread = [], {}, {}
    with formats.explained("an R file", "In R, save the table alone with saveRDS()."):
        table = _choose(r_objects.parse(content, encoding), wanted, notes)
        members, rows = list(table.pairs()), _row_count(table)
        formats.check_size(rows, len(members), records)
        for name, node in members:
            try:
                columns.append(pd.Series(_column(node, rows), name=name))
                labels[name] = _value_labels(node)
            except _UnreadableError as error:
                unread[name] = str(error)
            except UnicodeError:
                unread[name] = "its text is in an unknown encoding. Name that with --encoding"
        if durations := [name for name, node in members if "difftime" in node.classes]:
            notes.append(f"The durations in {listing(durations)} are read in days.")
    notes += [f"Column {name!r} is not read, as {reason}." for name, reason in unread.items()]
    return pd.concat(columns, axis=1) if columns else pd.DataFrame(), labels, unread


def _tables(node: RObject, name: str = "") -> Iterator[tuple[str, RObject]]:
    if "data.frame" in node.classes and node.type == "VEC":
        yield name, node
    elif set(node.classes) <= {"list"}:  # The frame inside a fitted model is not the user's table.
        for inner, member in node.pairs():
            yield from _tables(member, f"{name}${inner}" if name else inner)


def _choose(root: RObject, wanted: str | None, notes: list[str]) -> RObject:
    tables = list(_tables(root))
    names = [name for name, _ in tables]
    if not tables:
        raise InputError(
            "The R file holds no data frame. In R, convert the table with as.data.frame(), and "
            "save it with saveRDS()."
        )
    if wanted is not None:
        if names == [""]:
            raise InputError(f"There is no table {wanted!r}: the file holds one. Omit --sheet.")
        exact = [each for each in tables if each[0] == wanted]
        tables = exact or [each for each in tables if name_key(each[0]) == name_key(wanted)]
        if not tables:
            raise InputError(f"There is no table {wanted!r}. They are {listing(names)}.")
    if len(tables) > 1:
        raise InputError(
            f"The R file holds several tables: {listing(names, 50)}. Choose one with --sheet NAME "
            "(sheet= in Python), or in R save it alone with saveRDS()."
        )
    if len(names) > 1:
        notes.append(f"The table is {tables[0][0]!r}.")
    return tables[0][1]


def _row_count(table: RObject) -> int:
    names = table.attribute("row.names")
    stored: Any = names.parsed.value if names else ()
    # R abbreviates the row names 1 to n as NA, -n.
    return abs(int(stored[1])) if np.ma.is_masked(stored) and len(stored) == 2 else len(stored)


def _column(node: RObject, rows: int) -> Any:
    classes = set(node.classes)
    if "POSIXlt" in classes:
        raise _UnreadableError("it is a POSIXlt. In R, convert it with as.POSIXct()")
    if node.type not in ("LGL", "INT", "REAL", "STR") or len(node.parsed.value) != rows:
        raise _UnreadableError("it is no plain vector. In R, make it one value for each row")
    if "integer64" in classes:
        whole = node.parsed.value.view(np.int64)
        return np.where(whole == np.iinfo(np.int64).min, np.array(None), whole.astype(object))
    values = node.values()
    if "factor" in classes:
        return _factor(values, node.texts("levels"), "ordered" in classes)
    if node.type != "STR" and classes & {"Date", "POSIXct"}:
        # A POSIXct counts seconds in UTC. Its zone is only for display.
        return formats.after("1970-01-01", values * (86_400e6 if "Date" in classes else 1e6), "us")
    if "difftime" in classes:
        return values * _DAYS[str(node.texts("units")[0])]
    if other := [name for name in node.classes if name not in _PLAIN]:
        raise _UnreadableError(
            f"it has R's class {other[0]!r}. In R, convert it to numbers, text, a factor or a Date"
        )
    if node.type == "LGL":  # As `write.csv` spells them.
        return pd.Series(values).map({0.0: "FALSE", 1.0: "TRUE"})
    return _without_declared_missing(values, node)


def _factor(codes: np.ndarray, levels: list[str | None], ordered: bool) -> pd.Categorical:
    cells = np.array([None, *levels], dtype=object)[np.nan_to_num(codes).astype(int)]
    named = [level for level in dict.fromkeys(levels) if level is not None]
    return pd.Categorical(cells, named, ordered=ordered)


def _without_declared_missing(values: np.ndarray, node: RObject) -> pd.Series:
    """haven keeps SPSS's codes for a missing value beside the column."""
    column = pd.Series(values)
    if codes := node.attribute("na_values"):
        column = column.mask(column.isin(codes.values()))
    if ends := node.attribute("na_range"):
        column = column.mask(column.between(*ends.values()))
    return column


def _value_labels(node: RObject) -> dict[Any, str]:
    labels = node.attribute("labels")
    if labels is None or labels.type not in ("INT", "REAL", "STR") or "factor" in node.classes:
        return {}
    named = zip(labels.values().tolist(), labels.texts("names"), strict=False)
    return {code: name for code, name in named if name and not pd.isna(code)}
