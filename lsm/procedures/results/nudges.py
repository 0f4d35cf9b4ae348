"""Who a nudge moves, and what it would gain at other strengths."""

from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from lsm.procedures.analysis.nudges import gain_by_odds
from lsm.procedures.results.changes import Change, changes
from lsm.procedures.results.section import Section, Subject
from lsm.procedures.results.words import short_unit


@dataclass(frozen=True, eq=False)
class NudgeSection(Section):
    name = "nudge"
    odds: float | None
    changes: list[Change]
    changed: float  # The share of visits.
    by_odds: pd.DataFrame
    unit: str
    known_propensity: bool

    @classmethod
    def of(cls, subject: Subject) -> Self | None:
        if not (subject.is_analysis and subject.analysis.settings.nudged):
            return None
        analysis, found = subject.analysis, subject.once(changes)
        return cls(
            analysis.settings.odds,
            found,
            float(sum(each.visits * each.changed for each in found)),
            gain_by_odds(analysis),
            short_unit(analysis),
            analysis.settings.propensity is not None,
        )

    def summary(self) -> dict[str, Any]:
        gains = self.by_odds.to_dict("records")
        return {"nudge": {"odds": self.odds, "changed": self.changed, "gain_by_odds": gains}}
