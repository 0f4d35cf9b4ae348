"""Interpret raw cells as labels and numbers, refusing to guess where the text is ambiguous."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lsm.errors import InputError
from lsm.schema.labels import (
    AMBIGUOUS,
    Label,
    label_key,
    label_order,
    name_key,
    number_text,
    plain_label,
    tidy,
)

# "None" is left out: it is a common name for a treatment.
_MISSING = {"", ".", "na", "n/a", "#n/a", "nan", "null", "#null!", "<na>", "._"}
_MISSING |= {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}  # Of Stata and SAS.
_PLAIN_NUMBERS = np.dtype(np.int64), np.dtype(np.float64)
_TRUTH = {"true": 1.0, "false": 0.0}
_ANSWERS = "no/yes n/y f/t unchecked/checked negative/positive neg/pos absent/present"
_YES_OR_NO = {word: i for pair in _ANSWERS.split() for i, word in enumerate(pair.split("/"))}
ASK_DECIMAL = "could hold a decimal mark or a thousands mark. Set --decimal to '.' or ','."
# A number with a point that is no thousands mark.
_PROVES_POINT = re.compile(r"^(?![+-]?[1-9]\d{0,2}\.\d{3}([eE].*)?$).*\.", re.MULTILINE)


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands} ']\d{{3}})+)"
    return re.compile(rf"[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)(e[+-]?\d+)?", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def cell_error(
    column: pd.Series, bad: np.ndarray, problem: str, patients: pd.Series | None = None
) -> InputError:
    """An error about the first bad cell of a column that is indexed by row number."""
    where = np.flatnonzero(bad)
    first = where[np.argmin(column.index[where])]
    cell = column.iloc[first]
    shown = "a blank" if pd.isna(cell) else repr(plain_label(cell))
    others = f" ({len(where):,} rows have this problem.)" if len(where) > 1 else ""
    whose = "" if patients is None else f" (patient {plain_label(patients.iloc[first])!r})"
    return InputError(
        f"Row {column.index[first]}{whose}, column {column.name!r}: {shown} {problem}{others}"
    )


def map_cells(column: pd.Series, function: Callable[[Any], Any], blank: Any = None) -> np.ndarray:
    """Apply `function` once to each distinct cell."""
    plain = column.dtype == object or column.dtype in _PLAIN_NUMBERS  # These need no Index.
    try:
        codes, distinct = pd.factorize(column.to_numpy() if plain else column)
    except TypeError:  # A cell holds a list.
        codes, distinct = pd.factorize(column.map(str, na_action="ignore"))
    results = np.empty(len(distinct) + 1, dtype=object)
    results[:] = [*map(function, distinct.tolist() if plain else distinct), blank]
    return results[codes]


def _is_numeric(column: pd.Series) -> bool:
    if isinstance(dtype := column.dtype, np.dtype):
        return dtype.kind in "biufc"
    return bool(pd.api.types.is_numeric_dtype(dtype))


def clean(column: pd.Series) -> pd.Series:
    """Tidy the text, and turn every spelling of a missing value into a blank."""
    if _is_numeric(column) or pd.api.types.is_datetime64_any_dtype(column):
        return column

    def clean_cell(cell: Any) -> Any:
        if not isinstance(cell, str):
            return cell
        text = tidy(cell)
        return None if text.casefold() in _MISSING else text

    cells = map_cells(column, clean_cell)
    return pd.Series(cells, index=column.index, name=column.name, dtype=object)


def blanked(column: pd.Series, rows: np.ndarray) -> pd.Series:
    # A float could not hold a long integer.
    return (column.astype(object) if column.dtype.kind in "iub" else column).mask(rows)


def labels(column: pd.Series, *, from_file: bool) -> pd.Series:
    """Labels as the user wrote them. A file's whole numbers become ints, but `007` stays text."""
    if column.dtype == np.int64 and not from_file:
        ints = column.to_numpy().astype(object)
        return pd.Series(ints, column.index, object, column.name, copy=False)
    whole = re.compile(r"(0|-?[1-9]\d{0,17})([.,]0{1,2})?")
    as_int = from_file and all(
        whole.fullmatch(str(plain_label(cell))) for cell in column.dropna().unique()
    )

    def label(cell: Any) -> Label:
        if not as_int:
            # A workbook holds 7 as a number beside the text 007, where CSV holds both as text.
            return str(plain_label(cell)) if from_file else plain_label(cell)
        return int(re.split("[.,]", str(plain_label(cell)))[0])

    return pd.Series(map_cells(column, label), column.index, object, column.name, copy=False)


