"""The files that the command line writes."""

import json
import math
from collections.abc import Mapping
from hashlib import sha256
from pathlib import Path
from typing import Any

import pandas as pd

from lsm.errors import InputError, check_choice
from lsm.procedures.results.record import ResultsRecord
from lsm.procedures.results.section import Result
from lsm.report.page import Exhibits, render
from lsm.storage import archive
from lsm.storage.files import to_csv
from lsm.storage.result_folder import REPORT, SIMULATED_VISITS, SUMMARY, replace_results


def write_folder(
    folder: Path,
    result: Result | None,
    results: ResultsRecord,
    simulated: pd.DataFrame | None = None,
    export: str | None = None,
) -> list[str]:
    """Returns any notes about the folder. `export` is the format of the page's plots."""
    if result is None:
        refuse_saved(folder)
    exhibits = Exhibits(export)
    tables = {f"{name}.csv": table for name, table in results.tables().items()}
    tables |= {} if simulated is None else {SIMULATED_VISITS: simulated}
    files = {REPORT: render(results, exhibits).encode(errors="backslashreplace")}
    files |= exhibits.files
    files |= {name: to_csv(x).encode(errors="backslashreplace") for name, x in tables.items()}
    sums = {name: sha256(content).hexdigest() for name, content in files.items()}
    about = json.dumps(_as_json(results.summary() | {"sha256": sums}), indent=2, allow_nan=False)
    files |= {} if result is None else {archive.RESULT_FILE: archive.to_bytes(result)}
    return replace_results(folder, files | {SUMMARY: f"{about}\n".encode()})


def check_format(plots: str) -> str:
    check_choice("plots", plots, ("svg", "pdf"))
    return plots


def refuse_saved(folder: Path) -> None:
    """A report with no result of its own would replace that one's."""
    if (folder / archive.RESULT_FILE).exists():
        raise InputError(f"{folder} holds a fit or an analysis. Choose another folder.")


def _as_json(item: Any) -> Any:
    """JSON has no infinity and no NaN, so those become null."""
    if isinstance(item, Mapping):
        return {key: _as_json(each) for key, each in item.items()}
    if isinstance(item, list | tuple):
        return list(map(_as_json, item))
    return None if isinstance(item, float) and not math.isfinite(item) else item
