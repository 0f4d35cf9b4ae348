"""What is shown of a saved regime on a new cohort."""

from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from lsm.data.visits import ordinary_visits
from lsm.findings import as_findings
from lsm.precision import in_float64
from lsm.procedures.clinical.validation import ValidationRecord
from lsm.procedures.latent.structure import usable_visits
from lsm.procedures.prognosis.cohort import kaplan_meier
from lsm.procedures.results import words
from lsm.procedures.results.answer import ShownValues
from lsm.procedures.results.clinical import records
from lsm.procedures.results.model_fit import CheckedResiduals, checked_residuals
from lsm.procedures.results.overview import CautionsSection, NotesSection
from lsm.procedures.results.prognosis import SurvivalCheck, survival_check
from lsm.procedures.results.record import ResultsRecord
from lsm.procedures.results.section import Extras, Section, Subject
from lsm.provenance import provenance

_ESTIMATES = "value", "observed_value", "gain"


@dataclass(frozen=True, eq=False)
class ValidationSection(Section):
    name = "validation"
    found: ValidationRecord
    sizes: dict[str, int]
    verdict: str
    values: ShownValues
    meaning: str
    extras: Extras

    def summary(self) -> dict[str, Any]:
        found, extras = self.found, self.extras
        return {
            **self.sizes,
            **{name: asdict(each) for name, each in self.values.estimates.items()},
            "answer": [self.verdict],
            "unit": self.values.unit,
            "estimator": found.estimator,
            "original_gain": asdict(found.analysis.gain),
            "overlap": {**asdict(found.overlap), "poor": found.overlap.poor},
            **({} if found.harm is None else {"harm": records(found.harm)}),
            **{"options": extras.options, "command": extras.command, "made_by": provenance()},
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        return {} if self.found.harm is None else {"harm": self.found.harm}


@dataclass(frozen=True, eq=False)
class TransportSection(Section):
    """How well the model predicts the new cohort, and how that differs from the first."""

    name = "transport"
    cohorts: pd.DataFrame
    prediction: pd.DataFrame | None = None
    residuals: CheckedResiduals | None = None
    survival: SurvivalCheck | None = None

    def summary(self) -> dict[str, Any]:
        return {name: records(table) for name, table in self.tables().items()}

    def tables(self) -> dict[str, pd.DataFrame]:
        found = {"cohorts": self.cohorts}
        if self.prediction is not None and self.residuals is not None:
            found["prediction"] = self.prediction
            found["residuals"] = self.residuals.checks.reset_index(names="measure")
        return found | ({"kaplan_meier": self.survival.table} if self.survival else {})


def verdict(found: ValidationRecord) -> str:
    if found.overlap.poor:
        return (
            "This cohort cannot say reliably how good the regime is: too few of its patients were "
            "treated as it would treat them."
        )
    if found.gain.lower > 0 or found.gain.upper < 0:
        way = "better" if found.gain.lower > 0 else "worse"
        return f"In this cohort the regime is estimated to do {way} than current care."
    return "This cohort does not show that the regime does better than current care."


@in_float64
def gather_validation(found: ValidationRecord, extras: Extras) -> ResultsRecord:
    analysis, visits = found.analysis, found.visits
    subject, transport = Subject(analysis), TransportSection(found.cohorts)
    if (fit := analysis.fit) is not None:
        subject.visits, curves = usable_visits(visits, fit.structure), None
        if visits.schema.events and not subject.is_large:
            curves = survival_check(kaplan_meier(fit, visits=subject.visits), subject.visits)
        residuals = checked_residuals(subject)
        transport = TransportSection(found.cohorts, found.prediction, residuals, curves)
    sizes = {"patients": len(visits.patients), "visits": int(ordinary_visits(visits).sum())}
    sizes["states"] = fit.states if fit else 1
    units = words.value_unit(analysis), words.short_unit(analysis)
    estimates = {name: getattr(found, name) for name in _ESTIMATES}
    values = ShownValues(estimates, None, analysis.settings.level, *units)
    sections = (
        ValidationSection(found, sizes, verdict(found), values, units[0], extras),
        CautionsSection(as_findings(found.warnings), False, None, False, False),
        transport,
        NotesSection(found.notes),
    )
    title = "A saved regime in a new cohort"
    return ResultsRecord(title, extras.simulated, False, subject.is_large, subject.names, sections)
