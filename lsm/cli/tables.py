"""The commands that print a table from a saved fit, under the names of the methods of `Fit`."""

import inspect
from pathlib import Path

import pandas as pd

import lsm
from lsm import progress
from lsm.cli.console import print_csv, say, showing_warnings, warn
from lsm.cli.flags import FileFlags, ForecastFlags, TableFlags
from lsm.cli.options import OF_REGIME, TABLES
from lsm.data.reading import conform
from lsm.errors import InputError, check_choice


def saved_fit(path: Path) -> lsm.Fit:
    saved = lsm.load(path)
    if isinstance(saved, lsm.Analysis) and saved.imputations:
        raise InputError(
            f"{path} pools imputed data sets, and a table from one of them would have intervals "
            "that are too narrow. Run lsm fit on the visits with their blanks."
        )
    fit = saved.fit if isinstance(saved, lsm.Analysis) else saved
    if not isinstance(fit, lsm.Fit):
        raise InputError(f"{path} holds no fitted model.")
    return fit


def _show(table: pd.DataFrame, *fits: lsm.Fit) -> None:
    progress.finish()
    say("", dict.fromkeys(note for fit in fits for note in fit.visits.notes))
    warn(dict.fromkeys(warning for fit in fits for warning in fit.warnings))
    print_csv(table)


def _sensitivity(analysis: lsm.Analysis) -> pd.DataFrame:
    """With a lasting cause too, where the model allows."""
    try:
        found = analysis.sensitivity(lasting=True)
    except InputError as error:
        say("Note: ", [str(error)])
        found = analysis.sensitivity()
    say("", found.sentences)
    warn(found.warnings)
    return found.table


def table(result: Path, name: str, flags: TableFlags) -> None:
    check_choice("NAME", name := name.replace("_", "-"), TABLES)
    owner, arguments = lsm.Analysis if name in OF_REGIME else lsm.Fit, flags.keywords()
    method = getattr(owner, name.replace("-", "_"))
    for argument in sorted(arguments.keys() - inspect.signature(method).parameters.keys()):
        raise InputError(f"The table {name} takes no {flags.flag(argument)}.")
    if name in ("checks", *OF_REGIME) and isinstance(saved := lsm.load(result), lsm.Analysis):
        progress.stage("Computing the table")
        with showing_warnings():
            found = (
                _sensitivity(saved) if name == "sensitivity" else getattr(saved, name)(**arguments)
            )
        return _show(found)
    if name in OF_REGIME:
        raise InputError(f"{result} holds no analysis, and so no gain. Run lsm analyze.")
    fit = saved_fit(result)
    progress.stage("Computing the table")
    _show(method(fit, **arguments), fit)


def forecast(result: Path, source: Path | None, flags: ForecastFlags, reading: FileFlags) -> None:
    arguments, fit = flags.keywords(), saved_fit(result)
    visits = fit.visits
    if source is not None:
        visits = conform(source, visits.schema, **reading.keywords())
        say("", visits.notes)
        warn(visits.warnings)
    progress.stage("Forecasting")
    _show(fit.forecast(visits, **arguments), fit)


def compare_fits(one: Path, other: Path) -> None:
    fits = saved_fit(one), saved_fit(other)
    _show(fits[0].likelihood_ratio_test(fits[1]), *fits)
