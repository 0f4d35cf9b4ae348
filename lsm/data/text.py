"""Delimited text, whatever its delimiter and title rows."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice

import pandas as pd

from lsm import limits
from lsm.data.names import HEADER_SEARCH_ROWS, header_score
from lsm.errors import InputError


def read_text(text: str, expected: Sequence[str], notes: list[str]) -> pd.DataFrame:
    delimiter, header_line = _find_header(text, expected)
    if delimiter == " ":
        # R leaves a timestamp unquoted, though it holds a space.
        text = re.sub(r"(?<=\d{4}-\d\d-\d\d) (?=\d\d:\d\d)", "\u00a0", text)
    try:
        return _parse(text, delimiter, header_line, notes)
    except InputError:
        if '\\"' in text:  # How R's write.table escapes a quote.
            with suppress(InputError):
                return _parse(text.replace('\\"', '""'), delimiter, header_line, notes)
        raise


def _records(text: str, delimiter: str) -> Iterable[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Row {line} cannot be read ({error}). Check its quotes.") from None


def _find_header(text: str, expected: Sequence[str]) -> tuple[str, int]:
    """The delimiter and the line that show the most expected names, or else the most cells."""

    def best(delimiters: str) -> tuple[int, int, int, str]:
        candidates = (
            (*header_score(cells, expected), -line, delimiter)
            for delimiter in delimiters
            for line, cells in islice(_records(text[:100_000], delimiter), HEADER_SEARCH_ROWS)
        )
        return max(candidates, default=(0, 0, 0, ""))

    found, spaced = best(",;\t|"), best(" ")
    if not found[3]:
        raise InputError("The file is empty.")
    # Names and titles hold spaces too, so a space is the last resort.
    _, _, line, delimiter = spaced if spaced[0] > max(found[0], 1) or found[1] < 2 else found
    return delimiter, -line


def _parse(text: str, delimiter: str, header_line: int, notes: list[str]) -> pd.DataFrame:
    records = (record for record in _records(text, delimiter) if record[0] >= header_line)
    _, header = next(records)
    header = header[: max(index for index, name in enumerate(header) if name.strip()) + 1]
    rows = dict(islice(records, limits.ROWS + 1))
    limits.check(len(rows), limits.ROWS, "rows", "Analyse a sample of the patients.")
    if _has_row_names([*rows.values()], len(header), delimiter != "," or '\n"' in text):
        header = ["", *header]
        notes.append("The header is one cell short, so the first column is taken for row names.")
    width = len(header)
    for line, cells in rows.items():
        if "\n" in (joined := delimiter.join(cells)) and _holds_rows(joined, delimiter, width):
            raise InputError(f"Row {line} opens a quote that swallows later rows. Close it.")
        if len(cells) == width:
            continue
        count = f"Row {line} has {len(cells)} cells, but the header has {width}"
        if len(cells) < width:
            # Padding would shift the later cells if the lost one was not the last.
            raise InputError(f"{count}: {joined[:60]!r}. Delete the row, or add its empty cells.")
        if "".join(cells[width:]).strip():
            raise InputError(f"{count}. Put quotes around a cell that holds {delimiter!r}.")
        del cells[width:]
    return pd.DataFrame([*rows.values()], index=[*rows], columns=header, dtype=object)


def _has_row_names(rows: list[list[str]], width: int, likely: bool) -> bool:
    """As R's write.table gives them. An unquoted decimal comma also adds a cell to each row."""
    return (
        likely
        and all(len(cells) == width + 1 for cells in rows)
        and any(cells[-1].strip() for cells in rows)
        and len({cells[0] for cells in rows}) == len(rows)
    )


def _holds_rows(record: str, delimiter: str, width: int) -> bool:
    """Whether a cell over several lines holds a row of the table, and not only prose."""
    return any(
        len(cells) >= width and any(re.fullmatch(r"\S*\d\S*", cell.strip()) for cell in cells)
        for cells in (line.split(delimiter) for line in record.split("\n")[1:])
    )
