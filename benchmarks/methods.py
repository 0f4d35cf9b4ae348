"""V-learning, planning and the doubly robust value, where importance weights are poor.

python -m benchmarks.methods FOLDER [CASE...]

Each replicate is saved in FOLDER as it finishes, so the command resumes. It is a study without the
interval for the best value, in which each learned regime is valued by two estimators.
"""

import json
import sys
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import pandas as pd

import lsm
from benchmarks.markdown import markdown
from lsm.core.panel.sizes import reserve
from lsm.precision import in_float64
from lsm.procedures.analysis.learning import learn
from lsm.storage import study_folder as store
from lsm.studies import design, replicate
from lsm.studies.rollout import LearnedRegime

# The scenario, any options for the fit, the patients and the replicates.
CASES: dict[str, Any] = {
    "sticky": ("sticky", None, 200, 30),
    "wrong": ("sticky", {"states": 3}, 200, 20),
    "stepbd": ("stepbd", None, 300, 30),
}
METHODS = {"V-learning": {}, "Planning": {"method": "planning"}}
CRITERION = lsm.Discounted(0.9)


def run(plan: design.Design, name: str, patients: int, index: int) -> list[dict[str, Any]]:
    rows, (criterion,) = [], plan.criteria
    with reserve(replicate.array_sizes(plan, name, patients)):
        analyst = replicate.Analyst(plan, name, patients, index)
        for label, method in plan.methods.items():
            problem = analyst.prepare(method, criterion)
            learned, estimates = learn(problem), {}
            for estimator in (problem.settings.estimator, "doubly-robust"):
                own = problem.under(replace(problem.settings, estimator=estimator))
                value, overlap = learned.values(own)[0]
                estimates[estimator] = asdict(value.interval(0.95)) | {"poor": bool(overlap.poor)}
            protocol = analyst.scenario.protocol
            regime = LearnedRegime.of(protocol, problem, learned.learner.regime, [analyst.fit])
            rows.append(
                {"method": label, "criterion": criterion, "estimates": estimates, "regime": regime}
            )
    replicate.roll_out(plan, name, index, rows)
    return rows


@in_float64
def complete(case: str, folder: Path) -> None:
    name, options, patients, replicates = CASES[case]
    named = design.name_methods(METHODS), design.name_criteria(CRITERION)
    plan = design.Design(
        design.name_settings(name, None, options), (patients,), *named, 0, 500, 20_000
    )
    if not (path := folder / f"{name}.truth").exists():
        store.write_json(path, replicate.run_truth(plan, name))
    for index in range(replicates):
        if not (path := folder / f"{case}.{index}.json").exists():
            store.write_json(path, run(plan, name, patients, index))


def summarise(case: str, folder: Path) -> list[list[str]]:
    care, best = (
        row["long_run"] for row in json.loads((folder / f"{CASES[case][0]}.truth").read_text())
    )
    table = pd.DataFrame(
        {
            "method": row["method"],
            "estimator": estimator,
            "truth": best + row["lead"]["long_run"],
            **found,
        }
        for path in folder.glob(f"{case}.*.json")
        for row in json.loads(path.read_text())
        for estimator, found in row["estimates"].items()
    )
    rows = []
    for (method, estimator), cell in table.groupby(["method", "estimator"], sort=False):
        closed, error = 100 * (cell.truth - care) / (best - care), cell.estimate - cell.truth
        rows.append(
            [
                f"{case} ({len(cell)})",
                f"{method}, `{estimator}`",
                f"{cell.truth.mean():.2f}",
                f"{closed.mean():.0f} ({closed.sem():.1f})",
                f"{error.median():+.2f}",
                f"{(error**2).mean() ** 0.5:.2f}",
                f"{((cell.upper - cell.lower) / 2).median():.2f}",
                *(
                    f"{100 * each.mean():.0f}"
                    for each in (cell.truth.between(cell.lower, cell.upper), cell.poor)
                ),
            ]
        )
    print(f"{case}: current care {care:.2f}, best regime {best:.2f}")
    return rows


if __name__ == "__main__":
    target, cases = Path(sys.argv[1]), sys.argv[2:] or list(CASES)
    for each in cases:
        complete(each, target)
    header = ["Case (cohorts)", "Regime, estimator", "True value", "Gap closed (%)", "Median error"]
    header += ["RMS error", "Median half-width", "Coverage (%)", "Poor overlap (%)"]
    print(markdown(header, [row for each in cases for row in summarise(each, target)]))
