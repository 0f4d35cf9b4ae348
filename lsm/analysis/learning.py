"""Learn a regime, and value the learning by cross-fitting."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from lsm.analysis.learners import ClassLearner, ListLearner
from lsm.analysis.problem import FEWEST_PATIENTS, Problem, make_states
from lsm.analysis.settings import Settings
from lsm.data.visits import Visits
from lsm.errors import InputError
from lsm.inference.crossfit import assign_folds, chance_variance, cross_fit
from lsm.inference.intervals import Linearised
from lsm.latent.fitted import Fit
from lsm.regimes.basis import Basis, make_basis
from lsm.regimes.decisions import Equations
from lsm.regimes.state import Encoder


class Prepared(NamedTuple):
    problem: Problem
    encoder: Encoder
    basis: Basis

    def under(self, settings: Settings) -> "Prepared":
        """For settings that differ only in the criterion, the kind of policy or the variance."""
        discount = np.asarray(float(settings.criterion.discount))
        decisions = eqx.tree_at(lambda each: each.discount, self.problem.decisions, discount)
        return self._replace(problem=replace(self.problem, settings=settings, decisions=decisions))


class Learned(NamedTuple):
    problem: Problem
    encoder: Encoder
    basis: Basis
    learner: ClassLearner | ListLearner
    held_out: np.ndarray  # Each visit's probabilities under the regime that never saw its patient.
    slope: np.ndarray
    instability: float

    def values(self, problem: Problem) -> tuple[Linearised, Linearised]:
        """The value of the learned regime, and that of current care."""
        value, observed = problem.value(self.held_out, self.slope), problem.value(None)
        listed = problem.settings.regimes
        if listed is not None and len(listed) == 1:
            return value, observed
        hidden = max(self.instability, chance_variance(value - observed))
        return replace(value, instability=hidden), observed


def prepare(visits: Visits, fit: Fit | None, settings: Settings) -> Prepared:
    warnings: list[str] = []
    encoder = Encoder.learn(visits)
    states = make_states(visits, fit, encoder, settings, warnings)
    basis = make_basis(settings.basis, states, len(visits), settings.seed)
    problem = Problem.build(visits, fit, settings, encoder, basis, states, warnings)
    _check_enough(problem)
    return Prepared(problem, encoder, basis)


def choose(
    prepared: Prepared, groups: np.ndarray | None = None
) -> tuple[ClassLearner | ListLearner, np.ndarray]:
    """The regime learned from all patients, and the folds. `groups` keeps copies in one fold."""
    problem, _, basis = prepared
    decisions, settings = problem.decisions, problem.settings
    rng = np.random.default_rng(settings.seed)
    groups = np.arange(decisions.patients) if groups is None else groups
    fold = assign_folds(decisions, settings.folds, groups, rng)
    if settings.regimes is None:
        return ClassLearner(problem, basis, rng), fold
    return ListLearner(problem), fold


def learn(
    prepared: Prepared,
    advance: Callable[[], None] = lambda: None,
    groups: np.ndarray | None = None,
) -> Learned:
    problem, encoder, basis = prepared
    advance()
    learner, fold = choose(prepared, groups)
    advance()
    by_fold: list[Any] = []

    def relearn(training: Equations) -> np.ndarray:
        regime = learner.relearn(training)
        by_fold.append((problem.probabilities(regime), problem.slope(regime)))
        advance()
        return by_fold[-1][0]

    crossed = cross_fit(problem.decisions, problem.equations, fold, relearn)
    held_out, slope = map(crossed.held_out, zip(*by_fold, strict=True))
    return Learned(problem, encoder, basis, learner, held_out, slope, crossed.instability)


def _check_enough(problem: Problem) -> None:
    decisions = problem.decisions
    patients = np.count_nonzero(np.bincount(decisions.patient, decisions.weight))
    if patients < FEWEST_PATIENTS:
        raise InputError(
            f"Only {patients} patients have a usable transition. "
            f"At least {FEWEST_PATIENTS} are needed."
        )
    if not np.ptp(problem.utilities) > 1e-12 * np.abs(problem.utilities).max():
        raise InputError(
            "The utility is the same at every visit, so no regime is better than another."
        )
    if patients < 30:
        problem.warnings.append(f"With only {patients} patients, the intervals may be too narrow.")
