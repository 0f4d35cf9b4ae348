"""Write files whole or not at all, and keep users' text as text."""

import os
import re
import uuid
from pathlib import Path
from typing import Any

import pandas as pd

from lsm.errors import InputError

_ROWS = 100_000  # Written at a time. More would take much memory as Python's floats.


def check_writable(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"Cannot write to {folder}: {nearest} is not a writable folder.")


def write_files(contents: dict[Path, bytes]) -> None:
    """Nothing is replaced until every file has been written in full beside its place."""
    staged = {path: path.with_name(f".{uuid.uuid4().hex}.tmp") for path in contents}
    try:
        for path, temporary in staged.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with temporary.open("xb") as file:
                file.write(contents[path])
                file.flush()
                os.fsync(file.fileno())
        for path, temporary in staged.items():
            temporary.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        for temporary in staged.values():
            if os.path.exists(temporary):
                temporary.unlink()


def _as_text(cell: Any) -> Any:
    if (
        isinstance(cell, str)
        and re.match(r"[=+\-@\t\r]", cell)
        and not re.fullmatch(r"[+-][\d.]+", cell)
    ):
        return f"'{cell}"
    return cell


def to_csv(table: pd.DataFrame) -> str:
    """A label that a spreadsheet would run as a formula gets a leading apostrophe."""
    columns = [
        column if column.dtype.kind in "biufM" else column.map(_as_text)
        for _, column in table.items()
    ]
    parts = []
    for start in range(0, max(len(table), 1), _ROWS):
        cut = (column.iloc[start : start + _ROWS] for column in columns)
        # Python writes a float with the same digits as NumPy, and sooner.
        rows = pd.concat([c.astype(object) if c.dtype == float else c for c in cut], axis=1)
        rows = rows.rename(columns=_as_text)
        parts.append(rows.to_csv(index=False, header=not start, lineterminator="\n"))
    return "".join(parts)
