"""Score a regime for a search: its value, less a barrier where the data do not support it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lsm.core import tuning
from lsm.core.bellman.decisions import Equations
from lsm.core.bellman.solver import Solution
from lsm.core.shapes import PerVisit, Probabilities, Scalar


class Appraisal(NamedTuple):
    value: Scalar
    objective: (
        Scalar  # The value per visit in standard deviations of the utility, less the barrier.
    )
    barrier: Scalar  # Zero where the data support the regime.
    influence: PerVisit  # Each visit's rough share of the value's error.
    error: Scalar  # The objective's rough standard error.


def appraise(equations: Equations, probabilities: Probabilities, barred: bool = True) -> Appraisal:
    """Unless it is `barred`, the objective omits the barrier, whose derivatives cost the most."""
    transitions, solution = equations.transitions, equations.solve(probabilities)
    weight = transitions.weight / transitions.weight.sum()
    mean, spread = transitions.mean_utility, jnp.sqrt(weight @ transitions.centred_utility**2)
    barrier = _barrier(equations, probabilities, solution)
    objective = (solution.value / transitions.horizon - mean) / spread - (barrier if barred else 0)
    influence = solution.shares * solution.errors
    error = jnp.linalg.norm(influence) / transitions.horizon / spread
    return Appraisal(solution.value, objective, barrier, influence, error)


def least_effective_size(transitions: Any) -> Any:
    return transitions**tuning.SIZE_POWER


def _barrier(equations: Equations, probabilities: Probabilities, solution: Solution) -> Scalar:
    """Near a singular system this grows faster than the value can.

    A regime can also hide bad visits behind treatments that nobody was given. Then its choices are
    rare, or its importance ratios average less than one.
    """
    weight = equations.transitions.weight
    thin = least_effective_size(jnp.count_nonzero(weight)) / solution.effective_size - 1
    hidden = tuning.LEAST_MEAN_RATIO - weight @ equations.ratio(probabilities) / weight.sum()
    rare = equations.rare_share(probabilities) - tuning.MOST_RARE_SHARE / 2
    return jnp.square(jax.nn.relu(jnp.stack([thin, 10 * hidden, 10 * rare]))).sum()