def distinct_labels(column: pd.Series) -> tuple[Label, ...]:
    """The labels in sorted order, each in its commonest spelling."""
    codes, distinct = pd.factorize(column)
    counts = dict(zip(distinct, np.bincount(codes[codes >= 0]), strict=True))
    chosen: dict[str, Label] = {}
    # 0.5 is preferred to .5, which `label_order` takes for text.
    for label in sorted(counts, key=lambda x: (label_order(x)[0], -counts[x], str(x))):
        chosen.setdefault(label_key(label), plain_label(label))
    return tuple(sorted(chosen.values(), key=label_order))


def label_codes(column: pd.Series, known: Sequence[Label]) -> np.ndarray:
    """Each cell's position in `known`: -1 for a blank and -2 for any other label."""
    position = {label_key(label): index for index, label in enumerate(known)}
    return map_cells(column, lambda cell: position.get(label_key(cell), -2), -1).astype(int)


def _plain_numbers(column: pd.Series) -> tuple[np.ndarray, str] | None:
    """A fast path for text with only digits, signs and points. It gives the text too."""
    cells = column.to_numpy()
    try:
        text = "\n".join(cells[known := ~pd.isna(cells)])
        if re.search(r"[^0-9.eE+\-\n]", text):
            return None
        values = np.full(len(cells), np.nan)
        values[known] = cells[known].astype(float)
    except (TypeError, ValueError):
        return None
    return values, text


def decimal_marks(columns: Iterable[pd.Series]) -> set[str]:
    """The decimal marks that some cell proves: `1,5` proves the comma, `1,500` neither."""
    text = (column for column in columns if column.dtype == object)
    return {mark for column in text for mark in _proved(column, _plain_numbers(column))}


def _proved(column: pd.Series, plain: tuple[np.ndarray, str] | None) -> set[str]:
    if plain:
        return {"."} if _PROVES_POINT.search(plain[1]) else set()
    proved = set()
    for cell in column.dropna().unique():
        if isinstance(cell, str) and ("," in cell or "." in cell):
            fits = [mark for mark in _NUMBER if _NUMBER[mark].fullmatch(number_text(cell))]
            if len(fits) == 1:
                proved.add(fits[0])
    return proved


def to_numbers(column: pd.Series, decimal: str | None, elsewhere: set[str]) -> np.ndarray:
    """Numbers, with NaN for blanks and for text. `elsewhere` holds the whole table's marks."""
    if column.dtype in _PLAIN_NUMBERS:
        return column.to_numpy().astype(float, copy=False)
    if _is_numeric(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    if column.dtype != object:
        return np.full(len(column), np.nan)
    plain = _plain_numbers(column)
    own = {decimal} if decimal else _proved(column, plain)
    marks = own or elsewhere
    mark = "," if marks == {","} else "."
    if plain and (marks <= {"."} or "." not in plain[1]):
        return plain[0]

    def parse(cell: Any) -> float:
        if not isinstance(cell, str):
            try:
                return float(cell)
            except (TypeError, ValueError):
                return math.nan
        text = number_text(cell)
        # Another column's `1,5` may be a list of codes: too little to make 1.234 a thousand.
        unsure = (
            len(marks) > 1
            or (not marks and "," in text)
            or (not own and mark == "," and "." in text)
        )
        if (unsure and AMBIGUOUS.fullmatch(text)) or not _NUMBER[mark].fullmatch(text):
            return _TRUTH.get(text, math.nan)
        return float(re.sub(rf"[^\de+\-{mark}]", "", text).replace(",", "."))

    return map_cells(column, parse, math.nan).astype(float)


def require_numbers(
    column: pd.Series, values: np.ndarray, otherwise: str = "leave the cell blank"
) -> np.ndarray:
    """Return `values`, or name the first cell that is neither blank nor a finite number."""
    if (
        np.isfinite(values).all()
        or not (bad := pd.notna(column.array) & ~np.isfinite(values)).any()
    ):
        return values
    if all(isinstance(cell, str) and AMBIGUOUS.fullmatch(cell) for cell in column[bad]):
        raise cell_error(column, bad, ASK_DECIMAL)
    raise cell_error(column, bad, f"is not a finite number. Correct it, or {otherwise}.")


def are_numbers(column: pd.Series) -> np.ndarray:
    """With either decimal mark. Cells such as 1,500 are questioned later."""
    found = np.isfinite(to_numbers(column, ".", set()))
    if not found.all():
        found[~found] = np.isfinite(to_numbers(column[~found], ",", set()))
    return found


def mostly_numbers(column: pd.Series) -> bool:
    """One typo must raise an error, not turn the column into labels."""
    return bool(are_numbers(column).sum() > column.count() / 2)


def has_ambiguous(column: pd.Series) -> bool:
    return column.dtype == object and any(
        AMBIGUOUS.fullmatch(c) for c in column.unique() if isinstance(c, str)
    )


def with_yes_and_no(column: pd.Series, values: np.ndarray) -> np.ndarray:
    answers = map_cells(column, lambda cell: _YES_OR_NO.get(name_key(cell), math.nan), math.nan)
    return np.where(np.isnan(values), answers.astype(float), values)
