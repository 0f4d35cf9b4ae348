"""The two simulated data sets with results from R's msm 1.7."""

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


def visits(name):
    return read_visits(FOLDER / name / "visits.csv", measures=MEASURES[name])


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
