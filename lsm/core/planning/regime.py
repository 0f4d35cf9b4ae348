"""The form of a planned regime: an action value for each treatment, linear in a rich basis."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lsm.core.arrays import AnyArray
from lsm.core.regime.basis import Basis
from lsm.core.regime.policies import AbstractPolicy, with_floor
from lsm.core.regime.state import State
from lsm.core.regime.values import whitening

# High powers follow the sharp bends that a value has where one state is nearly certain.
_POWERS = (3, 5, 9)
RIDGE = 1e-6


class PlanningBasis(eqx.Module):
    """The user's basis, and what a model's values are known to need beside it."""

    basis: Basis
    sticky: bool = eqx.field(static=True)

    def __call__(self, state: State) -> AnyArray:
        belief = state.hidden
        terms = [
            jnp.ravel(self.basis(state)),
            state.feasible,
            state.previous[: len(state.previous) * self.sticky],
            jnp.outer(belief, belief)[np.triu_indices(len(belief))],
            *(jnp.append(belief, state.class_belief) ** power for power in _POWERS),
            jnp.outer(belief, state.features).ravel(),
        ]
        return jnp.concatenate([term.astype(belief.dtype) for term in terms])


class Planned(AbstractPolicy):
    """Gives the best feasible treatment whatever probability the others' `floor` leaves."""

    coefficients: Float[AnyArray, "terms treatments"]
    basis: PlanningBasis
    floor: float = eqx.field(static=True)

    def advantages(self, state: State) -> AnyArray:
        """Each treatment's action value, less their mean."""
        return jnp.append(1.0, self.basis(state)) @ self.coefficients

    def scores(self, state: State) -> AnyArray:
        if not self.floor:
            return self.advantages(state)
        return jnp.log(greedy(self.advantages(state), state.feasible, self.floor) + 1e-30)


def greedy(values: AnyArray, feasible: AnyArray, floor: Any) -> AnyArray:
    best = jax.nn.one_hot(jnp.where(feasible, values, -jnp.inf).argmax(), len(values))
    return with_floor(best, feasible, floor)


def basis_whitening(rows: AnyArray, weight: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The basis is rich and nearly dependent, so what hardly varies is dropped."""
    return whitening(rows, weight, rescale=True, least=1e-5)
