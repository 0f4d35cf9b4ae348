"""What care saw of the hidden state, where the model allows for that."""

from dataclasses import dataclass
from typing import Any, Self

from lsm.core.model.care import ODDS_RATIO
from lsm.procedures.inference.intervals import Estimate
from lsm.procedures.results.section import Section, Subject, parameters


@dataclass(frozen=True, eq=False)
class CareSection(Section):
    name = "care"
    first: str  # The state that the others are set against.
    rows: list[tuple[str, Any, Any, str]]

    @classmethod
    def of(cls, subject: Subject) -> Self | None:
        if not subject.has_fit or not subject.fit.structure.care_sees_state:
            return None
        table, fit = subject.once(parameters), subject.fit
        names = dict(zip(fit.structure.targets, fit.state_names, strict=False))
        rows = [
            (names[row.state], row.of, row.by, _shown(row))
            for row in table[table.parameter == ODDS_RATIO].itertuples()
        ]
        return cls(fit.state_names[0], rows) if rows else None


def _shown(row: Any) -> str:
    return (
        str(Estimate(row.estimate, row.lower, row.upper)) if row.se > 0 else f"{row.estimate:.3g}"
    )
