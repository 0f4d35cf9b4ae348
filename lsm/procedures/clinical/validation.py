"""External validation: a saved regime and its model, on patients that they never saw."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lsm.compiling import compiled
from lsm.core.chain.filtering import visit_log_likelihoods
from lsm.core.regime.nudge import Nudge
from lsm.data import formulas
from lsm.data import visits as table
from lsm.data.groups import compare_cohorts
from lsm.data.unlike import unlike_warnings
from lsm.data.visits import Visits
from lsm.errors import InputError, check_choice, listing
from lsm.findings import Finding
from lsm.precision import in_float64
from lsm.procedures.analysis import diagnostics
from lsm.procedures.analysis.estimators import estimator_of
from lsm.procedures.analysis.events import event_warnings
from lsm.procedures.analysis.harm import harm_problem
from lsm.procedures.analysis.learning import check_enough
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.analysis.settings import Settings
from lsm.procedures.clinical.harms import harm_rows
from lsm.procedures.inference.intervals import Estimate, Linearised
from lsm.procedures.inference.overlap import Overlap
from lsm.procedures.inference.source import influence
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.latent.structure import usable_visits
from lsm.procedures.regimes.origin import learned_from
from lsm.procedures.regimes.rules import Regime

_NAME = "the saved regime"


@dataclass(frozen=True, eq=False, repr=False)
class ValidationRecord:
    analysis: AnalysisRecord
    visits: Visits  # The new cohort.
    estimator: str
    value: Estimate
    observed_value: Estimate
    gain: Estimate
    overlap: Overlap
    harm: pd.DataFrame | None
    prediction: pd.DataFrame | None  # The log-likelihood for each visit, in each cohort.
    cohorts: pd.DataFrame
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


@in_float64
def validate(record: AnalysisRecord, visits: Visits, estimator: str | None) -> ValidationRecord:
    if record._problem.confounded:
        raise InputError(
            "This model's care sees the hidden state, so weights are not valid, and a value could "
            "only come from the model, which a new cohort does not test. Analyse that cohort too."
        )
    notes = list(visits.notes)
    settings = _settings(record, visits, estimator, notes)
    recorded = visits if visits.schema.gaps_inform else table.only_visits(visits)
    recorded = table.restricted(recorded, settings.columns(recorded))
    fits = [each.fit for each in record._members]
    problem = Problem.build(recorded, record.fit, settings, record._encoder, record._basis, fits)
    check_enough(problem)
    regime = _followed(record.regime, problem)
    value, care, overlap = _valued(problem, regime)
    level, harm = settings.level, None
    if settings.harm is not None:
        own, usual, _ = _valued(harm_problem(problem, settings.harm), regime)
        harm = harm_rows(own, usual, settings.harm_limit, level)
    prediction = record.fit and _prediction(record.fit, recorded, level)
    warnings = [
        *_reused(record, recorded),
        *estimator_of(problem).unsupported(overlap, _NAME),
        *event_warnings(problem),
        *diagnostics.width_warnings(problem, _NAME, value, care),
        *diagnostics.design_warnings(problem),
        *diagnostics.range_warnings(problem, _NAME, value.value),
        *estimator_of(problem).blind_spots(regime, _NAME),
        *unlike_warnings(recorded, record.visits),
        *problem.warnings,
        *diagnostics.size_warnings(problem),
        *visits.warnings,
    ]
    return ValidationRecord(
        *(record, recorded, settings.estimator),
        *(value.interval(level), care.interval(level), (value - care).interval(level)),
        *(overlap, harm, prediction, compare_cohorts(record.visits, recorded)),
        *(tuple(dict.fromkeys(warnings)), tuple(notes)),
    )


def _settings(
    record: AnalysisRecord, visits: Visits, estimator: str | None, notes: list[str]
) -> Settings:
    """The new cohort's own outcomes must give the value, so the model's estimator cannot."""
    old = record.settings
    estimator = estimator or ("weighted" if old.model_based else old.estimator)
    check_choice("estimator", estimator, ("weighted", "doubly-robust"))
    changed: dict = dict.fromkeys(("negative_control", "subgroups", "rules", "tree_columns"))
    changed |= {"method": "vlearning", "estimator": estimator, "variance": "sandwich"}
    changed["sticky"] = record._problem.decisions.sticky or old.sticky
    if isinstance(old.reference, Visits):
        changed["reference"] = "first"
        notes.append("The values start from the new cohort's first visits.")
    if old.propensity is not None and _absent(visits, [old.propensity]):
        changed["propensity"] = None
        notes.append(f"There is no column {old.propensity!r}, so the propensities are estimated.")
    if old.harm and (absent := _absent(visits, formulas.columns_read(old.harm, record.visits))):
        changed |= {"harm": None, "harm_limit": None}
        notes.append(f"The harm is left out, since there is no column {listing(absent)}.")
    return replace(old, **changed)


def _absent(visits: Visits, names: list[str] | set[str]) -> list[str]:
    return sorted(name for name in names if not formulas.is_column(name, visits))


def _followed(regime: Regime, problem: Problem) -> Regime:
    """A nudge keeps its factors on the odds, and tilts the care that these patients get."""
    if not isinstance(regime, Nudge):
        return regime
    return replace(regime, care=problem.care.care(problem.decisions.states))


def _valued(problem: Problem, regime: Regime) -> tuple[Linearised, Linearised, Overlap]:
    """The saved model is part of the regime, so its error is none of this estimate's."""
    estimator = estimator_of(replace(problem, source=None))
    value, overlap = estimator.fixed(regime)
    return value, estimator.care(), overlap


def _reused(record: AnalysisRecord, visits: Visits) -> Iterator[Finding]:
    if learned_from(record.regime, visits):
        yield Finding(
            "regime-learned-here",
            "This regime was learned from these visits, so this estimate is optimistic. "
            "Use the analysis's own value.",
        )


def _prediction(fit: FittedModel, visits: Visits, level: float) -> pd.DataFrame:
    rows = []
    for name, own in {"fitted": fit.visits, "new": usable_visits(visits, fit.structure)}.items():
        terms = np.asarray(compiled(visit_log_likelihoods)(fit.model, fit.panel_of(own)))[
            : len(own)
        ]
        totals, counts = (
            np.bincount(table.patient_codes(own), each * table.row_weights(own))
            for each in (terms, table.ordinary_visits(own))
        )
        mean = totals.sum() / counts.sum()
        errors = influence(None, (totals - mean * counts) / counts.sum(), None, units=own.units())
        rows.append({"cohort": name, **vars(Linearised(mean, errors, True).interval(level))})
    return pd.DataFrame(rows)
