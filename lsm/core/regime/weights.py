"""Weights that offset two ways in which the recorded gaps are too short.

Each depends on a patient's past alone, so neither can bias the Bellman equations.
"""

import numpy as np

from lsm.data import visits as table
from lsm.data.visits import Visits

_PRIOR_GAPS = 1  # A patient's mean gap starts as this many gaps of the overall mean.
_LARGEST_GAP = 5  # In mean gaps. One long absence must not dominate a patient's weights.
_TAPER = 20


def gap_weights(visits: Visits) -> np.ndarray:
    return pace_weights(visits) * closing_weights(visits)


def pace_weights(visits: Visits) -> np.ndarray:
    """Frequent visitors supply more transitions. This is each one's shrunken mean gap so far."""
    first, gaps = table.first_visits(visits), table.gaps(visits)
    gaps = np.minimum(gaps, _LARGEST_GAP * gaps[~first].mean())
    elapsed = _since_first(visits, np.cumsum(gaps / gaps[~first].mean()))
    return (elapsed + _PRIOR_GAPS) / (_since_first(visits, np.arange(len(gaps))) + _PRIOR_GAPS)


def closing_weights(visits: Visits) -> np.ndarray:
    """Near the end of follow-up only short gaps are recorded, so those visits fade out.

    The weight is a high power of the share of all gaps that fit in the time left. Follow-up ends at
    the longest time that any patient was seen for, or at the last time in the data.
    """
    times = table.numbers(visits, visits.schema.time)
    elapsed = _since_first(visits, times)
    left = np.minimum(elapsed.max() - elapsed, times.max() - times)
    gaps = np.sort(table.gaps(visits)[~table.first_visits(visits)])
    # The margin keeps rounding from deciding whether an equal gap fits.
    return (np.searchsorted(gaps, left * (1 + 1e-6), "right") / len(gaps)) ** _TAPER


def _since_first(visits: Visits, values: np.ndarray) -> np.ndarray:
    return values - values[table.first_visits(visits)][table.patient_codes(visits)]
