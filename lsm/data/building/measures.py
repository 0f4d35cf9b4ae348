"""Summaries of the records in a window that ends at each decision."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from lsm.data import cells, censoring
from lsm.data.building.records import COPY, REUSED, USED, SourceTable
from lsm.data.building.specification import (
    COUNTS,
    ColumnKeys,
    MeasureKeys,
    about,
    as_list,
    section,
)
from lsm.data.building.timeline import DAY, rank, snapped
from lsm.errors import InputError, listing, suggestion
from lsm.findings import Finding
from lsm.schema.labels import label_key


def columns_of(keys: MeasureKeys) -> dict[str, ColumnKeys]:
    given = keys.columns
    if not given:
        raise InputError('List its measures, as in columns = ["lactate"].')
    found = {}
    for name in given:
        with about(f"the measure {name!r}"):
            own = given[name] if isinstance(given, Mapping) else {}
            found[str(name)] = column = section(ColumnKeys, own, keys)
            if (column.summary == "worst") != (column.normal is not None):
                raise InputError(
                    "The summary 'worst' is the value farthest from `normal`, so give both or "
                    "neither. If worse is simply higher or lower, the summary is 'max' or 'min'."
                )
    return found


def summarise(
    records: SourceTable, keys: MeasureKeys, decisions: pd.DataFrame, step: float | None
) -> dict[str, np.ndarray]:
    """`step` is the grid's, which is the default window."""
    records.timed(keys.time)
    _question_clock(records, keys, decisions)
    rows, found = records.rows, {}
    records.mark(rows.index, "left out: its name is not asked for")
    names = records.labels(keys.name, "name", rows.index) if records.has(keys.name) else None
    uses = np.zeros(len(records.fates), np.int8)
    for name, column in columns_of(keys).items():
        with about(f"the measure {name!r}"):
            if column.window is None and step is None:
                raise InputError("Give the `window` in which its records count, such as '7 days'.")
            length = records.timeline.length
            window = step if column.window is None else length(column.window, "window")
            own, value = _select(records, keys, name, column, names)
            own = _settled(records, _valued(records, keys, own, value, column), column)
            known = own.assign(time=snapped(own.time + length(column.delay, "delay")))
            # Both ends come from the decision's own time, and the later is never after it.
            high = rank(known, decisions.patient, decisions.time, inclusive=True)
            low = rank(known, decisions.patient, decisions.time - window, inclusive=bool(window))
            found[name] = _summary(own, low, high, column)
            edges = [np.bincount(each, minlength=len(own) + 1) for each in (low, high)]
            covered = np.cumsum(edges[0] - edges[1])[:-1]
            records.mark(own.index, "left out: in no decision's window")
            used = covered
            if column.summary == "last":
                records.mark(own.index[covered > 0], "left out: a later record is the last")
                used = np.bincount(high[high > low] - 1, minlength=len(own))
            elif count := np.count_nonzero(own.side[used > 0]):
                sentence = (
                    f"{count:,} records of {name!r} are censored, such as <0.5, and each enters "
                    f"its {column.summary} as the limit itself. Only 'last' keeps the sign."
                )
                records.warnings.append(Finding("censored-in-summary", sentence, rows=count))
            uses[own.index] = np.maximum(uses[own.index], used.clip(max=2))
    records.mark(np.flatnonzero(uses == 1), USED)
    records.mark(np.flatnonzero(uses == 2), REUSED)
    return found


def _question_clock(records: SourceTable, keys: MeasureKeys, decisions: pd.DataFrame) -> None:
    """A date alone is read as midnight, which is before that day's decisions."""
    if not (timeline := records.timeline).coarser(records.rows.time, decisions.time):
        return
    if early := [n for n, c in columns_of(keys).items() if timeline.length(c.delay, "delay") < DAY]:
        raise InputError(
            f"{keys.time!r} has no time of day, but the decisions do, so a record of "
            f"{listing(early)} could enter a decision that came before it. Set delay = '1 day', "
            "to count each as known when its day ends, or give the times."
        )


def _select(
    records: SourceTable,
    keys: MeasureKeys,
    name: str,
    column: ColumnKeys,
    names: pd.Categorical | None,
) -> tuple[pd.DataFrame, str | None]:
    """A measure's rows, and the column of their values. It has a column of its own, or a name."""
    rows, value = records.rows, column.value
    if names is None:
        if column.names or not (value or records.has(name) or column.summary in COUNTS):
            records.distinct(keys.name, "name")  # It is missing, and this says so.
        return rows.assign(name=0), None if column.summary in COUNTS else value or name
    wanted, present = as_list(column.names) or [name], [*map(label_key, names.categories)]
    for each in wanted:
        if label_key(each) not in present:
            hint = suggestion(str(each), [*map(str, names.categories)])
            sentence = f"No row of {records.title} is named {each!r}.{hint}"
            records.warnings.append(Finding("name-not-found", sentence, name=str(each)))
    spelled = {_bare(each): each for each in wanted}
    for each in names.categories:
        if _bare(each) in spelled and label_key(each) not in map(label_key, wanted):
            sentence = (
                f"The rows of {records.title} named {each!r} are not used for {name!r}. If they "
                f"mean {spelled[_bare(each)]!r}, list both in `names`."
            )
            records.warnings.append(Finding("labels-alike", sentence, column=keys.name))
    chosen = np.append(np.isin(present, [*map(label_key, wanted)]), False)[names.codes]
    if value is None and (records.has("value") or column.summary not in COUNTS):
        value = "value"
    return rows[chosen].assign(name=names.codes[chosen]), value


