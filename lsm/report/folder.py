"""The folder that the command line writes."""

import json
from contextlib import suppress
from pathlib import Path

import pandas as pd

from lsm.api.analysis import Analysis
from lsm.api.loading import load
from lsm.errors import InputError
from lsm.procedures.latent.record import FittedModel
from lsm.report.figures import fit_of
from lsm.report.page import Extras, parameters, render
from lsm.report.summary import summary
from lsm.storage import archive
from lsm.storage.files import check_writable, to_csv, write_files

SIMULATED_VISITS, POSTERIOR = "simulated_visits.csv", "posterior.csv"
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
    result: FittedModel | Analysis,
    extras: Extras,
    simulated: pd.DataFrame | None = None,
) -> None:
    fit = fit_of(result)
    if isinstance(result, Analysis):
        table = result.recommend()
        beliefs = pd.concat([table.iloc[:, :2], table.iloc[:, -fit.states :]], axis=1)
        if fit.posterior is not None:
            with suppress(InputError):  # The report says why there is none.
                extras = extras._replace(posterior_value=result.posterior_value())
    else:
        beliefs = fit.beliefs()
    texts = [
        json.dumps(summary(result, extras), indent=2, allow_nan=False) + "\n",
        to_csv(beliefs),
        to_csv(parameters(result)),
        render(result, extras),
    ]
    files = dict(zip(_FILES, texts, strict=True))
    if simulated is not None:
        files[SIMULATED_VISITS] = to_csv(simulated)
    if fit.posterior is not None:
        files[POSTERIOR] = to_csv(fit.posterior.summary())
    # An earlier run's posterior must not pass for this run's.
    stale = fit.posterior is None and _has_posterior(folder / archive.RESULT_FILE)
    check_folder(folder, tuple(files))
    contents = {
        folder / name: text.encode(errors="backslashreplace") for name, text in files.items()
    }
    write_files({folder / archive.RESULT_FILE: archive.to_bytes(result), **contents})
    if stale:
        (folder / POSTERIOR).unlink()


def _has_posterior(saved: Path) -> bool:
    if not saved.with_name(POSTERIOR).is_file():
        return False
    try:
        return fit_of(load(saved)).posterior is not None
    except InputError:
        return False
