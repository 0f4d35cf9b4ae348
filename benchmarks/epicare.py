"""The EpiCare benchmark: learn a regime from a simulated trial, and score it on new patients.

    python -m benchmarks.epicare FOLDER 1.json 2.json --patients 2048 --cohorts 10

Each cohort's figures are kept in FOLDER, so a run resumes, and the table covers all that are there.
With --command, each is analysed by `lsm analyze` in a cold process, which is timed.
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

import lsm
from benchmarks.epicare_world import DECISIONS, ENDING, SCORE, SYMPTOM_COST, Environment
from benchmarks.timing import command_line, process
from lsm.core.panel.sizes import bucket

ROLLOUT = 20_000  # Patients, for a standard error of about 0.3 points.
FIRST_SEED = 1000  # Nothing was tuned on cohorts from here on.
WORTH = {"remission": ENDING, "adverse": -ENDING}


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
    goal = {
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


def summary(folder: Path) -> pd.DataFrame:
    rows = pd.DataFrame(json.loads(path.read_text("utf-8")) for path in folder.glob("*.json"))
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("environments", type=Path, nargs="*", help="Parameter files.")
    parser.add_argument("--patients", type=int, nargs="+", default=[2048])
    parser.add_argument("--cohorts", type=int, default=5, help="Of each environment and size.")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--command", action="store_true")
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    for patients in given.patients:
        for seed in range(given.first_seed, given.first_seed + given.cohorts):
            for path in given.environments:
                if not (file := given.folder / f"{path.stem}-{patients}-{seed}.json").exists():
                    found = json.dumps(cohort(path, patients, seed, given.command))
                    file.with_suffix(".part").write_text(found, "utf-8")
                    file.with_suffix(".part").replace(file)
    print(summary(given.folder).round(2).to_string())


if __name__ == "__main__":
    main()
