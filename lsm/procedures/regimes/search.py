"""Find the best regime in a parametric class, keeping to regimes that the data support."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from lsm.compiling import compiled
from lsm.core.bellman.decisions import Equations
from lsm.core.bellman.objective import Appraisal, appraise, in_batches
from lsm.core.optimise import minimise
from lsm.core.parameters import from_vector, to_vector
from lsm.core.regime.policies import AbstractPolicy, policy_probabilities, soft_probabilities
from lsm.core.regime.state import State
from lsm.errors import InputError
from lsm.precision import to_host

_RANDOM_REGIMES = 32
_CLIMBS = 3
_EVALUATIONS = 300
_EXTRA_CLIMBS = 3  # For the best start alone, if it has not settled.
# A deterministic regime's value is a step function, so the search climbs ever sharper softmaxes.
_SHARPNESS = (1.0, 3.0)
_PENALTY = 4.0  # Over the number of transitions.
_FEW_CHOICES = 0.02
_CAUTION, _CLEAR_GAIN = 2.0, 4.0  # In standard errors.


class Landscape(NamedTuple):
    """The objective of the search over one policy class."""

    policy: AbstractPolicy
    states: State
    equations: Equations
    stochastic: Array

    def probabilities(self, vector: Any) -> Array:
        return policy_probabilities(from_vector(self.policy, vector), self.states, self.stochastic)

    def loss(self, vector: Array, penalty: Array, sharpness: Array) -> Array:
        shift = vector - to_vector(self.policy)
        smoothed = soft_probabilities(from_vector(self.policy, vector), self.states, sharpness)
        return penalty * shift @ shift - appraise(self.equations, smoothed).merit


@compiled
def _appraise_vectors(landscape: Landscape, vectors: Array) -> Appraisal:
    probabilities = jax.vmap(landscape.probabilities)(vectors)
    return jax.vmap(appraise, (None, 0))(landscape.equations, probabilities)


def appraise_vectors(landscape: Landscape, vectors: np.ndarray) -> Appraisal:
    """Score many regimes in the landscape's class."""
    return in_batches(vectors, landscape.equations, partial(_appraise_vectors, landscape))


class Optimum(NamedTuple):
    vector: np.ndarray
    penalty: float
    sharpness: float
    settled: bool


@compiled
def _climb(landscape: Landscape, start: Array, penalty: Array, sharpness: Array) -> Any:
    # Dividing by the penalty gives the loss about unit curvature, so one tolerance suits all.
    def loss(vector: Array) -> Array:
        return landscape.loss(vector, penalty, sharpness) / penalty

    return minimise(loss, start, _EVALUATIONS, 1e-5)


def _climb_from(landscape: Landscape, start: Any, penalty: float, sharpness: float) -> Any:
    numbers: Any = np.asarray(penalty), np.asarray(sharpness)
    return to_host(_climb(landscape, start, *numbers))


def _best_climb(
    landscape: Landscape, starts: list[np.ndarray], penalty: float, schedule: tuple[float, ...]
) -> Optimum:
    ends = []
    for start in starts:
        for sharpness in schedule:
            end = _climb_from(landscape, start, penalty, sharpness)
            start = end.point
            ends.append(end)
    losses = np.array([end.value for end in ends]) * penalty
    if len(ends) > 1:
        # The smoothed regime may be supported where the regime itself is not.
        points = np.array([end.point for end in ends])
        exact = appraise_vectors(landscape, points)
        losses = losses + exact.barrier
        if len(schedule) > 1:
            sharper = _worth_sharpening(landscape, points, exact)
            kept = np.column_stack([~sharper, sharper]).ravel()
            # An estimate inflated by a near-singular system has a standard error to match.
            losses = np.where(kept, losses + _CAUTION * exact.error, np.inf)
    if not np.isfinite(losses).any():
        raise InputError(
            "The Bellman equations have no solution for any regime tried. Use a smaller basis or "
            "value model, or more patients."
        )
    best = int(np.nanargmin(losses))
    sharpness = schedule[best % len(schedule)]
    end = ends[best]
    for _ in range(_EXTRA_CLIMBS):
        if not end.converged:
            end = _climb_from(landscape, end.point, penalty, sharpness)
    return Optimum(end.point, penalty, sharpness, bool(end.converged))


def _worth_sharpening(landscape: Landscape, points: np.ndarray, exact: Appraisal) -> np.ndarray:
    """For each start, whether to keep its second climb. `points` alternate first and second.

    That climb has a weaker penalty in effect. It may tidy a few choices, or make a clear gain.
    Anything else is fitting noise. And if it halves the value's effective size, it has run towards
    a singular system, where the estimated value is as large as it likes.
    """
    weight = np.asarray(landscape.equations.transitions.weight)
    choices = np.array([np.asarray(landscape.probabilities(p)).argmax(axis=1) for p in points])
    changed = (choices[::2] != choices[1::2]) @ weight / weight.sum()
    noise = np.linalg.norm(exact.influence[1::2] - exact.influence[::2], axis=1)
    clear = exact.value[1::2] - exact.value[::2] > _CLEAR_GAIN * noise
    sizes = np.nan_to_num(exact.effective_size)
    return ((changed <= _FEW_CHOICES) | clear) & (sizes[1::2] >= sizes[::2] / 2)


def _default_penalty(landscape: Landscape) -> float:
    """The more treatments there are, the fewer transitions agree with any one regime."""
    crowding = max(landscape.states.feasible.shape[1] / 3, 1)
    return _PENALTY * crowding / np.count_nonzero(landscape.equations.transitions.weight)


def search(landscape: Landscape, rng: np.random.Generator, penalty: float | None = None) -> Optimum:
    """Climb from the class's own start, and from the best of many random regimes."""
    centre = to_vector(landscape.policy)
    if penalty is None:
        penalty = _default_penalty(landscape)
    random = centre + rng.normal(size=(_RANDOM_REGIMES, len(centre)))
    merits = appraise_vectors(landscape, random).merit
    starts = [centre, *random[np.argsort(-merits)[:_CLIMBS]]]
    return _best_climb(landscape, starts, penalty, (1.0,) if landscape.stochastic else _SHARPNESS)


def search_with_floor(landscape: Landscape, rng: np.random.Generator, floor: float) -> Optimum:
    """The stochastic regime with the weakest penalty that keeps every probability above `floor`."""
    feasible = np.asarray(landscape.states.feasible)

    def holds(optimum: Optimum) -> bool:
        probabilities = np.asarray(landscape.probabilities(optimum.vector))
        return bool(probabilities[feasible].min() >= floor)

    def bisect(best: Optimum, weak: float) -> Optimum:
        while best.penalty > 1.01 * weak:
            trial = _best_climb(landscape, [best.vector], (weak * best.penalty) ** 0.5, (1.0,))
            best, weak = (trial, weak) if holds(trial) else (best, trial.penalty)
        return best

    best = _best_climb(landscape, [to_vector(landscape.policy)], 1e4, (1.0,))
    if not holds(best):
        raise InputError(
            f"No penalty keeps every feasible treatment's probability above {floor:g}. Lower the "
            "floor, or start your policy class at a regime that meets it."
        )
    weakest = _default_penalty(landscape) / 10
    best = bisect(best, weakest)
    # Warm starts follow one peak, so look for a higher one at the penalty found.
    rival = search(landscape, rng, best.penalty)
    return rival if holds(rival) else best
