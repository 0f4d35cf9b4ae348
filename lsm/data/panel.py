"""Visits as arrays for the pure functions.

Per-visit arrays follow the table's order and end in padding. For the scan, patients are laid end
to end in lanes as long as the longest history, so one long history pads nobody else.
"""

import heapq
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lsm.data import visits as table
from lsm.data.cells import cell_error
from lsm.data.schema import Schema
from lsm.data.sizes import bucket, room, settled
from lsm.data.visits import Visits

Blocks = tuple[tuple[str, ...], ...]


class Observations(eqx.Module):
    """The measures of one emission. A missing cell holds some valid value, and is masked."""

    values: Float[Array, "visits measures"]
    observed: Bool[Array, "visits measures"]
    previous: Float[Array, "visits measures"]  # The latest earlier value, where `has_previous`.
    has_previous: Bool[Array, "visits measures"]
    patterns: Bool[Array, "patterns measures"]  # The distinct rows of `observed` with any value.
    pattern: Int[Array, " visits"]


class Panel(eqx.Module):
    """Every patient's history (H), from `make_panel`."""

    observations: tuple[Observations, ...]
    present: Bool[Array, " visits"]  # False on padding.
    patient: Int[Array, " visits"]
    # The distinct gaps, in groups that share a rate matrix.
    gaps: Float[Array, "groups size"]
    treatment: Int[Array, " groups"]
    covariates: Float[Array, "groups covariates"]
    # Each step of each lane has a visit, and the gap that leads to it: -1 starts a patient.
    lane_visit: Int[Array, "steps lanes"]
    lane_gap: Int[Array, "steps lanes"]
    position: Int[Array, " visits"]  # Where each visit is in the flattened lanes.
    patients: int = eqx.field(static=True)
    treatments: int = eqx.field(static=True)


def padded_size(visits: Visits) -> int:
    return room("visits", len(visits) + 1)


def pad(values: np.ndarray, size: int, fill: Any = 0) -> np.ndarray:
    tail = np.full((size - len(values), *values.shape[1:]), fill, values.dtype)
    return np.concatenate([values, tail])


def default_blocks(schema: Schema, apart: Sequence[str] = ()) -> Blocks:
    """The Gaussian measures together, then each other measure alone."""
    joint = tuple(m.name for m in schema.measures if m.family == "gaussian" and m.name not in apart)
    alone = tuple((m.name,) for m in schema.measures if m.name not in joint)
    return (joint, *alone) if joint else alone


def make_panel(
    visits: Visits, *, blocks: Blocks | None = None, rate_covariates: Sequence[str] = ()
) -> Panel:
    """Arrays for a model with one emission for each block of measures.

    By default the first block holds every Gaussian measure, and each other measure follows alone.
    """
    size, first = padded_size(visits), table.first_visits(visits)
    covariates = baseline_covariates(visits, rate_covariates)
    drivers = np.column_stack([table.previous_treatments(visits), *covariates.values()])
    gaps, group_drivers, gap_index = _group_gaps(drivers[~first], table.gaps(visits)[~first])
    leading_gap = np.full(size, -1, np.int32)
    leading_gap[np.flatnonzero(~first)] = gap_index
    lane_visit, position = _lanes(np.flatnonzero(first), len(visits), size)
    arrays: dict[str, Any] = {
        "present": np.arange(size) < len(visits),
        "patient": pad(table.patient_codes(visits).astype(np.int32), size),
        "gaps": gaps,
        "treatment": group_drivers[:, 0].astype(np.int32),
        "covariates": group_drivers[:, 1:],
        "lane_visit": lane_visit,
        "lane_gap": leading_gap[lane_visit],
        "position": position,
    }
    blocks = blocks or default_blocks(visits.schema)
    observations = tuple(_observations(visits, names, size) for names in blocks)
    treatments = len(visits.schema.treatments)
    return Panel(observations, **arrays, patients=int(first.sum()), treatments=treatments)


