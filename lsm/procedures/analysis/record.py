"""What an analysis found."""

from dataclasses import InitVar, dataclass
from functools import cached_property
from typing import Any

from lsm.core.regime.basis import Basis
from lsm.data.visits import Visits
from lsm.findings import Finding, as_findings
from lsm.procedures.analysis.learning import learn
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.analysis.settings import Settings
from lsm.procedures.inference.check import Check
from lsm.procedures.inference.crossfit import Folds
from lsm.procedures.inference.intervals import Estimate, Linearised
from lsm.procedures.inference.overlap import Overlap
from lsm.procedures.inference.projection import Region
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.regimes.rules import Regime
from lsm.procedures.regimes.states import Encoder

ESTIMATES = ("value", "observed_value", "gain", "optimal_value")


@dataclass(frozen=True, eq=False, repr=False)
class AnalysisRecord:
    visits: Visits
    fit: FittedModel | None
    settings: Settings
    _encoder: Encoder
    _basis: Basis
    regime: Regime
    regime_name: str | None  # When it was chosen from `regimes`.
    _learned: Linearised
    _current_care: Linearised
    optimal_value: Estimate
    region: Region | None
    overlap: Overlap
    converged: bool
    warnings: tuple[str, ...]
    _folds: Folds | None = None
    imputations: tuple["AnalysisRecord", ...] = ()
    # With a model-based gain: the model's value of current care, less the data's.
    model_check: Estimate | None = None
    made_by: dict[str, Any] | None = None  # From `lsm.provenance`.
    _notes: tuple[str, ...] = ()
    _checks: tuple[Check, ...] = ()  # Empty in a result that was saved before there were any.
    _built: InitVar[Problem | None] = None  # If it is at hand. It is not saved.

    def __post_init__(self, problem: Problem | None) -> None:
        if problem is not None:
            object.__setattr__(self, "_problem", problem)

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The `warnings`, each with its stable `code` and its `figures`."""
        return as_findings(self.warnings)

    @property
    def value(self) -> Estimate:
        """The learned regime's value, cross-fitted so that the search cannot flatter it."""
        return self._learned.interval(self.settings.level)

    @property
    def observed_value(self) -> Estimate:
        """The value of current care."""
        return self._current_care.interval(self.settings.level)

    @property
    def gain(self) -> Estimate:
        """`value` minus `observed_value`."""
        return (self._learned - self._current_care).interval(self.settings.level)

    @property
    def notes(self) -> tuple[str, ...]:
        """What is worth knowing, but is no reason to distrust the result."""
        return (*self._notes, *(self.fit.notes if self.fit else ()))

    @property
    def _unsupported(self) -> bool:
        return self.overlap.poor and not self.settings.model_based

    @property
    def _members(self) -> tuple["AnalysisRecord", ...]:
        return self.imputations or (self,)

    @cached_property
    def _problem(self) -> Problem:
        if self.imputations:
            return self.imputations[0]._problem
        return Problem.build(self.visits, self.fit, self.settings, self._encoder, self._basis)

    @cached_property
    def _crossed(self) -> Folds:
        """Files of format version 1 lack the folds' regimes."""
        return self._folds or learn(self._problem).folds
