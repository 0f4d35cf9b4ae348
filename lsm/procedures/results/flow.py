"""What became of the records from which the visits were built."""

from dataclasses import dataclass
from typing import Any, Self

from lsm.procedures.results.section import Section, Subject


@dataclass(frozen=True, eq=False)
class FlowSection(Section):
    name = "flow"
    entries: list[dict[str, Any]]

    @classmethod
    def of(cls, subject: Subject) -> Self | None:
        flow = subject.visits.flow
        return None if flow is None else cls(flow.to_dict("records"))

    def summary(self) -> dict[str, Any]:
        return {"flow": self.entries}
