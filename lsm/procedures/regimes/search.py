"""Find the best regime in a parametric class, keeping to regimes that the data support."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lsm.compiling import Call, compiled
from lsm.core import tuning
from lsm.core.bellman.improve import EVALUATIONS, KnownPeak, PolicySearch
from lsm.core.bellman.objective import Appraisal
from lsm.core.optimise import Minimum
from lsm.core.parameters import to_vector
from lsm.core.regime.policies import LinearPolicy
from lsm.errors import InputError
from lsm.precision import to_host
from lsm.procedures.pilot import sample_scaling
from lsm.procedures.regimes.scoring import appraise_vectors, probabilities_at, vectors_call


class Optimum(NamedTuple):
    vector: np.ndarray
    penalty: float
    sharpness: float
    converged: bool
    lone: bool = False  # Whether every start led to one peak.


class Sample(NamedTuple):
    """The same search on some of the patients, and its best regime."""

    search: PolicySearch
    vector: np.ndarray
    lone: bool


Pilot: TypeAlias = Sample | None
Random: TypeAlias = np.random.Generator | None  # With none, there are no random starts.


def _climb_call(
    search: PolicySearch,
    start: Any,
    penalty: float,
    sharpness: float,
    scaling: np.ndarray | None = None,
    evaluations: int = EVALUATIONS,
    known: KnownPeak | None = None,
) -> Call:
    rest = penalty, sharpness, np.eye(len(start)) if scaling is None else scaling, evaluations
    known = known or KnownPeak(np.zeros(len(start)), np.asarray(np.inf))
    return compiled(PolicySearch.climb), search, start, *map(np.asarray, rest), known


def _climb(*given: Any, **options: Any) -> Minimum:
    climb, *arguments = _climb_call(*given, **options)
    return to_host(climb(*arguments))


def _guided(
    search: PolicySearch, start: Any, penalty: float, sharpness: float, pilot: Pilot
) -> Minimum:
    """A climb. A sample's, with the same penalty, first shows where the peak is and its shape."""
    if pilot is not None:
        goal = penalty, sharpness

        def gradient(at: np.ndarray) -> np.ndarray:
            return np.asarray(_climb(pilot.search, at, *goal, evaluations=1).gradient)

        near = np.asarray(_climb(pilot.search, start, *goal).point)
        # The penalty alone has a curvature of two.
        end = _climb(search, near, *goal, sample_scaling(gradient, near, 2.0))
        # The penalty is weak for a sample, which may follow its own noise to a worse peak.
        # A sharper climb is judged against the first in any case.
        if end.converged and (
            sharpness > 1 or end.value <= _climb(search, start, *goal, evaluations=1).value
        ):
            return end
    return _climb(search, start, penalty, sharpness)


def search_calls(search: PolicySearch) -> list[Call]:
    """What a search will compile."""
    centre = np.asarray(to_vector(search.policy))
    return [_climb_call(search, centre, 1.0, 1.0), vectors_call(search, centre)]


def _penalty(search: PolicySearch) -> float:
    transitions = np.count_nonzero(np.asarray(search.equations.transitions.weight))
    return float(search.default_penalty(transitions))


def _starts(search: PolicySearch, rng: Random, pilot: Pilot) -> list[np.ndarray]:
    """The class's own start, and the best of many random regimes. Or else the best of a pilot."""
    if pilot is not None:
        return [pilot.vector]
    centre = to_vector(search.policy)
    if rng is None:
        return [centre]
    random = centre + rng.normal(size=(tuning.RANDOM_REGIMES, len(centre)))
    ranked = np.argsort(-appraise_vectors(search, random).objective)
    return [centre, *random[ranked[: tuning.RANDOM_STARTS]]]


def _peaks(search: PolicySearch, rng: Random, penalty: float, pilot: Pilot) -> list[Minimum]:
    """Where the starts lead, less those that only head for the best peak so far."""
    first, *others = _starts(search, rng, pilot)
    ends = [_guided(search, first, penalty, 1.0, pilot)]
    for start in others:
        best = min((end for end in ends if end.converged), key=lambda e: e.value, default=None)
        known = best and KnownPeak(best.point, best.value)
        end = _climb(search, start, penalty, 1.0, known=known)
        if not (known and known.attracts(end.point, end.value)):
            ends.append(end)
    return ends


def _best(ends: list[Minimum], losses: Any, penalty: float, sharpness: list[float]) -> Optimum:
    if not np.isfinite(losses).any():
        raise InputError(
            "The Bellman equations have no solution for any regime tried. Use a smaller basis or "
            "value model, or more patients."
        )
    best = int(np.nanargmin(losses))
    return Optimum(
        np.asarray(ends[best].point), penalty, sharpness[best], bool(ends[best].converged)
    )


