"""What lies ahead of a patient in each state, with the treatment and the covariates held."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array

from lsm.core.prognosis import spells
from lsm.errors import InputError, listing
from lsm.precision import in_float64
from lsm.procedures.latent.covariates import Start, Values, as_list
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.prognosis.conditions import (
    Conditions,
    Labels,
    Times,
    check_number,
    conditions,
    events,
    follow,
    outcomes,
    outcomes_and_alive,
    outlook_times,
    states,
    with_alive,
)
from lsm.procedures.prognosis.delta import Differentiated, Intervals, propagate
from lsm.procedures.prognosis.large import one_treatment_at_a_time
from lsm.schema.labels import label_key


@in_float64
@one_treatment_at_a_time
def transition_probabilities(
    fit: FittedModel,
    times: Times = None,
    *,
    treatment: Labels = None,
    covariates: Values = None,
    start: Start = None,
    robust: bool = False,
    level: float = 0.95,
) -> pd.DataFrame:
    """The probability of each state and event, `times` after being in each state.

    Each `treatment` (by default, all in turn) is held throughout. So are the rate `covariates`,
    given by name, and otherwise at their means. `start` matters only if the rates change: it is a
    value of the time column, by default the earliest, rounded down. `robust` clusters the
    standard errors by patient. A covariate that advances starts from its value here. A frailty is
    averaged over, as for a new patient.
    """
    given = conditions(fit, treatment, covariates, start, at := outlook_times(times, fit))
    labels = given.labels({"time": at, "from": states(fit), "to": outcomes(fit)})
    return Intervals(fit.information, robust, level).table(labels, _paths(given, at), "logit")


@in_float64
@one_treatment_at_a_time
def survival(
    fit: FittedModel,
    times: Times = None,
    *,
    treatment: Labels = None,
    covariates: Values = None,
    start: Start = None,
    robust: bool = False,
    level: float = 0.95,
) -> pd.DataFrame:
    """The probability of no terminal event, `times` after being in each state.

    The options are those of `transition_probabilities`.
    """
    require_events(fit)
    given = conditions(fit, treatment, covariates, start, at := outlook_times(times, fit))
    found = with_alive(_paths(given, at), fit.states)[:, :, :, -1]
    labels = given.labels({"time": at, "from": states(fit)})
    return Intervals(fit.information, robust, level).table(labels, found, "logit")


@in_float64
@one_treatment_at_a_time
def cumulative_incidence(
    fit: FittedModel,
    times: Times = None,
    *,
    treatment: Labels = None,
    covariates: Values = None,
    start: Start = None,
    robust: bool = False,
    level: float = 0.95,
) -> pd.DataFrame:
    """The probability of each terminal event within `times` of being in each state.

    The options are those of `transition_probabilities`.
    """
    require_events(fit)
    given = conditions(fit, treatment, covariates, start, at := outlook_times(times, fit))
    found = _paths(given, at)[:, :, :, fit.states :]
    labels = given.labels({"time": at, "from": states(fit), "event": events(fit)})
    return Intervals(fit.information, robust, level).table(labels, found, "logit")


@in_float64
@one_treatment_at_a_time
def time_in_states(
    fit: FittedModel,
    horizon: float = np.inf,
    *,
    discount_rate: float = 0.0,
    treatment: Labels = None,
    covariates: Values = None,
    start: Start = None,
    robust: bool = False,
    level: float = 0.95,
) -> pd.DataFrame:
    """The expected total time in each state up to `horizon`, from each state.

    Time t counts exp(-discount_rate t). An event's row is the time lost to it, and `alive` is the
    restricted mean survival time. The other options are those of `transition_probabilities`.
    """
    horizon, rate = _horizon(horizon), check_number("discount_rate", discount_rate)
    given = conditions(fit, treatment, covariates, start, horizon)
    found = _from_states(given, _time_in_states, horizon, np.asarray(rate))
    found, names = with_alive(found, fit.states), outcomes_and_alive(fit)
    labels = given.labels({"from": states(fit), "state": names})
    most = -np.expm1(-rate * horizon) / rate if rate else horizon
    return _durations(fit, labels, found[:, :, : len(names)], most, robust, level)


@in_float64
@one_treatment_at_a_time
def first_passage_times(
    fit: FittedModel,
    to: Labels = None,
    *,
    horizon: float = np.inf,
    treatment: Labels = None,
    covariates: Values = None,
    start: Start = None,
    robust: bool = False,
    level: float = 0.95,
) -> pd.DataFrame:
    """The expected time from each state until `to` is first reached.

    `to` is a state or an event, or a list of which any will do; by default, each in turn. The time
    is infinite where that may never happen, as when death can come first. With a `horizon`, a
    longer wait counts as that long. The other options are those of `transition_probabilities`.
    """
    given = conditions(fit, treatment, covariates, start, horizon := _horizon(horizon))
    labels, found, elsewhere = _passages(given, spells.first_passage_times, to, horizon)
    return _durations(fit, labels, found, horizon, robust, level)[elsewhere].reset_index(drop=True)


@in_float64
@one_treatment_at_a_time
def passage_probabilities(
    fit: FittedModel,
    to: Labels = None,
    *,
    horizon: float = np.inf,
    treatment: Labels = None,
    covariates: Values = None,
    start: Start = None,
    robust: bool = False,
    level: float = 0.95,
) -> pd.DataFrame:
    """The probability from each state of ever reaching `to`, or of doing so within `horizon`.

    The options are those of `first_passage_times`.
    """
    given = conditions(fit, treatment, covariates, start, horizon := _horizon(horizon))
    labels, found, elsewhere = _passages(given, spells.passage_probabilities, to, horizon)
    table = Intervals(fit.information, robust, level).table(labels, found, "logit")
    return table[elsewhere].reset_index(drop=True)


def _passages(
    given: Conditions, formula: Callable[..., Array], to: Labels, horizon: float
) -> tuple[pd.DataFrame, Differentiated, np.ndarray]:
    """The labels, the results, and which of them start outside their target."""
    fit, known = given.fit, outcomes(given.fit)
    targets, names = np.eye(len(known)), known
    if to is not None:
        places = sorted({_position(fit, label) for label in as_list(to)})
        if not places:
            raise InputError("Give at least one state or event to reach.")
        targets, names = targets[places].sum(axis=0)[None], [known[place] for place in places]
        names = names if len(names) == 1 else [" or ".join(map(str, names))]
    parts = [_from_states(given, formula, horizon, each > 0) for each in targets]
    found = Differentiated.joined([part[:, :, None] for part in parts], 2)
    labels = given.labels({"from": states(fit), "to": names})
    return labels, found, np.tile(targets.T[: fit.states].ravel() == 0, len(given.rates))


@in_float64
@one_treatment_at_a_time
def next_state_probabilities(
    fit: FittedModel,
    *,
    treatment: Labels = None,
    covariates: Values = None,
    start: Start = None,
    robust: bool = False,
    level: float = 0.95,
) -> pd.DataFrame:
    """The probability that each allowed move is the next one from its state.

    The options are those of `transition_probabilities`.
    """
    given = conditions(fit, treatment, covariates, start, np.inf)
    found = _from_states(given, spells.next_state_probabilities, np.inf)
    labels = given.labels({"from": states(fit), "to": outcomes(fit)})
    allowed = np.tile(fit.structure.moves.ravel(), len(given.rates))
    table = Intervals(fit.information, robust, level).table(labels, found, "logit")
    return table[allowed].reset_index(drop=True)


def require_events(fit: FittedModel) -> None:
    if not fit.visits.schema.events:
        raise InputError(
            "This model has no terminal event. Name one with --terminal when reading the visits."
        )


def _paths(given: Conditions, times: np.ndarray) -> Differentiated:
    """Treatments x times x living states x states and events."""
    return given.pooled(lambda rates: follow(None, rates, given.begins, times))[
        :, :, : given.fit.states
    ]


def _from_states(
    given: Conditions, formula: Callable[..., Array], horizon: float, *constants: Any
) -> Differentiated:
    durations = given.durations(horizon)
    found = given.pooled(lambda rates: propagate(formula, [rates], durations, *constants))
    return found[:, : given.fit.states]


def _time_in_states(generators: Array, durations: Array, rate: Array) -> Array:
    return spells.time_in_states(generators, durations, discount_rate=rate)


def _durations(
    fit: FittedModel,
    labels: pd.DataFrame,
    found: Differentiated,
    most: float,
    robust: bool,
    level: float,
) -> pd.DataFrame:
    intervals = Intervals(fit.information, robust, level)
    if np.isfinite(most):
        return intervals.table(labels, found, "logit", most=most)
    endless = np.isinf(found.value)[..., None]
    return intervals.table(
        labels, Differentiated(found.value, np.where(endless, 0, found.slope)), "log"
    )


def _horizon(horizon: object) -> float:
    if horizon is None:
        return np.inf
    if not (checked := check_number("horizon", horizon, most=np.inf)):
        raise InputError("horizon must be more than zero.")
    return checked


def _position(fit: FittedModel, label: object) -> int:
    for known in (outcomes(fit), fit.state_names):
        keys = [label_key(each) for each in known]
        if label_key(label) in keys:
            return keys.index(label_key(label))
    raise InputError(f"There is no state or event {label!r}. They are {listing(outcomes(fit))}.")
