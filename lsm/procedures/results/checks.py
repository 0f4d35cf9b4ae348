"""The tests of the assumptions."""

from dataclasses import asdict, dataclass
from typing import Any, Self

from lsm.procedures.checks.analysis import analysis_checks
from lsm.procedures.checks.verdicts import fit_checks
from lsm.procedures.inference.check import FALSE_ALARMS, Check, check_table
from lsm.procedures.results.section import Section, Subject


def checks(subject: Subject) -> tuple[Check, ...]:
    return analysis_checks(subject.analysis) if subject.is_analysis else fit_checks(subject.fit)


@dataclass(frozen=True, eq=False)
class ChecksSection(Section):
    name = "checks"
    checks: tuple[Check, ...]
    false_alarms: float = FALSE_ALARMS

    @classmethod
    def of(cls, subject: Subject) -> Self:
        return cls(subject.once(checks))

    def summary(self) -> dict[str, Any]:
        table = check_table(self.checks).astype(object)
        found = {"checks": table.where(table.notna(), None).to_dict("records")}
        return found | {each.name: asdict(each.estimate) for each in self.checks if each.estimate}
