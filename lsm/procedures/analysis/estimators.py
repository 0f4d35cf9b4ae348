"""The estimators of a regime's value. Current care's always comes from the data alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from lsm import limits
from lsm.compiling import Call, compiled
from lsm.core.arrays import AnyArray
from lsm.core.bellman.decisions import Decisions, value_features
from lsm.core.influence.doubly_robust import doubly_robust_sensitivity
from lsm.core.influence.printed import printed_sensitivity
from lsm.core.influence.sandwich import through_filter, value_sensitivity
from lsm.core.model.latent import LatentModel
from lsm.core.regime.policies import AbstractPolicy, soft_probabilities
from lsm.core.regime.propensity import taken
from lsm.core.regime.state import State
from lsm.core.regime.values import ValueTerms
from lsm.errors import InputError
from lsm.findings import Finding
from lsm.precision import to_host
from lsm.procedures.analysis.diagnostics import CHECK_LEVEL
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.analysis.settings import refuse_weights
from lsm.procedures.analysis.simulation import Simulation
from lsm.procedures.inference.crossfit import (
    Folds,
    assign_folds,
    chance_variance,
    disagreement,
    held_out,
)
from lsm.procedures.inference.intervals import Linearised
from lsm.procedures.inference.overlap import Overlap, measure_overlap
from lsm.procedures.inference.source import linearised
from lsm.procedures.regimes.rules import Regime, is_stochastic
from lsm.procedures.regimes.scoring import listed_call


class Valued(NamedTuple):
    value: Linearised
    overlap: Overlap


def _finite(found: Linearised) -> Linearised:
    if not found.finite:
        raise InputError(
            "The value cannot be estimated: no recorded treatment agrees with the regime, or "
            "its Bellman equations have no solution. Try a simpler basis or value model."
        )
    return found


@dataclass(frozen=True, eq=False)
class Weighted:
    """V-learning with the stacked sandwich. The others change what they need to."""

    problem: Problem

    def fixed(self, regime: Regime) -> Valued:
        """For a regime that was chosen without these outcomes."""
        if (problem := self.problem.for_regime(regime).valuing(regime)) is not self.problem:
            return replace(self, problem=problem).fixed(regime)
        probabilities = self.problem.probabilities(regime)
        return Valued(self._fixed(regime, probabilities), self.problem.overlap(probabilities))

    def cross_fitted(self, folds: Folds, care: Linearised) -> Valued:
        """For a way of learning. A patient is judged by a regime and a fit that never saw them."""
        if (problem := self.problem.valuing(*folds.regimes)) is not self.problem:
            return replace(self, problem=problem).cross_fitted(folds, care)
        return self._held_out(folds.fold)._judged(folds, care)

    def _held_out(self, fold: np.ndarray) -> Self:
        """A regime from a list keeps the value that `fixed` gives it."""
        listed = self.problem.settings.regimes
        return self if listed else replace(self, problem=self.problem.held_out(fold))

    def _judged(self, folds: Folds, care: Linearised) -> Valued:
        problem, listed = self.problem, self.problem.settings.regimes
        by_fold = np.array([problem.probabilities(regime) for regime in folds.regimes])
        value = self._cross_fitted(folds, by_fold)
        # The search favours regimes that look supported, so held-out weights are the fair test.
        overlap = problem.overlap(held_out(problem.decisions, folds.fold, by_fold))
        if listed is None or len(listed) > 1:
            chance, between = chance_variance(value - care), self._disagreement(folds, by_fold)
            if overlap.poor:  # Nearly singular equations make it wild, so it takes the limit.
                chance, between = max(chance, between), 0.0
            value = replace(
                value, selection_variance=chance, disagreement=value.disagreement + between
            )
        return Valued(value, overlap)

    def care(self) -> Linearised:
        return self._care

    @cached_property
    def _care(self) -> Linearised:
        return self.weighted(None)

    def weighted(self, probabilities: np.ndarray | None, slope: Any = None) -> Linearised:
        """The value of these choices, or of current care for None."""
        return _finite(self._weighted(probabilities, slope))

    def slope(self, regime: Regime) -> np.ndarray | None:
        """How each recorded treatment's probability moves with the belief: here, not at all."""
        return None

    def unsupported(self, overlap: Overlap, name: str) -> list[Finding]:
        return overlap.warnings(name, self.problem.settings.policy_kind.overlap_remedy)

    def blind_spots(self, regime: Regime, name: str) -> list[Finding]:
        """Warn if the regime reads the previous treatment and the value model does not."""
        problem = self.problem
        if problem.decisions.sticky or problem.settings.value_model is not None:
            return []
        if not problem.reads_previous(regime):
            return []
        return [
            Finding(
                "previous-treatment-ignored",
                f"The value of {name} may be biased: it depends on the previous treatment, which "
                "the value model leaves out. Analyse with sticky=True.",
                of=name,
            )
        ]

    def contradictions(self, folds: Folds, value: Linearised) -> list[Finding]:
        """Signs from the data that the cross-fitted `value` is wrong."""
        return []

    def model_check(self) -> Linearised | None:
        """The model's value of current care less the data's, if the model gives the gain."""
        return None

    def coming_calls(self) -> list[Call]:
        """What `care` and `cross_fitted` will compile."""
        decisions, source = self.problem.decisions, self.problem.source
        calls: list[Call] = [
            (compiled(value_sensitivity), *self._arguments(None), self.problem.equations)
        ]
        if source is not None:
            arguments = source.fit.model, source.blocks, decisions.states.hidden
            calls.append((compiled(through_filter), *arguments))
        judged = self.problem.equations, 1.0 * decisions.rare
        return [*calls, (measure_overlap, *judged), listed_call(*judged)]

    def _arguments(self, probabilities: np.ndarray | None) -> tuple[Decisions, AnyArray, AnyArray]:
        decisions, care = self.problem.decisions, probabilities is None
        return decisions, 1.0 * decisions.rare if care else probabilities, np.asarray(care)

    def _weighted(self, probabilities: np.ndarray | None, slope: Any) -> Linearised:
        found = compiled(value_sensitivity)(*self._arguments(probabilities), self.problem.equations)
        return linearised(found, self.problem.source)

    def _fixed(self, regime: Regime, probabilities: np.ndarray) -> Linearised:
        return self.weighted(probabilities, self.slope(regime))

    def _cross_fitted(self, folds: Folds, by_fold: np.ndarray) -> Linearised:
        return self.weighted(held_out(self.problem.decisions, folds.fold, by_fold))

    def _disagreement(self, folds: Folds, by_fold: np.ndarray) -> float:
        problem, source = self.problem, self.problem.source
        if source is not None and source.refits_folds and not problem.settings.regimes:
            by_fold = problem.choices_by_fold(folds.fold, folds.regimes)
        return disagreement(problem.equations, by_fold, problem.decisions.units)


