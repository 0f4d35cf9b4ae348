"""The commands that print a table from a saved fit, under the names of the methods of `Fit`."""

import inspect
from pathlib import Path
from typing import Any

import pandas as pd

import lsm
from lsm import progress
from lsm.cli.console import Options, pick, print_csv, say
from lsm.cli.options import TABLES
from lsm.data.reading import conform
from lsm.errors import InputError, check_choice

# Each option's argument in Python.
_ARGUMENTS = {"time": "times", "at": "covariates"}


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


def _values(entries: list[str]) -> dict[str, str]:
    values = {}
    for entry in entries:
        name, _, value = (part.strip() for part in entry.partition("="))
        if not name or not value or name in values:
            raise InputError(f"--at {entry!r} must read COLUMN=VALUE, once a column.")
        values[name] = value
    return values


def _arguments(name: str, options: Options) -> dict[str, Any]:
    """Those that were given. One that this table would ignore is refused."""
    taken = inspect.signature(getattr(lsm.Fit, name.replace("-", "_"))).parameters
    found = {}
    for option, value in options.items():
        if value is None or value is False:
            continue
        if (argument := _ARGUMENTS.get(option, option)) not in taken:
            raise InputError(f"The table {name} takes no --{option.replace('_', '-')}.")
        found[argument] = _values(value) if option == "at" else value
    return found


def _show(table: pd.DataFrame, *fits: lsm.Fit) -> None:
    progress.finish()
    say("Warning: ", dict.fromkeys(warning for fit in fits for warning in fit.warnings))
    print_csv(table)


def table(result: Path, name: str, **options: Any) -> None:
    check_choice("NAME", name := name.replace("_", "-"), TABLES)
    arguments, fit = _arguments(name, options), saved_fit(result)
    progress.stage("Computing the table")
    _show(getattr(fit, name.replace("-", "_"))(**arguments), fit)


def forecast(given: Options) -> None:
    options = pick(given, "patient silence time treatment at robust level")
    arguments, fit = _arguments("forecast", options), saved_fit(given["result"])
    visits = fit.visits
    if given["visits"] is not None:
        reading = pick(given, "ties missing dates decimal encoding sheet")
        visits = conform(given["visits"], visits.schema, **reading)
        say("", visits.notes)
        say("Warning: ", visits.warnings)
    progress.stage("Forecasting")
    _show(fit.forecast(visits, **arguments), fit)


def compare_fits(one: Path, other: Path) -> None:
    fits = saved_fit(one), saved_fit(other)
    _show(fits[0].likelihood_ratio_test(fits[1]), *fits)
