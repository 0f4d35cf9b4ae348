"""`lsm recommend`. It is apart from the other jobs so as not to wait for their imports."""

from pathlib import Path

import pandas as pd

from lsm import progress
from lsm.api.analysis import Analysis
from lsm.api.loading import load
from lsm.cli.console import print_csv, say, warn
from lsm.cli.flags import FileFlags
from lsm.data.reading import conform
from lsm.errors import InputError
from lsm.procedures.analysis import advice


def saved_analysis(result: Path) -> Analysis:
    if not isinstance(analysis := load(result), Analysis):
        raise InputError(f"{result} holds a fitted model but no regime. Run lsm analyze first.")
    return analysis


def recommend(
    result: Path,
    visits: Path,
    reading: FileFlags,
    bayes: bool,
    page: Path | None,
    patient: str | None,
) -> None:
    if patient is not None and page is None:
        raise InputError("--patient picks the patient for a page. Name its file with --page.")
    progress.stage("Reading the analysis and the visits")
    analysis = saved_analysis(result)
    checked = conform(visits, analysis.visits.schema, **reading.keywords())
    progress.stage("Recommending")
    table, warnings = advice.recommend(analysis, checked)
    if bayes:
        table = pd.concat([table, analysis.probability_best(checked).iloc[:, 2:]], axis=1)
        assert analysis.fit is not None and analysis.fit.posterior is not None
        warnings += analysis.fit.posterior.warnings
    if page is not None:
        progress.stage("Writing the patient's page")
        analysis.patient_report(page, checked, patient=patient)
    progress.finish()
    say("", checked.notes)
    warn(warnings)
    print_csv(table)
