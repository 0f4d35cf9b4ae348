"""Find the best regime in a parametric class, keeping to regimes that the data support."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lsm.errors import InputError
from lsm.optimise import minimise
from lsm.parameters import from_vector, to_vector
from lsm.precision import to_host
from lsm.regimes.bellman import Solution
from lsm.regimes.decisions import Equations
from lsm.regimes.policies import AbstractPolicy, policy_probabilities, soft_probabilities
from lsm.regimes.propensity import taken
from lsm.regimes.state import State

BATCH = 32  # Regimes are scored this many at a time, for one compilation and bounded memory.
_CLIMBS = 3
_EVALUATIONS = 300
# A deterministic regime's value is a step function, so the search climbs ever sharper softmaxes.
_SHARPNESS = (1.0, 3.0)
_PENALTY = 4.0  # Over the number of transitions.
_LEAST_MEAN_RATIO = 0.9


class Landscape(NamedTuple):
    """The objective of the search over one policy class."""

    policy: AbstractPolicy
    states: State
    treatment: Array
    equations: Equations
    stochastic: Array

    def agreement(self, vector: Array, sharpness: Array | None = None) -> Array:
        """The probability of each recorded treatment under the regime, or its smoothed version."""
        policy = from_vector(self.policy, vector)
        if sharpness is None:
            return taken(policy_probabilities(policy, self.states, self.stochastic), self.treatment)
        return taken(soft_probabilities(policy, self.states, sharpness), self.treatment)

    def loss(self, vector: Array, penalty: Array, sharpness: Array) -> Array:
        shift = vector - to_vector(self.policy)
        merit = appraise(self.equations, self.agreement(vector, sharpness)).merit
        return penalty * shift @ shift - merit


class Appraisal(NamedTuple):
    value: Array
    merit: Array  # The value per visit in standard deviations of the utility, less the barrier.
    barrier: Array  # Zero where the data support the regime.
    influence: Array  # Each visit's rough part in the value's error.


def appraise(equations: Equations, agreement: Array) -> Appraisal:
    transitions, solution = equations.transitions, equations.solve(agreement)
    weight = transitions.weight / transitions.weight.sum()
    mean = weight @ transitions.utility
    spread = jax.lax.stop_gradient(jnp.sqrt(weight @ (transitions.utility - mean) ** 2))
    barrier = _barrier(solution, weight, agreement / equations.propensity)
    merit = (solution.value / transitions.horizon - jax.lax.stop_gradient(mean)) / spread - barrier
    return Appraisal(solution.value, merit, barrier, solution.shares * solution.errors)


def least_effective_size(transitions: Any) -> Any:
    return transitions**0.5


def _barrier(solution: Solution, weight: Array, ratio: Array) -> Array:
    """Near a singular system this grows faster than the value can.

    Ratios average one under overlap. A regime that hides visits behind treatments that nobody
    was given has a smaller mean.
    """
    thin = least_effective_size(jnp.count_nonzero(weight)) / solution.effective_size - 1
    hidden = 10 * (_LEAST_MEAN_RATIO - weight @ ratio)
    return jax.nn.relu(thin) ** 2 + jax.nn.relu(hidden) ** 2


@eqx.filter_jit
def _appraise_batch(equations: Equations, agreements: Array) -> Appraisal:
    return jax.vmap(appraise, (None, 0))(equations, agreements)


@eqx.filter_jit
def _agreements(landscape: Landscape, vectors: Array) -> Array:
    return jax.vmap(landscape.agreement)(vectors)


def _in_batches(rows: np.ndarray, visits: int, score: Any) -> Any:
    size = int(np.clip(2**21 // visits, 1, BATCH // 4))
    filled = np.resize(rows, (-(-len(rows) // size) * size, *rows.shape[1:]))
    parts = [score(filled[start : start + size]) for start in range(0, len(filled), size)]
    return jax.tree.map(lambda *each: np.concatenate(each)[: len(rows)], *parts)


def appraise_all(equations: Equations, agreements: np.ndarray) -> Appraisal:
    """Score many regimes under `vmap`. One with no solution has a merit of minus infinity."""
    found = _in_batches(agreements, agreements.shape[1], lambda a: _appraise_batch(equations, a))
    return found._replace(merit=np.where(np.isfinite(found.merit), found.merit, -np.inf))


def agreements(landscape: Landscape, vectors: np.ndarray) -> np.ndarray:
    return _in_batches(vectors, len(landscape.treatment), lambda v: _agreements(landscape, v))


class Optimum(NamedTuple):
    vector: np.ndarray
    penalty: float
    sharpness: float
    settled: bool


@eqx.filter_jit
def _climb(landscape: Landscape, start: Array, penalty: Array, sharpness: Array) -> Any:
    # Dividing by the penalty gives the loss about unit curvature, so one tolerance suits all.
    def loss(vector: Array) -> Array:
        return landscape.loss(vector, penalty, sharpness) / penalty

    return minimise(loss, start, _EVALUATIONS, 1e-5)


def _best_climb(
    landscape: Landscape, starts: list[np.ndarray], penalty: float, schedule: tuple[float, ...]
) -> Optimum:
    ends = []
    for start in starts:
        for sharpness in schedule:
            end = to_host(_climb(landscape, start, np.asarray(penalty), np.asarray(sharpness)))  # type: ignore[arg-type]
            start = end.point
        ends.append(end)
    # The smoothed regime may be supported where the regime itself is not.
    exact = appraise_all(
        landscape.equations, agreements(landscape, np.array([e.point for e in ends]))
    )
    losses = np.array([end.value for end in ends]) * penalty + exact.barrier
    if not np.isfinite(losses).any():
        raise InputError(
            "The Bellman equations have no solution for any regime tried. Use a smaller basis or "
            "value model, or more patients."
        )
    best = ends[np.nanargmin(losses)]
    return Optimum(best.point, penalty, schedule[-1], bool(best.settled))


def search(landscape: Landscape, rng: np.random.Generator, penalty: float | None = None) -> Optimum:
    """Climb from the class's own start, and from the best of many random regimes."""
    centre = to_vector(landscape.policy)
    if penalty is None:
        penalty = _PENALTY / np.count_nonzero(landscape.equations.transitions.weight)
    random = centre + rng.normal(size=(BATCH, len(centre)))
    merits = appraise_all(landscape.equations, agreements(landscape, random)).merit
    starts = [centre, *random[np.argsort(-merits)[:_CLIMBS]]]
    return _best_climb(landscape, starts, penalty, (1.0,) if landscape.stochastic else _SHARPNESS)


def search_with_floor(landscape: Landscape, rng: np.random.Generator, floor: float) -> Optimum:
    """The stochastic regime with the weakest penalty that keeps every probability above `floor`."""
    feasible = np.asarray(landscape.states.feasible)

    def holds(optimum: Optimum) -> bool:
        policy = from_vector(landscape.policy, optimum.vector)
        probabilities = np.asarray(
            policy_probabilities(policy, landscape.states, landscape.stochastic)
        )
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
    weakest = _PENALTY / np.count_nonzero(landscape.equations.transitions.weight) / 10
    best = bisect(best, weakest)
    # Warm starts follow one peak, so look for a higher one at the penalty found.
    rival = search(landscape, rng, best.penalty)
    return rival if holds(rival) else best
