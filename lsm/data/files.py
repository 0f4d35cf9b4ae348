"""Turn a file or a DataFrame into a table of raw cells, indexed by the user's row numbers."""

import bz2
import lzma
import os
import re
import sys
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from lsm import limits
from lsm.data import formats
from lsm.data.encodings import decode
from lsm.data.r_tables import read_r
from lsm.data.text import read_text
from lsm.errors import InputError
from lsm.schema.labels import tidy

# A Polars frame will do too, but naming its type would import it.
Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
_PACKINGS: dict[str, tuple[bytes, Callable[[], Any]]] = {
    "gzip": (rb"\x1f\x8b", lambda: zlib.decompressobj(wbits=31)),
    "bzip2": (rb"BZh[1-9]1AY", bz2.BZ2Decompressor),
    "xz": (rb"\xfd7zXZ", lzma.LZMADecompressor),
}


class Raw(NamedTuple):
    cells: pd.DataFrame
    value_labels: formats.ValueLabels
    guess: str | None = None  # The encoding, if the file does not declare it.
    unread: Mapping[str, str] = {}  # Why a column is left out.


def read_cells(
    source: Source,
    expected: Sequence[str],
    notes: list[str],
    encoding: str | None = None,
    sheet: str | None = None,
) -> Raw:
    """Read every cell, without interpreting any. `expected` names help to find the header."""
    labels: formats.ValueLabels = {}
    guess = None
    unread: dict[str, str] = {}
    if not isinstance(source, str | os.PathLike):
        frame = _numbered(source if isinstance(source, pd.DataFrame) else _from_polars(source))
    elif (kind := formats.kind_of(content := _read_bytes(Path(source)), Path(source))) == "text":
        text, guess = decode(content, encoding, notes)
        frame = read_text(text, expected, notes)
    elif kind == "spreadsheet":
        frame, sheet = formats.read_spreadsheet(content, expected, sheet, notes), None
    elif kind == "R":
        frame, labels, unread = read_r(content, encoding, sheet, notes)
        frame, sheet = _numbered(frame), None
    else:
        frame, labels = formats.read_typed(kind, content, encoding)
        # Before version 14, Stata did not record the encoding.
        guess = "cp1252" if encoding is None and formats.is_old_stata(content) else None
        frame = _numbered(frame)
    if sheet is not None:
        raise InputError(f"There is no sheet {sheet!r}, because the table is not a workbook.")
    limits.check(len(frame), limits.ROWS, "rows", "Analyse a sample of the patients.")
    return Raw(_named(frame), labels, guess, unread)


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


def _from_polars(source: Any) -> pd.DataFrame:
    polars = sys.modules.get("polars")
    if polars is None or not isinstance(source, polars.DataFrame | polars.LazyFrame):
        raise InputError(
            f"Visits come from a path, or a pandas or Polars frame, not a {type(source).__name__}."
        )
    # Polars' own conversion needs PyArrow. A float could not hold a long id.
    return pd.DataFrame(
        {
            column.name: column.to_numpy()
            if column.dtype.is_float() or (column.dtype.is_integer() and not column.has_nulls())
            else pd.Categorical(column.to_list(), list(column.dtype.categories), ordered=True)
            if isinstance(column.dtype, polars.Enum)
            else pd.Series(column.to_list(), dtype=object)
            for column in source.lazy().collect()
        }
    )


def _read_bytes(path: Path) -> bytes:
    try:
        limits.check(path.stat().st_size, limits.FILE_BYTES, "bytes", "Drop unused columns.")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    for name, (start, stream) in _PACKINGS.items():
        if re.match(start, content):
            return _unpack(content, path, name, stream)
    return content


def _unpack(content: bytes, path: Path, name: str, new_stream: Callable[[], Any]) -> bytes:
    unpacked = bytearray()
    while content:
        stream = new_stream()
        try:
            unpacked += stream.decompress(content, limits.FILE_BYTES + 1 - len(unpacked))
        except (zlib.error, lzma.LZMAError, OSError) as error:
            raise InputError(f"{path} is a damaged {name} file ({error}).") from None
        limits.check(len(unpacked), limits.FILE_BYTES, "bytes", "Drop unused columns.")
        if not stream.eof:
            raise InputError(f"{path} is a {name} file that was cut short. Copy it again.")
        content = stream.unused_data.lstrip(b"\0")
    return bytes(unpacked)
