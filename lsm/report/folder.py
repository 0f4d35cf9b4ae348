"""The folder that the command line writes."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from lsm import archive
from lsm.analysis.result import Analysis
from lsm.errors import InputError
from lsm.latent.fitted import Fit
from lsm.outputs import check_writable, to_csv, write_files
from lsm.report.page import render
from lsm.report.summary import summary

SIMULATED_VISITS = "simulated_visits.csv"
_FILES = ("summary.json", "beliefs.csv", "parameters.csv", "report.html")


def check_folder(folder: Path, extra: tuple[str, ...] = ()) -> None:
    """Refuse, before the work is done, a folder that cannot be written or holds others' files."""
    check_writable(folder)
    ours = archive.is_result(folder / archive.RESULT_FILE)
    for path in (folder / name for name in (archive.RESULT_FILE, *_FILES, *extra)):
        if path.is_dir() or (path.exists() and not ours):
            raise InputError(f"{path} exists and is not from an earlier run. Choose another --out.")


def write_folder(
    folder: Path,
    fit: Fit,
    analysis: Analysis | None,
    options: dict[str, Any],
    simulated: pd.DataFrame | None = None,
) -> None:
    beliefs = fit.beliefs()
    texts = [
        json.dumps(summary(fit, analysis, options), indent=2, allow_nan=False) + "\n",
        to_csv(beliefs),
        to_csv(fit.summary()),
        render(fit, analysis, beliefs.iloc[:, 2:].to_numpy(), options, simulated is not None),
    ]
    files = dict(zip(_FILES, texts, strict=True))
    if simulated is not None:
        files[SIMULATED_VISITS] = to_csv(simulated)
    check_folder(folder, tuple(files))
    contents = {
        folder / name: text.encode(errors="backslashreplace") for name, text in files.items()
    }
    write_files({folder / archive.RESULT_FILE: archive.to_bytes(analysis or fit), **contents})
