"""Score regimes for a search: their value, less a barrier where the data do not support them."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lsm.compiling import compiled
from lsm.core.bellman.decisions import Equations
from lsm.core.bellman.solver import Solution

_LEAST_MEAN_RATIO = 0.9
MOST_RARE_SHARE = 0.02


class Appraisal(NamedTuple):
    value: Array
    merit: Array  # The value per visit in standard deviations of the utility, less the barrier.
    barrier: Array  # Zero where the data support the regime.
    influence: Array  # Each visit's rough part in the value's error.
    effective_size: Array
    error: Array  # The merit's rough standard error.


def appraise(equations: Equations, probabilities: Array) -> Appraisal:
    transitions, solution = equations.transitions, equations.solve(probabilities)
    weight = transitions.weight / transitions.weight.sum()
    mean = weight @ transitions.utility
    spread = jax.lax.stop_gradient(jnp.sqrt(weight @ (transitions.utility - mean) ** 2))
    barrier = _barrier(equations, probabilities, solution)
    merit = (solution.value / transitions.horizon - jax.lax.stop_gradient(mean)) / spread - barrier
    influence = solution.shares * solution.errors
    error = jnp.linalg.norm(influence) / transitions.horizon / spread
    return Appraisal(solution.value, merit, barrier, influence, solution.effective_size, error)


def least_effective_size(transitions: Any) -> Any:
    return transitions**0.5


def _barrier(equations: Equations, probabilities: Array, solution: Solution) -> Array:
    """Near a singular system this grows faster than the value can.

    A regime can also hide bad visits behind treatments that nobody was given. Then its choices are
    rare, or its importance ratios average less than one.
    """
    weight = equations.transitions.weight
    thin = least_effective_size(jnp.count_nonzero(weight)) / solution.effective_size - 1
    hidden = _LEAST_MEAN_RATIO - weight @ equations.ratio(probabilities) / weight.sum()
    rare = equations.rare_share(probabilities) - MOST_RARE_SHARE / 2
    return jnp.square(jax.nn.relu(jnp.stack([thin, 10 * hidden, 10 * rare]))).sum()


def supported(barriers: Any, chosen: int) -> np.ndarray:
    """The regimes that the data support about as well as the one chosen, or better."""
    return barriers <= barriers[chosen] + 0.01


@compiled
def _appraise_listed(equations: Equations, probabilities: Array) -> Appraisal:
    return jax.vmap(appraise, (None, 0))(equations, probabilities)


def in_batches(rows: np.ndarray, equations: Equations, score: Any) -> Appraisal:
    """`vmap` over batches of one size, for one compilation and bounded memory."""
    size = int(np.clip(2**21 // len(equations.patient), 1, 8))
    batches = (
        np.resize(rows[i : i + size], (size, *rows.shape[1:])) for i in range(0, len(rows), size)
    )
    found = jax.tree.map(lambda *each: np.concatenate(each)[: len(rows)], *map(score, batches))
    return found._replace(merit=np.where(np.isfinite(found.merit), found.merit, -np.inf))


def appraise_listed(equations: Equations, probabilities: np.ndarray) -> Appraisal:
    """Score many regimes. One with no solution has a merit of minus infinity."""
    return in_batches(probabilities, equations, partial(_appraise_listed, equations))
