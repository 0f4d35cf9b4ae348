"""The form of a planned regime: an action value for each treatment, linear in a rich basis."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsm.core.regime.basis import Basis
from lsm.core.regime.policies import AbstractPolicy
from lsm.core.regime.state import State

# High powers follow the sharp bends that a value has where one state is nearly certain.
_POWERS = (3, 5, 9)


class PlanningBasis(eqx.Module):
    """The user's basis, and what a model's values are known to need beside it."""

    basis: Basis
    sticky: bool = eqx.field(static=True)

    def __call__(self, state: State) -> Array:
        belief = state.belief
        parts = [
            jnp.ravel(self.basis(state)),
            state.feasible,
            state.previous[: len(state.previous) * self.sticky],
            jnp.outer(belief, belief)[np.triu_indices(len(belief))],
            *(belief**power for power in _POWERS),
            jnp.outer(belief, state.features).ravel(),
        ]
        return jnp.concatenate([part.astype(belief.dtype) for part in parts])


class Planned(AbstractPolicy):
    """Gives the best feasible treatment whatever probability the others' `floor` leaves."""

    coefficients: Float[Array, "terms treatments"]
    basis: PlanningBasis
    floor: float = eqx.field(static=True)

    def advantages(self, state: State) -> Array:
        """Each treatment's action value, less their mean."""
        return jnp.append(1.0, self.basis(state)) @ self.coefficients

    def scores(self, state: State) -> Array:
        if not self.floor:
            return self.advantages(state)
        return jnp.log(greedy(self.advantages(state), state.feasible, self.floor) + 1e-30)


def greedy(values: Array, feasible: Array, floor: Any) -> Array:
    best = jax.nn.one_hot(jnp.where(feasible, values, -jnp.inf).argmax(), len(values))
    return floor * feasible + (1 - floor * feasible.sum()) * best


def whitening(rows: Array, weight: Array) -> tuple[Array, Array]:
    """A mean and a matrix that make the rows uncorrelated. What hardly varies becomes zero."""
    mean = weight @ rows / weight.sum()
    centred = rows - mean[None]
    covariance = (centred.T * weight[None]) @ centred / weight.sum()
    spread = jnp.sqrt(jnp.diagonal(covariance))
    scale = jnp.where(spread > 1e-9 * (1 + jnp.abs(mean)), 1 / spread, 0)
    values, directions = jnp.linalg.eigh(covariance * jnp.outer(scale, scale))
    lengths = jnp.where(values > 1e-5, jax.lax.rsqrt(jnp.maximum(values, 1e-5)), 0)
    return mean, scale[:, None] * directions * lengths[None]
