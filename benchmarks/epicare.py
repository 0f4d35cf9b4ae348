"""The EpiCare benchmark: learn a regime from a simulated trial, and score it on new patients.

    python -m benchmarks.epicare FOLDER 1.json 2.json --patients 2048 --cohorts 10

Each cohort's figures are kept in FOLDER, so a run resumes, and the table covers all that are there.
With --command, each is analysed by `lsm analyze` in a cold process, which is timed.
With --plot FILE.png, the mean score is drawn against the patients, beside the published scores.
"""

import argparse
import json
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import lsm
from benchmarks.epicare_world import DECISIONS, ENDING, SCORE, SYMPTOM_COST, Environment
from benchmarks.timing import command_line, process
from lsm.core.panel.sizes import bucket

ROLLOUT = 20_000  # Patients, for a standard error of about 0.3 points.
FIRST_SEED = 1000  # Nothing was tuned on cohorts from here on.
WORTH = {"remission": ENDING, "adverse": -ENDING}
# By environment, as its parameter file is named. The first two are from the benchmark's paper.
CQL, CQL_PATIENTS = {"1": 79.4, "2": 77.8, "3": 75.6, "4": 78.8}, 131_072
BEST, BEST_PATIENTS = {"1": 52.9}, 2_048
TRIAL = {"1": 24.9, "2": 21.7, "3": 11.7, "4": 20.2}


def utility(world: Environment) -> str:
    return f"0 - {SYMPTOM_COST} * ({' + '.join(f'next.{name}' for name in world.symptoms)})"


def flags(world: Environment) -> Iterator[str]:
    yield from (f"--measure={name}:bounded(0,1)" for name in world.symptoms)
    yield from (f"--states={len(world.initial)}", "--lags=0", "--treatment-shift", "--shrink")
    yield from ("--terminal=outcome", "--event-times=interval")
    yield from (f"--terminal-utility={event}={worth:g}" for event, worth in WORTH.items())
    yield from (f"--cost={number}={cost}" for number, cost in enumerate(world.costs, 1))
    yield f"--utility={utility(world)}"
    yield from ("--discount=1", f"--horizon={DECISIONS}", "--method=planning")


def by_command(world: Environment, trial: pd.DataFrame) -> tuple[Any, dict[str, float]]:
    """The analysis, with the seconds and the peak memory of the whole command."""
    with tempfile.TemporaryDirectory() as name:
        trial.to_csv(file := Path(name, "trial.csv"), index=False)
        run = process(command_line("analyze", file, *flags(world), "--out", f"{name}/out"))
        return lsm.load(f"{name}/out"), {"seconds": run.seconds, "gigabytes": run.gigabytes}


