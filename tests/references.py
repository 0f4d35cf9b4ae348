"""The simulated data sets with results from R's msm 1.7."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from lsm.core.model.emissions import Binomial, Poisson
from lsm.core.model.gaussian import Gaussian
from lsm.core.model.latent import LatentModel
from lsm.core.model.rates import Rates
from lsm.data.reading import read_visits

FOLDER = Path(__file__).parent / "reference"
MEASURES = {"ar1": ["x"], "mixed": ["score", "test:bernoulli", "count:poisson"]}
LAGS = {"ar1": 1, "mixed": 0}
_STAGES = {"states": 3, "transitions": "adjacent"}
# For each multi-state set, the options of `read_visits` and of `fit`.
MULTISTATE = {
    "death": ({"measures": ["x"], "terminal": "died"}, {"states": 2, "lags": 0}),
    "observed": ({"measures": ["stage:state"], "terminal": "died"}, _STAGES),
    "misclassified": (
        {"measures": ["stage:misclassified"], "terminal": "died", "certain": "certain"},
        _STAGES,
    ),
    "covariates": (
        {"measures": ["x", "y:bernoulli"], "covariates": ["z", "w", "g"]},
        {
            "states": 2,
            "lags": 0,
            "rate_covariates": ["z"],
            "rate_changes": [5],
            "emission_covariates": ["x: w"],
            "initial_covariates": ["g"],
        },
    ),
}


def visits(name):
    options = MULTISTATE[name][0] if name in MULTISTATE else {"measures": MEASURES[name]}
    return read_visits(FOLDER / name / "visits.csv", **options)


def msm(name):
    return json.loads((FOLDER / name / "msm.json").read_text())


def expected(name):
    return json.loads((FOLDER / name / "expected.json").read_text())


def states(name):
    return pd.read_csv(FOLDER / name / "states.csv")


def model(name):
    given = json.loads((FOLDER / name / "parameters.json").read_text())
    score = given[MEASURES[name][0]]
    emissions = [
        Gaussian.from_parameters(
            np.reshape(score["intercept"], (3, 1)),
            np.reshape(score["sd"], (3, 1, 1)) ** 2,
            lag=np.reshape(score["lag"], (3, 1, 1)) if "lag" in score else None,
        )
    ]
    if name == "mixed":
        emissions.append(Binomial.from_parameters(given["test"]["probability"]))
        emissions.append(Poisson.from_parameters(given["count"]["mean"]))
    rates = Rates.from_matrices([given["rates"]["A"], given["rates"]["B"]])
    return LatentModel.from_parameters(given["initial"], rates, emissions)
