"""The stacked sandwich, clustered by patient.

The latent model's score, the propensity model's score, the Bellman equations and the reference
mean form one system of estimating equations. A patient's row of its sandwich is the derivative of
the estimate with respect to how many times that patient is counted. Reverse-mode autodiff gives
every row in one pass, and never forms the stacked Jacobian.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lsm.compiling import compiled
from lsm.core.bellman.decisions import Decisions
from lsm.core.bellman.solver import solve_bellman
from lsm.core.chain.filtering import filter_beliefs
from lsm.core.estimation.information import Information
from lsm.core.model.latent import LatentModel
from lsm.core.panel.records import Panel
from lsm.core.parameters import from_vector, to_vector
from lsm.precision import to_host
from lsm.procedures.inference.intervals import Linearised


@compiled
def _pull_back(model: LatentModel, panel: Panel, by_belief: Array) -> Array:
    def weighted(vector: Array) -> Array:
        return jnp.vdot(by_belief, filter_beliefs(from_vector(model, vector), panel))

    return jax.grad(weighted)(to_vector(model))


@dataclass(frozen=True, eq=False)
class BeliefSource:
    """The fitted model behind the beliefs. It may have been fitted on other patients."""

    model: LatentModel
    panel: Panel
    information: Information
    rows: np.ndarray  # Each fitted patient's place among the analysed patients, or after them.

    def gradient(self, by_belief: Any) -> np.ndarray:
        """From a derivative in the beliefs to one in the model's free parameters."""
        return np.asarray(_pull_back(self.model, self.panel, by_belief))


def patient_parts(
    by_count: Any, by_belief: Any, source: BeliefSource | None, by_model: Any = 0.0
) -> np.ndarray:
    """Each patient's influence: direct, and through the latent model."""
    parts = np.asarray(by_count)
    if source is not None:
        through_model = source.information.influence @ (source.gradient(by_belief) + by_model)
        size = max(len(parts), source.rows.max() + 1)
        parts = np.pad(parts, (0, size - len(parts))) + np.bincount(
            source.rows, through_model, size
        )
    return (parts - parts.mean()) * np.sqrt(len(parts) / (len(parts) - 1))


@compiled
def _value_and_sensitivity(decisions: Decisions, probabilities: Array, observed: Array) -> Any:
    """A regime is used with the filter as fitted, so its choices are held fixed."""

    def value(counts: Array, belief: Array) -> tuple[Array, Array]:
        equations = decisions.equations(belief, counts)
        transitions = equations.transitions
        solution = solve_bellman(
            transitions, jnp.where(observed, 1, equations.ratio(probabilities))
        )
        grain = jnp.ptp(transitions.utility) * transitions.horizon / solution.effective_size
        return solution.value, grain

    at = jnp.ones(decisions.patients), decisions.states.belief
    return jax.value_and_grad(value, (0, 1), has_aux=True)(*at)


def sandwich(
    decisions: Decisions, source: BeliefSource | None, probabilities: np.ndarray | None
) -> Linearised:
    """The value of the regime with these probabilities, or of current care for None."""
    regime: Any = 1.0 * decisions.rare if probabilities is None else probabilities
    observed: Any = np.asarray(probabilities is None)
    (value, grain), (by_count, by_belief) = to_host(
        _value_and_sensitivity(decisions, regime, observed)
    )
    parts = patient_parts(by_count, by_belief, source)
    return Linearised(float(value), parts, clustered=True, grain=float(grain))


def coming_calls(decisions: Decisions, source: BeliefSource | None) -> list[tuple[Any, ...]]:
    """What `sandwich` will compile, for `compile_in_background`."""
    calls: list[Any] = [(_value_and_sensitivity, decisions, 1.0 * decisions.rare, np.asarray(True))]
    if source is not None:
        calls.append((_pull_back, source.model, source.panel, decisions.states.belief))
    return calls