class Printed(Weighted):
    """V-learning with the paper's variance."""

    def slope(self, regime: Regime) -> np.ndarray:
        decisions = self.problem.decisions
        if isinstance(regime, AbstractPolicy) and is_stochastic(
            regime, self.problem.settings.stochastic
        ):
            return np.asarray(_slope(regime, decisions.states, decisions.treatment))
        return np.zeros(decisions.states.hidden.shape)

    def _cross_fitted(self, folds: Folds, by_fold: np.ndarray) -> Linearised:
        slopes, decisions = [self.slope(each) for each in folds.regimes], self.problem.decisions
        return self.weighted(*(held_out(decisions, folds.fold, x) for x in (by_fold, slopes)))

    def _weighted(self, probabilities: np.ndarray | None, slope: Any) -> Linearised:
        source, still = self.problem.source, np.zeros(self.problem.decisions.states.hidden.shape)
        arguments = *self._arguments(probabilities), still if slope is None else slope
        value, terms, by_belief = to_host(compiled(printed_sensitivity)(*arguments))
        if source is not None:
            root = source.fit.information.covariance_root(robust=False)
            terms = np.concatenate([terms, source.gradient(by_belief) @ root])
        return Linearised(float(value), np.asarray(terms), clustered=False)


@compiled
def _slope(policy: AbstractPolicy, states: State, treatment: AnyArray) -> AnyArray:
    def total(belief: AnyArray) -> AnyArray:
        return taken(soft_probabilities(policy, states.believing(belief)), treatment).sum()

    return jax.grad(total)(states.hidden)


