"""The ways to choose a regime: search a parametric class, pick from a list, or plan."""

from typing import Any

import jax
import numpy as np

from lsm import limits
from lsm.core.bellman.decisions import Equations
from lsm.core.bellman.objective import appraise_listed, supported
from lsm.core.model.latent import LatentModel
from lsm.core.parameters import from_vector, to_vector
from lsm.core.regime.policies import AbstractPolicy, LinearPolicy
from lsm.errors import InputError, listing
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.analysis.settings import Settings
from lsm.procedures.inference.crossfit import without
from lsm.procedures.inference.intervals import Estimate, simultaneous
from lsm.procedures.inference.projection import Region, confidence_region, projection_interval
from lsm.procedures.planning.regime import Planned
from lsm.procedures.planning.solver import plan
from lsm.procedures.regimes.rules import Regime
from lsm.procedures.regimes.search import Landscape, search, search_with_floor


class ClassLearner:
    """Learns on all patients when it is made. `relearn` starts afresh without one fold."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.valued, problem = problem, problem.for_search()
        decisions, settings = problem.decisions, problem.settings
        self.problem, self.rng, self.name = problem, rng, None
        policy = settings.policy_class or LinearPolicy.indifferent(
            problem.basis, decisions.states, decisions.sticky
        )
        problem.probabilities(policy)  # Refuses scores of the wrong shape.
        if not len(to_vector(policy)):
            raise InputError("The policy class has no floating-point array to search over.")
        stochastic: Any = np.asarray(settings.stochastic)
        states = jax.device_put(decisions.states)
        self.landscape = Landscape(policy, states, problem.equations, stochastic)
        if settings.stochastic:
            most = int(np.sum(decisions.states.feasible, axis=1).max())
            if settings.floor * most >= 1:
                raise InputError(
                    f"With {most} feasible treatments the floor must be below {1 / most:.3g}."
                )
            self.optimum = search_with_floor(self.landscape, rng, settings.floor)
        else:
            self.optimum = search(self.landscape, rng)
        self.regime = from_vector(policy, self.optimum.vector)
        self.settled = self.optimum.settled

    def relearn(self, fold: np.ndarray, index: int) -> AbstractPolicy:
        training = without(self.problem.decisions, self.problem.equations, fold == index)
        penalty = self.optimum.penalty if self.problem.settings.stochastic else None
        found = search(self.landscape._replace(equations=training), self.rng, penalty)
        return from_vector(self.landscape.policy, found.vector)

    def best_value(self) -> tuple[Estimate, Region | None]:
        """The region and the intervals within it each get half of the chance of error."""
        problem, level = self.problem, (1 + self.problem.settings.level) / 2
        region = confidence_region(
            self.landscape, problem.decisions, problem.source, self.optimum, level
        )
        slope = problem.slope(self.regime)
        found = projection_interval(
            self.landscape, region, lambda a: self.valued.value(a, slope), self.rng
        )
        return found, region


class ListLearner:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.settled = problem, True
        self.regimes = dict(problem.settings.regimes or {})
        cells = len(self.regimes) * problem.decisions.rare.size
        limits.check(cells, limits.REGIME_CELLS, "regimes x visits x treatments", "List fewer.")
        self.listed = np.array([problem.probabilities(each) for each in self.regimes.values()])
        self.name = self._choose(problem.equations)
        self.regime = self.regimes[self.name]
        barriers = appraise_listed(problem.equations, self.listed).barrier
        self.kept = supported(barriers, list(self.regimes).index(self.name))
        if passed := [name for name, kept in zip(self.regimes, self.kept, strict=True) if not kept]:
            problem.warnings.append(
                f"The data support {listing(passed)} too poorly for a fair comparison. The choice "
                "of regime counts that against them, and optimal_value leaves them out."
            )

    def _choose(self, equations: Equations) -> str:
        return list(self.regimes)[appraise_listed(equations, self.listed).merit.argmax()]

    def relearn(self, fold: np.ndarray, index: int) -> Regime:
        training = without(self.problem.decisions, self.problem.equations, fold == index)
        return self.regimes[self._choose(training)]

    def best_value(self) -> tuple[Estimate, Region | None]:
        """If every regime's interval holds, the best value lies between their largest ends."""
        problem, settings = self.problem, self.problem.settings
        values = [problem.value(self.listed[index]) for index in np.flatnonzero(self.kept)]
        intervals = simultaneous(values, settings.level, settings.seed)
        ends = np.max([(each.estimate, each.lower, each.upper) for each in intervals], axis=0)
        return Estimate(*ends.tolist()), None


def plan_under(problem: Problem, model: LatentModel, settings: Settings) -> tuple[Planned, bool]:
    world, basis = problem.simulation.world.under(model), problem.simulation.basis
    floor = float(settings.floor) if settings.stochastic else 0.0
    return plan(
        world, basis, len(problem.visits), settings.criterion.discount, floor, settings.seed
    )


class Planner:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.name = problem, None
        self.regime, self.settled = plan_under(
            problem, problem.modelled_fit.model, problem.settings
        )

    def relearn(self, fold: np.ndarray, index: int) -> Planned:
        problem = self.problem
        return plan_under(problem, problem.trained_models(fold)[index], problem.settings)[0]

    def best_value(self) -> tuple[Estimate, Region | None]:
        """At an optimum, to first order, the regime's own error does not move the value."""
        problem = self.problem
        value = problem.simulation.value([problem.chooser(self.regime)])
        return value.interval(problem.settings.level), None


Learner = ClassLearner | ListLearner | Planner
