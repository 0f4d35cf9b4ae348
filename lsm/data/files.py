"""Turn a file or a DataFrame into a table of raw cells, indexed by the user's row numbers."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from lsm import limits
from lsm.data import encodings, formats
from lsm.data.r_objects import declared_size
from lsm.data.r_tables import read_r
from lsm.data.text import check_text_size, read_long_text, read_text
from lsm.data.workbooks import read_workbook
from lsm.errors import InputError
from lsm.schema.labels import tidy

# A Polars frame will do too, but naming its type would import it.
Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
LONG = 100_000  # From this many rows, records are read by faster and stricter means.
_PACKINGS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


class Raw(NamedTuple):
    cells: pd.DataFrame
    value_labels: formats.ValueLabels
    guess: str | None = None  # The encoding, if the file does not declare it.
    unread: Mapping[str, str] = {}  # Why a column is left out.
    header: Sequence[str] = ()  # If only the expected columns were kept.


def read_cells(
    source: Source,
    expected: Sequence[str],
    notes: list[str],
    encoding: str | None = None,
    sheet: str | None = None,
    records: bool = False,
) -> Raw:
    """Read every cell, without interpreting any. `expected` names help to find the header.

    A table of `records` may be longer, and need keep only the `expected` columns.
    """
    if not isinstance(source, str | os.PathLike):
        frame = (_from_pandas if isinstance(source, pd.DataFrame) else _from_polars)(
            source, records
        )
        raw, kind = Raw(_numbered(frame), {}), "frame"
    else:
        with _opened(path := Path(source)) as (file, lines):
            kind = formats.kind_of(head := file.read(1000), path)
            file.seek(0)
            if kind == "text" and records and lines >= LONG:
                frame, header = read_long_text(file, expected, encoding or encodings.marked(head))
                raw = Raw(frame, {}, header=[*_named(pd.DataFrame(columns=header))])
            elif kind == "text":
                _check_text(file, lines, expected, encoding or encodings.marked(head))
                text, guess = encodings.decode(file.read(), encoding, notes)
                raw = Raw(read_text(text, expected, notes), {}, guess)
            elif kind == "spreadsheet":
                raw = Raw(read_workbook(file.read(), expected, sheet, notes), {})
            elif kind == "R":
                formats.check_size(*(declared_size(head) if sheet is None else (0, 0)), records)
                frame, labels, unread = read_r(file.read(), encoding, sheet, notes, records)
                raw = Raw(_numbered(frame), labels, None, unread)
            else:
                # These readers seek, which in a packed file means unpacking it again.
                whole = file if isinstance(file, io.BufferedReader) else io.BytesIO(file.read())
                frame, labels = (
                    (formats.read_parquet(whole, records), {})
                    if kind == "Parquet"
                    else formats.read_labelled(kind, whole, encoding, records)
                )
                # Before version 14, Stata did not record the encoding.
                guess = "cp1252" if encoding is None and formats.is_old_stata(head) else None
                raw = Raw(_numbered(frame), labels, guess)
    if sheet is not None and kind not in ("spreadsheet", "R"):
        raise InputError(f"There is no sheet {sheet!r}, because the table is not a workbook.")
    return raw._replace(cells=_named(raw.cells))


def _check_text(file: IO[bytes], lines: int, expected: Sequence[str], encoding: str | None) -> None:
    """Each cell takes a byte, so most files are seen to fit without a look at their rows."""
    if lines > limits.ROWS or file.seek(0, os.SEEK_END) > limits.CELLS:
        file.seek(0)
        with suppress(LookupError):  # An unknown encoding is explained when it is decoded.
            text = io.TextIOWrapper(file, encoding or "utf-8", "replace")
            check_text_size(text, lines, expected)
            text.detach()
    file.seek(0)


def _named(frame: pd.DataFrame) -> pd.DataFrame:
    """With tidy and distinct names."""
    written = frame.columns.tolist()
    tidied = [tidy(str(name)) for name in written]
    plain = all(type(name) is str and name for name in written)
    if plain and tidied == written and len(set(tidied)) == len(tidied):
        return frame
    unique = names = pd.Index(tidied)
    if names.has_duplicates:
        repeat = names.to_series().groupby(names).cumcount() + 1
        numbered = [f"{name} ({count})" for name, count in zip(names, repeat, strict=True)]
        unique = names.where(~names.duplicated(keep=False), numbered)
    frame = frame.set_axis(unique, axis=1)
    # A column with no name holds row numbers or nothing, and no option can refer to it.
    return frame.loc[:, names != ""] if "" in names else frame


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    in_index = [name for name in frame.index.names if name and name not in frame.columns]
    frame = frame.reset_index(level=in_index) if in_index else frame
    return frame.set_axis(np.arange(1, len(frame) + 1))


def _from_pandas(frame: pd.DataFrame, records: bool) -> pd.DataFrame:
    formats.check_size(len(frame), 0, records)  # Its cells have their memory already.
    for place, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype) and dtype.name.startswith("dictionary"):
            import pyarrow

            frame = frame.copy(deep=False)
            frame.isetitem(place, pyarrow.array(frame.iloc[:, place]).to_pandas().array)
    return frame


def _from_polars(source: Any, records: bool) -> pd.DataFrame:
    polars = sys.modules.get("polars")
    if polars is None or not isinstance(source, polars.DataFrame | polars.LazyFrame):
        raise InputError(
            f"Visits come from a path, or a pandas or Polars frame, not a {type(source).__name__}."
        )
    lazy = source.lazy()
    formats.check_size(
        lazy.select(polars.len()).collect().item(), len(lazy.collect_schema()), records
    )
    # Polars' own conversion needs PyArrow. A float could not hold a long id.
    return pd.DataFrame(
        {
            column.name: column.to_numpy()
            if column.dtype.is_float() or (column.dtype.is_integer() and not column.has_nulls())
            else pd.Categorical(column.to_list(), list(column.dtype.categories), ordered=True)
            if isinstance(column.dtype, polars.Enum)
            else pd.Series(
                column.to_list(), dtype="category" if column.dtype == polars.Categorical else object
            )
            for column in lazy.collect()
        }
    )


@contextmanager
def _opened(path: Path) -> Iterator[tuple[IO[bytes], int]]:
    """The unpacked file, once it is known to be whole and to fit, and at least its lines."""
    try:
        with path.open("rb") as opened:
            _check_bytes(path.stat().st_size)
            file: IO[bytes] = opened if opened.seekable() else io.BytesIO(opened.read())
            head = file.read(10)
            file.seek(0)
            for start, unpacked in _PACKINGS.items():
                file = unpacked(file) if re.match(start, head) else file
            yield file, _count_lines(file, path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def _count_lines(file: IO[bytes], path: Path) -> int:
    lines = 1
    try:
        while chunk := file.read(1 << 20):
            _check_bytes(file.tell())
            lines += chunk.count(b"\n") + chunk.count(b"\r") - chunk.count(b"\r\n")
    except EOFError:
        raise InputError(f"{path} is a packed file that was cut short. Copy it again.") from None
    except (zlib.error, lzma.LZMAError, OSError) as error:
        raise InputError(f"{path} is a damaged file ({error}).") from None
    file.seek(0)
    return lines


def _check_bytes(count: int) -> None:
    limits.check(count, limits.FILE_BYTES, "bytes", "Drop unused columns.")
