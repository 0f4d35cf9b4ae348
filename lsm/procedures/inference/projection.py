"""The confidence region for a regime's parameters, and the interval for the best value."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from lsm.compiling import Call, compiled
from lsm.core import tuning
from lsm.core.arrays import AnyArray, flattened, take
from lsm.core.bellman.decisions import Decisions
from lsm.core.bellman.improve import PolicySearch
from lsm.core.parameters import to_vector
from lsm.precision import to_host
from lsm.procedures.inference.intervals import Estimate, Linearised
from lsm.procedures.inference.source import BeliefSource, ErrorTerms
from lsm.procedures.regimes.scoring import appraise_vectors, supported
from lsm.procedures.regimes.search import Optimum

_ROUNDS, _TRIALS = 6, 31
_FINALISTS = 3
# These bound the memory: a batch's directions times the visits, and a call's times the beliefs.
_BATCH_VISITS, _CALL_NUMBERS = 2**18, 5_000_000


@dataclass(frozen=True, eq=False)
class Region:
    """A confidence ellipsoid for the parameters (xi) of the best smoothed, penalised regime."""

    centre: np.ndarray
    covariance: np.ndarray
    level: float

    @cached_property
    def axes(self) -> np.ndarray:
        """The semi-axes, as columns. Directions that leave the regime unchanged have none."""
        variances, directions = np.linalg.eigh(self.covariance)
        kept = _real(variances)
        radius = scipy.special.chdtri(max(kept.sum(), 1), 1 - self.level)
        return directions[:, kept] * np.sqrt(variances[kept] * radius)

    def contains(self, parameters: np.ndarray) -> bool:
        """Whether the parameters lie inside, along the directions that the region has."""
        lengths = np.square(self.axes).sum(axis=0)
        return bool(np.linalg.norm((parameters - self.centre) @ self.axes / lengths) <= 1)


@compiled
def _slope_sensitivity(
    search: PolicySearch,
    decisions: Decisions,
    at: AnyArray,
    penalty: AnyArray,
    sharpness: AnyArray,
    along: AnyArray,
    barred: bool,
) -> Any:
    """How the objective's slope `along` each direction moves with the regime, counts and beliefs.

    With the barrier there, which only counts if the objective is `barred`.
    """

    def loss(vector: AnyArray, counts: AnyArray, belief: AnyArray) -> Any:
        moved = search._replace(equations=decisions.equations(belief, counts))
        return moved.loss_and_barrier(vector, penalty, sharpness, barred)

    def slopes(vector: AnyArray) -> Any:
        counts = jnp.ones(decisions.patients)
        return jax.grad(loss, (0, 1, 2), has_aux=True)(vector, counts, decisions.states.hidden)

    _, moves, barrier = jax.linearize(slopes, at, has_aux=True)
    return jax.tree.map(flattened, jax.lax.map(jax.vmap(moves), along)), barrier


def _directions(count: int, decisions: Decisions) -> np.ndarray:
    """The axes, as calls x batches x size. Those of a call share one solution of the equations."""
    calls, own = _evenly(count, _CALL_NUMBERS // decisions.states.hidden.size)
    batches, size = _evenly(own, _BATCH_VISITS // len(decisions.weight))
    return np.eye(calls * batches * size, count).reshape(calls, batches, size, count)


def _evenly(count: int, most: int) -> tuple[int, int]:
    """The fewest groups of one size that hold them all, and that size."""
    groups = -(-count // max(most, 1))
    return groups, -(-count // groups)


def _expects_barrier(decisions: Decisions) -> bool:
    """A large cohort seldom meets it, and saves most by leaving it out."""
    return len(decisions.weight) < tuning.LARGE_COHORT


def region_call(search: PolicySearch, decisions: Decisions) -> Call:
    """What `confidence_region` will compile."""
    vector, number = np.asarray(to_vector(search.policy)), np.asarray(1.0)
    along = _directions(len(vector), decisions)[0]
    at = vector, number, number, along, _expects_barrier(decisions)
    return _slope_sensitivity, search, decisions, *at


def confidence_region(
    search: PolicySearch,
    decisions: Decisions,
    source: BeliefSource | None,
    optimum: Optimum,
    level: float,
) -> Region:
    """The sandwich of the objective's Hessian around the variance of its gradient."""
    fixed = optimum.vector, np.asarray(optimum.penalty), np.asarray(optimum.sharpness)
    hessian, slopes, barred = [], [], _expects_barrier(decisions)
    for along in _directions(len(optimum.vector), decisions):
        found, barrier = _slope_sensitivity(search, decisions, *fixed, along, barred)
        if not barred and float(barrier):
            found, _ = _slope_sensitivity(search, decisions, *fixed, along, barred := True)
        real = take(to_host(found, copy=False), slice(int(along.sum())))
        for row, by_count, by_belief in zip(*real, strict=True):
            hessian.append(row)
            slopes.append(ErrorTerms.of(source, by_count, by_belief, units=decisions.units))
    values, directions = np.linalg.eigh(hessian)
    # A flat direction is as wide as the penalty allows, not infinitely wide.
    inverse = directions / np.maximum(values, optimum.penalty / 10) @ directions.T
    by_patient = inverse @ np.array([each._replace(units=None).influence for each in slopes])
    covariance = by_patient @ by_patient.T
    if (units := slopes[0].units) is not None:
        by_site = inverse @ np.array([each.influence for each in slopes])
        covariance = _between_sites(covariance, by_site, units.freedom, level)
    return Region(optimum.vector, covariance, level)