def sharpened(search: PolicySearch, rng: Random, pilot: Pilot) -> Optimum:
    """For a deterministic regime: climb its softmax, and then a sharper one."""
    penalty, ends = _penalty(search), []
    for peak in _peaks(search, rng, penalty, pilot):
        ends.append(peak)
        ends.append(_guided(search, peak.point, penalty, tuning.SHARPER, pilot))
    # The smoothed regime may be supported where the regime itself is not.
    points = np.array([end.point for end in ends])
    exact = appraise_vectors(search, points)
    sharper = _worth_sharpening(search, points, exact)
    losses = np.array([end.value for end in ends]) * penalty + exact.barrier
    kept = np.column_stack([~sharper, sharper]).ravel()
    losses = np.where(kept, losses + tuning.CAUTION * exact.error, np.inf)
    best = _best(ends, losses, penalty, [1.0, tuning.SHARPER] * len(sharper))
    return best._replace(lone=_is_lone(ends[::2], exact.barrier))


def _is_lone(peaks: list[Minimum], barriers: np.ndarray) -> bool:
    """Near the barrier the surface is rough, and other patients may show other peaks."""
    return len(peaks) == 1 and bool(peaks[0].converged) and not barriers.any()


def _worth_sharpening(search: PolicySearch, points: np.ndarray, exact: Appraisal) -> np.ndarray:
    """For each start, whether to keep its second climb. `points` alternate first and second.

    It may tidy a few choices, or make a clear gain. Anything else is fitting noise.
    """
    weight = np.asarray(search.equations.transitions.weight)
    choices = np.array([probabilities_at(search, p).argmax(axis=1) for p in points])
    tidies = (choices[::2] != choices[1::2]) @ weight / weight.sum() <= tuning.FEW_CHOICES
    noise = np.linalg.norm(exact.influence[1::2] - exact.influence[::2], axis=1)
    return tidies | (exact.value[1::2] - exact.value[::2] > tuning.CLEAR_GAIN * noise)


def above_floor(search: PolicySearch, rng: Random, floor: float, pilot: Pilot) -> Optimum:
    feasible = np.asarray(search.states.feasible)
    if floor * (most := int(feasible.sum(axis=1).max())) >= 1:
        raise InputError(f"With {most} feasible treatments the floor must be below {1 / most:.3g}.")
    if isinstance(search.policy, LinearPolicy):  # It mixes the floor in.
        return from_starts(search, rng, _penalty(search), pilot)
    return _held_by_penalty(search, rng, floor, feasible, pilot)


def _held_by_penalty(
    search: PolicySearch, rng: Random, floor: float, feasible: np.ndarray, pilot: Pilot
) -> Optimum:
    """A user's class keeps its own form, so find the weakest penalty that keeps the floor."""

    def climb(start: Any, penalty: float) -> Optimum:
        end = _climb(search, start, penalty, 1.0)
        return _best([end], [end.value], penalty, [1.0])

    def holds(optimum: Optimum) -> bool:
        return probabilities_at(search, optimum.vector)[feasible].min() >= floor

    best, weak = climb(to_vector(search.policy), 1e4), _penalty(search) / 10
    if not holds(best):
        raise InputError(
            f"No penalty keeps every feasible treatment's probability above {floor:g}. "
            "Lower the floor, or start your policy class at a regime that meets it."
        )
    while best.penalty > 1.01 * weak:
        trial = climb(best.vector, (weak * best.penalty) ** 0.5)
        best, weak = (trial, weak) if holds(trial) else (best, trial.penalty)
    # Warm starts follow one peak, so look for a higher one at the penalty found.
    rival = from_starts(search, rng, best.penalty, pilot)
    return rival if holds(rival) else best


def from_starts(search: PolicySearch, rng: Random, penalty: float, pilot: Pilot) -> Optimum:
    ends = _peaks(search, rng, penalty, pilot)
    barriers = appraise_vectors(search, np.array([end.point for end in ends])).barrier
    losses = np.array([end.value for end in ends]) * penalty + barriers
    return _best(ends, losses, penalty, [1.0] * len(ends))._replace(lone=_is_lone(ends, barriers))


def from_centre(search: PolicySearch, pilot: Pilot) -> Optimum:
    penalty, start = _penalty(search), pilot.vector if pilot else to_vector(search.policy)
    end = _guided(search, start, penalty, 1.0, pilot)
    return _best([end], [end.value], penalty, [1.0])
