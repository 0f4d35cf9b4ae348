"""Keep compiled code between runs of the command line, and among a study's workers."""

import os
import sys
from contextlib import suppress
from pathlib import Path

_MOST_BYTES = 500_000_000
_FOLDER, _LEAST = "JAX_COMPILATION_CACHE_DIR", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"


def cache_folder() -> Path | None:
    if "LSM_CACHE_DIR" in os.environ:
        return Path(os.environ["LSM_CACHE_DIR"]) if os.environ["LSM_CACHE_DIR"] else None
    home = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(base or os.path.expanduser(home)) / "lsm"


def enable() -> dict[str, str | float]:
    """Through the environment, so that JAX is not imported. Returns JAX's new settings.

    A user's own JAX cache is left as it is, and a folder that cannot be written is done without.
    """
    folder = cache_folder()
    if folder is None or _FOLDER in os.environ:
        return {}
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        _trim(folder)
    if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        return {}
    os.environ[_FOLDER] = os.environ["LSM_PROGRAM_DIR"] = str(folder)
    return {_FOLDER: str(folder), _LEAST: float(os.environ.setdefault(_LEAST, "0.02"))}


def _trim(folder: Path) -> None:
    """Remove the oldest compiled programs. Nothing else in the folder is touched."""
    entries = [(path.stat(), path) for path in folder.glob("jit_*-cache")]
    total = 0
    for about, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += about.st_size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)
