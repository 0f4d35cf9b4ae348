"""The treatments, covariates and times that a table is for, and the generators that they give."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from lsm import limits
from lsm.core.chain.dynamics import Dynamics
from lsm.core.model.latent import LatentModel
from lsm.core.panel.sizes import bucket
from lsm.core.parameters import from_vector
from lsm.core.prognosis.spells import occupancy_probabilities
from lsm.data import visits as table
from lsm.data.visits import Visits
from lsm.errors import InputError
from lsm.procedures.latent.covariates import Start, Values, as_list, read_time, shown_time
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.latent.terms import term_values
from lsm.procedures.prognosis.delta import WIDE, Differentiated, crossed, propagate
from lsm.procedures.prognosis.large import is_large
from lsm.schema.labels import Label

Labels: TypeAlias = Label | Sequence[Label] | None
Times: TypeAlias = float | Sequence[float] | np.ndarray | None

ALIVE = "alive"
FEWEST_PATIENTS = 10  # Behind any point of a curve, unless the user chooses the times.
_GENERATORS, _SPELLS = 128, 32  # At once, so that a request of any size compiles nothing new.
# An advancing covariate is renewed this often in a standard deviation, and in at most this many
# spells. With no horizon, it stops after them.
_RENEWALS, _MOST_RENEWALS = 20, 400


def states(fit: FittedModel) -> list[Label]:
    return outcomes(fit)[: fit.states]


def events(fit: FittedModel) -> list[Label]:
    return outcomes(fit)[fit.states :]


def outcomes(fit: FittedModel) -> list[Label]:
    """The label of each living state, and then of each terminal event."""
    return list(fit.structure.targets)


def outcomes_and_alive(fit: FittedModel) -> list[Label]:
    """The labels of `with_alive`, whose total is worth a row only if patients can leave it."""
    total = ALIVE if ALIVE not in outcomes(fit) else "any living state"
    return outcomes(fit) + [total] * bool(events(fit))


def check_number(option: str, value: object, most: float = 1e100) -> float:
    if not (isinstance(value, numbers.Real) and 0 <= float(value) <= most):
        raise InputError(f"{option} must be a number that is not negative, not {value!r}.")
    return float(value)


def earliest(fit: FittedModel) -> float:
    return float(np.floor(fit.visits.times().min()))


def checked_times(times: Times, visits: Visits) -> Float[np.ndarray, " times"]:
    """By default up to 50 round steps, for as long as a few patients are still followed."""
    if times is not None:
        given = [check_number("Each time", time) for time in as_list(times)]
        if not given:
            raise InputError("Give at least one time.")
        return np.array(given)
    ends = np.sort(table.elapsed(visits)[table.last_visits(visits)])
    end = ends[-min(FEWEST_PATIENTS, (len(ends) + 1) // 2)] or ends[-1]
    if not end:
        return np.zeros(1)
    digits = 2 - int(np.floor(np.log10(end)))
    step = next(s * 10.0**-digits for s in (2, 5, 10, 20) if end <= 50 * s * 10.0**-digits)
    grid = (step * np.arange(51)).round(digits)
    return grid[grid <= end]


def fewer_times(times: Float[np.ndarray, " times"], stride: int) -> Float[np.ndarray, " fewer"]:
    """With the last, and about five or more."""
    return times[:: -min(max(stride, 1), max(len(times) // 5, 1))][::-1]


def outlook_times(times: Times, fit: FittedModel) -> Float[np.ndarray, " times"]:
    found = checked_times(times, fit.visits)
    return fewer_times(found, len(found)) if times is None and is_large(fit) else found


def checked_span(horizon: float | None, fit: FittedModel) -> float:
    """A finite horizon: by default, for as long as patients were followed."""
    horizon = checked_times(None, fit.visits)[-1] if horizon is None else horizon
    if not check_number("horizon", horizon):
        raise InputError("horizon must be more than zero.")
    return float(horizon)


def reference_position(fit: FittedModel, reference: Label | None) -> int:
    if len(as_list(reference)) != 1:
        raise InputError("reference must be one treatment.")
    return treatment_positions(fit, reference)[0]


def treatment_positions(fit: FittedModel, treatment: Labels) -> list[int]:
    schema = fit.visits.schema
    if treatment is None:
        return list(schema.treatment_order)
    if not schema.treated:
        raise InputError("This model has no treatment, so leave that option out.")
    if not as_list(treatment):
        raise InputError("Give at least one treatment.")
    return [schema.treatment_index(label) for label in as_list(treatment)]


def _generators(vector: Array, model: LatentModel, treatments: Array, inputs: Array) -> Array:
    return jax.vmap(from_vector(model, vector).rates.full_generator)(treatments, inputs)


def by_group(fit: FittedModel, found: Differentiated) -> list[Differentiated]:
    """Each block of some `generators`, in the order of `for_each_group`."""
    each = by_class(fit, found)
    return [each[number] for number in Dynamics(fit.model).typical]


def by_class(fit: FittedModel, found: Differentiated) -> list[Differentiated]:
    return [found[:, kept[:, None], kept[None]] for kept in Dynamics(fit.model).blocks]


def generators(
    fit: FittedModel,
    treatments: Int[np.ndarray, " count"],
    inputs: Float[np.ndarray, "count inputs"],
) -> Differentiated:
    """Full generators, for each treatment's position and row of inputs."""
    parameters, count = [Differentiated.parameters(fit)], len(treatments)
    size = _GENERATORS if parameters[0].slope.shape[-1] <= WIDE else min(count, _GENERATORS // 8)
    batches = np.resize(np.arange(count), (-(-count // size), size))
    parts = [
        propagate(_generators, parameters, fit.model, treatments[b], inputs[b]) for b in batches
    ]
    return Differentiated.joined(parts)[:count]


def _advance(start: Array, generators: Array, durations: Array) -> Array:
    return start[None] @ occupancy_probabilities(generators, durations)


def follow(
    start: Differentiated | None,
    rates: Differentiated,
    begins: Float[np.ndarray, " spells"],
    times: Float[np.ndarray, " times"],
) -> Differentiated:
    """The probabilities at each time from each state, or from `start`: times x rows x states.

    Generator i holds from `begins[i]`, and the first from zero.
    """
    _, size, _, parameters = rates.slope.shape
    limits.check(len(times) * size**2 * parameters, limits.CELLS, "derivatives", "Use fewer times.")
    if start is None:
        now = Differentiated(np.eye(size), np.zeros((size, size, parameters)))
    else:
        living = len(start.value)
        now = start.map(lambda shares: np.tensordot(np.eye(size, living), shares, 1))
        now = now[None][np.zeros(size, int)]
    edges = np.union1d(times, begins[begins <= times.max()])
    at_once = _SPELLS if 0 < parameters <= WIDE else _SPELLS // 16
    durations = np.append(np.diff(edges), np.zeros(-(len(edges) - 1) % at_once))
    spells = np.resize(np.searchsorted(begins, edges[:-1], "right") - 1, len(durations))
    parts = [now[None]]
    for at in np.arange(len(durations)).reshape(-1, at_once):
        parts.append(propagate(_advance, [parts[-1][-1], rates[spells[at]]], durations[at]))
    return Differentiated.joined(parts)[
        np.searchsorted(edges, times), : size if start is None else 1
    ]


def with_alive(found: Differentiated, living: int) -> Differentiated:
    """Put the living states' total after the last state or event."""
    axis = found.value.ndim - 1
    alive = found.map(lambda each: each.take(range(living), axis).sum(axis, keepdims=True))
    return Differentiated.joined([found, alive], axis)


class Conditions(NamedTuple):
    """Treatments that are each held from `start` on, at covariates that are fixed or advance."""

    fit: FittedModel
    treatments: list[int]
    start: float
    begins: Float[np.ndarray, " spells"]  # Of each spell of constant rates, since `start`.
    rates: list[Differentiated]  # For each group and treatment, spells x states x states.
    whole: Differentiated  # Full generators, for each treatment's spells in turn.

    @property
    def class_rates(self) -> list[Differentiated]:
        """As `rates`, but for each class of a belief."""
        spells = np.arange(len(self.whole.value)).reshape(len(self.treatments), -1)
        return [own[rows] for own in by_class(self.fit, self.whole) for rows in spells]

    def pooled(self, formula: Callable[[Differentiated], Differentiated]) -> Differentiated:
        """A mean that follows from generators, for each of `rates`. A frailty is averaged over."""
        found = Differentiated.joined([formula(rates)[None] for rates in self.class_rates])
        if len(pooling := Dynamics(self.fit.model).pooling) == pooling.shape[1]:
            return found
        return found.map(lambda each: np.average(np.split(each, pooling.size), 0, pooling[0]))

    def durations(self, horizon: float) -> Float[np.ndarray, " spells"]:
        return np.diff(np.append(self.begins.clip(max=horizon), horizon))

    def labels(self, axes: dict[str, Sequence[Any] | np.ndarray]) -> pd.DataFrame:
        """For an array with an axis like `rates`, and then these."""
        schema = self.fit.visits.schema
        found = crossed({"treatment": [schema.treatments[a] for a in self.treatments], **axes})
        if self.fit.structure.rate_changes:
            found.insert(1, "start", shown_time(self.start, schema) if schema.dated else self.start)
        found = found if schema.treated else found.drop(columns="treatment")
        return for_each_group(self.fit, found)


def for_each_group(fit: FittedModel, labels: pd.DataFrame) -> pd.DataFrame:
    groups = Dynamics(fit.model).groups
    return pd.DataFrame(groups).merge(labels, how="cross") if groups else labels


def drift(fit: FittedModel) -> Float[np.ndarray, " inputs"]:
    """How far each of `rate_inputs` advances in a unit of time."""
    layout = fit.structure.layout(fit.visits.schema)
    return np.append(layout.drift, np.zeros(len(layout.rate_changes)))


def _renewals(fit: FittedModel, until: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
    """The times at which advancing covariates take new values."""
    visits, paces = fit.structure.filled(fit.visits), fit.structure.advancing
    step = min(np.nanstd(table.numbers(visits, name)) / abs(pace) for name, pace in paces)
    step, end = step / _RENEWALS, until.max()
    if np.isinf(end):
        return step * np.arange(_MOST_RENEWALS + 1)
    # Equal steps would leave the start of a very long horizon, where all happens, too coarse.
    count = min(bucket(int(end / step) + 1), _MOST_RENEWALS)
    power = np.log(max(end / step, count)) / np.log(max(count, 2))
    return np.union1d(until, end * np.linspace(0, 1, count + 1) ** max(power, 1))


def conditions(
    fit: FittedModel, treatment: Labels, covariates: Values, start: Start, until: Times = 0.0
) -> Conditions:
    """Covariates that advance do so up to the last of the times `until`."""
    start = earliest(fit) if start is None else read_time(start, fit.visits.schema)
    chosen = treatment_positions(fit, treatment)
    begins = np.array([start, *(time for time in fit.structure.rate_changes if time > start)])
    inputs = np.array([fit.rate_inputs(covariates, time) for time in begins], float)
    begins = begins - start
    if fit.structure.advancing:
        edges = np.union1d(begins, _renewals(fit, np.array(until, float, ndmin=1)))
        middles = (edges + np.append(edges[1:], edges[-1])) / 2 * np.any(until)
        inputs = inputs[begins.searchsorted(edges, "right") - 1] + np.outer(middles, drift(fit))
        term_values(fit.structure.rate_terms, fit.structure.term_names, inputs)
        begins = edges
    found = generators(fit, np.repeat(chosen, len(begins)), np.tile(inputs, (len(chosen), 1)))
    spells = np.arange(len(found.value)).reshape(len(chosen), -1)
    rates = [own[rows] for own in by_group(fit, found) for rows in spells]
    return Conditions(fit, chosen, start, begins, rates, found)
