"""The table and the plot of docs/validation.md: every scenario, with and without its remedy.

python -m benchmarks.evidence FOLDER [--cohorts N] [--workers N] [--write] [CASE...]

Each case is a study in FOLDER, so the command resumes. It runs the named cases, or else all, and
then tabulates every case that FOLDER holds. `--write` puts the table and the plot in the manual.
"""

import argparse
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import lsm
from benchmarks.cases import QUICK
from benchmarks.markdown import markdown
from lsm.api.study import CELL
from lsm.storage import cache
from lsm.studies import clinic

SEED = 20270102  # Tune nothing on it.
PAGE = Path(__file__).parents[1] / "docs" / "validation.md"
Options = dict[str, Any]
WEIGHTED: Options = {"V-learning": {}}
PLANNED: Options = {"Planning": {"method": "planning"}}
NUDGED: Options = {"Nudge": {"policy": "nudge"}}
_MEASURED: Options = {"checks": True, "intervals": "gain"}
DISCOUNT = lsm.Discounted(0.9)


def unmarked() -> clinic.Clinic:
    """Illness prompts visits, and the record does not say which."""
    whole = clinic.clinic("prompted")
    return replace(whole, protocol=clinic.protocol_of(whole.protocol.most_visits, unrecorded=2))


class Case(NamedTuple):
    scenario: str | Callable[[], Any]
    patients: int
    methods: Options = WEIGHTED
    fit: Options | None = None
    note: str = ""
    broken: bool = False  # Whether it breaks an assumption that the analysis does not allow for.
    criteria: Any = None
    rollout: int = 500  # The patients behind each learned regime's true value.
    truth: int = 50_000  # And behind those of care and of the best regime.
    seed: int = SEED


def _without(scenario: Any, patients: int, flag: str, **fit: Any) -> Case:
    return Case(scenario, patients, WEIGHTED, QUICK | fit, f"without `{flag}`", True)


def _with(scenario: str, patients: int, flag: str, methods: Options = WEIGHTED) -> Case:
    return Case(scenario, patients, methods, QUICK, f"with `{flag}`")


_FOLDS = {f"V-learning, {count} folds": {"folds": count} for count in (2, 5)}
_BOTH = {"V-learning, on other cohorts": {}, "Planning, on those": {"method": "planning"}}
_STOCHASTIC = {"Stochastic": {"policy": "stochastic"}}
CASES = {
    "markov": Case("markov", 100, criteria=DISCOUNT),
    "dirichlet": Case("dirichlet", 100, criteria=DISCOUNT),
    "null": Case("null", 200, criteria=DISCOUNT),
    "noisy": Case("noisy", 200, WEIGHTED | _STOCHASTIC, rollout=2000, truth=200_000),
    "noisy-planning": Case("noisy", 200, _BOTH, criteria=DISCOUNT, rollout=2000, truth=200_000),
    "sticky": Case("sticky", 200, WEIGHTED, None, "without planning", True, DISCOUNT),
    "sticky-planning": Case("sticky", 200, PLANNED, criteria=DISCOUNT),
    "sticky-3-states": Case("sticky", 200, PLANNED, {"states": 3}, "3 states of 5", True, DISCOUNT),
    "stepbd": Case("stepbd", 1000, criteria=DISCOUNT),
    "mortal": Case("mortal", 600, WEIGHTED | PLANNED, QUICK),
    "mortal-80": Case("mortal", 80, _FOLDS, QUICK),
    "mortal-null": Case("mortal-null", 600, WEIGHTED, QUICK),
    "habit-plain": _without("habit", 500, "--policy nudge"),
    "habit": Case("habit", 500, NUDGED, QUICK),
    "habit-fixed": Case("habit-fixed", 500, NUDGED, QUICK),
    "habit-null": Case("habit-null", 500, NUDGED, QUICK),
    "types-plain": _without("types", 600, "--classes 2", classes=1),
    "types": _with("types", 600, "--classes 2"),
    "prompted-plain": _without(unmarked, 1000, "--prompted"),
    "prompted": _with("prompted", 1000, "--prompted"),
    "masking-plain": _without("masking", 600, "--treatment-shift", treatment_shift=False),
    "masking": _with("masking", 600, "--treatment-shift"),
}
for _name in ("indication", "indication-null"):
    CASES[f"{_name}-plain"] = _without(_name, 1000, "--care-sees-state", care_sees_state=False)
    CASES[_name] = _with(_name, 1000, "--care-sees-state", PLANNED)
# Planning's intervals were designed with these cases' cohorts of `SEED` in view.
for _name in ("noisy-planning", "sticky-3-states", "indication", "indication-null"):
    CASES[_name] = CASES[_name]._replace(seed=SEED + 1)


def run(name: str, folder: Path, cohorts: int, workers: int) -> None:
    case = CASES[name]
    scenario = case.scenario if isinstance(case.scenario, str) else {"prompted": case.scenario()}
    lsm.study(
        scenario,
        patients=case.patients,
        replicates=cohorts,
        out=folder / name,
        methods={label: options | _MEASURED for label, options in case.methods.items()},
        criteria=case.criteria,
        fit=case.fit,
        seed=case.seed,
        rollout_patients=case.rollout,
        truth_patients=case.truth,
        workers=workers,
    )


