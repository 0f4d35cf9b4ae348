"""A study's folder: its settings, and one small JSON file for each finished piece of work.

Changing what these files hold changes the format: raise `VERSION`, read the old one too, and keep
a folder of the old version among the test fixtures.
"""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lsm.errors import InputError, listing
from lsm.provenance import code_of, provenance
from lsm.storage.archive import STUDY_FILE
from lsm.storage.files import check_writable, remove_abandoned, write_files
from lsm.storage.folders import exclusive

FORMAT, VERSION = "lsm-study", 2
HORIZONS = ("long_run", "follow_up")
Manifest = dict[str, Any]


class Task(NamedTuple):
    """One replicate, or with no patients, a scenario's true values."""

    scenario: str
    patients: int = 0
    replicate: int = 0

    def path(self, folder: Path) -> Path:
        if not self.patients:
            return folder / "truth" / f"{self.scenario}.json"
        return folder / "replicates" / f"{self.scenario}.{self.patients}.{self.replicate}.json"


def tasks(manifest: Manifest) -> list[Task]:
    """Replicates that share compiled code come together."""
    settings = manifest["settings"]
    return [Task(name) for name in settings["scenarios"]] + [
        Task(name, patients, index)
        for name in settings["scenarios"]
        for patients in settings["patients"]
        for index in range(manifest["replicates"])
    ]


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        fix = "" if path.name == STUDY_FILE else " Delete it, and run the study again."
        raise InputError(f"{path} cannot be read ({error}).{fix}") from None


def write_json(path: Path, content: Any) -> None:
    write_files({path: json.dumps(content).encode() + b"\n"})


def record(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """What a task's file holds."""
    return {"provenance": provenance(), "rows": rows}


def read_record(path: Path, manifest: Manifest) -> tuple[dict[str, str], list[dict[str, Any]]]:
    """What made a task's rows, and the rows. Format 1 kept the rows alone."""
    match read_json(path):
        case {"provenance": {"lsm": str()} as made, "rows": list() as rows}:
            return made, rows
        case list() as rows:
            return {"lsm": manifest["lsm"]}, rows
    raise InputError(f"{path} is damaged. Delete it, and run the study again.")


def read_manifest(folder: Path) -> Manifest:
    manifest = read_json(folder / STUDY_FILE)
    wanted = {"version": int, "lsm": str, "replicates": int, "settings": dict, "probes": dict}
    ours = isinstance(manifest, dict) and manifest.get("format") == FORMAT
    if ours and isinstance(manifest.get("version"), int) and manifest["version"] > VERSION:
        raise InputError(f"{folder} has format {manifest['version']}. Upgrade lsm to open it.")
    if not (ours and all(isinstance(manifest.get(key), kind) for key, kind in wanted.items())):
        raise InputError(f"{folder / STUDY_FILE} is damaged, or is not from a study.")
    made = manifest.get("provenance")
    return manifest | {
        "provenance": (made if isinstance(made, dict) else {}) | {"lsm": manifest["lsm"]}
    }


def open_folder(folder: Path, manifest: Manifest, allow_other_code: bool = False) -> list[Task]:
    """Start a study or resume the same one. Returns the work that is left."""
    check_writable(folder)
    with exclusive(folder):  # Or two new studies could each take it for empty.
        for part in ("truth", "replicates"):
            remove_abandoned(folder / part)
        return _open(folder, manifest, allow_other_code)


def _open(folder: Path, manifest: Manifest, allow_other_code: bool) -> list[Task]:
    if (folder / STUDY_FILE).exists():
        saved = read_manifest(folder)
        _check_same(folder, saved, manifest)
        manifest = saved | {"replicates": manifest["replicates"]}
    elif any(not path.name.startswith(".") for path in folder.iterdir()):
        raise InputError(f"{folder} holds files but no study. Choose a new or empty folder.")
    pending = [task for task in tasks(manifest) if not task.path(folder).exists()]
    if pending and not allow_other_code:
        _check_code(folder, manifest, set(pending))
    write_json(folder / STUDY_FILE, manifest | ({"version": VERSION} if pending else {}))
    return pending


def _check_code(folder: Path, manifest: Manifest, pending: set[Task]) -> None:
    finished = (task.path(folder) for task in tasks(manifest) if task not in pending)
    makers = [manifest["provenance"], *(read_record(path, manifest)[0] for path in finished)]
    own = code_of(provenance())
    if other := next((each for each in makers if code_of(each) != own), None):
        raise InputError(
            f"The study in {folder} was {'begun' if other is makers[0] else 'continued'} with "
            f"{code_of(other)}, whose results may differ from those of {own}. Finish it with "
            "that code, choose another folder, or mix the two with --allow-other-code "
            "(allow_other_code=True)."
        )


def _check_same(folder: Path, saved: Manifest, asked: Manifest) -> None:
    changed = [
        key for key, value in asked["settings"].items() if saved["settings"].get(key) != value
    ]
    if "scenarios" in changed:
        changed = [key for key in changed if key not in ("fit", "protocols")]
    else:
        for name, probe in asked["probes"].items():
            old = saved["probes"].get(name, [])
            # Another processor may round differently.
            if len(old) != len(probe) or not np.allclose(old, probe, rtol=1e-9, atol=1e-6):
                changed.append(f"the definition of {name}")
    if asked["replicates"] < saved["replicates"]:
        changed.append(f"replicates (which can only grow, from {saved['replicates']})")
    if changed:
        raise InputError(
            f"The study in {folder} has other settings: {listing(changed)}. Repeat the settings "
            f"in its {STUDY_FILE} to resume it, or choose another folder."
        )