class DoublyRobust(Weighted):
    def _fixed(self, regime: Regime, probabilities: np.ndarray) -> Linearised:
        decisions, settings = self.problem.decisions, self.problem.settings
        patients, rng = np.arange(decisions.patients), np.random.default_rng(settings.seed)
        fold = assign_folds(decisions, settings.folds, patients, rng)
        return self._cross_fitted(Folds(fold, ()), np.array([probabilities] * (fold.max() + 1)))

    def _cross_fitted(self, folds: Folds, by_fold: np.ndarray) -> Linearised:
        problem, decisions = self.problem, self.problem.decisions
        features = value_features(ValueTerms(problem.basis), decisions.states, decisions.weight)
        terms = (features.kept.sum() + 1) * len(problem.visits.schema.treatments)
        limits.check(terms, limits.PARAMETERS, "action-value terms", "Use the linear basis.")
        arguments = decisions, features.narrowed(), by_fold, folds.fold[decisions.patient]
        return _finite(linearised(compiled(doubly_robust_sensitivity)(*arguments), problem.source))


class ModelBased(Weighted):
    """Simulates the regime and current care in the fitted model, and needs no weights."""

    @cached_property
    def simulation(self) -> Simulation:
        return Simulation(self.problem)

    def unsupported(self, overlap: Overlap, name: str) -> list[Finding]:
        return overlap.extrapolation(name)

    def blind_spots(self, regime: Regime, name: str) -> list[Finding]:
        return []

    def contradictions(self, folds: Folds, value: Linearised) -> list[Finding]:
        """Residuals can look right under a model that plans badly, so ask the weights."""
        if (problem := self.problem).confounded:
            return []
        by_fold = [problem.probabilities(regime) for regime in folds.regimes]
        choices = held_out(problem.decisions, folds.fold, by_fold)
        weighted = None if problem.overlap(choices).poor else self._weighted(choices, None)
        if weighted is None or not weighted.finite:
            return [
                Finding(
                    "model-value-unchecked",
                    "Too few visits agree with the learned regime to check the model's value "
                    "against them. If the model has too few states, the regime and its interval "
                    "can be far off. Compare numbers of states (lsm compare-states), to see if "
                    "more change it.",
                )
            ]
        gap = (weighted - value).interval(CHECK_LEVEL)
        if gap.lower <= 0 <= gap.upper:
            return []
        return [
            Finding(
                "model-value-contradicted",
                f"The model values the learned regime at {value.value:.4g}, but the patients who "
                f"were treated that way point to {weighted.value:.4g}. The latent model may be "
                "wrong: check its residuals, and try more states.",
                by_model=value.value,
                by_weights=weighted.value,
            )
        ]

    def _held_out(self, fold: np.ndarray) -> Self:
        """Its simulation takes the folds' fits itself."""
        return self

    def _fixed(self, regime: Regime, probabilities: np.ndarray) -> Linearised:
        return self._simulated([regime])

    def _cross_fitted(self, folds: Folds, by_fold: np.ndarray) -> Linearised:
        return self._simulated(folds.regimes, self.simulation.source.without_folds(folds.fold))

    def _simulated(self, regimes: Sequence[Any], trained: Sequence[LatentModel] = ()) -> Linearised:
        """The model gives only the gain, so that its misfit cannot count as one."""
        gain = self.simulation.gain(regimes, trained)
        return replace(self.care() + gain, gross_error=gain.gross_error)

    def model_check(self) -> Linearised:
        return self.simulation.care() - self.care()

    def _disagreement(self, folds: Folds, by_fold: np.ndarray) -> float:
        """The simulation gives it with the value."""
        return 0.0


_ESTIMATORS = {"weighted": Weighted, "doubly-robust": DoublyRobust, "model": ModelBased}


def estimator_of(problem: Problem) -> Weighted:
    if problem.confounded:
        refuse_weights(vars(problem.settings))
    printed = problem.settings.variance == "printed"
    return (Printed if printed else _ESTIMATORS[problem.settings.estimator])(problem)