def figures(study: lsm.Study) -> Iterator[dict[str, Any]]:
    """For each method and criterion. A figure is a mean and its Monte Carlo error."""
    for cell, every in study.rows.groupby(CELL, sort=False):
        rows = every[every.error.isna()]
        covers = {
            name: rows[f"{name}_truth"].between(rows[f"{name}_lower"], rows[f"{name}_upper"])
            for name in ("value", "gain")
        }
        shares = covers | {
            "gap": rows.gap_closed.dropna(),
            "false": rows.gain_lower > rows.gain_truth.clip(lower=0),
            "check": (rows.filter(regex="^check_") == "failed").any(axis=1),
        }
        found = {name: 100 * each.astype(float) for name, each in shares.items()}
        found |= {"truth": rows.gain_truth, "width": rows.gain_upper - rows.gain_lower}
        summary = {name: (each.mean(), each.sem()) for name, each in found.items()}
        # A few widths are wild where overlap is poor, so theirs is a median, with a bootstrap.
        again = np.random.default_rng(0).choice(found["width"], (500, len(rows)))
        summary["width"] = found["width"].median(), np.median(again, axis=1).std()
        counts = {"cohorts": len(rows), "failed": len(every) - len(rows)}
        yield dict(zip(CELL, cell, strict=True)) | counts | summary


def gather(folder: Path) -> pd.DataFrame:
    found: list[dict[str, Any]] = []
    for name, case in CASES.items():
        if (folder / name).is_dir():
            study = lsm.load(folder / name)
            assert isinstance(study, lsm.Study)
            failing = study.checks().query("check != 'any' and fails >= 0.5").groupby(CELL).check
            names = {cell: ", ".join(f"`{x}`" for x in each) for cell, each in failing}
            for row in figures(study):
                usual = names.get(tuple(row[key] for key in CELL), "")
                found.append(row | {"note": case.note, "broken": case.broken, "usual": usual})
    table = pd.DataFrame(found)
    table["setting"] = [
        f"`{row.scenario}`, {row.patients:,}" + f", {row.note}" * bool(row.note)
        for row in table.itertuples()
    ]
    table["method"] += np.where(table.criterion == "average", ", average", "")
    return table


def _cell(figure: tuple[float, float], relative: bool = False) -> str:
    mean, error = figure
    if np.isnan(error):  # There is no gap, or only one cohort.
        return ""
    digits = int(np.clip(-np.floor(np.log10(max(error, 1e-9))), 1, 3)) if relative else 1
    return f"{round(mean, digits) + 0.0:.{digits}f} ({error:.{digits}f})"


def tabulate(table: pd.DataFrame) -> str:
    header = ["Scenario, patients", "Method", "Cohorts", "True gain", "Gap closed, %"]
    header += ["`value` covered, %", "`gain` covered, %", "False gains, %", "Width of `gain`"]
    rows = [
        [
            *(f"*{row.setting}*" if row.broken else row.setting, row.method),
            f"{row.cohorts}" + f", and {row.failed} refused" * bool(row.failed),
            *(_cell(row.truth, True), *map(_cell, (row.gap, row.value, row.gain, row.false))),
            *(_cell(row.width, True), f"{_cell(row.check)} {row.usual}".strip()),
        ]
        for row in table.itertuples()
    ]
    return markdown([*header, "A check fails, %"], rows)


def plot(table: pd.DataFrame) -> Figure:
    panels = {"gap": "Gap closed, %", "gain": "Gain covered, %", "check": "A check fails, %"}
    figure = Figure(figsize=(10, 1.2 + 0.22 * len(table)), layout="constrained")
    grid, places = figure.subplots(1, len(panels), sharey=True), np.arange(len(table))
    kinds = (False, "#0072b2", "o", "As advised"), (True, "#d55e00", "s", "Remedy left out")
    for axes, (name, title) in zip(grid, panels.items(), strict=True):
        mean, error = np.array(table[name].tolist()).T
        for broken, colour, mark, label in kinds:
            own, style = (table.broken == broken).to_numpy(), {"color": colour, "markersize": 4}
            axes.errorbar(mean[own], places[own], None, 2 * error[own], mark, label=label, **style)
        axes.axvline({"gap": 100, "gain": 95, "check": 0}[name], color="0.5", linewidth=0.8)
        axes.grid(axis="y", color="0.93")
        axes.set_title(title, fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
    grid[0].set_yticks(places, (table.setting + ": " + table.method).str.replace("`", ""), size=8)
    grid[0].invert_yaxis()
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    figure.supxlabel("Simulated cohorts: the mean, and two Monte Carlo errors", fontsize=10)
    return figure


def write(table: pd.DataFrame, page: Path) -> None:
    """Over the page's own table, which is known by its first heading."""
    new = tabulate(table)
    old = "(?m)^" + re.escape(new.split(" | ")[0]) + r" \|.*\n(?:\|.*\n)*"
    text, count = re.subn(old, lambda _: new, page.read_text())
    if count != 1:
        raise SystemExit(f"{page} has {count} tables of evidence, and needs one.")
    page.write_text(text)
    plot(table).savefig(page.with_name("evidence.png"), dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--cohorts", type=int, default=200, help="With 0, nothing is run.")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--write", action="store_true")
    given = parser.parse_intermixed_args()
    if unknown := [name for name in given.cases if name not in CASES]:
        parser.error(f"There is no case {unknown[0]}.")
    for setting, value in cache.enable().items():
        jax.config.update(setting.lower(), value)
    warnings.simplefilter("ignore", lsm.ResultWarning)  # The table counts what they warn of.
    for name in (given.cases or CASES) if given.cohorts else ():
        run(name, given.folder, given.cohorts, given.workers)
    print(tabulate(table := gather(given.folder)))
    if given.write:
        write(table, PAGE)


if __name__ == "__main__":
    main()
