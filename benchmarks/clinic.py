"""Learned regimes in the clinic scenarios, against their true values.

python -m benchmarks.clinic FOLDER [--cohorts N] [--seed S] [CASE...]

Each cohort is saved in FOLDER as it finishes, so the command resumes. It is `lsm study` without the
interval for the best value, and with one start for each fit. A nudge is also rolled out as
`recommend` prints it.
"""

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

import lsm
from benchmarks.markdown import markdown
from lsm.core.panel.sizes import reserve
from lsm.core.regime.nudge import Nudge
from lsm.precision import in_float64
from lsm.procedures.analysis.learning import learn
from lsm.storage import study_folder as store
from lsm.studies import design, replicate
from lsm.studies.rollout import LearnedRegime

NUDGE = {"Nudge": {"policy": "nudge"}}
FREE: dict[str, Any] = {"V-learning": {}}
PLANNING = {"Planning": {"method": "planning"}}
# The scenario, the patients and the methods.
CASES: dict[str, Any] = {
    "mortal": ("mortal", 600, FREE),
    "mortal-planning": ("mortal", 600, PLANNING),
    "habit": ("habit", 500, NUDGE),
    "habit-fixed": ("habit-fixed", 500, NUDGE),
    "mortal-null": ("mortal-null", 600, FREE),
    "habit-null": ("habit-null", 500, NUDGE),
}
_ROLLOUT, _TRUTH = 500, 100_000


def run(plan: design.Design, name: str, patients: int, index: int) -> list[dict[str, Any]]:
    rows, (criterion,) = [], plan.criteria
    with reserve(replicate.array_sizes(plan, name, patients)):
        analyst = replicate.Analyst(plan, name, patients, index)
        for label, method in plan.methods.items():
            learned = learn(problem := analyst.prepare(method, criterion))
            (value, overlap), care = learned.values(problem)
            found = {"value": value, "care": care, "gain": value - care}
            row: dict[str, Any] = {k: asdict(each.interval(0.95)) for k, each in found.items()}
            regime = learned.learner.regime
            first = problem.probabilities(regime)[~problem.decisions.states.previous.any(axis=1)]
            row |= {
                "criterion": criterion,
                "poor": overlap.poor,
                "first": first[:patients, 1].mean(),
            }
            regimes = {label: regime}
            if isinstance(regime, Nudge) and name == "habit":
                regimes[f"{label}, as printed"] = Printed(regime)
            for title, each in regimes.items():
                followed = LearnedRegime.of(analyst.scenario.protocol, problem, each, [analyst.fit])
                rows.append(row | {"method": title, "regime": followed})
    if name.endswith("null"):  # Every regime is then worth the same.
        return [row | {"regime": None, "lead": {"long_run": 0.0}} for row in rows]
    replicate.roll_out(plan, name, index, rows)
    return rows


class Printed(lsm.core.AbstractPolicy):
    """A nudge's probabilities, with the fitted propensities in place of the real ones."""

    nudge: Nudge

    def scores(self, state: lsm.core.State) -> Any:
        return self.nudge.scores(state)


@in_float64
def complete(case: str, folder: Path, cohorts: int, seed: int) -> list[list[str]]:
    name, patients, methods = CASES[case]
    settings = design.name_settings(name, None, {"restarts": 1})
    named = design.name_methods(methods), design.own_criteria(settings)
    plan = design.Design(settings, (patients,), *named, seed, _ROLLOUT, _TRUTH)
    if not (path := folder / f"{name}.{seed}.truth").exists():
        store.write_json(path, replicate.run_truth(plan, name))
    care, best = (row["long_run"] for row in store.read_json(path))
    rows = []
    for index in range(cohorts):
        if not (path := folder / f"{case}.{seed}.{index}.json").exists():
            store.write_json(path, run(plan, name, patients, index))
        rows += [row for row in store.read_json(path) if row["method"].split(",")[0] in methods]
    table = pd.json_normalize(rows)
    print(f"{case}: care {care:.2f}, estimated as {table['care.estimate'].mean():.2f}; ", end="")
    print(f"reference {best:.2f}; b first for {table['first'].mean():.0%}", flush=True)
    return [
        [f"`{name}`, {patients}", f"{method} ({len(cell)})", *_figures(cell, care, best)]
        for method, cell in table.groupby("method", sort=False)
    ]


def _figures(cell: pd.DataFrame, care: float, best: float) -> list[str]:
    value = best + cell["lead.long_run"]
    closed = 100 * (value - care) / max(best - care, 1e-9)
    truths = {"value": value, "gain": value - care, "care": care}
    shares = [(cell[f"{k}.lower"] <= x) & (x <= cell[f"{k}.upper"]) for k, x in truths.items()]
    return [
        f"{closed.mean():.1f} ({closed.sem():.1f})" if best - care > 0.1 else "",
        f"{(cell['gain.estimate'] - truths['gain']).mean():+.2f}",
        f"{(cell['gain.upper'] - cell['gain.lower']).mean() / 2:.2f}",
        *(f"{100 * each.mean():.1f}" for each in (*shares, cell["gain.lower"] > 0, cell.poor)),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--cohorts", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_intermixed_args()
    header = ["Scenario, patients", "Regime (cohorts)", "Gap closed, % (error)", "Gain's bias"]
    header += ["Its half-width", "`value` covers, %", "`gain`", "Care's", "Gain above 0, %"]
    found = [complete(case, given.folder, given.cohorts, given.seed) for case in given.cases]
    print(markdown([*header, "Poor overlap, %"], [row for rows in found for row in rows]))