def _between_sites(
    apart: np.ndarray, by_site: np.ndarray, freedom: float, level: float
) -> np.ndarray:
    """Few sites miss some directions, so none gets less than the mean design effect.

    `apart` is the covariance of independent patients. The result turns the radius into an F's.
    """
    variances, directions = np.linalg.eigh(apart)
    if not (kept := _real(variances)).any():
        return apart
    root, size = directions[:, kept] * np.sqrt(variances[kept]), kept.sum()
    whitened = np.linalg.pinv(root) @ by_site
    effects, axes = np.linalg.eigh(whitened @ whitened.T)
    root = root @ axes * np.sqrt(effects.clip(effects.mean()))
    wider = size * scipy.special.fdtri(size, freedom, level) / scipy.special.chdtri(size, 1 - level)
    return wider * root @ root.T


def _real(variances: np.ndarray) -> np.ndarray:
    """Which of these eigenvalues, least first, are more than rounding."""
    return variances > 1e-10 * max(variances[-1], 1e-10)


def projection_interval(
    search: PolicySearch,
    region: Region,
    evaluate: Callable[[np.ndarray], Linearised],
    rng: np.random.Generator,
) -> Estimate:
    """The union of the value's intervals over the supported regimes in `region`.

    A random search with a rough standard error finds the extreme regimes, and `evaluate` gives
    those their full intervals, at the region's own level. `search` may hold only a sample.
    """
    patient, size = np.asarray(search.equations.patient), region.axes.shape[1]
    quantile = scipy.special.ndtri((1 + region.level) / 2)

    def rough_ends(points: np.ndarray) -> np.ndarray:
        # The centre goes first, as the standard of support.
        found = appraise_vectors(search, np.vstack([region.centre, to_vectors(points)]))
        errors = np.array([np.linalg.norm(np.bincount(patient, row)) for row in found.influence])
        ends = np.column_stack([-found.value, found.value]) + quantile * errors[:, None]
        return np.where(supported(found.barrier, 0)[:, None] & np.isfinite(ends), ends, -np.inf)[1:]

    def to_vectors(points: np.ndarray) -> np.ndarray:
        return region.centre + points @ region.axes.T

    points = np.zeros((1, size))
    ends = rough_ends(points)
    for spread in np.geomspace(2, 0.3, _ROUNDS):
        parents = points[np.argsort(-ends, axis=0)[:2].ravel()]
        trials = (
            np.resize(parents, (_TRIALS, size))
            + rng.normal(size=(_TRIALS, size)) * spread / max(size, 1) ** 0.5
        )
        trials /= np.maximum(np.linalg.norm(trials, axis=1, keepdims=True), 1)
        points, ends = np.vstack([points, trials]), np.vstack([ends, rough_ends(trials)])
    extreme = np.unique(np.argsort(-ends, axis=0)[:_FINALISTS])
    chosen = points[[0, *extreme[np.isfinite(ends[extreme, 0])]]]
    intervals = [evaluate(vector).interval(region.level) for vector in to_vectors(chosen)]
    lower, upper = min(each.lower for each in intervals), max(each.upper for each in intervals)
    return Estimate(intervals[0].estimate, lower, upper)
