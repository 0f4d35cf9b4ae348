"""Value further regimes on the data of an analysis, pooling over any imputations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from lsm.errors import with_warnings
from lsm.findings import Finding
from lsm.procedures.analysis.diagnostics import range_warnings, width_warnings
from lsm.procedures.analysis.estimators import Valued, Weighted, estimator_of
from lsm.procedures.analysis.pooling import worst
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.inference.crossfit import Folds
from lsm.procedures.inference.intervals import Estimate, Linearised
from lsm.procedures.inference.overlap import Overlap
from lsm.procedures.inference.rubin import pool
from lsm.procedures.regimes.origin import learned_from
from lsm.procedures.regimes.rules import Regime, reads_history


@dataclass(frozen=True)
class Evaluation:
    """One regime's value, and its gain over current care."""

    value: Estimate
    gain: Estimate
    overlap: Overlap
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return with_warnings(
            f"Value {self.value}\nGain over current care {self.gain}", self.warnings
        )


class Assessment(NamedTuple):
    value: Linearised
    overlap: Overlap
    warnings: list[str]

    def against_care(self, record: AnalysisRecord) -> Evaluation:
        both = self.value, self.value - record._current_care
        value, gain = (each.interval(record.settings.level) for each in both)
        return Evaluation(value, gain, self.overlap, tuple(self.warnings))


def _estimator(record: AnalysisRecord, name: str | None) -> Weighted:
    problem = record._problem
    if name not in (None, record.settings.estimator):
        problem = problem.under(replace(record.settings, estimator=str(name)))
    return estimator_of(problem)


def _pooled(record: AnalysisRecord, found: list[Valued], first: Weighted, name: str) -> Assessment:
    values, overlaps = zip(*found, strict=True)
    value, overlap = pool(values) if record.imputations else values[0], worst(overlaps)
    warnings: list[str] = [
        *first.unsupported(overlap, name),
        *range_warnings(first.problem, name, value.value),
        *width_warnings(first.problem, name, value, record._current_care),
    ]
    return Assessment(value, overlap, warnings)


def assess_fixed(
    record: AnalysisRecord, regime: Regime, name: str, estimator: str | None = None
) -> Assessment:
    recalls = reads_history(regime, record.visits)
    if recalls and estimator is None and record._problem.can_simulate:
        estimator = "model"  # The Bellman equations need a regime that reads the state alone.
    estimators = [_estimator(each, estimator) for each in record._members]
    found = _pooled(record, [each.fixed(regime) for each in estimators], estimators[0], name)
    found.warnings.extend(estimators[0].blind_spots(regime, name))
    if recalls and not estimators[0].problem.settings.model_based:
        found.warnings.append(
            Finding(
                "history-ignored",
                f"The value of {name} may be biased: it reads earlier visits or the time, which "
                "the value model leaves out. With a latent model that can simulate the utility, "
                "the model estimator values it.",
                of=name,
            )
        )
    if regime is record.regime or learned_from(regime, record.visits):
        found.warnings.append(
            Finding(
                "regime-learned-here",
                "This regime was learned from these visits, so this estimate is optimistic. "
                "Use `value`.",
            )
        )
    return found


def assess_learned(
    record: AnalysisRecord,
    folds: Callable[[AnalysisRecord], Folds],
    name: str,
    estimator: str | None = None,
) -> Assessment:
    """The cross-fitted value of the regimes that `folds` gives for each imputation."""
    pairs = [(each, _estimator(each, estimator)) for each in record._members]
    values = [own.cross_fitted(folds(each), each._current_care) for each, own in pairs]
    found = _pooled(record, values, pairs[0][1], name)
    if record._members[0]._folds is None:
        found.warnings.append(
            Finding(
                "folds-relearned",
                "This result was saved without its folds' regimes, so they were learned again and "
                "may differ. To compare with `value`, repeat the analysis.",
            )
        )
    return found
