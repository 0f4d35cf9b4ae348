"""The sections of a clinical paper: the cohort, outcomes, subgroups, harm and written rules."""

from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from lsm.data.groups import baseline_table
from lsm.errors import InputError
from lsm.findings import Finding, as_findings
from lsm.procedures.analysis.settings import Settings
from lsm.procedures.clinical import harms
from lsm.procedures.clinical.outcomes import INCIDENCE, SURVIVAL, OutcomeTables, outcomes
from lsm.procedures.clinical.rules import against_rules
from lsm.procedures.clinical.subgroups import subgroups
from lsm.procedures.inference.intervals import Estimate
from lsm.procedures.results.section import Section, Subject
from lsm.procedures.results.words import short_unit


def asked_tables(settings: Settings) -> list[str]:
    """The names of the tables that these options add to a folder."""
    asked = {"outcomes": settings.outcome_times, "subgroups": settings.subgroups}
    asked_too = {"harm": settings.harm, "frontier": settings.harm, "rules": settings.rules}
    return [name for name, option in (asked | asked_too).items() if option]


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return table.astype(object).where(table.notna(), None).to_dict("records")


@dataclass(frozen=True, eq=False)
class BaselineSection(Section):
    name = "baseline"
    table: pd.DataFrame

    @classmethod
    def of(cls, subject: Subject) -> Self:
        return cls(baseline_table(subject.visits))

    def summary(self) -> dict[str, Any]:
        return {"baseline": records(self.table)}


@dataclass(frozen=True, eq=False)
class _Tabulated(Section):
    """Without a table, `reason` says why. The rest of a report is still worth having."""

    table: pd.DataFrame | None = None
    findings: tuple[Finding, ...] = ()
    reason: str = ""

    @classmethod
    def of(cls, subject: Subject) -> Self | None:
        if not (subject.is_analysis and cls.wanted(subject)):
            return None
        try:
            return cls.always(subject)
        except InputError as error:
            return cls(reason=str(error))

    @classmethod
    def wanted(cls, subject: Subject) -> bool:
        return cls.name in asked_tables(subject.analysis.settings)

    @classmethod
    def always(cls, subject: Subject) -> Self:
        raise NotImplementedError

    def summary(self) -> dict[str, Any]:
        return {name: records(table) for name, table in self.tables().items()}

    def tables(self) -> dict[str, pd.DataFrame]:
        return {} if self.table is None else {self.name: self.table}


@dataclass(frozen=True, eq=False)
class OutcomesSection(_Tabulated):
    name = "outcomes"
    curves: pd.DataFrame | None = None
    events: tuple[str, ...] = ()  # The outcomes that are shares with or without an event.

    @classmethod
    def always(cls, subject: Subject) -> Self:
        return cls.showing(outcomes(subject.analysis))

    @classmethod
    def showing(cls, found: OutcomeTables) -> Self:
        names = found.table.outcome.unique()
        events = [name for name in names if name == SURVIVAL or name.startswith(INCIDENCE)]
        events = events[:1] if len(events) == 2 else events  # One event's is the rest of survival.
        return cls(found.table, found.warnings, curves=found.curves, events=tuple(events))


@dataclass(frozen=True, eq=False)
class SubgroupsSection(_Tabulated):
    name = "subgroups"
    overall: Estimate | None = None
    unit: str = ""

    @classmethod
    def always(cls, subject: Subject, sources: Any = None) -> Self:
        analysis = subject.analysis
        table, warnings = subgroups(analysis, sources)
        return cls(table, warnings, overall=analysis.gain, unit=short_unit(analysis))


@dataclass(frozen=True, eq=False)
class HarmSection(_Tabulated):
    name = "harm"
    source: str | None = None
    frontier: pd.DataFrame | None = None
    gain: Estimate | None = None
    unit: str = ""

    @classmethod
    def always(cls, subject: Subject, source: str | None = None) -> Self:
        analysis = subject.analysis
        listed = analysis.settings.regimes is not None
        return cls(
            harms.harm(analysis, source),
            source=source or analysis.settings.harm,
            frontier=None if listed else harms.frontier(analysis, source),
            gain=analysis.gain,
            unit=short_unit(analysis),
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | ({} if self.frontier is None else {"frontier": self.frontier})


@dataclass(frozen=True, eq=False)
class RulesSection(_Tabulated):
    name = "rules"
    rules: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def always(cls, subject: Subject) -> Self:
        table, warnings = against_rules(subject.analysis)
        rules = tuple((subject.analysis.settings.rules or {}).items())
        return cls(table, as_findings(warnings), rules=rules)
