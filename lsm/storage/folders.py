"""Replace several files of a folder as one, in place, beside the files of its owner.

A folder cannot be swapped for another, since it may be the working folder or a mount point. So
the work is done in a hidden folder within it, under a lock:

1. The new files are written to `new`.
2. Each old file goes to `old`. In its place stands a link through `shown`, which links to `old`.
3. One rename makes `shown` link to `new`. That is the commit: every file changes at once.
4. Each new file is renamed over its link.

After a kill, `_settle` does step 4 from `new` if the commit was made, and from `old` if not.
Without links (on Windows, or on some shared drives) a file is absent from step 2 to step 4. The
folder may then lack files until it is settled, but never holds those of two runs.
"""

import os
import shutil
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from lsm.errors import InputError
from lsm.storage.files import cause, locked, remove_abandoned, write_synced

_WORK, _LOCK = ".lsm-folder.tmp", ".lsm-folder.lock"
_LINKS = os.name == "posix"  # Windows cannot rename over a link to a folder.
_RETRIES = (0.05, 0.2, 0.75)  # Seconds. A virus scanner holds a new file for a moment.


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Keep other runs out of the folder, and clear up after any that was killed."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder / _LOCK):
            _settle(folder)
            remove_abandoned(folder)
            yield
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {cause(error)}.") from None


def replace_together(folder: Path, files: Mapping[str, bytes], stale: Iterable[str] = ()) -> None:
    """Write `files` and remove `stale`, or change nothing. Call it within `exclusive`."""
    work = folder / _WORK
    try:
        for part in (work, work / "new", work / "old"):
            part.mkdir()
        for name, content in files.items():
            write_synced(work / "new" / name, content)
        linked = _LINKS and _link(work / "shown", "old") and _link(work / "next", "new")
        if not linked:
            (work / "next").touch()
        for name in [*files, *stale]:
            if not (linked and _leave_link(folder / name)) and os.path.lexists(folder / name):
                _rename(folder / name, work / "old" / name)
        _sync(work / "new", work / "old", work, folder)
        _rename(work / "next", work / "shown")
        _sync(work)
    finally:
        _settle(folder)


def check_movable(path: Path) -> None:
    """Windows refuses even this rename while a spreadsheet has the file open."""
    if os.path.lexists(path):
        _rename(path, path)


@contextmanager
def current(path: Path) -> Iterator[Path]:
    """Where to read a file whose folder a run, live or killed, may be replacing."""
    work = path.parent / _WORK
    with ExitStack() as held:
        if os.path.lexists(work):
            with suppress(OSError):  # A reader need not be allowed to write.
                held.enter_context(locked(path.parent / _LOCK))
        aside = work / _kept_and_dropped(work)[0] / path.name
        yield aside if not path.exists() and aside.exists() else path


def _link(path: Path, target: str) -> bool:
    try:
        path.symlink_to(target)
    except OSError:
        return False
    return True


def _leave_link(path: Path) -> bool:
    work = path.parent / _WORK
    if path.is_symlink() or not _link(work / "link", _through_shown(path)):
        return False
    try:
        if path.exists():
            os.link(path, work / "old" / path.name)
    except OSError:
        (work / "link").unlink()
        return False
    _rename(work / "link", path)
    return True


def _through_shown(path: Path) -> str:
    return f"{_WORK}/shown/{path.name}"


def _is_our_link(path: Path) -> bool:
    return path.is_symlink() and os.readlink(path) == _through_shown(path)


def _kept_and_dropped(work: Path) -> tuple[str, str]:
    shown = work / "shown"
    committed = os.readlink(shown) == "new" if shown.is_symlink() else shown.is_file()
    return ("new", "old") if committed else ("old", "new")


def _settle(folder: Path) -> None:
    """Finish a replacement that was committed, or undo one that was not. It may be killed too."""
    if not os.path.lexists(work := folder / _WORK):
        return
    kept, dropped = (work / name for name in _kept_and_dropped(work))
    if work.is_symlink() or kept.is_symlink():
        raise InputError(f"{work} is not from an earlier run. Move it, or choose another folder.")
    for source in sorted(kept.glob("*")):
        # Any other file there was never set aside, or has been saved there since.
        if _is_our_link(target := folder / source.name) or not os.path.lexists(target):
            _rename(source, target)
    for link in list(filter(_is_our_link, folder.iterdir())):
        link.unlink()
    _sync(folder)
    # The dropped files go before `shown`, without which they could pass for the kept ones.
    for part in (dropped, work):
        if part.exists():
            shutil.rmtree(part)


def _rename(source: Path, target: Path) -> None:
    for pause in (*_RETRIES, 0):
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause)
    held = target if _WORK in source.parts else source
    raise InputError(
        f"Cannot replace {held}. If it is open in a spreadsheet or another program, close it and "
        "run again."
    )


def _sync(*folders: Path) -> None:
    """So that a power cut keeps the order of the steps. Windows cannot open a folder."""
    for folder in folders:
        with suppress(OSError):
            handle = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(handle)
            finally:
                os.close(handle)
