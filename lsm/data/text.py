"""Delimited text, whatever its delimiter and title rows."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import IO

import numpy as np
import pandas as pd

from lsm import limits
from lsm.data.encodings import ADVICE
from lsm.data.formats import check_size
from lsm.data.names import HEADER_SEARCH_ROWS, header_score
from lsm.errors import InputError
from lsm.schema.labels import name_key

_HEAD = 100_000  # The characters in which the header is sought.


def check_text_size(file: IO[str], lines: int, expected: Sequence[str]) -> None:
    """Count the rows without keeping them, if so many `lines` could be too many."""
    delimiter, header_line = _find_header(file.read(_HEAD), expected)
    file.seek(0)
    records = (cells for line, cells in _records(file, delimiter) if line >= header_line)
    width = _width(next(records))
    if lines > limits.ROWS or lines * width > limits.CELLS:
        check_size(sum(1 for _ in records), width)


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


def read_long_text(
    file: IO[bytes], expected: Sequence[str], encoding: str | None
) -> tuple[pd.DataFrame, list[str]]:
    """The `expected` columns, by pandas' parser, and the whole header. No text is held at once."""
    try:
        with io.TextIOWrapper(file, encoding or "utf-8") as text:
            delimiter, line = _find_header(text.read(_HEAD), expected)
            header, kept = _checked_rows(text, delimiter, line)
            wanted = set(map(name_key, expected))
            places = [i for i, name in enumerate(header) if name_key(name) in wanted] or [0]
            text.seek(0)
            frame = pd.read_csv(
                text,
                sep=delimiter,
                skiprows=line - 1,
                usecols=places,
                dtype=object,
                index_col=False,
                keep_default_na=False,
                na_values=[""],
                skipinitialspace=True,
                skip_blank_lines=False,
            )
    except (UnicodeError, LookupError):
        raise InputError(f"The file is not {encoding or 'UTF-8'} text. {ADVICE}") from None
    frame.columns, frame.index = [header[place] for place in places], frame.index + line + 1
    return frame if kept.all() else frame[kept], header


def _checked_rows(text: IO[str], delimiter: str, line: int) -> tuple[list[str], np.ndarray]:
    """The header, and which rows are not empty. pandas would pad or cut a row without a word."""
    text.seek(0)
    while chunk := text.read(1 << 20):
        if "\0" in chunk:  # pandas would end the cell there.
            raise InputError(f"The file holds a zero byte, so it may be damaged. {ADVICE}")
    text.seek(0)
    lines = islice(text, line - 1, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        header, widths = next(reader), np.fromiter(map(len, reader), np.int32)
    except csv.Error as error:
        row = line + reader.line_num - 1
        raise InputError(
            f"Row {row} cannot be read ({error}). Check the quotes up to it."
        ) from None
    check_size(len(widths), len(header), records=True)
    # A line of spaces has one cell. It is counted later, as a row with no patient or no time.
    if (bad := (widths > 1) & (widths != len(header))).any():
        raise InputError(
            f"Row {line + 1 + bad.argmax()} has {widths[bad][0]} cells, but the header has "
            f"{len(header)}. Add its empty cells, or quote one that holds {delimiter!r}."
        )
    return header, widths > 0


def _lines(text: str) -> IO[str]:
    return io.StringIO(text, newline=None)


def _records(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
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
            for line, cells in islice(_records(_lines(text[:_HEAD]), delimiter), HEADER_SEARCH_ROWS)
        )
        return max(candidates, default=(0, 0, 0, ""))

    found, spaced = best(",;\t|"), best(" ")
    if not found[3]:
        raise InputError("The file is empty.")
    # Names and titles hold spaces too, so a space is the last resort.
    _, _, line, delimiter = spaced if spaced[0] > max(found[0], 1) or found[1] < 2 else found
    return delimiter, -line


def _width(header: list[str]) -> int:
    return max(index for index, name in enumerate(header) if name.strip()) + 1


def _parse(text: str, delimiter: str, header_line: int, notes: list[str]) -> pd.DataFrame:
    records = (each for each in _records(_lines(text), delimiter) if each[0] >= header_line)
    _, header = next(records)
    header, rows = header[: _width(header)], dict(records)
    if _has_row_names([*rows.values()], len(header), delimiter != "," or '\n"' in text):
        header = ["", *header]
        notes.append("The header is one cell short, so the first column is taken for row names.")
    width = len(header)
    written: list[str] = []
    for line, cells in rows.items():
        if "\n" in (joined := delimiter.join(cells)):
            written = written or list(_lines(text))
            if _swallows(written[line - 1 : line + joined.count("\n")], cells, delimiter, width):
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


def _swallows(lines: list[str], cells: list[str], delimiter: str, width: int) -> bool:
    """Whether a record over several lines is several rows, and not one with a note in prose."""
    padding = "" if delimiter == " " else r'(?<=") +(?=\W|$)'
    try:  # A quote that runs to the end of the file, or to another cell's opening one.
        tight = (re.sub(padding, "", line) for line in lines)
        list(csv.reader(tight, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    numeric = [index for index, cell in enumerate(cells[:width]) if _is_figure(cell)]

    def is_row(line: str) -> bool:
        """With figures, or short cells such as NA, in most places where the record has figures."""
        parts = [part.strip(' "\n') for part in line.split(delimiter)]
        if len(parts) < width or not any(map(_is_figure, parts)):
            return False
        alike = [_is_figure(parts[index]) or len(parts[index]) < 4 for index in numeric]
        return 2 * sum(alike) >= len(alike)

    first, *middle, last = map(is_row, lines) if len(lines) > 1 else (False, False)
    # The last line of a note holds the rest of its row, so it may look like a row by itself.
    return any(middle) or (last and (first or len(cells) != width))


def _is_figure(cell: str) -> bool:
    return bool(re.fullmatch(r"\S*\d\S*", cell.strip()))
