"""How well the data support the regime."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.inference.crossfit import held_out
from lsm.procedures.inference.overlap import Overlap
from lsm.procedures.results.columns import treatment_places
from lsm.procedures.results.section import Section, Subject


@dataclass(frozen=True, eq=False)
class SupportSection(Section):
    name = "support"
    overlap: Overlap
    model_based: bool
    care: np.ndarray  # Each treatment's share of visits.
    regime: np.ndarray
    weights: tuple[np.ndarray, np.ndarray] | None  # A histogram's counts and edges.

    @classmethod
    def of(cls, subject: Subject) -> Self | None:
        return cls.always(subject) if subject.is_analysis else None

    @classmethod
    def always(cls, subject: Subject) -> Self:
        analysis, order = subject.analysis, subject.visits.schema.treatment_order
        given = treatment_places(analysis._problem.visits)
        return cls(
            analysis.overlap,
            analysis.settings.model_based,
            np.bincount(given[given >= 0], minlength=len(order)) / (given >= 0).sum(),
            analysis._problem.probabilities(analysis.regime)[: len(given), order].mean(axis=0),
            _histogram(analysis),
        )

    def summary(self) -> dict[str, Any]:
        return {"overlap": {**asdict(self.overlap), "poor": self.overlap.poor}}


def _histogram(analysis: AnalysisRecord) -> tuple[np.ndarray, np.ndarray] | None:
    """Of the weights behind the value: each patient's, under the regime that never saw them."""
    problem, folds = analysis._problem, analysis._members[0]._crossed
    chances = list(map(problem.probabilities, folds.regimes))
    weights = np.asarray(problem.equations.ratio(held_out(problem.decisions, folds.fold, chances)))
    weights = weights[(np.asarray(problem.decisions.weight) > 0) & (weights > 1e-6)]
    if not len(weights):
        return None
    return np.histogram(
        weights, np.geomspace(weights.min() / 1.5, max(weights.max() * 1.5, 10), 31)
    )
