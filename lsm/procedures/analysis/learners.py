"""The ways to choose a regime: search a parametric class, pick from a list, or plan.

Each learns on all patients when it is made, and `relearn` starts afresh without one fold, and
says whether that converged.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import TypeAlias

import jax
import numpy as np

from lsm.compiling import compile_ahead
from lsm.core.arrays import take
from lsm.core.bellman.decisions import Equations, value_features
from lsm.core.bellman.improve import PolicySearch
from lsm.core.parameters import from_vector, to_vector
from lsm.core.regime.countdown import for_policy
from lsm.core.regime.policies import LinearPolicy, floor_apart
from lsm.core.regime.values import ValueFeatures, ValueTerms
from lsm.data.visits import patient_codes
from lsm.errors import InputError, listing
from lsm.findings import Finding
from lsm.precision import to_host
from lsm.procedures.analysis.decisions import seldom_changes
from lsm.procedures.analysis.estimators import ModelBased, estimator_of
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.inference.crossfit import without
from lsm.procedures.inference.intervals import Estimate, Linearised, simultaneous
from lsm.procedures.inference.projection import (
    Region,
    confidence_region,
    projection_interval,
    region_call,
)
from lsm.procedures.pilot import pilot_rows
from lsm.procedures.regimes.rules import Regime
from lsm.procedures.regimes.scoring import appraise_listed, probabilities_at, supported
from lsm.procedures.regimes.search import Pilot, Random, Sample, search_calls


def for_search(problem: Problem) -> Problem:
    """With a plainer value model, since a search chases the noise of every term.

    It has no curves. It drops the previous treatment where that changes too often to restrict a
    regime: seeing it multiplies the value's variance by about the number of treatments. The regime
    that is found is still valued with both.
    """
    settings, decisions = problem.settings, problem.decisions
    if not isinstance(decisions.value_model, ValueFeatures):
        return problem
    terms = replace(decisions.value_model.terms, degree=1)
    if terms.sticky and not (
        settings.sticky is not None
        or settings.policy_class is not None
        or problem.switching_costs
        or seldom_changes(decisions.states.previous, decisions.treatment, decisions.weight > 0)
    ):
        terms = ValueTerms(problem.basis)
    elif decisions.value_model.terms.degree == 1:
        return problem
    plain = value_features(terms, decisions.states, decisions.weight)
    return replace(problem, decisions=replace(decisions, sticky=terms.sticky, value_model=plain))


class ClassLearner:
    warnings: tuple[Finding, ...] = ()

    def __init__(self, problem: Problem, rng: np.random.Generator, summarised: bool) -> None:
        self.whole, self.problem = problem, for_search(problem)
        self.rng, self.name, self.kind = rng, None, problem.settings.policy_kind
        decisions = self.problem.decisions
        policy = problem.settings.policy_class or LinearPolicy.indifferent(
            for_policy(problem.basis), decisions.states, decisions.sticky
        )
        problem.probabilities(policy)  # Refuses scores of the wrong shape.
        if isinstance(policy, LinearPolicy) and self.kind.floor:
            policy = replace(policy, floor=float(self.kind.floor))
        policy = problem.regime_from(policy)
        if not len(to_vector(policy)):
            raise InputError("The policy class has no floating-point array to search over.")
        states, stochastic = (
            jax.device_put(decisions.states),
            np.asarray(problem.settings.stochastic),
        )
        self.policy, (bare, floor) = policy, floor_apart(policy, stochastic)
        self.search = PolicySearch(bare, states, self.problem.equations, stochastic, floor)
        self.rows = pilot_rows(patient_codes(problem.visits), problem.settings.seed)
        compile_ahead(*search_calls(self._sample(self.search)), *search_calls(self.search))
        if summarised:
            compile_ahead(
                *estimator_of(problem).coming_calls(), region_call(self.search, decisions)
            )
        pilot = self._pilot(self.search, rng)
        self.optimum = self.kind.learn(self.search, rng, pilot)
        if pilot is not None:  # The starts met on the sample.
            self.optimum = self.optimum._replace(lone=pilot.lone and self.optimum.lone)
        self.regime = from_vector(policy, self.optimum.vector)
        self.converged = self.optimum.converged

    def _sample(self, search: PolicySearch) -> PolicySearch:
        """The search itself, unless the cohort is large."""
        if self.rows is None:
            return search
        counted = np.flatnonzero(self.problem.decisions.reference_weight)
        references = counted[:: -(-len(counted) // len(self.rows))]
        states, equations = to_host((search.states, search.equations), copy=False)
        return search._replace(
            states=take(states, self.rows), equations=equations.at(self.rows, references)
        )

    def _pilot(self, search: PolicySearch, rng: Random) -> Pilot:
        if self.rows is not None:
            with suppress(InputError):  # What a sample cannot support, the whole cohort may.
                sample = self._sample(search)
                best = self.kind.learn(sample, rng)
                return Sample(sample, best.vector, best.lone)
        return None

    def relearn(self, fold: np.ndarray, index: int) -> tuple[Regime, bool]:
        training = without(self.problem.decisions, self.problem.equations, fold == index)
        search = self.search._replace(equations=training)
        rng = None if self.optimum.lone else self.rng  # Random starts would find nothing new.
        found = self.kind.relearn(search, rng, self.optimum, self._pilot(search, rng))
        return from_vector(self.policy, found.vector), found.converged

    def best_value(self) -> tuple[Estimate, Region | None]:
        """The region and the intervals within it each get half of the chance of error."""
        problem, level = self.problem, (1 + self.problem.settings.level) / 2
        region = confidence_region(
            self.search, problem.decisions, problem.source, self.optimum, level
        )
        estimator = estimator_of(self.whole.valuing(self.regime))
        slope = estimator.slope(self.regime)

        def value(vector: np.ndarray) -> Linearised:
            return estimator.weighted(probabilities_at(self.search, vector), slope)

        return projection_interval(self._sample(self.search), region, value, self.rng), region


class ListLearner:
    warnings: tuple[Finding, ...] = ()

    def __init__(self, problem: Problem) -> None:
        self.problem, self.converged = problem, True
        self.regimes = dict(problem.settings.regimes or {})
        self.listed = np.array([problem.probabilities(each) for each in self.regimes.values()])
        self.name = self._choose(problem.equations)
        self.regime = self.regimes[self.name]
        barriers = appraise_listed(problem.equations, self.listed).barrier
        self.kept = supported(barriers, list(self.regimes).index(self.name))
        if passed := [name for name, kept in zip(self.regimes, self.kept, strict=True) if not kept]:
            message = (
                f"The data support {listing(passed)} too poorly for a fair comparison. The choice "
                "of regime counts that against them, and optimal_value leaves them out. Do not "
                "conclude that they are worse."
            )
            self.warnings = (Finding("unsupported-regimes", message, regimes=passed),)

    def _choose(self, equations: Equations) -> str:
        return list(self.regimes)[appraise_listed(equations, self.listed).objective.argmax()]

    def relearn(self, fold: np.ndarray, index: int) -> tuple[Regime, bool]:
        training = without(self.problem.decisions, self.problem.equations, fold == index)
        return self.regimes[self._choose(training)], True

    def best_value(self) -> tuple[Estimate, Region | None]:
        """If every regime's interval holds, the best value lies between their largest ends."""
        settings = self.problem.settings
        kept = compress(self.regimes.values(), self.kept)
        values = [
            estimator_of(self.problem.valuing(regime)).weighted(choices)
            for regime, choices in zip(kept, self.listed[self.kept], strict=True)
        ]
        intervals = simultaneous(values, settings.level, settings.seed)
        ends = np.max([(each.estimate, each.lower, each.upper) for each in intervals], axis=0)
        return Estimate(*ends.tolist()), None


class Planner:
    warnings: tuple[Finding, ...] = ()

    def __init__(self, problem: Problem) -> None:
        self.settings, self.estimator, self.name = problem.settings, ModelBased(problem), None
        self.simulation, floor = self.estimator.simulation, float(self.settings.policy_kind.floor)
        seed, odds = self.settings.seed, self.settings.odds
        self.plan = partial(self.simulation.plan, floor=floor, seed=seed, odds=odds)
        self.regime, self.converged = self.plan(self.simulation.world.model)

    def relearn(self, fold: np.ndarray, index: int) -> tuple[Regime, bool]:
        return self.plan(self.simulation.source.without_folds(fold)[index])

    def best_value(self) -> tuple[Estimate, Region | None]:
        """At an optimum, to first order, the regime's own error does not move the value."""
        return self.estimator.fixed(self.regime).value.interval(self.settings.level), None


Learner: TypeAlias = ClassLearner | ListLearner | Planner