def in_python(world: Environment, trial: pd.DataFrame) -> tuple[Any, dict[str, float]]:
    """The same analysis with no report, padded so that the cohorts share compiled code."""
    measures = [f"{name}:bounded(0,1)" for name in world.symptoms]
    visits = lsm.read_visits(trial, measures=measures, terminal="outcome", event_times="interval")
    rows = bucket(int(6.6 * len(visits.patients)))
    visits = replace(visits, sizes={"visits": rows, "lanes": bucket(rows // 10 + 1)})
    fit = lsm.fit(visits, len(world.initial), lags=0, treatment_shift=True, shrink=True)
    goal: dict[str, Any] = {
        "terminal_utility": WORTH,
        "cost": dict(enumerate(world.costs, 1)),
        "horizon": DECISIONS,
    }
    criterion = lsm.Discounted(1)
    found = lsm.analyze(
        visits, fit, utility=utility(world), criterion=criterion, method="planning", **goal
    )
    return found, {}


def score(world: Environment, analysis: Any, rng: np.random.Generator) -> float:
    def choose(rows: pd.DataFrame) -> np.ndarray:
        advice = analysis.recommend(rows).groupby("patient").recommended.last()
        return advice.sort_index().to_numpy(int)

    return SCORE * float(world.run(ROLLOUT, rng, choose)[1].mean())


def cohort(path: Path, patients: int, seed: int, command: bool) -> dict[str, Any]:
    world, key = Environment.read(path), [*path.stem.encode(), patients, seed]
    trial = world.run(patients, np.random.default_rng(key))[0]
    with warnings.catch_warnings(action="ignore", category=lsm.ResultWarning):
        analysis, cost = (by_command if command else in_python)(world, trial)
        true = score(world, analysis, np.random.default_rng([*key, 1]))
    value = {name: SCORE * each for name, each in vars(analysis.value).items()}
    about = {"environment": path.stem, "patients": patients, "converged": analysis.converged}
    return about | {"score": true, "warnings": [w.code for w in analysis.warnings]} | value | cost


def results(folder: Path) -> pd.DataFrame:
    return pd.DataFrame(json.loads(path.read_text("utf-8")) for path in folder.glob("*.json"))


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    rows = pd.concat([rows, rows.assign(environment="all")])
    rows["error"], rows["width"] = rows.estimate - rows.score, rows.upper - rows.lower
    rows["covered"] = rows.score.between(rows.lower, rows.upper)
    costs = {name: (name, "max") for name in ("seconds", "gigabytes") if name in rows}
    return rows.groupby(["patients", "environment"]).agg(
        cohorts=("score", "size"),
        score=("score", "mean"),
        score_se=("score", "sem"),
        bias=("error", "mean"),
        rmse=("error", lambda errors: np.sqrt(np.mean(errors**2))),
        covered=("covered", "sum"),
        width=("width", "mean"),
        converged=("converged", "sum"),
        **costs,
    )


def curve(rows: pd.DataFrame) -> Figure:
    """A line for each environment, since a mean would mix different ones at different sizes."""
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    published = [
        (CQL, CQL_PATIENTS, "D", "Published: CQL"),
        (BEST, BEST_PATIENTS, "s", f"Published: best from {BEST_PATIENTS:,}"),
    ]
    for number, (name, own) in enumerate(rows.groupby("environment")):
        scores, colour = own.groupby("patients").score.mean(), f"C{number}"
        axes.plot(scores.index, scores, "o-", color=colour, label=f"lsm, environment {name}")
        for known, patients, marker, _ in published:
            if name in known:
                axes.plot(patients, known[name], marker, color=colour, fillstyle="none")
        if name in TRIAL:
            axes.axhline(TRIAL[name], color=colour, linestyle=":")
    for known, _, marker, label in published:
        if rows.environment.isin(list(known)).any():
            axes.plot([], [], marker, color="black", fillstyle="none", label=label)
    if rows.environment.isin(list(TRIAL)).any():
        axes.plot([], [], ":", color="black", label="The trial's own score")
    ticks = sorted({*rows.patients, BEST_PATIENTS, CQL_PATIENTS})
    axes.set_xscale("log", base=2)
    axes.set_xticks(ticks, [f"{each:,}" for each in ticks], rotation=45)
    axes.set(xlabel="Simulated patients in the trial", ylabel="Mean score")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("environments", type=Path, nargs="*", help="Parameter files.")
    parser.add_argument("--patients", type=int, nargs="+", default=[2048])
    parser.add_argument("--cohorts", type=int, default=5, help="Of each environment and size.")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--command", action="store_true")
    parser.add_argument("--plot", type=Path, metavar="FILE.png", help="Draw score by patients.")
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    for patients in given.patients:
        for seed in range(given.first_seed, given.first_seed + given.cohorts):
            for path in given.environments:
                if not (file := given.folder / f"{path.stem}-{patients}-{seed}.json").exists():
                    found = json.dumps(cohort(path, patients, seed, given.command))
                    file.with_suffix(".part").write_text(found, "utf-8")
                    file.with_suffix(".part").replace(file)
    if (rows := results(given.folder)).empty:
        parser.error(f"{given.folder} holds no results. Give a parameter file.")
    print(summary(rows).round(2).to_string())
    if given.plot:
        curve(rows).savefig(given.plot, dpi=130)


if __name__ == "__main__":
    main()
