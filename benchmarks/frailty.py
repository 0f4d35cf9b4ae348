"""Coverage of a frailty's standard deviation, and of the rates, on simulated cohorts.

python -m benchmarks.frailty FILE [--cohorts N] [--seed S] [--sd X]

Each cohort is added to FILE as it finishes, so the command resumes.
"""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import lsm
from benchmarks.markdown import markdown
from tests import paths
from tests.cohorts import RATES


def estimates(seed: int, sd: float) -> list[dict[str, Any]]:
    visits = lsm.read_visits(paths.frail(seed, sd), measures=["x"])
    with warnings.catch_warnings(action="ignore", category=lsm.ResultWarning):
        fit = lsm.fit(visits, 2, lags=0, frailty=True, restarts=2)
    found = fit.summary().query("parameter in ('rate', 'frailty_sd')")
    truth = [RATES[r.of][r.state - 1][r.to - 1] if r.of else sd for r in found.itertuples()]
    found = found[["parameter", "estimate", "se", "lower", "upper"]]
    return found.assign(truth=truth, seed=seed, warned=bool(fit.warnings)).to_dict("records")


def _row(name: str, own: pd.DataFrame) -> list[str]:
    covered = own.truth.between(own.lower, own.upper)  # A missing interval is a miss.
    errors = np.log(own.estimate / own.truth)
    spreads = errors.mean(), errors.std(), (own.se / own.estimate).mean()
    return [f"`{name}`", f"{covered.sum()} of {len(own)}", *(f"{x:.3f}" for x in spreads)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    for flag, default in {"--cohorts": 200, "--seed": 1000, "--sd": paths.FRAILTY_SD}.items():
        parser.add_argument(flag, type=type(default), default=default)
    given = parser.parse_args()
    given.file.touch()
    done = [json.loads(line) for line in given.file.read_text().splitlines()]
    for seed in range(given.seed + len(done), given.seed + given.cohorts):
        done.append(estimates(seed, given.sd))
        with given.file.open("a") as file:
            print(json.dumps(done[-1]), file=file)
    table = pd.DataFrame([row for rows in done for row in rows])
    header = "Parameter", "Covered", "Bias of the log", "Spread of the log", "Mean standard error"
    print(markdown(header, [_row(str(name), own) for name, own in table.groupby("parameter")]))
    print(f"{table[table.warned].seed.nunique()} of {len(done)} fits had a warning.")
