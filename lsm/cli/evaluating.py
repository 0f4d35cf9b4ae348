"""`lsm evaluate`."""

from pathlib import Path

from lsm import progress
from lsm.cli.console import say, warn
from lsm.cli.flags import FileFlags
from lsm.cli.recommending import saved_analysis
from lsm.cli.record import Invocation
from lsm.data.reading import conform
from lsm.procedures.results.section import Extras
from lsm.procedures.results.validation import gather_validation
from lsm.report.folder import refuse_saved, write_folder
from lsm.storage.result_folder import REPORT, check_folder


def evaluate(
    result: Path,
    visits: Path,
    out: Path,
    reading: FileFlags,
    estimator: str | None,
    export: str | None,
    typed: Invocation,
) -> None:
    refuse_saved(out)
    check_folder(out, {"cohorts.csv": b""})
    progress.stage("Reading the analysis and the visits")
    analysis = saved_analysis(result)
    checked = conform(visits, analysis.visits.schema, **reading.keywords())
    progress.stage("Valuing the regime")
    found = analysis.validate(checked, estimator=estimator)
    progress.stage("Writing the report")
    results = gather_validation(found, Extras(options=typed.options, command=typed.command))
    notes = write_folder(out, None, results, export=export)
    progress.finish()
    say("Note: ", [*found.notes, *notes])
    warn(found.warnings)
    print(found._headline())
    print(f"The report is {out / REPORT}")
