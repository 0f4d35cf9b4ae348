"""Turn a file or a DataFrame into a table of raw cells, indexed by the user's row numbers."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from lsm import limits
from lsm.errors import InputError, listing, suggestion

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_DELIMITERS = ",;\t|"
_HEADER_SEARCH_LINES = 50
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NOT_TEXT = (b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"$FL2", b"<stata_dta>")


def tidy(text: str) -> str:
    """Drop stray and invisible spaces, and spell accents one way."""
    return " ".join(re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFC", text)).split())


def name_key(name: object) -> str:
    return unicodedata.normalize("NFKC", tidy(str(name))).casefold()


def find_column(name: str, columns: Iterable[str], role: str = "") -> str:
    """The column called `name`, in whatever letter case the table has it."""
    known = list(columns)
    matches = [name] if name in known else [c for c in known if name_key(c) == name_key(name)]
    if len(matches) > 1:
        raise InputError(f"{name!r} could be any of the columns {listing(matches)}. Rename one.")
    if not matches:
        raise InputError(
            f"There is no column {name!r}{role}.{suggestion(name, known)} "
            f"The columns are {listing(known, 30)}."
        )
    return matches[0]


def read_cells(
    source: Source, expected: Sequence[str], encoding: str | None, notes: list[str]
) -> pd.DataFrame:
    """Read every cell, without interpreting any. `expected` names help to find the header."""
    if isinstance(source, pd.DataFrame):
        in_index = [name for name in source.index.names if name and name not in source.columns]
        frame = source.reset_index(level=in_index) if in_index else source
        frame = frame.set_axis(np.arange(1, len(frame) + 1))
    elif isinstance(source, str | os.PathLike):
        frame = _parse(_decode(_read_bytes(Path(source)), encoding, notes), expected)
    else:
        raise InputError(f"Visits come from a path or a pandas DataFrame, not {type(source)}.")
    limits.check(len(frame), limits.ROWS, "rows", "Analyse a sample of the patients.")
    names = [tidy(str(name)) for name in frame.columns]
    repeated = sorted({name for name in names if name and names.count(name) > 1})
    if repeated:
        raise InputError(f"More than one column is called {listing(repeated)}. Rename one.")
    # A column with no name holds row numbers or nothing, and no option can refer to it.
    return frame.set_axis(names, axis=1).loc[:, [bool(name) for name in names]]


def _read_bytes(path: Path) -> bytes:
    try:
        limits.check(path.stat().st_size, limits.FILE_BYTES, "bytes", "Drop unused columns.")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if content.startswith(_NOT_TEXT):
        raise InputError(
            f"{path} is not a text table. Save it as CSV, or load it with pandas and pass the "
            "DataFrame."
        )
    return content


def _decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next(
        (name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None
    )
    head = content[:200]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    fix = "Name the file's encoding with --encoding."
    for candidate in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = content.decode(candidate)
        except LookupError:
            raise InputError(f"There is no encoding called {candidate!r}.") from None
        except UnicodeError:
            continue
        if "\0" in text:
            break
        if encoding is None and candidate == "cp1252":
            _refuse_damaged_utf8(content)
            notes.append(f"The file is not UTF-8 and was read as cp1252. If that is wrong: {fix}")
        return text.removeprefix("\ufeff").removesuffix("\x1a")
    raise InputError(f"The file is not {encoding or 'UTF-8 or cp1252'} text. {fix}")


def _refuse_damaged_utf8(content: bytes) -> None:
    """One stray byte must not turn every accent of a UTF-8 file into other letters."""
    text = content.decode("utf-8", "replace")
    damaged = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) >= 2 * damaged:
        row = text.count("\n", 0, text.index("\ufffd")) + 1
        raise InputError(
            f"Row {row} has a byte that is not UTF-8, though the rest of the file seems to be. "
            "Retype that row, or name the file's encoding with --encoding."
        )


def _records(text: str, delimiter: str) -> Iterable[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Row {line} cannot be read ({error}). Check its quotes.") from None


def _find_header(text: str, expected: Sequence[str]) -> tuple[str, int]:
    """The delimiter and the line that show the most expected names, or else the most cells."""
    wanted = {name_key(name) for name in expected}
    candidates = []
    for delimiter in _DELIMITERS:
        for line, cells in islice(_records(text[:100_000], delimiter), _HEADER_SEARCH_LINES):
            names = {name_key(cell) for cell in cells} - {""}
            found = len(wanted & names) if len(names) > 1 else 0
            candidates.append((found, len(names), -line, delimiter))
    if not candidates:
        raise InputError("The file is empty.")
    _, _, line, delimiter = max(candidates)
    return delimiter, -line


def _parse(text: str, expected: Sequence[str]) -> pd.DataFrame:
    delimiter, header_line = _find_header(text, expected)
    records = (record for record in _records(text, delimiter) if record[0] >= header_line)
    _, header = next(records)
    width = max(index for index, name in enumerate(header) if name.strip()) + 1
    lines, rows = [], []
    for line, cells in records:
        if any(cell.strip() for cell in cells[width:]):
            raise InputError(
                f"Row {line} has {len(cells)} cells, but the header has {width}. "
                f"Put quotes around a cell that holds {delimiter!r}."
            )
        if any("\n" in cell and cell.count(delimiter) >= width for cell in cells):
            raise InputError(f"Row {line} opens a quote that swallows later rows. Close it.")
        if len(cells) < width:
            # Padding would shift the later cells if the lost one was not the last.
            raise InputError(
                f"Row {line} has {len(cells)} cells, but the header has {width}: "
                f"{delimiter.join(cells)[:60]!r}. Delete the row, or add its empty cells."
            )
        lines.append(line)
        rows.append(cells[:width])
        limits.check(len(rows), limits.ROWS, "rows", "Analyse a sample of the patients.")
    return pd.DataFrame(rows, index=lines, columns=header[:width], dtype=object)