def _bare(name: object) -> str:
    """Signs such as % and + stay, as they tell tests apart."""
    return re.sub(r"[\s._,;:*-]", "", label_key(name))


def _valued(
    records: SourceTable,
    keys: MeasureKeys,
    rows: pd.DataFrame,
    value: str | None,
    column: ColumnKeys,
) -> pd.DataFrame:
    if value is None:
        return rows.assign(value=1.0, side=0)
    if column.summary == "any":
        raise InputError(
            f"'any' asks only if there is a record, so a negative {value!r} would count too. For "
            "any positive result, the summary is 'max'."
        )
    amounts = records.amounts(value, "value", rows.index)
    records.mark(rows.index[~amounts.known], "left out: has no value")
    rows, amounts = rows[amounts.known], amounts[amounts.known]
    if column.summary in ("last", *COUNTS) and amounts.value.isna().mean() > 0.5:
        written = records.column(value, "value", rows.index[:1000])
        if not cells.mostly_numbers(written):
            return rows.assign(value=records.labels(value, "value", rows.index), side=0)
    records.require_numbers(value, "value", amounts)
    values = amounts.value
    if column.summary not in COUNTS:
        values = records.in_one_unit(values, keys.unit, column.units)
    return rows.assign(value=values.to_numpy(), side=amounts.side.to_numpy())


def _settled(records: SourceTable, rows: pd.DataFrame, column: ColumnKeys) -> pd.DataFrame:
    """With the rule for records that share a time. The file's order says which is the first."""
    adds = column.summary in ("sum", *COUNTS)
    keys = ["patient", "time", *["name"] * adds]
    same = (np.diff(rows.patient) == 0) & (np.diff(rows.time) == 0)
    if column.ties == "all" or not same.any():
        return rows
    tied = rows[np.append(same, False) | np.append(False, same)]
    keep = "last" if column.ties == "last" else "first"
    # In a total, two equal rows may be two doses.
    if column.summary not in ("sum", "count") or column.ties != "error":
        copies = tied.duplicated([*keys, "value", "side"], keep=keep)
        records.mark(tied.index[copies], COPY)
        rows, tied = rows.drop(tied.index[copies]), tied[~copies]
    if column.ties == "error" and column.summary != "times":
        fix = "Correct them, or set `ties` to 'first', 'last' or 'all'."
        records.clash(tied, keys, f"give it more than once at one time. {fix}")
        return rows
    lost = tied.index[tied.duplicated(keys, keep=keep)]
    records.mark(lost, f"left out: shares its time with the {keep} row")
    return rows.drop(lost)


def _summary(rows: pd.DataFrame, low: np.ndarray, high: np.ndarray, keys: ColumnKeys) -> np.ndarray:
    """Of `rows[low:high]`, for each decision."""
    counts = high - low

    def over(function: np.ufunc, values: np.ndarray | pd.Series) -> np.ndarray:
        padded = np.append(np.asarray(values, float), np.nan)
        return function.reduceat(padded, np.column_stack([low, high]).ravel())[::2]

    if keys.summary == "last":
        last = rows.reset_index(drop=True).reindex(np.where(counts, high - 1, -1))
        found = np.asarray(last.value)
        if last.side.any():
            found = censoring.joined(last.value, last.side.to_numpy()).to_numpy()
    elif keys.summary == "times":
        new = (rows.patient.diff() != 0) | (rows.time.diff() != 0)
        found = over(np.add, new)
    elif keys.summary in COUNTS:
        found = counts if keys.summary == "count" else counts.clip(max=1)
    elif keys.summary in ("sum", "mean"):
        found = over(np.add, rows.value) / (counts.clip(1) if keys.summary == "mean" else 1)
    else:
        least, most = over(np.minimum, rows.value), over(np.maximum, rows.value)
        lower = keys.summary == "min" if keys.normal is None else least + most < 2 * keys.normal
        found = np.where(lower, least, most)
    if keys.summary in COUNTS and keys.empty is None:
        return np.where(counts, found, 0).astype(int)
    filled = pd.Series(found, dtype=object if isinstance(keys.empty, str) else None)
    return filled.where(counts > 0, keys.empty).to_numpy()
