"""The coverage of `value` and `gain`, and the regimes' true values, over many simulated cohorts.

python -m benchmarks.coverage FOLDER [--cohorts N] [--seed S] [--valuing NAME] [CASE...]

It is `lsm study` without the interval for the best value. Each cohort's fit, regimes and true
values are saved in FOLDER, and then its intervals, so the command resumes. Another `--valuing`
reuses the regimes, which compares value models on the same cohorts.
"""

import argparse
import json
import zipfile
from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from benchmarks.markdown import markdown
from lsm.core.panel.sizes import reserve
from lsm.precision import in_float64
from lsm.procedures.analysis.estimators import estimator_of
from lsm.procedures.analysis.learning import learn
from lsm.storage import archive
from lsm.storage import study_folder as store
from lsm.storage.files import write_files
from lsm.studies import design, replicate
from lsm.studies.rollout import LearnedRegime

FREE: dict[str, Any] = {"Deterministic": {}}
BOTH = FREE | {"Stochastic": {"policy": "stochastic"}}


class Case(NamedTuple):
    scenario: str
    patients: int
    methods: dict[str, Any] = FREE
    fit: dict[str, Any] | None = None
    rollout: int = 1000


CASES = {
    "noisy-100": Case("noisy", 100, BOTH, rollout=500),
    "noisy-200": Case("noisy", 200, BOTH),
    "sticky": Case("sticky", 200, rollout=300),
    "types": Case("types", 600, rollout=500),
    "prompted": Case("prompted", 1000, rollout=200),
    "markov": Case("markov", 100, BOTH),
    "dirichlet": Case("dirichlet", 100, BOTH),
}
_TRUTH = 50_000


def learn_cohort(plan: design.Design, case: Case, index: int) -> bytes:
    analyst, rows = replicate.Analyst(plan, case.scenario, case.patients, index), []
    for label, criterion in product(plan.methods, plan.criteria):
        learned = learn(problem := analyst.prepare(plan.methods[label], criterion))
        regime = learned.learner.regime
        followed = LearnedRegime.of(analyst.scenario.protocol, problem, regime, [analyst.fit])
        rows.append(
            {"method": label, "criterion": criterion, "folds": learned.folds, "regime": followed}
        )
    replicate.roll_out(plan, case.scenario, index, rows)
    return archive.to_bytes((analyst.fit, rows))


def saved_cohort(path: Path) -> Any:
    with zipfile.ZipFile(path) as saved:
        return archive._decode(json.loads(saved.read("manifest.json"))["content"], saved, {})


def value_cohort(plan: design.Design, case: Case, index: int, path: Path) -> list[dict[str, Any]]:
    fit, rows = saved_cohort(path)
    analyst = replicate.Analyst(plan, case.scenario, case.patients, index, fit)
    for row in rows:
        estimator = estimator_of(analyst.prepare(plan.methods[row["method"]], row["criterion"]))
        care = estimator.care()
        value, overlap = estimator.cross_fitted(row.pop("folds"), care)
        found = {"value": value, "care": care, "gain": value - care}
        row |= {name: asdict(each.interval(0.95)) for name, each in found.items()}
        row["poor"] = bool(overlap.poor)
    return list(rows)


def make_plan(case: Case, seed: int) -> design.Design:
    settings = design.name_settings(case.scenario, None, case.fit)
    named = design.name_methods(case.methods), design.own_criteria(settings)
    return design.Design(settings, (case.patients,), *named, seed, case.rollout, _TRUTH)


@in_float64
def complete(name: str, folder: Path, cohorts: range, seed: int, valuing: str) -> list[list[str]]:
    case, rows = CASES[name], []
    plan = make_plan(case, seed)
    if not (path := folder / f"{case.scenario}.truth").exists():
        store.write_json(path, replicate.run_truth(plan, case.scenario))
    truths = {(row["criterion"], row["method"]): row["long_run"] for row in store.read_json(path)}
    with reserve(replicate.array_sizes(plan, case.scenario, case.patients)):
        for index in cohorts:
            if not (learned := folder / f"{name}.{seed}.{index}.zip").exists():
                write_files({learned: learn_cohort(plan, case, index)})
            if valuing == "none":
                continue
            if not (path := learned.with_suffix(f".{valuing}.json")).exists():
                store.write_json(path, value_cohort(plan, case, index, learned))
            rows += store.read_json(path)
    cells = pd.json_normalize(rows).groupby(["method", "criterion"], sort=False) if rows else []
    return [
        [
            f"`{case.scenario}`, {case.patients}",
            f"{method}, {criterion} ({len(cell)})",
            *_figures(cell, truths[criterion, "care"], truths[criterion, "best"]),
        ]
        for (method, criterion), cell in cells
    ]


def _figures(cell: pd.DataFrame, care: float, best: float) -> list[str]:
    value = best + cell["lead.long_run"]
    closed = 100 * (value - care) / max(best - care, 1e-9)
    truths = {"value": value, "gain": value - care, "care": care}
    shares = [(cell[f"{k}.lower"] <= x) & (x <= cell[f"{k}.upper"]) for k, x in truths.items()]
    return [
        f"{closed.mean():.1f} ({closed.sem():.1f})" if best - care > 0.1 else "",
        f"{(cell['gain.estimate'] - truths['gain']).mean():+.3g}",
        *(f"{(cell[f'{k}.upper'] - cell[f'{k}.lower']).median() / 2:.3g}" for k in truths),
        *(f"{100 * each.mean():.1f}" for each in (*shares, cell["gain.lower"] > 0)),
        f"{(cell['lead.se'] / cell['gain.se']).median():.2f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--cohorts", type=int, default=400)
    parser.add_argument("--first", type=int, default=0, help="To share a case among processes.")
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--valuing", default="default")
    given = parser.parse_intermixed_args()
    header = ["Scenario, patients", "Regime (cohorts)", "Gap closed, % (error)", "Gain's bias"]
    header += ["Half-width of `value`", "`gain`", "Care's", "`value` covers, %", "`gain`", "Care's"]
    header += ["Gain above 0, %", "Truth's error, in the gain's"]
    work = given.folder, range(given.first, given.cohorts), given.seed, given.valuing
    print(markdown(header, [row for case in given.cases for row in complete(case, *work)]))
