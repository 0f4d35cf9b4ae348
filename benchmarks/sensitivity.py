"""Whether the bound at an unrecorded cause's true strength holds the true gain.

python -m benchmarks.sensitivity FOLDER [--cohorts N] [--seed S] [CASE ...]

Cohorts have the seeds from S on. Each is saved in FOLDER as it finishes, so the command resumes.
"""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import lsm
from benchmarks.confounded import DISCOUNT, Confounded
from benchmarks.markdown import markdown
from lsm.storage.files import write_file

# In `worst` the cause all but decides the outcome, so the truth lies on the bound itself.
CASES: dict[str, tuple[Confounded, dict[str, Any]]] = {
    "worst": (Confounded(noise=0.1, sway=1), {"regimes": {"b": "b"}}),
    "learned": (Confounded(), {}),
    "nudge": (Confounded(noise=0.1, sway=1), {"policy": "nudge"}),
}


def replicate(case: str, seed: int) -> dict[str, Any]:
    world, options = CASES[case]
    table = world.cohort(seed)
    visits = lsm.read_visits(table, measures=["s:categorical"])
    # Every cohort has as many visits, and one value model, so they share compiled code.
    options = options | {"utility": "y", "criterion": lsm.Discounted(DISCOUNT), "sticky": False}
    analysis = lsm.analyze(visits, None, progress=False, **options)
    advice = analysis.recommend().groupby(table.s.to_numpy()).first()
    truth = (
        world.nudged_gain((advice.factor_b / advice.factor_a).to_numpy())
        if case == "nudge"
        else world.gain(advice.probability_b.to_numpy())
    )
    usual, bound = analysis.sensitivity(world.strength).table.to_dict("records")
    return {"truth": truth, "usual": usual, "bound": bound}


def summarise(case: str, folder: Path, seeds: range) -> list[str]:
    paths = {seed: folder / f"{case}.{seed}.json" for seed in seeds}
    for seed, path in paths.items():
        if not path.exists():
            write_file(path, json.dumps(replicate(case, seed)).encode())
    found = pd.json_normalize([json.loads(path.read_text()) for path in paths.values()])
    held = (
        found.truth.between(found[f"{x}.lower"], found[f"{x}.upper"]) for x in ("usual", "bound")
    )
    least = found["bound.least_gain"]
    means = found.truth, found["usual.least_gain"], least
    spreads = least.std(), (least - found["bound.lower"]).mean()
    return [
        f"`{case}` ({len(found)})",
        *(f"{each.mean():.3f}" for each in means),
        *(f"{each:.3f}" for each in spreads),
        *(f"{each.mean():.1%}" for each in held),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE")
    parser.add_argument("--cohorts", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1000)
    given = parser.parse_intermixed_args()
    if unknown := set(given.cases) - set(CASES):
        parser.error(f"The cases are {', '.join(CASES)}, not {', '.join(unknown)}.")
    given.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", lsm.ResultWarning)
    seeds = range(given.seed, given.seed + given.cohorts)
    header = ["Case (cohorts)", "True gain", "Usual estimate", "Least gain", "Its spread"]
    header += ["Its limit's distance", "Usual interval holds", "Bound holds"]
    print(markdown(header, [summarise(case, given.folder, seeds) for case in given.cases]))
