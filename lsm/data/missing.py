"""Codes, such as -999, that stand for a missing value."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lsm.data import cells, censoring, wording
from lsm.data.columns import Columns
from lsm.data.names import find_column
from lsm.errors import InputError, listing
from lsm.findings import Finding
from lsm.schema.labels import Label, label_key, name_key
from lsm.schema.variables import Codes

Missing: TypeAlias = Label | Iterable[Label] | Mapping[str, Any] | None


def parse_codes(missing: Missing, columns: Iterable[str]) -> Codes:
    """From values, `COL=VALUE` texts, or a dict from columns to values."""
    pairs = []
    if isinstance(missing, Mapping):
        pairs = [(str(name), code) for name, codes in missing.items() for code in _each(codes)]
    for entry in () if isinstance(missing, Mapping) else _each(missing):
        name, _, code = str(entry).partition("=")
        pairs.append((name, code) if code and name.strip("<> ") else ("", entry))
    role = " to give a missing-value code to"
    found = {(name and find_column(name, columns, role), label_key(c)) for name, c in pairs}
    return tuple(sorted(found))


def _each(codes: Any) -> list[Any]:
    single = isinstance(codes, str) or not isinstance(codes, Iterable)
    found = [] if codes is None else [codes] if single else list(codes)
    if wrong := [code for code in found if not np.isscalar(code)]:
        raise InputError(f"A missing-value code is a number or text, not {wrong[0]!r}.")
    return found


def blank_codes(
    table: Columns,
    codes: Codes,
    keys: tuple[str, str],
    decimal: str | None,
    value_labels: Mapping[str, Mapping[Any, str]],
) -> tuple[list[str], list[str]]:
    """Blank the codes in place, and return notes and warnings.

    A code for all columns spares the `keys`, since there may be a patient 99 and a day 99.
    """
    counts = []
    notes: list[str] = []
    warnings: list[str] = []
    for name in table if codes else ():
        own = {code for where, code in codes if name_key(where) == name_key(name)}
        shared = {code for where, code in codes if not where} - own
        if not (wanted := own | shared):
            continue
        labels = value_labels.get(name_key(name), {})
        wanted |= {label_key(k) for k in labels if label_key(labels[k]) in wanted}
        column = table[name]
        found = cells.to_numbers(column, decimal, set())
        hit = holds_code(column, found, wanted)
        blanked = holds_code(column, found, own) if name in keys else hit
        others = pd.Series(found[~hit])
        inside = (found > others.min()) & (found < others.max())
        if (kept := hit & ~blanked).any():
            sentence = (
                f"A missing-value code is kept as a real {name!r} in rows "
                f"{listing(column.index[kept].tolist())}. If it is unknown there, delete them."
            )
            if name == keys[0] or inside[kept].all():
                notes.append(sentence)
            else:
                warnings.append(Finding("missing-code-kept", sentence, rows=kept.sum()))
        elif (doubtful := inside & holds_code(column, found, shared)).any():
            sentence = (
                f"{name!r} has values on both sides of the missing-value code "
                f"{found[doubtful][0]:g}, which was blanked in rows "
                f"{listing(column.index[doubtful].tolist())}. If it is a real value there, give "
                "the code for other columns only, with --missing COL=VALUE."
            )
            figures = {"column": name, "rows": doubtful.sum()}
            warnings.append(Finding("missing-code-within-range", sentence, **figures))
        if blanked.any():
            table[name] = cells.blanked(column, blanked)
            counts.append(f"{blanked.sum():,} in {name!r}")
    if codes:
        notes.append(f"Cells read as missing by their code: {', '.join(counts) or 'none'}.")
    return notes, warnings


def blank_unanswered(
    table: Columns,
    name: str,
    labels: Mapping[Any, str],
    in_use: bool,
    notes: list[str],
    warnings: list[str],
) -> Codes:
    """Blank the codes of a number that its value labels call no answer, such as 99, `refused`.

    A column that is not `in_use` as a number may yet be read by a utility. Returns the codes.
    """
    found = cells.to_numbers(table[name], ".", set())
    numeric = {code: text for code, text in labels.items() if not isinstance(code, str)}
    held = {code: text for code, text in numeric.items() if (found == code).any()}
    plain = found[~np.isin(found, [*held]) & ~np.isnan(found)]
    if not held or not (in_use or len(plain)):
        return ()
    blanked = [code for code, text in held.items() if wording.means_unanswered(text)]
    kept = [code for code in held if code not in blanked]
    suspect = [code for code in kept if _stands_apart(code, found, held)]

    def has(codes: list[Any]) -> str:
        each = (f"{c:.15g} ({held[c]!r}) in {(found == c).sum():,} rows" for c in codes[:12])
        return f"{name!r} is a number, but has the labelled code {', '.join(each)}."

    def options(codes: list[Any]) -> str:
        return " ".join(f"--missing '{name}={code:.15g}'" for code in codes)

    if blanked:
        table[name] = cells.blanked(table[name], rows := np.isin(found, blanked))
        sentence = f"{has(blanked)} Those cells are read as blank. Confirm with {options(blanked)}."
        figures = {"column": name, "rows": rows.sum()}
        (warnings if in_use else notes).append(
            Finding("labelled-code-blanked", sentence, **figures)
        )
    if suspect:
        sentence = f"{has(suspect)} It is read as a real value. If not, set {options(suspect)}."
        figures = {"column": name, "rows": np.isin(found, suspect).sum()}
        (warnings if in_use else notes).append(Finding("labelled-code-kept", sentence, **figures))
    if in_use and len(plain) and (others := [code for code in kept if code not in suspect]):
        notes.append(f"{has(others)} Those are read as real values.")
    return tuple((name, label_key(code)) for code in blanked if in_use)


def _stands_apart(code: float, values: np.ndarray, labelled: Iterable[float]) -> bool:
    """Whether it is a usual code for no answer, such as 98 or -1, beyond the other values."""
    usual = [each for each in labelled if re.fullmatch(r"-.*|9*[6-9]|7+|8+", f"{each:.15g}")]
    others = values[~np.isin(values, usual) & ~np.isnan(values)]
    return (
        code in usual and len(others) > 0 and (code < 0 <= others.min() or code > others.max() + 1)
    )


def holds_code(column: pd.Series, found: np.ndarray, codes: set[str]) -> np.ndarray:
    numbers = pd.to_numeric(pd.Series([*codes], dtype=object), errors="coerce").dropna()
    # Stata keeps -99.9 in 32 bits.
    hit = np.isin(found, [*numbers, *numbers[numbers % 1 != 0].astype("float32")])
    text = np.isnan(found)
    # A code such as 9999 may be written 9,999.
    keys = cells.map_cells(column[text], lambda cell: _text_key(label_key(cell)))
    hit[text] = pd.Series(keys).isin(set(map(_text_key, codes)))
    return hit


def _text_key(key: str) -> str:
    """The code <0.5 also stands for < 0.50 and <0,5."""
    if censored := censoring.parts(key):
        key = censoring.SIGNS[censored[0]] + label_key(censored[1])
    return key.replace(",", "")
