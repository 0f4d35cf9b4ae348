"""Delimited text, whatever its encoding, delimiter and title rows."""

import codecs
import csv
import io
from collections.abc import Iterable, Sequence
from itertools import islice

import pandas as pd

from lsm import limits
from lsm.data.names import HEADER_SEARCH_ROWS, header_score
from lsm.errors import InputError

_DELIMITERS = ",;\t|"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(
    content: bytes, expected: Sequence[str], encoding: str | None, notes: list[str]
) -> pd.DataFrame:
    return _parse(_decode(content, encoding, notes), expected)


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
    candidates = [
        (*header_score(cells, expected), -line, delimiter)
        for delimiter in _DELIMITERS
        for line, cells in islice(_records(text[:100_000], delimiter), HEADER_SEARCH_ROWS)
    ]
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
