"""The sections that open and close a report: the data, the cautions, the notes and the run."""

from dataclasses import dataclass
from typing import Any, Self

from lsm.data.visits import ordinary_visits
from lsm.findings import Finding, as_findings
from lsm.procedures.results.checks import checks
from lsm.procedures.results.model_fit import checked_residuals
from lsm.procedures.results.repeat import python_code
from lsm.procedures.results.section import Section, Subject
from lsm.provenance import provenance


def _large_notes(subject: Subject) -> list[str]:
    if not subject.is_large:
        return []
    return [
        f"The latent model has {subject.fit.parameter_count:,} parameters, so its estimates are "
        "shown without intervals: `lsm table DIR summary` or `fit.summary()`, and each other "
        "table, computes them in some minutes."
        + " So does `analysis.breakdown()` the value's parts."
        * (subject.is_analysis and bool(subject.names.events))
    ]


@dataclass(frozen=True, eq=False)
class OverviewSection(Section):
    name = "overview"
    patients: int
    visits: int
    events: dict[str, int]
    imputations: int
    converged: bool
    model: dict[str, Any]  # The latent model's size.
    notes: list[str]

    @classmethod
    def of(cls, subject: Subject) -> Self:
        visits, codes = subject.visits, subject.visits.event_codes()
        fit = subject.fit if subject.has_fit else None
        return cls(
            len(visits.patients),
            int(ordinary_visits(visits).sum()),
            {label: int((codes == e).sum()) for e, label in enumerate(subject.names.events)},
            len(subject.analysis.imputations) if subject.is_analysis else 0,
            subject.result.converged,
            {"states": fit.states, "classes": fit.structure.classes} if fit else {},
            _large_notes(subject),
        )

    def summary(self) -> dict[str, Any]:
        # A later run knows the file by its first three keys.
        found = {"patients": self.patients, "visits": self.visits, **self.model}
        return found | {"events": self.events, "converged": self.converged}


@dataclass(frozen=True, eq=False)
class CautionsSection(Section):
    name = "cautions"
    findings: tuple[Finding, ...]
    has_regime: bool
    propensity: str | None  # The column of known ones.
    model_based: bool
    poor_fit: bool

    @classmethod
    def of(cls, subject: Subject) -> Self:
        settings = subject.analysis.settings if subject.is_analysis else None
        # An analysis has warned of its own.
        failed = [] if settings else [each for each in subject.once(checks) if each.failed]
        return cls(
            as_findings([*subject.result.warnings, *(each.as_warning() for each in failed)]),
            subject.is_analysis,
            settings.propensity if settings else None,
            bool(settings and settings.model_based),
            subject.has_fit and bool(subject.once(checked_residuals).checks.poor.any()),
        )

    def summary(self) -> dict[str, Any]:
        findings = [each.to_dict() for each in self.findings]
        return {"warnings": list(map(str, self.findings)), "findings": findings}


@dataclass(frozen=True, eq=False)
class AssumptionsSection(Section):
    name = "assumptions"
    model_based: bool
    shifted: bool
    care_sees_state: bool

    @classmethod
    def of(cls, subject: Subject) -> Self | None:
        if not subject.is_analysis:
            return None
        shifted = subject.has_fit and subject.fit.structure.treatment_shift
        return cls(
            subject.analysis.settings.model_based, shifted, subject.analysis._problem.confounded
        )


@dataclass(frozen=True, eq=False)
class NotesSection(Section):
    name = "notes"
    notes: tuple[str, ...]

    @classmethod
    def of(cls, subject: Subject) -> Self:
        notes = *subject.visits.notes, *subject.result.notes, *_large_notes(subject)
        return cls(tuple(dict.fromkeys(notes)))

    def summary(self) -> dict[str, Any]:
        return {"notes": list(self.notes)}


@dataclass(frozen=True, eq=False)
class RunSection(Section):
    name = "run"
    options: dict[str, Any] | None
    command: str | None
    code: str | None  # In Python, if there is no command.
    made_by: dict[str, Any] | None
    fit_made_by: dict[str, Any] | None  # If an analysis took a fit that other code made.
    shown_by: dict[str, str]  # The code that made this record.

    @classmethod
    def of(cls, subject: Subject) -> Self:
        extras, made_by = subject.extras, subject.result.made_by
        of_fit = subject.fit.made_by if subject.has_fit else None
        return cls(
            extras.options,
            extras.command,
            None if extras.command else python_code(subject.result),
            dict(made_by) if made_by else None,
            dict(of_fit) if of_fit and of_fit != made_by else None,
            provenance(),
        )

    def summary(self) -> dict[str, Any]:
        found = {"options": self.options, "command": self.command}
        return found | {"version": self.shown_by["lsm"], "made_by": self.made_by}
