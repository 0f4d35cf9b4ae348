"""A value's parts when there are terminal events: survival, quality and each event's chance."""

from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from lsm.procedures.analysis.survival import breakdown
from lsm.procedures.results.section import Section, Subject


@dataclass(frozen=True, eq=False)
class BreakdownSection(Section):
    name = "breakdown"
    table: pd.DataFrame  # Of `Analysis.breakdown`.
    event_values: dict[str, float]
    unit: str  # Of survival.
    discounted: bool = True

    @classmethod
    def of(cls, subject: Subject) -> Self | None:
        # Each part needs simulations and solves of its own, which a large model makes slow.
        wanted = subject.is_analysis and subject.names.events and not subject.is_large
        return cls.always(subject) if wanted else None

    @classmethod
    def always(cls, subject: Subject) -> Self:
        criterion, names = subject.analysis.settings.whole_criterion, subject.names
        values = criterion.event_values(subject.visits.schema.events).tolist()
        unit = names.unit if criterion.counts_time else "visits"
        worth = dict(zip(names.events, values, strict=True))
        return cls(breakdown(subject.analysis), worth, unit, criterion.discounts)

    @property
    def titles(self) -> dict[str, str]:
        """For each part. The events' parts come last, in their order."""
        parts = self.table.part.unique().tolist()
        events = [f"Chance of “{label}”, worth {x:g}" for label, x in self.event_values.items()]
        return dict(zip(parts, [*map(str.title, parts[:3]), *events], strict=False))

    def summary(self) -> dict[str, Any]:
        return {"breakdown": self.table.to_dict("records"), "terminal_utility": self.event_values}
