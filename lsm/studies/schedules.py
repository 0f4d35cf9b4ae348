"""When simulated patients are due to be seen, and for how long, whether or not they live."""

from dataclasses import replace

import numpy as np

from lsm.core.simulate.histories import Schedule
from lsm.data import visits as table
from lsm.data.visits import Visits


def draw_schedules(
    visits: Visits, values: np.ndarray, states: int, patients: int, rng: np.random.Generator
) -> tuple[Schedule, np.ndarray]:
    """Each borrows a real patient's scheduled visits and `values`. Also, which rows are visits.

    A real event must not cut a simulated patient's follow-up short. So those visits go on at random
    recorded gaps, with the last covariates, to an end drawn from the distribution of censoring.
    """
    seen, last = table.only_visits(visits), table.last_visits(visits)
    scheduled = ~seen.prompted_rows()
    seen, values = replace(seen, table=seen.table[scheduled]), values[scheduled]
    times, first = seen.times(), table.first_visits(seen)
    kind, counts = rng.integers(first.sum(), size=patients), np.bincount(table.patient_codes(seen))
    entry, end, ended = times[first], visits.times()[last], visits.event_codes()[last] >= 0
    place, count = np.arange(counts.max() + 2)[None], counts[kind, None]
    rows, real = np.flatnonzero(first)[kind, None] + np.minimum(place, count - 1), place < count
    longer = entry[kind] + censoring_times(end - entry, ended, kind, rng)
    end = np.where(ended[kind], np.maximum(longer, end[kind]), end[kind])[:, None]
    recorded = table.gaps(seen)[~first]
    gaps = rng.choice(recorded if len(recorded) else [np.inf], rows.shape)
    gaps = np.where(ended[kind, None] & (place < counts.max()), gaps, np.inf)
    due = np.minimum(times[rows] + np.where(real, 0, gaps).cumsum(axis=1), end)
    # With no closing row, follow-up ends at a visit, so survivors are seen for as long as events.
    closes = bool(visits.schema.end_time or visits.schema.prompted)
    is_visit = real | ((np.diff(due, prepend=-np.inf) > 0) & ((due < end) | (not closes)))
    stage = visits.schema.state_measure
    exact = stage is not None and stage.family == "state"
    starts = seen.state_sets()[rows[:, 0]] if exact else np.ones((patients, states), bool)
    return Schedule(due, values[rows], seen.certain_rows()[rows] & real, starts), is_visit


def censoring_times(
    lengths: np.ndarray, ended: np.ndarray, chosen: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draws from the reverse Kaplan-Meier curve, beyond the follow-up of the `chosen` patients."""
    times, place, counts = np.unique(lengths, return_inverse=True, return_counts=True)
    # An event comes before a censoring at the same time.
    at_risk = counts[::-1].cumsum()[::-1] - np.bincount(place, ended)
    still = np.cumprod(1 - np.bincount(place, ~ended) / np.maximum(at_risk, 1))
    level = np.append(1, still)[place[chosen]] * rng.random(len(chosen))
    return times[np.minimum(np.searchsorted(-still, -level), len(times) - 1)]
