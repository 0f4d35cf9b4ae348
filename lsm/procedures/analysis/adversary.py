"""How far the worst unrecorded cause of a given strength would move a learned regime's value."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from lsm.compiling import compiled
from lsm.core.bellman.decisions import Equations
from lsm.core.bellman.discounting import start_weight
from lsm.core.bellman.robust import factor_range, nudge_factor_range, robust_outcome, worst_factors
from lsm.core.bellman.solver import Solution
from lsm.core.influence.sandwich import patient_influence
from lsm.core.panel.sizes import bucket, pad
from lsm.core.parameters import from_vector
from lsm.core.regime.propensity import Propensity, taken
from lsm.core.regime.state import State, at_visits
from lsm.errors import InputError
from lsm.precision import to_host
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.inference.intervals import Linearised

# A threshold that is fitted to fewer transitions follows their noise, and narrows the bound.
_GROUP = 100
_MOST_BINS = 16  # For each treatment.
# A sample of this many transitions fixes a shift to about 1%, and its error joins the interval.
_SAMPLE, _SAMPLED_PATIENTS = 50_000, 200
# Of the shift. Steps can end in a small cycle, as the value model is not exact, so these loosen.
_TOLERANCES = np.geomspace(1e-3, 3e-2, 12)


class Nudging(NamedTuple):
    """At each transition that counts, care's probabilities and the nudge's factors on them."""

    usual: np.ndarray
    tilt: np.ndarray


@dataclass(frozen=True, eq=False)
class Adversary:
    """For one data set. Its equations have the held-out importance ratios in their weights."""

    problem: Problem
    equations: Equations
    rows: np.ndarray  # The visit of each of their transitions,
    references: np.ndarray  # and the place of each of their starting states.
    nudging: Nudging | None
    gain: Linearised

    @classmethod
    def of(cls, record: AnalysisRecord) -> Self:
        folds = record._crossed
        problem = record._problem.valuing(*folds.regimes)
        decisions, equations = problem.decisions, to_host(problem.equations, copy=False)
        fold, chances = folds.fold[decisions.patient], np.zeros(decisions.rare.shape)
        for index, regime in enumerate(folds.regimes):
            chances[fold == index] = problem.probabilities(regime)[fold == index]
        weight = decisions.weight * taken(chances, decisions.treatment)
        weight = weight / np.where(weight > 0, equations.propensity, 1)
        if not weight.any():
            raise InputError("No recorded treatment agrees with the regime.")
        rows, references = np.arange(len(weight)), np.arange(len(decisions.reference_weight))
        if len(rows) > _SAMPLE:
            rows = _sample(weight, decisions.patient, record.settings.seed)
            weight = pad(weight[rows], size := bucket(len(rows)))
            rows, references = pad(rows, size, rows[0]), np.flatnonzero(decisions.reference_weight)
            equations = equations.at(rows, references)
        equations = equations._replace(transitions=replace(equations.transitions, weight=weight))
        nudging = _nudging(problem, chances, rows[weight > 0]) if record.settings.nudged else None
        gain = record._learned - record._current_care
        return cls(problem, equations, rows, references, nudging, gain)

    @cached_property
    def plain(self) -> Solution:
        """With no unrecorded cause."""
        found = self._solve(1.0, 0.0)
        if not np.isfinite(found.value):
            raise InputError("The regime's weighted Bellman equations have no solution.")
        return found

    def shift(self, odds: float, side: int) -> Linearised | None:
        """To the least value for a `side` of -1, or the greatest for 1. None if it is not found.

        This is policy iteration for the cause. Under fixed factors m and thresholds q, the robust
        temporal difference m d + (1 - m) q is a usual one, with another weight and utility.
        """
        used, transitions, solution = self._used, self.equations.transitions, self.plain
        least, most = (
            nudge_factor_range(*self.nudging, odds)
            if self.nudging
            else factor_range(self.equations.propensity[used], odds)
        )
        factors, extra = np.ones(len(self.rows)), np.zeros(len(self.rows))
        rounding = 1e-9 * np.abs(solution.shares) @ np.abs(transitions.utility)
        for tolerance in _TOLERANCES:
            losses = -side * (solution.errors - extra)[used]
            worst, threshold = worst_factors(
                losses, transitions.weight[used], least, most, self._groups
            )
            robust = robust_outcome(losses, threshold, least, most)
            shares, terms = (solution.shares / factors)[used], np.zeros(len(self.rows))
            terms[used] = -side * shares * robust
            step = terms.sum()  # What another step would add, to first order.
            shift = float(solution.value - self.plain.value + step)
            if abs(step) <= tolerance * abs(shift) + rounding:
                others = self._doubtful(losses, worst, least, most)
                drops = [np.bincount(self._groups, shares * (robust - x)) for x in others]
                found = Linearised(shift, self._influence(terms, solution), self.gain.clustered)
                found = replace(found, bias_bound=float(np.max(drops, axis=0, initial=0).sum()))
                return found if side * shift >= -rounding else None
            factors[used], extra[used] = worst, -side * threshold * (1 - worst) / worst
            if not np.isfinite((solution := self._solve(factors, extra)).value):
                break
        return None

    def _solve(self, factors: np.ndarray | float, extra: np.ndarray | float) -> Solution:
        """By the program that values current care."""
        old = self.equations.transitions
        new = replace(old, weight=old.weight * factors, utility=old.utility + extra)
        return to_host(compiled(Equations.solve)(self.equations._replace(transitions=new), None))

    @cached_property
    def _used(self) -> np.ndarray:
        return np.flatnonzero(self.equations.transitions.weight)

    def _values(self, solution: Solution, states: np.ndarray | State) -> np.ndarray:
        """Up to a constant."""
        if isinstance(states, np.ndarray):
            return states @ solution.coefficients[1:]
        model: Any = from_vector(self.equations.transitions.model, solution.coefficients[1:])
        return np.asarray(at_visits(model, states))

    @cached_property
    def _groups(self) -> np.ndarray:
        """Transitions that share a threshold: of one treatment, from states of like value.

        Any groups give a valid bound. It is sharp if each has one state and one treatment.
        A nudge's factors average one only over all treatments, so those then stay together.
        """
        values = self._values(self.plain, self.equations.transitions.current)[self._used]
        values = (values / (np.ptp(values) or 1)).round(9)
        given = self.equations.treatment[self._used] * (self.nudging is None)
        kinds = np.where(np.bincount(given)[given] < _GROUP, -1, given)
        groups = np.zeros(len(kinds), int)
        for kind in np.unique(kinds):
            groups[kinds == kind] = groups.max() + 1 + _bins(values[kinds == kind])
        return groups

    def _doubtful(
        self, losses: np.ndarray, worst: np.ndarray, least: np.ndarray, most: np.ndarray
    ) -> Iterator[np.ndarray]:
        """The robust outcomes with the thresholds at each of their own confidence limits.

        A fitted threshold flatters the bound. That is no trifle where the outcomes have a gap
        there, as they do under the very cause that reaches the bound.
        """
        weight, groups = self.equations.transitions.weight[self._used], self._groups
        weight = weight / np.bincount(groups, weight)[groups]
        error = np.sqrt(np.bincount(groups, np.square(weight * (worst - 1))))[groups]
        margin = scipy.special.ndtri((1 + self.problem.settings.level) / 2) * error
        for mean in (1 - margin, 1 + margin):
            threshold = worst_factors(losses, weight, least, most, groups, mean)[1]
            yield robust_outcome(losses, threshold, least, most)

    def _influence(self, terms: np.ndarray, solution: Solution) -> np.ndarray:
        """Of a shift, from each transition's term in the robust value, laid out as the gain's is.

        The beliefs and the propensities count as known here, but not in the gain's own terms.
        """
        decisions, plain, size = self.problem.decisions, self.plain, len(self.gain.influence)
        terms = terms - plain.shares * plain.errors
        if not self.gain.clustered:  # The paper's variance has a term for each visit.
            return np.bincount(self.rows, terms, size)
        terms = np.bincount(self.equations.patient, terms, decisions.patients)
        if decisions.reference is None:
            transitions = self.equations.transitions
            moved = np.subtract(
                *(self._values(x, transitions.reference) for x in (solution, plain))
            )
            share = transitions.reference_weight / transitions.reference_weight.sum()
            starts = start_weight(transitions.mean_discount) * share * (moved - share @ moved)
            terms += np.bincount(decisions.patient[self.references], starts, decisions.patients)
        return pad(patient_influence(terms, 0.0, decisions.units), size)


def _sample(weight: np.ndarray, patient: np.ndarray, seed: int) -> np.ndarray:
    """The transitions that have weight, of some patients chosen at random."""
    counts = np.bincount(patient, weight > 0)
    order = np.random.default_rng(seed).permutation(len(counts))
    enough = max(int(np.searchsorted(np.cumsum(counts[order]), _SAMPLE)), _SAMPLED_PATIENTS)
    return np.flatnonzero((weight > 0) & np.isin(patient, order[:enough]))


def _nudging(problem: Problem, chances: np.ndarray, rows: np.ndarray) -> Nudging | None:
    """With known propensities, a nudge draws from its printed probabilities like any regime."""
    if not isinstance(care := problem.decisions.propensity, Propensity):
        return None
    usual = np.exp(care.log_probabilities(problem.decisions.states)[rows])
    return Nudging(usual, chances[rows] / np.where(usual > 0, usual, 1))


def _bins(values: np.ndarray) -> np.ndarray:
    """In order of value, with enough in each, and equal values together."""
    ranked, size = np.sort(values), max(_GROUP, len(values) // _MOST_BINS)
    edges, start = [], 0
    while start + size < len(ranked):
        start = int(np.searchsorted(ranked, ranked[start + size - 1], "right"))
        if start + size <= len(ranked):
            edges.append(ranked[start])
    return np.searchsorted(edges, values, "right")
