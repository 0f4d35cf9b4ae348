"""How hidden classes respond to each treatment, and how soon they can be told apart."""

import numpy as np
import pandas as pd
from jaxtyping import Array

from lsm.core.model.latent import LatentModel
from lsm.core.parameters import from_vector
from lsm.core.prognosis import spells
from lsm.data import visits as table
from lsm.data.files import Source
from lsm.data.visits import Visits
from lsm.errors import InputError
from lsm.precision import in_float64
from lsm.procedures.latent.covariates import Start, Values
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.prognosis.conditions import (
    FEWEST_PATIENTS,
    Labels,
    checked_span,
    conditions,
    outcomes,
)
from lsm.procedures.prognosis.delta import Differentiated, Intervals, propagate

SURE = 0.9


def _require_classes(fit: FittedModel) -> None:
    if not fit.class_names:
        raise InputError("This model has no hidden classes. Fit it with --classes 2 or more.")


def _time_shares(
    vector: Array, generators: Array, model: LatentModel, number: Array, durations: Array
) -> Array:
    first = from_vector(model, vector).first_chances(None)[1][number]
    return first @ spells.time_in_states(generators, durations)[: model.states] / durations.sum()


@in_float64
def class_responses(
    fit: FittedModel,
    horizon: float | None = None,
    *,
    treatment: Labels = None,
    covariates: Values = None,
    start: Start = None,
    robust: bool = False,
    level: float = 0.95,
) -> pd.DataFrame:
    """The share of time that each class would spend in each state, under each treatment.

    Time runs from the class's first visits to `horizon`, by default for as long as patients were
    followed. The other options are those of `transition_probabilities`.
    """
    _require_classes(fit)
    horizon = checked_span(horizon, fit)
    given, parameters = (
        conditions(fit, treatment, covariates, start, horizon),
        Differentiated.parameters(fit),
    )
    numbers, durations = (
        np.arange(len(given.rates)) // len(given.treatments),
        given.durations(horizon),
    )
    found = [
        propagate(_time_shares, [parameters, rates], fit.model, np.asarray(number), durations)
        for number, rates in zip(numbers, given.rates, strict=True)
    ]
    labels = given.labels({"state": outcomes(fit)}).assign(horizon=horizon)
    return Intervals(fit.information, robust, level).table(
        labels, Differentiated.joined(found), "logit"
    )


def class_separation(fit: FittedModel, visits: Source | Visits | None = None) -> pd.DataFrame:
    """By the number of `visits` so far: how sure the model is of the patients' classes.

    `certainty` is the mean probability of the likeliest class, which is how often that guess is
    right if the model is. `sure` is the share of patients in whom it is 90% or more.
    """
    _require_classes(fit)
    seen = table.only_visits(fit._conform(visits))
    codes, likeliest = table.patient_codes(seen), fit.joint_beliefs(seen).sum(axis=2).max(axis=1)
    number = pd.Series(np.arange(len(codes)) - np.searchsorted(codes, codes) + 1, name="visits")
    groups = pd.DataFrame({"certainty": likeliest, "sure": likeliest >= SURE}).groupby(number)
    found = groups.mean().assign(patients=groups.size())[["patients", "certainty", "sure"]]
    return found[found.patients >= min(FEWEST_PATIENTS, len(seen.patients))].reset_index()
