"""Which wrong models the doubly robust value survives, on simulated patients.

python -m benchmarks.robustness
"""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

import lsm
from benchmarks.markdown import markdown
from lsm.api.analyzing import make_settings
from lsm.precision import in_float64
from lsm.procedures.analysis.estimators import estimator_of
from lsm.procedures.analysis.learning import prepare

REPLICATES, PATIENTS, VISITS, DISCOUNT = 400, 200, 10, 0.8
RULE: dict[int, str | bool] = {1: "x > 0", 0: True}


def cohort(bent_outcome: bool, bent_care: bool, patients: int, seed: int) -> lsm.Visits:
    """Treatment raises the chance of being well next time. Both working models are linear in x."""
    rng, shape = np.random.default_rng(seed), (patients, VISITS)
    x = rng.uniform(-2, 2, shape)
    treated = rng.random(shape) < expit(0.3 * x + bent_care * (1.2 - 0.8 * x**2))
    chance = np.where(np.arange(VISITS)[None] > 0, 0.3 + 0.4 * np.roll(treated, 1, axis=1), 0.5)
    well = rng.random(shape) < chance
    y = well + treated * (x + bent_outcome * x**2) + rng.normal(size=shape)
    patient, time = np.indices(shape)
    columns = {"patient": patient, "time": time, "treatment": treated, "x": x, "well": well, "y": y}
    table = pd.DataFrame({name: 1.0 * values.ravel() for name, values in columns.items()})
    return lsm.read_visits(table, measures=["x", "well"])


def true_value(bent_outcome: bool) -> float:
    return (0.5 + 0.5 + bent_outcome * 2 / 3) / (1 - DISCOUNT)


@in_float64
def estimates(visits: lsm.Visits) -> dict[str, lsm.Estimate]:
    settings = make_settings(utility="y", criterion=lsm.Discounted(DISCOUNT))
    problem = prepare(visits, None, settings)
    return {
        name: estimator_of(problem.under(replace(settings, estimator=name)))
        .fixed(RULE)
        .value.interval(0.95)
        for name in ("weighted", "doubly-robust")
    }


def main() -> None:
    rows = []
    for bent in product((False, True), repeat=2):
        found = [estimates(cohort(bent[0], bent[1], PATIENTS, seed)) for seed in range(REPLICATES)]
        truth, row = true_value(bent[0]), ["wrong" if each else "right" for each in bent]
        for name in found[0]:
            ends = pd.DataFrame([each[name] for each in found])
            covered = ((ends.lower < truth) & (truth < ends.upper)).mean()
            row.append(
                f"{ends.estimate.mean() - truth:+.2f} ({ends.estimate.std():.2f}), {covered:.0%}"
            )
        rows.append(row)
    print(markdown(["Action values", "Propensities", "`weighted`", "`doubly-robust`"], rows))


if __name__ == "__main__":
    main()
