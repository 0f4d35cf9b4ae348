"""What the commands that analyse visits do."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

import lsm
from lsm.analysis.pipeline import make_settings, run
from lsm.data import cells, files
from lsm.data.expressions import parse
from lsm.data.reading import conform
from lsm.data.visits import Visits
from lsm.errors import InputError
from lsm.outputs import to_csv
from lsm.regimes.utility import same_visit_columns
from lsm.report.folder import SIMULATED_VISITS, check_folder, write_folder

Options = dict[str, Any]


def say(label: str, messages: Iterable[str]) -> None:
    for message in messages:
        print(f"{label}{message}", file=sys.stderr)


def pick(given: Options, names: str) -> Options:
    return {name: given[name] for name in names.split()}


def _recorded(given: Options) -> Options:
    """The options that repeat the run, under their names on the command line."""
    used = {k: v for k, v in given.items() if v is not None and v is not False and k != "out"}
    return {k.replace("_", "-"): str(v) if isinstance(v, Path) else v for k, v in used.items()}


def _read(given: Options, other_roles: Iterable[str] = ()) -> Visits:
    visits = lsm.read_visits(
        given["visits"],
        measures=given["measure"] or None,
        covariates=list(
            dict.fromkeys([*(given["covariate"] or ()), *(given["rate_covariate"] or ())])
        ),
        exclude=[name for name in other_roles if name != "treatment"],
        **pick(given, "patient time treatment ties dates decimal encoding sheet"),
    )
    say("", [f"Read {len(visits):,} visits of {len(visits.patients):,} patients.", *visits.notes])
    return visits


def _design(given: Options) -> pd.DataFrame | None:
    if given["treatment_design"] is None:
        return None
    raw = files.read_cells(given["treatment_design"], [given["treatment"]], []).cells
    labels, *effects = (cells.clean(raw[name]) for name in raw)
    marks = cells.decimal_marks(effects)
    numbers = {
        c.name: cells.require_numbers(c, cells.to_numbers(c, given["decimal"], marks))
        for c in effects
    }
    return pd.DataFrame(numbers, index=labels.to_numpy())


def _fit(visits: Visits, given: Options) -> lsm.Fit:
    return lsm.fit(
        visits,
        rate_covariates=given["rate_covariate"] or (),
        treatment_design=_design(given),
        **pick(given, "states lags covariance centre transitions restarts max_iterations seed"),
    )


def _finish(
    out: Path,
    fitted: lsm.Fit,
    analysis: lsm.Analysis | None,
    options: Options,
    simulated: pd.DataFrame | None = None,
) -> None:
    write_folder(out, fitted, analysis, options, simulated)
    say("Warning: ", (analysis or fitted).warnings)
    print(fitted._headline(), *([analysis._headline()] if analysis else []), sep="\n")
    print(f"The report is {out / 'report.html'}")


def fit(given: Options) -> None:
    check_folder(given["out"])
    _finish(given["out"], _fit(_read(given), given), None, _recorded(given))


def _feasible(entries: Iterable[str]) -> dict[str, str]:
    conditions: dict[str, str] = {}
    for entry in entries:
        label, _, source = (part.strip() for part in entry.partition(":"))
        if not label or not source:
            raise InputError(f"--feasible {entry!r} must have the form 'TREATMENT: EXPRESSION'.")
        conditions[label] = (
            f"({conditions[label]}) and ({source})" if label in conditions else source
        )
    return conditions


def analyze(given: Options) -> None:
    if (given["discount"] is None) != given["average"]:
        raise InputError("Choose one criterion: --discount G, or --average.")
    check_folder(given["out"])
    settings = make_settings(
        criterion=lsm.Average() if given["average"] else lsm.Discounted(given["discount"]),
        feasible=_feasible(given["feasible"] or ()),
        **pick(given, "utility policy basis propensity floor reference variance seed"),
    )
    leaves = [leaf for source in settings.feasible.values() for leaf in parse(source).leaves()]
    other_roles = [leaf.value for leaf in leaves if leaf.kind == "column"]
    other_roles += [*same_visit_columns(given["utility"]), *filter(None, [settings.propensity])]
    visits = _read(given, other_roles)
    settings.check_against(visits, given["states"])
    fitted = _fit(visits, given)
    _finish(given["out"], fitted, run(visits, fitted, settings, None), _recorded(given))


def demo(out: Path) -> None:
    check_folder(out, (SIMULATED_VISITS,))
    say("", ["Simulating 200 patients with 5 hidden states and 3 treatments, and analysing them."])
    table, utility = lsm.simulate("markov", patients=200), "2 - abs(next.x1) - abs(next.x3)"
    visits = lsm.read_visits(table, measures=["x1", "x2", "x3"])
    fitted = lsm.fit(visits, states=5)
    analysis = lsm.analyze(visits, fitted, utility=utility, criterion=lsm.Discounted(0.9))
    options = {"visits": SIMULATED_VISITS, "states": 5, "utility": utility, "discount": 0.9}
    _finish(out, fitted, analysis, options, table)


def recommend(result: Path, source: Path, **reading: Any) -> None:
    analysis = lsm.load(result)
    if not isinstance(analysis, lsm.Analysis):
        raise InputError(f"{result} holds a fitted model but no regime. Run lsm analyze first.")
    visits = conform(source, analysis.visits.schema, **reading)
    table, warnings = analysis._recommend(visits)
    say("", visits.notes)
    say("Warning: ", warnings)
    sys.stdout.buffer.write(to_csv(table).encode())
    sys.stdout.flush()
