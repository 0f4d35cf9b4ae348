"""When a fit's simulated patients are due, and for how long, whether or not they live."""

import numpy as np

from lsm import limits
from lsm.core.simulate.schedule import Donor, Schedule
from lsm.core.simulate.step import Tracker
from lsm.data import visits as table
from lsm.data.visits import Visits
from lsm.errors import InputError
from lsm.procedures.regimes.tracking import replay_of

_DAYS_TO_2000 = 10_957.0  # From 1970.
_ENDS = 16  # For each donor.


def random_schedule(visits: Visits, values: np.ndarray, states: int) -> Schedule:
    """Each borrows a real patient's first `values` and number of visits, at random real gaps."""
    first = table.first_visits(visits)
    if first.all():
        raise InputError("No patient of this fit has a second visit, so no gap is known.")
    counts, entry = np.bincount(table.patient_codes(visits)), _DAYS_TO_2000 * visits.schema.dated
    return Schedule.at_random(values[first], counts, table.gaps(visits)[~first], states, entry)


def borrowed_schedule(visits: Visits, values: np.ndarray, tracker: Tracker) -> Schedule:
    """Each borrows a real patient's scheduled visits and `values`.

    A real event must not cut a simulated patient's follow-up short. So that goes on to an end drawn
    from the distribution of censoring.
    """
    seen, last, codes = table.only_visits(visits), table.last_visits(visits), visits.event_codes()
    rows = np.flatnonzero(~seen.prompted_rows())
    times, first = seen.times()[rows], table.first_visits(seen)[rows]
    entry, end, ended = times[first], visits.times()[last], codes[last] >= 0
    schema, booked, final = visits.schema, np.roll(times, -1), np.roll(first, -1)
    # An event that lies in an interval is found when a visit was due.
    silence, found = end - times[final], ended & (schema.event_times == "interval")
    gaps = np.sort(np.append(np.diff(times)[~first[1:]], silence[found]))
    gaps = gaps if len(gaps) else np.array([2 * (end - entry).max() + 1])
    closes = bool(schema.end_time or schema.prompted or (codes == table.CLOSING).any())
    # With no closing row, follow-up goes on to a visit, which should be the one nearest the end.
    longer = entry[:, None] + censoring_times(end - entry, ended) - (not closes) * gaps.mean() / 2
    ends = np.maximum(np.where(ended[:, None], longer, -np.inf), end[:, None])

    # Where a record ends between visits, the next would have come after that.
    booked[final] = np.where(found, end, times[final] + (silence > 0) * _gaps_beyond(gaps, silence))
    # Real dates could identify a patient, and only a change of rates needs them.
    if schema.dated and not tracker.layout.rate_changes:
        shift = _DAYS_TO_2000 - entry
        entry, ends, booked = (
            entry + shift,
            ends + shift[:, None],
            booked + shift[first.cumsum() - 1],
        )
    allowed = np.ones((len(entry), tracker.model.states), bool)
    if schema.state_measure is not None and schema.state_measure.family == "state":
        allowed = seen.state_sets()[rows[first]]
    unlimited = np.full(len(entry), limits.ROWS)
    donors = Donor(np.flatnonzero(first), entry, booked[final], allowed, unlimited, ends)
    replay, sure = replay_of(tracker, first, values[rows], cycle=False), seen.certain_rows()[rows]
    return Schedule(donors, booked, values[rows], sure, replay, gaps, closes)


def _gaps_beyond(gaps: np.ndarray, silences: np.ndarray) -> np.ndarray:
    """One of the sorted gaps that is longer than each silence, or failing that any, after it."""
    shorter = np.searchsorted(gaps, silences * (1 + 1e-9), "right")
    none = shorter == len(gaps)
    return none * silences + gaps[np.random.default_rng(0).integers(shorter * ~none, len(gaps))]


def censoring_times(lengths: np.ndarray, ended: np.ndarray) -> np.ndarray:
    """Patients x quantiles of the reverse Kaplan-Meier curve, beyond each patient's follow-up."""
    times, place, counts = np.unique(lengths, return_inverse=True, return_counts=True)
    # An event comes before a censoring at the same time.
    at_risk = counts[::-1].cumsum()[::-1] - np.bincount(place, ended)
    still = np.cumprod(1 - np.bincount(place, ~ended) / np.maximum(at_risk, 1))
    levels = np.outer(np.append(1, still)[place], (np.arange(_ENDS) + 0.5) / _ENDS)
    return times[np.minimum(np.searchsorted(-still, -levels), len(times) - 1)]
