"""Which rows are visits, and their order."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lsm.data import cells
from lsm.data.columns import Columns
from lsm.errors import InputError, listing
from lsm.findings import Finding
from lsm.schema.labels import label_key, label_order, patient_key

_REDCAP = re.compile(r"redcap_\w+|repeat instrument|repeat instance|event name", re.IGNORECASE)
_ROW_NUMBER = re.compile(r"X(\.\d)?|V1|\.\.\.1|Unnamed: 0(\.\d)?|Obs|_[nN]_?|index|row_?names")
_SUMMARY = re.compile(r"(grand )?totals?:?|sum|mean|average|overall", re.IGNORECASE)


def is_bookkeeping(column: pd.Series) -> bool:
    """Whether a column only numbers the rows, or is one that REDCap adds."""
    if _REDCAP.fullmatch(name := str(column.name)):
        return True
    named = bool(_ROW_NUMBER.fullmatch(name))
    if not named and (len(column) < 10 or not _counts(column.iloc[:10], named)):
        return False
    return _counts(column, named)


def _counts(column: pd.Series, named: bool) -> bool:
    found = cells.to_numbers(column, ".", set())
    if named:  # The rows may have been filtered or sorted since.
        return bool(np.isfinite(found).all() and not (found % 1).any() and column.is_unique)
    return bool(found[0] in (0, 1) and (np.diff(found) == 1).all())


def fold_redcap(columns: Columns, patient: str, time: str, notes: list[str]) -> Columns:
    """REDCap gives each patient's baseline forms, and each other repeating form, their own rows."""
    added = [name for name in columns if _REDCAP.fullmatch(name)]
    if not added:
        return columns
    table = columns.frame()
    timed = table[time].notna()
    fields = table.columns.drop([patient, *added], errors="ignore")
    of_visits = table.loc[timed, fields].notna().any().to_numpy()
    other = ~timed & table[fields[of_visits]].isna().all(axis=1)
    if other.all() or not other.any():
        return columns
    repeating = [name for name in added if "instance" in name.casefold()]
    own = table[other & table[repeating].isna().all(axis=1)].groupby(patient)[fields[~of_visits]]
    counts, visits = own.nunique(), table[~other]
    baseline = own.first().where(counts == 1).dropna(axis=1, how="all")
    notes.append(
        f"REDCap rows {listing(table.index[other].tolist())} have no {time!r} and are not visits."
        + (f" They give each patient's {listing(baseline)}." if len(baseline.columns) else "")
    )
    return Columns(visits.assign(**{n: visits[patient].map(baseline[n]) for n in baseline}))


def sort_visits(
    columns: Columns,
    keys: tuple[str, str],
    compared: Sequence[str],
    ties: str,
    warnings: list[str],
) -> Columns:
    """By patient and time. Rows that agree in the `compared` columns are copies."""
    patient, time = keys
    codes, patients = pd.factorize(columns[patient].to_numpy())
    check_spellings(patients)
    if codes[-1] not in codes[:-1] and _SUMMARY.fullmatch(str(patients[-1])):
        last = np.arange(len(codes)) == len(codes) - 1
        raise cells.cell_error(columns[patient], last, "looks like a summary row. Delete it.")
    places = [(label_order(each), str(each)) for each in patients]
    rank = np.argsort(sorted(range(len(places)), key=places.__getitem__))
    disorder = _disorder(codes, columns[time])
    order = np.lexsort((times := columns[time].to_numpy(), rank[codes]))
    if (order[1:] < order[:-1]).any():
        columns, codes, times = Columns(columns.frame().take(order)), codes[order], times[order]
    warnings += [disorder] if disorder else []
    if not ((codes[1:] == codes[:-1]) & (times[1:] == times[:-1])).any():
        return columns
    return Columns(_without_ties(columns.frame(), keys, compared, ties, warnings, disorder))


def left_out(rows: pd.Index, reason: str) -> Finding:
    sentence = f"Rows left out because they {reason}: {listing(sorted(rows.tolist()))}."
    return Finding("rows-left-out", sentence, rows=len(rows))


def _without_ties(
    table: pd.DataFrame,
    keys: tuple[str, str],
    compared: Sequence[str],
    ties: str,
    warnings: list[str],
    disorder: str,
) -> pd.DataFrame:
    patient, time = keys

    def drop(rows: pd.Index, reason: str) -> pd.DataFrame:
        if len(rows):
            warnings.append(left_out(rows, reason))
        return table.drop(rows) if len(rows) else table

    tied = table[table.duplicated([*keys], keep=False)]
    keep = "last" if ties == "last" else "first"
    keyed = tied.assign(
        **{name: cells.map_cells(tied[name], label_key) for name in tied.columns.drop([*keys])}
    )
    exact, copies = keyed.duplicated(keep=keep), keyed.duplicated([*keys, *compared], keep=keep)
    table = drop(tied.index[exact], "repeat another row exactly")
    table = drop(tied.index[copies & ~exact], "repeat another row in the columns in use")
    tied = table[table.duplicated([*keys], keep=False)]
    if len(tied) and ties == "error":
        who, when = tied.iloc[0][[patient, time]]
        rows = tied.index[(tied[patient] == who) & (tied[time] == when)].tolist()
        raise InputError(
            f"Rows {listing(rows)} differ but are all for patient {who!r} at time {when} "
            f"({len(tied):,} rows are tied). Correct them, or set --ties to first or last."
            + (disorder and f" {disorder}")
        )
    return drop(
        tied.index[tied.duplicated([*keys], keep=keep)],
        f"share a patient and time with the {ties} row",
    )


def check_spellings(patients: np.ndarray) -> None:
    if len(set(keys := list(map(patient_key, patients)))) < len(keys):
        alike = pd.Index(keys).duplicated(keep=False)
        raise InputError(
            f"The patients {listing(sorted(patients[alike], key=label_order), 6)} differ "
            "only in how they are spelled. Spell one patient one way, or tell them apart."
        )
    if rounded := [each for each in patients if re.fullmatch(r"\d[.,]\d{1,5}E\+\d\d", str(each))]:
        raise InputError(
            f"A spreadsheet has rounded the patients {listing(rounded, 6)}, and may have merged "
            "some. Export the ids again, as text."
        )


def _disorder(codes: np.ndarray, times: pd.Series) -> str:
    """Rows that someone has grouped by patient are seldom in no order of time."""
    if not codes.any():  # One patient is too few to judge by.
        return ""
    same = np.diff(codes) == 0
    steps = np.diff(times.to_numpy()).astype(float)[same]
    moves = (np.ones(len(steps)), steps > 0, steps < 0)
    pairs, up, down = (np.bincount(codes[1:][same], each, codes.max() + 1) for each in moves)
    size = np.bincount(codes)
    count, judged = int(((pairs == size - 1) & (up > 0) & (down > 0)).sum()), int((size > 2).sum())
    if count < 2 or count < 0.4 * judged:
        return ""
    sentence = (
        f"The rows of {count:,} of the {judged:,} patients with three or more visits are together "
        f"but not in order of {times.name!r}, so they were sorted. If it holds the gaps between "
        "visits, give their running total instead."
    )
    return Finding("times-out-of-order", sentence, patients=count, judged=judged)
