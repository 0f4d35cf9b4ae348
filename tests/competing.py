"""Simulated patients, drawn jump by jump, with two competing events and every awkward feature.

The treatment follows the stage, a covariate changes at each visit, the rates double at time 3,
entry is staggered, follow-up is censored, and nobody has a transplant from the mild stage.
"""

import numpy as np
import pandas as pd

import lsm

STAGES, EVENTS = ["mild", "severe"], ["death", "transplant"]
RATES = {
    "drug": np.array([[0, 0.1, 0.02, 0], [0.6, 0, 0.1, 0.05]]),
    "rest": np.array([[0, 0.4, 0.04, 0], [0.1, 0, 0.3, 0.1]]),
}
OPTIONS = {"states": 2, "rate_covariates": ["z: mild>severe"], "rate_changes": [3]}


def rates(treatment, z, time):
    found = RATES[treatment] * (1 + (time >= 3))
    found[0, 1] *= np.exp(0.5 * z)
    return found


def table(patients, seed=0):
    rng, rows = np.random.default_rng(seed), []
    for patient in range(patients):
        time, state = rng.uniform(0, 1), int(rng.random() < 0.3)
        end = time + rng.uniform(2, 9)
        while state < 2 and time < end:
            treatment, z = "drug" if rng.random() < (0.2, 0.8)[state] else "rest", rng.normal()
            rows.append((patient, time, treatment, z, STAGES[state], None))
            visit = min(time + rng.uniform(0.5, 1.5), end)
            while state < 2 and time < visit:
                leaving, stop = rates(treatment, z, time)[state], min(visit, 3 if time < 3 else end)
                jump = time + rng.exponential(1 / leaving.sum())
                time = min(jump, stop)
                state = rng.choice(4, p=leaving / leaving.sum()) if jump < stop else state
        rows.append((patient, time, None, None, None, EVENTS[state - 2] if state > 1 else None))
    return pd.DataFrame(rows, columns=["patient", "time", "treatment", "z", "stage", "outcome"])


def visits(patients, seed=0):
    options = {"measures": ["stage:state"], "covariates": ["z"], "terminal": "outcome"}
    return lsm.read_visits(table(patients, seed), **options)
