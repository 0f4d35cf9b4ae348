"""The folder that a command writes, and which of its files a later run may replace."""

import json
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from hashlib import sha256
from itertools import count
from pathlib import Path
from typing import Any

from lsm.errors import InputError
from lsm.storage.archive import RESULT_FILE, is_result
from lsm.storage.files import check_writable
from lsm.storage.folders import check_movable, exclusive, replace_together

SIMULATED_VISITS, POSTERIOR = "simulated_visits.csv", "posterior.csv"
SUMMARY, REPORT = "summary.json", "report.html"
_ALWAYS = (RESULT_FILE, "beliefs.csv", "parameters.csv", REPORT, SUMMARY)
# How our files begin, for a folder whose summary has no checksums.
_STARTS = {
    SUMMARY: rb'\{\s*"patients": \d+,\s+"visits": \d+,\s+"states"',
    REPORT: rb'(?s).{0,460}<meta name="generator" content="lsm">',
    "beliefs.csv": rb".*,(belief|class)_\d+\n",
    "parameters.csv": rb"parameter,of,by,state,to,(class,)?estimate,se,lower,upper,identified\n",
    POSTERIOR: rb"parameter,of,by,state,to,(class,)?mean,sd,median,lower,upper,r_hat,ess\n",
    SIMULATED_VISITS: rb"patient,time,treatment,x1,x2,x3\n",
}
_ANY_TABLE = rb".*\bestimate,.*\blower,upper\b|cause,strength,least_gain,"


def check_folder(folder: Path, extra: Mapping[str, bytes] | None = None) -> None:
    """Refuse a folder that cannot be written, or where someone's file would be lost.

    `extra` names the files that only some runs write, with their content if it is known yet.
    """
    check_writable(folder)
    if folder.exists():
        files = {**dict.fromkeys(_ALWAYS, b""), **(extra or {})}
        with exclusive(folder):
            earlier = _EarlierRun(folder)
            earlier.doubtful(files)
            for name in [*files, *earlier.stale(files)]:
                check_movable(folder / name)


def replace_results(folder: Path, files: Mapping[str, bytes]) -> list[str]:
    """Put this run's files in place of an earlier run's, as one. Returns notes for the user."""
    check_writable(folder)
    with exclusive(folder):
        earlier = _EarlierRun(folder)
        kept = {name: _spare_name(folder / name) for name in earlier.doubtful(files)}
        copies = {spare: (folder / name).read_bytes() for name, spare in kept.items()}
        replace_together(folder, {**files, **copies}, earlier.stale(files))
    return [
        f"{name} seemed to be from a run that was interrupted. It is kept as {folder / spare}."
        for name, spare in kept.items()
    ]


def is_report(path: Path) -> bool:
    return _starts_as(REPORT, path)


class _EarlierRun:
    """What a folder shows of the runs that wrote to it."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.about = folder, _summary(folder / SUMMARY)
        # Release 0.1 renamed such copies into place one by one, the summary last.
        names = (path.name for path in folder.glob(".*.tmp"))
        self.copies = [name for name in names if re.fullmatch(r"\.[0-9a-f]{32}\.tmp", name)]
        summaries = self.about, *(_summary(folder / name) for name in self.copies)
        self.sums = [each["sha256"] for each in summaries if isinstance(each.get("sha256"), dict)]

    def wrote(self, name: str) -> bool:
        """Whether a run wrote this very file. Its name, or our files beside it, are not enough."""
        path, summarised = self.folder / name, _starts_as(SUMMARY, self.folder / SUMMARY)
        if not path.is_file():
            return False
        if name == SUMMARY:
            return summarised
        if name == RESULT_FILE:  # Nobody edits this one, so a change is damage.
            return summarised or is_result(path)
        if self.sums:
            digest = sha256(_read(path) or b"").hexdigest()
            if (listed := any(s.get(name) == digest for s in self.sums)) or "sha256" in self.about:
                return listed
        had_run = summarised or is_report(self.folder / REPORT)
        demo = set(self.about.get("options") or ()) == {"visits", "states", "utility", "discount"}
        written = {POSTERIOR: "posterior" in self.about, SIMULATED_VISITS: demo}.get(name, had_run)
        return written and name in _STARTS and _starts_as(name, path)

    def doubtful(self, files: Mapping[str, bytes]) -> list[str]:
        """The files in the way that an interrupted run may have written. Others are refused."""
        found = []
        for name, content in files.items():
            path = self.folder / name
            if not os.path.lexists(path) or self.wrote(name) or _read(path) in (b"", content):
                continue
            if not (self._half_replaced() and _starts_as(name, path)):
                raise InputError(
                    f"{path} exists and is not from an earlier run, or has been changed since. "
                    "Move it, or choose another --out."
                )
            found.append(name)
        return found

    def stale(self, files: Mapping[str, bytes]) -> list[str]:
        """What must not pass for this run's, such as an earlier posterior. Visits are kept."""
        names = {POSTERIOR}.union(*self.sums) - {*files, SIMULATED_VISITS}
        return [*filter(self.wrote, sorted(names & {*os.listdir(self.folder)})), *self.copies]

    def _half_replaced(self) -> bool:
        """Release 0.1 replaced the result first, and a failure left no sign but the times."""
        result, summary = self.folder / RESULT_FILE, self.folder / SUMMARY
        return is_result(result) and (
            not summary.exists() or result.stat().st_mtime_ns > summary.stat().st_mtime_ns
        )


def _spare_name(path: Path) -> str:
    spares = (path.with_stem(f"{path.stem}-kept-{number}") for number in count(1))
    return next(spare.name for spare in spares if not os.path.lexists(spare))


def _summary(path: Path) -> dict[str, Any]:
    with suppress(ValueError):
        if _starts_as(SUMMARY, path):
            return json.loads(_read(path) or b"")
    return {}


def _starts_as(name: str, path: Path) -> bool:
    return re.match(_STARTS.get(name, _ANY_TABLE), _read(path, 10_000) or b"") is not None


def _read(path: Path, most: int = -1) -> bytes | None:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(most)
    return None