def baseline_covariates(visits: Visits, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Each patient's values at the first visit, repeated at every visit."""
    first, patient = table.first_visits(visits), table.patient_codes(visits)
    variables = {variable.name: variable for variable in visits.schema.covariates}
    baseline = {}
    for name in names:
        column = visits.table[name]
        for label, values in table.numeric_columns(visits, variables[name]).items():
            if (blank := first & np.isnan(values)).any():
                problem = (
                    "cannot stand at a first visit, because the rates depend on it. Fill it in."
                )
                raise cell_error(column, blank, problem)
            baseline[label] = values[first][patient]
            if (changed := np.abs(values - baseline[label]) > 0).any():
                problem = "differs from the patient's first visit. Rates take baseline values only."
                raise cell_error(column, changed, problem)
    return baseline


def _observations(visits: Visits, names: tuple[str, ...], size: int) -> Observations:
    measures = {measure.name: measure for measure in visits.schema.measures}
    values = np.column_stack([table.values(visits, measures[name]) for name in names])
    previous = pad(table.previous_rows(visits, table.carry_forward(visits, values)), size, np.nan)
    values = pad(values, size, np.nan)
    observed = ~np.isnan(values)
    valid = np.nan_to_num(values[observed.argmax(axis=0), np.arange(len(names))])
    # A visit with nothing observed is masked whole, so it needs no pattern of its own.
    informative = observed | ~observed.any(axis=1, keepdims=True)
    bits = informative @ (1 << np.arange(len(names), dtype=np.int64))
    _, examples, pattern = np.unique(bits, return_index=True, return_inverse=True)
    arrays: tuple[Any, ...] = (
        *(np.where(observed, values, valid), observed),
        *(np.nan_to_num(previous), ~np.isnan(previous)),
        *(informative[examples], pattern.astype(np.int32)),
    )
    return Observations(*arrays)


def _group_gaps(drivers: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, ...]:
    """Lay the distinct gaps of each rate matrix in rows of one width."""
    if not len(gaps):
        shape = room("groups", 1), settled("width", 1)
        return np.zeros(shape), np.zeros((shape[0], drivers.shape[1])), np.zeros(0, int)
    keys = np.column_stack([drivers, gaps])
    order = np.lexsort(keys.T[::-1])
    new = np.diff(keys[order], axis=0, prepend=np.nan) != 0
    distinct = keys[order][new.any(axis=1)]
    inverse = np.empty(len(keys), int)
    inverse[order] = np.cumsum(new.any(axis=1)) - 1
    matrix = np.cumsum(new[new.any(axis=1), :-1].any(axis=1)) - 1
    counts = np.bincount(matrix)
    # A row's matrix powers cost about as much as 32 of its gaps.
    cheapest = min((2, 8, 32, 128, 512), key=lambda w: np.ceil(counts / w).sum() * (w + 32))
    width = settled("width", cheapest)
    rows = -(-counts // width)
    rank = np.arange(len(distinct)) - (np.cumsum(counts) - counts)[matrix]
    slot = (np.cumsum(rows) - rows)[matrix] * width + rank
    grouped = np.zeros((room("groups", rows.sum()), width))
    grouped.flat[slot] = distinct[:, -1]
    group_drivers = np.tile(distinct[0, :-1], (len(grouped), 1))
    group_drivers[slot // width] = distinct[:, :-1]
    return grouped, group_drivers, slot[inverse]


def _lanes(starts: np.ndarray, visits: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Place the longest history first, each in the lane with most room."""
    lengths = np.diff(starts, append=visits)
    steps = room("steps", lengths.max())
    lanes = [(0, lane) for lane in range(bucket(-(-size // steps)))]
    places = np.empty((len(starts), 2), int)
    for patient in np.argsort(-lengths, kind="stable").tolist():
        if lanes[0][0] + lengths[patient] > steps:
            heapq.heappush(lanes, (0, len(lanes)))
        places[patient] = used, lane = lanes[0]
        heapq.heapreplace(lanes, (used + int(lengths[patient]), lane))
    width = room("lanes", len(lanes))
    step = np.arange(visits) + np.repeat(places[:, 0] - starts, lengths)
    position = (step * width + np.repeat(places[:, 1], lengths)).astype(np.int32)
    lane_visit = np.full((steps, width), size - 1, np.int32)
    lane_visit.flat[position] = np.arange(visits)
    return lane_visit, pad(position, size)
