"""Which files in a folder of results are an earlier run's, and so may be replaced."""

import json
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from lsm.errors import InputError
from lsm.report.page import is_report
from lsm.storage.archive import RESULT_FILE, is_result
from lsm.storage.files import check_writable

SIMULATED_VISITS, POSTERIOR, SUMMARY = "simulated_visits.csv", "posterior.csv", "summary.json"
_ALWAYS = (RESULT_FILE, "beliefs.csv", "parameters.csv", "report.html", SUMMARY)
# For a multi-state model. Only a checksum shows that one of these is ours.
TABLES = {
    name: f"{name}.csv"
    for name in (
        "hazard_ratios",
        "transition_probabilities",
        "survival",
        "cumulative_incidence",
        "time_in_states",
        "first_passage_times",
        "next_state_probabilities",
        "prevalence",
        "kaplan_meier",
    )
}
# How our files begin, for a folder whose summary has no checksums.
_STARTS = {
    SUMMARY: rb'\{\s*"patients": \d+,\s+"visits": \d+,\s+"states"',
    "beliefs.csv": rb".*,belief_\d+\n",
    "parameters.csv": rb"parameter,of,by,state,to,estimate,se,lower,upper,identified\n",
    POSTERIOR: rb"parameter,of,by,state,to,mean,sd,median,lower,upper,r_hat,ess\n",
    SIMULATED_VISITS: rb"patient,time,treatment,x1,x2,x3\n",
}


def check_folder(folder: Path, extra: Mapping[str, bytes] | None = None) -> None:
    """Refuse a folder that cannot be written, or where someone's file would be lost.

    `extra` names the files that only some runs write, with their content if it is known yet.
    """
    check_writable(folder)
    for name, content in {**dict.fromkeys(_ALWAYS, b""), **(extra or {})}.items():
        path = folder / name
        if os.path.lexists(path) and not (_read(path) in (b"", content) or is_ours(path)):
            raise InputError(
                f"{path} exists and is not from an earlier run, or has been changed since. "
                "Move it, or choose another --out."
            )


def is_ours(path: Path) -> bool:
    """Whether a run wrote this very file. Its name, or our files beside it, are not enough."""
    saved, content = path.with_name(SUMMARY), _read(path)
    if content is None:
        return False
    summarised = _starts_as_ours(saved)
    if path.name == RESULT_FILE:  # Nobody edits this one, so a change is damage.
        return summarised or is_result(path)
    try:
        about = json.loads(_read(saved) or b"") if summarised else {}
    except ValueError:
        about = {}
    if "sha256" in about and path != saved:
        return about["sha256"].get(path.name) == sha256(content).hexdigest()
    had_run = summarised or is_report(path.with_name("report.html"))
    demo = (about.get("options") or {}).keys() == {"visits", "states", "utility", "discount"}
    written = {POSTERIOR: "posterior" in about, SIMULATED_VISITS: demo}.get(path.name, had_run)
    return written and path.name not in TABLES.values() and _starts_as_ours(path)


def _starts_as_ours(path: Path) -> bool:
    if path.suffix == ".html":
        return is_report(path)
    return re.match(_STARTS[path.name], _read(path) or b"") is not None


def _read(path: Path) -> bytes | None:
    with suppress(OSError):
        return path.read_bytes() if path.is_file() else None
    return None
