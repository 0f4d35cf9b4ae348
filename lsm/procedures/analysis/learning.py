"""Learn a regime, and value the learning by cross-fitting."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lsm.compiling import compile_ahead
from lsm.data.visits import Visits, only_visits
from lsm.errors import InputError
from lsm.precision import to_host
from lsm.procedures.analysis.estimators import Valued, Weighted, estimator_of
from lsm.procedures.analysis.learners import ClassLearner, Learner, ListLearner, Planner, for_search
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.analysis.settings import Settings
from lsm.procedures.inference.crossfit import Folds, assign_folds
from lsm.procedures.inference.intervals import Linearised
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.regimes.states import Encoder

_FEWEST_PATIENTS = 5


class Learned(NamedTuple):
    problem: Problem
    learner: Learner
    folds: Folds
    folds_converged: bool = True  # Their searches.
    mixed: Any = None  # In place of the learner's regime, where a limit on the harm binds.
    warnings: tuple[str, ...] = ()

    @property
    def regime(self) -> Any:
        return self.learner.regime if self.mixed is None else self.mixed

    def values(self, problem: Problem) -> tuple[Valued, Linearised]:
        """The value of the learned regime, and that of current care."""
        care = (estimator := self.estimator(problem)).care()
        return estimator.cross_fitted(self.folds, care), care

    def estimator(self, problem: Problem) -> Weighted:
        """A planner's own has simulated care already."""
        if isinstance(self.learner, Planner) and problem is self.problem:
            return self.learner.estimator if problem.settings.model_based else estimator_of(problem)
        return estimator_of(problem)

    @property
    def unconverged(self) -> list[str]:
        """The steps that did not converge, but for the fit. Ask after `values`, which refits."""
        source = self.problem.source
        steps = {
            "The search for the regime": self.learner.converged,
            "A fold's search for the regime": self.folds_converged,
            "A fold's refit of the latent model": source is None or source.refits_converged,
        }
        return [step for step, converged in steps.items() if not converged]

    @property
    def converged(self) -> bool:
        return not self.unconverged and (self.problem.fit is None or self.problem.fit.converged)


def prepare(
    visits: Visits, fit: FittedModel | None, settings: Settings, like: Problem | None = None
) -> Problem:
    """With `like`, a regime's parameters mean what they do in that problem."""
    if like is None:
        encoder = Encoder.learn(only_visits(visits), settings.criterion.horizon)
        problem = Problem.build(visits, fit, settings, encoder, None)
    else:
        problem = Problem.build(visits, fit, settings, like.encoder, like.basis)
        if problem.decisions.sticky != like.decisions.sticky:
            same = replace(settings, sticky=for_search(like).decisions.sticky)
            problem = Problem.build(visits, fit, same, like.encoder, like.basis)
    check_enough(problem)
    return problem


def choose(
    problem: Problem, groups: np.ndarray | None = None, summarised: bool = False
) -> tuple[Learner, np.ndarray]:
    """The regime learned from all patients, and the folds. `groups` keeps copies in one fold.

    If it is to be `summarised`, that is compiled during the search.
    """
    decisions, settings = problem.decisions, problem.settings
    rng = np.random.default_rng(settings.seed)
    groups = np.arange(decisions.patients) if groups is None else groups
    fold = assign_folds(decisions, settings.folds, groups, rng)
    if settings.method != "planning" and settings.regimes is None:
        return ClassLearner(problem, rng, summarised), fold
    if summarised:
        compile_ahead(*estimator_of(problem).coming_calls())
    return Planner(problem) if settings.method == "planning" else ListLearner(problem), fold


def learn(
    problem: Problem,
    advance: Callable[[], None] = lambda: None,
    groups: np.ndarray | None = None,
    summarised: bool = False,
) -> Learned:
    advance()
    learner, fold = choose(problem, groups, summarised)
    advance()
    regimes, converged = [], True
    for index in range(fold.max() + 1):
        regime, arrived = learner.relearn(fold, index)
        regimes.append(to_host(regime))
        converged &= arrived
        advance()
    return Learned(problem, learner, Folds(fold, tuple(regimes)), converged)


def check_enough(problem: Problem) -> None:
    if (patients := problem.active_patients) < _FEWEST_PATIENTS:
        raise InputError(
            f"Only {patients} patients have a usable transition. "
            f"At least {_FEWEST_PATIENTS} are needed."
        )
    values = problem.value_range
    if not np.ptp(values) > 1e-12 * np.abs(values).max():
        raise InputError(
            "The utility is the same at every visit, so no regime is better than another."
        )
