"""What a horizon asks of follow-up, and how to do without enough of it."""

from collections.abc import Iterator

import numpy as np

from lsm.core.regime.weights import closing_weights
from lsm.data import visits as table
from lsm.data.visits import Visits, elapsed
from lsm.findings import Finding
from lsm.procedures.analysis.endings import Endings, whole_gap_rows

_FEW = 0.2  # Of the patients, counting those who would have been followed but for an event.


def _reach(times: np.ndarray, ended: np.ndarray) -> float:
    """The time beyond which few are followed, by reverse Kaplan-Meier. It may be infinite."""
    order = np.lexsort((~ended, times))
    followed = np.cumprod(1 - ~ended[order] / np.arange(len(order), 0, -1))
    return float(times[order][followed < _FEW].min(initial=np.inf))


def head_starts(recorded: Visits, endings: Endings, horizon: float) -> np.ndarray:
    """For each visit, how much of the horizon its patient is taken to have used up on entry.

    The Bellman equations need transitions at every time left, and those near the end of follow-up
    carry no weight. But a transition is as likely at any time left. So if follow-up falls short,
    a random half of the patients start late, by whole gaps, and are no part of the reference.
    """
    visit, codes = table.ordinary_visits(recorded), table.patient_codes(recorded)
    rows = recorded.times(), codes, np.ones(len(recorded), bool), whole_gap_rows(recorded)
    counted = (closing_weights(*rows)[visit] > 0.5) & (endings.followed | endings.terminal)
    codes, since = codes[visit], elapsed(recorded)[visit]
    latest = np.zeros(codes.max() + 1)
    np.maximum.at(latest, codes[counted], since[counted])
    shortfall = horizon - _reach(latest, np.bincount(codes, counted & endings.terminal) > 0)
    if shortfall <= endings.gap_quantile(0.1) * (1 + 1e-6):
        return np.zeros(len(codes))
    gap = endings.gap_quantile(0.5)
    most = min(np.ceil(2 * shortfall / gap), np.ceil(horizon / gap - 1e-6) - 1)
    drawn = np.random.default_rng(0).uniform(-1, 1, len(latest))
    return gap * np.ceil(most * drawn).clip(0)[codes]


def follow_up_warnings(recorded: Visits, endings: Endings, horizon: float) -> Iterator[Finding]:
    last = table.last_visits(recorded)
    reach = _reach(elapsed(recorded)[last], recorded.event_codes()[last] >= 0)
    # The last visit of a study that ends at the horizon comes up to a gap before it.
    if reach + endings.gap_quantile(0.5) < horizon:
        yield Finding(
            "few-reach-horizon",
            f"The horizon is {horizon:g}, but fewer than {_FEW:.0%} of patients are followed "
            f"beyond {reach:.4g}. The rest of the value assumes that patients go on as they did "
            "earlier, which the data cannot check. Use a shorter --horizon, or report the value "
            "as a projection.",
            horizon=horizon,
            reach=reach,
        )
