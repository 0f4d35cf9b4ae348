"""Write files whole or not at all, and keep users' text as text."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

from lsm.errors import InputError

_ROWS = 100_000  # Written at a time. More would take much memory as Python's floats.
_PATIENCE = 600  # Seconds to wait for another writer.


def check_writable(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"Cannot write to {folder}: {nearest} is not a writable folder.")


@contextmanager
def locked(lock: Path, timeout: float = _PATIENCE) -> Iterator[None]:
    """The system frees the lock of a killed process, so to get it shows that no writer lives."""
    with FileLock(lock, timeout=timeout):
        try:
            yield
        finally:
            # Safe while it is held: filelock tries again if it finds that it has locked a file
            # with no name. Windows refuses, and there filelock removes the file itself.
            with suppress(OSError):
                lock.unlink()


def write_synced(path: Path, content: bytes) -> None:
    with path.open("xb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def write_files(contents: Mapping[Path, bytes]) -> None:
    """Each file is replaced whole, once all are written. `folders` replaces several as one."""
    staged = {
        path: path.with_name(f".lsm-{sha256(os.fsencode(path.name)).hexdigest()[:16]}.tmp")
        for path in sorted(contents)
    }
    try:
        with ExitStack() as held:
            for path, temporary in staged.items():
                path.parent.mkdir(parents=True, exist_ok=True)
                held.enter_context(locked(temporary.with_suffix(".lock")))
                held.callback(temporary.unlink, missing_ok=True)
                temporary.unlink(missing_ok=True)
                write_synced(temporary, contents[path])
            for path, temporary in staged.items():
                temporary.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {cause(error)}.") from None


def write_file(path: Path, content: bytes) -> None:
    write_files({path: content})
    remove_abandoned(path.parent)


def remove_abandoned(folder: Path) -> None:
    """Remove the copies that `write_files` was making when it was killed. They may hold data."""
    for path in folder.glob(".lsm-*"):
        if re.fullmatch(r"\.lsm-[0-9a-f]{16}", path.stem):
            with suppress(OSError), locked(path.with_suffix(".lock"), timeout=0):
                path.with_suffix(".tmp").unlink()


def cause(error: OSError) -> str:
    return (
        "another run is still writing there" if isinstance(error, Timeout) else f"{error.strerror}"
    )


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
