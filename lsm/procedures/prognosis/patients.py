"""Tables that start from patients' own visits."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from lsm.core.chain.dynamics import Dynamics
from lsm.core.chain.filtering import filter_beliefs
from lsm.core.model.latent import LatentModel
from lsm.core.panel.records import Panel
from lsm.core.parameters import from_vector
from lsm.data import visits as table
from lsm.data.files import Source
from lsm.data.visits import Visits
from lsm.errors import InputError
from lsm.precision import in_float64
from lsm.procedures.latent.advancing import advanced
from lsm.procedures.latent.covariates import Values
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.prognosis.conditions import (
    Labels,
    Times,
    check_number,
    conditions,
    follow,
    outcomes_and_alive,
    outlook_times,
    with_alive,
)
from lsm.procedures.prognosis.delta import Differentiated, Intervals, propagate
from lsm.procedures.prognosis.large import one_treatment_at_a_time
from lsm.schema.labels import Label, name_key, patient_key


def _weighted_belief(vector: Array, model: LatentModel, panel: Panel, weights: Array) -> Array:
    beliefs = filter_beliefs(from_vector(model, vector), panel)
    return weights @ jnp.where(weights[:, None] > 0, beliefs, 0)


def mean_belief(fit: FittedModel, visits: Visits, rows: np.ndarray) -> Differentiated:
    """Over the rows that are marked."""
    panel = fit.panel_of(visits)
    rows = rows * table.row_weights(visits)
    weights = np.pad(rows / rows.sum(), (0, len(panel.present) - len(rows)))
    return propagate(_weighted_belief, [Differentiated.parameters(fit)], fit.model, panel, weights)


def rows_of(visits: Visits, rows: np.ndarray) -> Visits:
    return replace(visits, table=visits.table[rows])


@in_float64
@one_treatment_at_a_time
def forecast(
    fit: FittedModel,
    visits: Source | Visits | None = None,
    times: Times = None,
    *,
    patient: Label | None = None,
    silence: float = 0.0,
    treatment: Labels = None,
    covariates: Values = None,
    robust: bool = False,
    level: float = 0.95,
) -> pd.DataFrame:
    """One patient's probability of each state, `times` after their last row.

    `patient` picks one from visits that hold several. Each `treatment` is held from that row on,
    and the rate `covariates` keep their last values, or advance from them, unless others are given.
    The intervals allow for the parameters' effect on the belief too. There is no forecast after a
    terminal event.

    `silence` is a time since the last row in which the patient has lived on the same treatment,
    and has not come in. With prompted visits that is evidence of health. `times` start at its end.
    """
    history = history_of(fit._conform(visits), patient)
    if (event := history.event_codes()[-1]) >= 0:
        raise InputError(
            f"Patient {history.patients[0]!r} had the terminal event "
            f"{history.schema.events[event]!r}, so there is nothing to forecast."
        )
    history = _closed(history, silence) if check_number("silence", silence) else history
    belief = mean_belief(fit, history, table.last_visits(history))
    fit.rate_inputs(covariates)  # Refuses what is no mapping of covariates.
    changed = {name_key(name) for name in covariates or {}}
    kept = [name for name in fit.structure.rate_covariates if name_key(name) not in changed]
    filled = advanced(history, fit.structure.advancing)
    values = {name: _latest(filled, name) for name in kept} | dict(covariates or {})
    at, states = outlook_times(times, fit), outcomes_and_alive(fit)
    given = conditions(fit, treatment, values, history.times()[-1], at)
    blocks = Dynamics(fit.model).blocks
    starts = blocks[:, : fit.states].repeat(len(given.treatments), 0)
    paths = [
        follow(belief[own], rates, given.begins, at)[None, :, 0]
        for own, rates in zip(starts, given.class_rates, strict=True)
    ]
    mixed = Differentiated.joined(paths).map(
        lambda each: np.sum(np.split(each, len(blocks)), axis=0)
    )
    found = with_alive(mixed, fit.states)[:, :, : len(states)]
    labels = given.labels({"time": at, "state": states}).iloc[: found.value.size]
    labels = labels.drop(columns=["start", *Dynamics(fit.model).groups], errors="ignore")
    return Intervals(fit.information, robust, level).table(labels, found, "logit")


def _closed(history: Visits, silence: float) -> Visits:
    """With a closing row this long after the last row."""
    schema, last = history.schema, history.table.iloc[-1:]
    later = last[schema.time] + (pd.Timedelta(days=silence) if schema.dated else silence)
    row = last[[schema.patient]].assign(**{schema.time: later, table.EVENT_COLUMN: table.CLOSED})
    rows = [table.only_visits(history).table, row.set_axis([history.table.index.max() + 1])]
    return replace(history, table=pd.concat(rows))


def _latest(history: Visits, name: str) -> object:
    known = history.table[name].dropna()
    if known.empty:
        raise InputError(f"This patient has no {name!r}. Give a value with --at (covariates=).")
    return known.iloc[-1]


def history_of(visits: Visits, patient: Label | None) -> Visits:
    if patient is None:
        if len(visits.patients) > 1:
            raise InputError(
                f"These visits are of {len(visits.patients):,} patients. Pick one with --patient."
            )
        return visits
    keys = [patient_key(label) for label in visits.patients]
    if patient_key(patient) not in keys:
        raise InputError(f"These visits have no patient {patient!r}.")
    return rows_of(visits, table.patient_codes(visits) == keys.index(patient_key(patient)))
