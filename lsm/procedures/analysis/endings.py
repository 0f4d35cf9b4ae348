"""How the transition from each visit ends: in the next visit, a terminal event, or censoring."""

from typing import NamedTuple, Self

import numpy as np

from lsm.core.regime.weights import censoring_weights, gap_weights, transition_weights
from lsm.data import visits as table
from lsm.data.visits import Visits, elapsed
from lsm.procedures.analysis.settings import Settings


class Endings(NamedTuple):
    """An entry for each ordinary visit."""

    gap: np.ndarray  # To the next row, and zero if there is none.
    event: np.ndarray  # The position of the terminal event that ends the gap, or else -1.
    followed: np.ndarray  # By another visit.
    weight: np.ndarray
    cut_short: np.ndarray  # By an event at its exact time.

    @property
    def terminal(self) -> np.ndarray:
        return self.event >= 0

    @classmethod
    def of(cls, recorded: Visits, settings: Settings) -> Self:
        """`recorded` has any event rows and closing rows."""
        codes, everyone = recorded.event_codes(), np.ones(len(recorded), bool)
        rows = recorded.times(), table.patient_codes(recorded), everyone
        visit, paced = codes == table.VISIT, settings.weighting == "gap"
        whole, counts = whole_gap_rows(recorded), table.row_weights(recorded)
        if recorded.schema.gaps_inform or (paced and settings.criterion.counts_time):
            paced = paced and not settings.criterion.counts_time
            weight = transition_weights(*rows, whole, codes == table.CLOSING, paced, counts)
        else:
            weight = gap_weights(*rows, counts) if paced else counts
        if (left := settings.criterion.discounting.time_left(elapsed(recorded))) is not None:
            weight = weight * (left > 0)
        followed = np.roll(visit, -1) & ~table.last_visits(recorded)
        found = np.roll(table.gaps(recorded), -1), np.roll(codes, -1).clip(-1), followed, weight
        cut_short = np.roll((codes >= 0) & ~whole, -1)
        return cls(*(np.asarray(each)[visit] for each in (*found, cut_short)))

    def schedule_weights(self) -> np.ndarray:
        """For the distribution of the gaps that patients would have if no event cut one short."""
        return censoring_weights(
            self.gap, self.cut_short, self.weight * (self.followed | self.terminal)
        )

    def gap_quantile(self, level: float) -> float:
        """One of the recorded gaps: of the whole ones, if there are any."""
        whole = (self.followed | self.terminal) & ~self.cut_short
        gaps = self.gap[
            next((e for e in (whole * self.weight > 0, whole) if e.any()), self.gap > 0)
        ]
        return float(np.quantile(gaps, level, method="lower")) if len(gaps) else 1.0


def whole_gap_rows(recorded: Visits) -> np.ndarray:
    """The rows that come when a visit is due. An event that is only found there is one."""
    codes = recorded.event_codes()
    return (
        codes == table.VISIT if recorded.schema.event_times == "exact" else codes != table.CLOSING
    )


def unfinished_share(recorded: Visits) -> float:
    """The share of gaps that outlast every whole one, for which no weight can make up."""
    codes, everyone = recorded.event_codes(), np.ones(len(recorded), bool)
    rows = recorded.times(), table.patient_codes(recorded), everyone, whole_gap_rows(recorded)
    kept, started = (
        transition_weights(*rows, closing, False).sum()
        for closing in (codes == table.CLOSING, ~everyone)
    )
    return float(1 - kept / started)
