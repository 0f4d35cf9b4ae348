"""The folder that the command line writes."""

import json
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

import pandas as pd

from lsm.errors import InputError
from lsm.precision import in_float64
from lsm.procedures.analysis.advice import recommend
from lsm.procedures.analysis.bayesian import posterior_value
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.latent.record import FittedModel, numbered
from lsm.report.content import fit_of
from lsm.report.page import Extras, parameters, prognosis_of, render
from lsm.report.summary import summary
from lsm.storage import archive
from lsm.storage.files import to_csv
from lsm.storage.result_folder import POSTERIOR, SIMULATED_VISITS, SUMMARY, replace_results


def write_folder(
    folder: Path,
    result: FittedModel | AnalysisRecord,
    extras: Extras,
    simulated: pd.DataFrame | None = None,
) -> None:
    files = _readable_files(result, extras, simulated)
    files = {archive.RESULT_FILE: archive.to_bytes(result), **files}
    replace_results(folder, files)


def _beliefs(result: FittedModel | AnalysisRecord) -> pd.DataFrame:
    if isinstance(result, FittedModel):
        return result.beliefs()
    table = recommend(result, result.visits)[0]
    beliefs = (numbered(table, prefix) for prefix in ("belief", "class"))
    return pd.concat([table.iloc[:, :2], *beliefs], axis=1)


@in_float64
def _readable_files(
    result: FittedModel | AnalysisRecord, extras: Extras, simulated: pd.DataFrame | None
) -> dict[str, bytes]:
    fit = fit_of(result)
    if isinstance(result, AnalysisRecord) and fit.posterior is not None:
        with suppress(InputError):  # The report says why there is none.
            extras = extras._replace(posterior_value=posterior_value(result, result.regime))
    prognosis = prognosis_of(result, extras)
    report = render(result, extras, prognosis)  # First, since it needs the most memory.
    texts = {"beliefs.csv": to_csv(_beliefs(result)), "parameters.csv": to_csv(parameters(result))}
    texts["report.html"] = report
    if prognosis is not None:
        texts |= {f"{name}.csv": to_csv(table) for name, table in prognosis.tables.items()}
    if simulated is not None:
        texts[SIMULATED_VISITS] = to_csv(simulated)
    if fit.posterior is not None:
        texts[POSTERIOR] = to_csv(fit.posterior.summary())
    files = {name: text.encode(errors="backslashreplace") for name, text in texts.items()}
    sums = {name: sha256(content).hexdigest() for name, content in files.items()}
    about = json.dumps({**summary(result, extras), "sha256": sums}, indent=2, allow_nan=False)
    return files | {SUMMARY: f"{about}\n".encode()}
