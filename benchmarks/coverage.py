"""How often the intervals cover the truth, over simulated data sets of 200 patients.

python -m benchmarks.coverage run      # resumes; start one per core, with --part 0/2, 1/2
python -m benchmarks.coverage table
"""

import argparse
import json
import warnings
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import lsm
from lsm.analysis.learning import learn
from lsm.analysis.pipeline import make_settings, summarise
from lsm.latent.ordering import matching_order
from lsm.outputs import write_files
from lsm.regimes.criteria import Criterion
from lsm.report.summary import ESTIMATES
from lsm.studies import rollout, scenarios
from lsm.studies.simulator import AbstractClinician, CurrentCare, Matched, run, to_table

PATIENTS = 200
CRITERIA: dict[str, Criterion] = {"discounted": lsm.Discounted(0.9), "average": lsm.Average()}
# Rollouts share random numbers with the matched regime, whose value is known more precisely.
ROLLOUT_PATIENTS = 1000
TRUTH_PATIENTS, TRUTH_SEED, ROLLOUT_SEED = 60_000, 10**6, 2 * 10**6


def true_values(name: str, folder: Path) -> dict[str, Any]:
    path = folder / f"truth-{name}.json"
    if not path.exists():
        found = {}
        for label, clinician in (("observed", CurrentCare()), ("matched", Matched())):
            seeds = range(TRUTH_SEED, TRUTH_SEED + TRUTH_PATIENTS // 2000)
            parts = [
                rollout.returns(run(name, clinician, 2000, s, rollout.LONG_RUN)) for s in seeds
            ]
            found[label] = dict(zip(CRITERIA, np.hstack(parts).mean(axis=1).tolist(), strict=True))
        write_files({path: json.dumps(found).encode()})
    return json.loads(path.read_text())


def replicate(name: str, policy: str, seed: int, folder: Path) -> list[dict[str, Any]]:
    course = run(name, CurrentCare(), PATIENTS, seed, scenarios.MOST_VISITS)
    visits = lsm.read_visits(to_table(course), measures=scenarios.MEASURES)
    fit = lsm.fit(visits, scenarios.STATES, progress=False)
    order = matching_order(
        fit.beliefs().iloc[:, 2:].to_numpy(), np.asarray(course.moments.belief)[course.followed]
    )
    utility = scenarios.scenario(name).utility_expression(order)

    def returns(clinician: AbstractClinician) -> rollout.Returns:
        keys = ROLLOUT_SEED + seed
        return rollout.returns(run(name, clinician, ROLLOUT_PATIENTS, keys, rollout.LONG_RUN))

    matched = cache(lambda: returns(Matched()))
    rows = []
    for label, criterion in CRITERIA.items():
        settings = make_settings(utility=utility, criterion=criterion, policy=policy)
        learned = learn(visits, fit, settings)
        analysis = summarise(learned)
        row: dict[str, Any] = {"scenario": name, "policy": policy, "criterion": label, "seed": seed}
        row |= {"converged": analysis.converged, "poor_overlap": analysis.overlap.poor}
        row |= {key: asdict(getattr(analysis, key)) for key in ESTIMATES}
        printed = replace(learned.problem, settings=replace(settings, variance="printed"))
        row["printed"] = asdict(learned.values(printed)[0].interval(settings.level))
        row["truth"] = {"gain": 0.0}
        if name != "null":
            known = true_values(name, folder)
            best, observed = known["matched"][label], known["observed"][label]
            own = returns(rollout.LearnedRegime.of(analysis))
            value = best + float((getattr(own, label) - getattr(matched(), label)).mean())
            row["truth"] = {
                "value": value,
                "printed": value,
                "observed_value": observed,
                "gain": value - observed,
            }
            # Only there is the matched regime known to be the best of the class.
            if name != "noisy" and policy == "deterministic":
                row["truth"]["optimal_value"] = max(best, value)
            row["gap_closed"] = (value - observed) / (best - observed)
        rows.append(row)
    return rows


def run_study(folder: Path, names: list[str], policy: str, seeds: range) -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", lsm.ResultWarning)
    for seed in seeds:
        for name in names:
            path = folder / f"{name}-{policy}-{seed}.json"
            if not path.exists():
                try:
                    rows = replicate(name, policy, seed, folder)
                except lsm.InputError as error:
                    rows = [{"scenario": name, "seed": seed, "error": str(error)}]
                write_files({path: json.dumps(rows).encode()})


def table(folder: Path) -> str:
    rows = [
        row for path in sorted(folder.glob("*-[0-9]*.json")) for row in json.loads(path.read_text())
    ]
    keys = ["scenario", "policy", "criterion"]
    solved = [row for row in rows if "error" not in row]
    long = pd.DataFrame(
        {**{key: row[key] for key in keys}, "interval": name, "truth": truth, **row[name]}
        for row in solved
        for name, truth in row["truth"].items()
    )

    def describe(group: pd.DataFrame) -> pd.Series:
        covered = ((group.lower <= group.truth) & (group.truth <= group.upper)).mean()
        half_width, error = (group.upper - group.lower) / 2, group.estimate - group.truth
        return pd.Series(
            {
                "sets": len(group),
                "coverage": covered,
                "(mc)": np.sqrt(covered * (1 - covered) / len(group)),
                "above": (group.lower > group.truth).mean(),
                "half-width": half_width.mean(),
                "(mc) ": half_width.sem(),
                "bias": error.mean(),
                "sd": error.std(),
            }
        )

    intervals = long.groupby(["interval", *keys]).apply(describe)
    regimes = (
        pd.DataFrame(solved)
        .groupby(keys)
        .agg(
            converged=("converged", "mean"),
            poor_overlap=("poor_overlap", "mean"),
            gap_closed=("gap_closed", "mean"),
            least=("gap_closed", "min"),
        )
    )
    failed = f"Data sets that failed: {len(rows) - len(solved)}"
    return "\n\n".join([intervals.round(4).to_string(), regimes.round(4).to_string(), failed])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("action", choices=["run", "table"])
    parser.add_argument("--folder", type=Path, default=Path("benchmarks/results/coverage"))
    parser.add_argument("--scenarios", nargs="+", default=list(scenarios.SCENARIOS))
    parser.add_argument(
        "--policy", choices=["deterministic", "stochastic"], default="deterministic"
    )
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--sets", type=int, default=200, help="the number of data sets")
    parser.add_argument("--part", default="0/1", help="this process's share of the seeds")
    given = parser.parse_args()
    if given.action == "run":
        part, parts = map(int, given.part.split("/"))
        run_study(
            given.folder,
            given.scenarios,
            given.policy,
            range(given.first + part, given.first + given.sets, parts),
        )
    print(table(given.folder))


if __name__ == "__main__":
    main()
