"""The table in a workbook, whose cells are read by calamine."""

import io
import zipfile
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from lsm import limits
from lsm.data import outlines
from lsm.data.formats import check_size, explained
from lsm.data.names import HEADER_SEARCH_ROWS, header_score
from lsm.errors import InputError, listing
from lsm.schema.labels import name_key


def read_workbook(
    content: bytes, expected: Sequence[str], sheet: str | None, notes: list[str]
) -> pd.DataFrame:
    from python_calamine import CalamineWorkbook

    def wanted(name: str) -> bool:
        return sheet is None or name_key(name) == name_key(sheet)

    with explained("a workbook"):
        merged: outlines.Merged = {}
        if content.startswith(b"PK"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            size = sum(part.file_size for part in archive.infolist())
            limits.check(size, limits.FILE_BYTES, "bytes", "Save the sheet as CSV.")
            merged = outlines.survey(archive, wanted)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if not (names := [*filter(wanted, book.sheet_names)]):
            raise InputError(f"There is no sheet {sheet!r}. They are {listing(book.sheet_names)}.")
        headers = {
            name: _header(book.get_sheet_by_name(name, load_merged_cells=False), expected)
            for name in names
        }
        most = max(headers.values())[0]
        best = [name for name, (found, cells, _) in headers.items() if found == most and cells]
        if not best:
            raise InputError("The workbook is empty." if sheet is None else "The sheet is empty.")
        if len(best) > 1:
            raise InputError(f"The sheets {listing(best)} could each be the table. Set --sheet.")
        if len(book.sheet_names) > 1:
            notes.append(f"The table is the sheet {best[0]!r}.")
        chosen = book.get_sheet_by_name(best[0], load_merged_cells=not merged)
        ranges = merged[best[0]] if merged else chosen.merged_cell_ranges
        rows = chosen.to_python(skip_empty_area=False)
        top = _fill(rows, ranges, -headers[best[0]][2])
    names = [str(int(c) if isinstance(c, float) and c.is_integer() else c) for c in rows[top]]
    return pd.DataFrame(rows[top + 1 :], range(top + 2, len(rows) + 1), names, dtype=object)


def _header(sheet: Any, expected: Sequence[str]) -> tuple[int, int, int]:
    """The best header's score, and minus its row."""
    last_row, last_column = sheet.end or (0, 0)
    check_size(last_row, last_column + 1)
    rows = sheet.to_python(skip_empty_area=False, nrows=HEADER_SEARCH_ROWS)
    scores = ((*header_score(row, expected), -index) for index, row in enumerate(rows))
    return max(scores, default=(0, 0, 0))


def _fill(rows: list[list[Any]], merged: Iterable[outlines.Range], header: int) -> int:
    """Fill merged cells. Returns the header's last row, which gets the names above it."""
    last = header
    for (top, left), (bottom, right) in merged:
        # A cell merged down a column, as a patient's id often is, belongs to each of its rows.
        if left == right and top < len(rows) and left < len(rows[top]):
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]
            if top <= header and rows[top][left] != "":
                last = min(max(last, bottom), len(rows) - 1)
    rows[last] = [
        upper if name == "" else name for upper, name in zip(rows[header], rows[last], strict=True)
    ]
    return last
