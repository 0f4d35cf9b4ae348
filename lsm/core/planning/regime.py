"""The form of a planned regime: an action value for each treatment, linear in a rich basis."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from lsm.core.arrays import AnyArray
from lsm.core.parameters import Fixed
from lsm.core.regime.basis import Basis
from lsm.core.regime.policies import AbstractPolicy, with_floor
from lsm.core.regime.state import TIME, State
from lsm.core.regime.values import whitening

# High powers follow the sharp bends that a value has where one state is nearly certain.
_POWERS = (3, 5, 9)
_NOTICE = (1, 4, 16, 64)  # In mean gaps: how long before a change of rates a value may feel it.
RIDGE = 1e-6
ByTreatment = Float[AnyArray, " treatments"]


class PlanningBasis(eqx.Module):
    """The user's basis, and what a model's values are known to need beside it."""

    basis: Basis
    sticky: bool = eqx.field(static=True)
    clock: Fixed | None = None  # Times of a change, above the scales of the time left until them.
    lean: bool = eqx.field(static=True, default=False)  # For many states: no products.

    def timed(self, changes: Sequence[float], mean_gap: float) -> Self:
        """With terms for the time left until each change of rates, which are zero after it."""
        pairs = [(change, mean_gap * gaps) for change in changes for gaps in _NOTICE]
        return replace(self, clock=Fixed(np.array(pairs).T) if pairs else None)

    def __call__(self, state: State) -> Float[AnyArray, " terms"]:
        belief = state.hidden
        terms = [
            jnp.ravel(self.basis(state)),
            state.feasible,
            state.previous[: len(state.previous) * self.sticky],
        ]
        powers = [jnp.append(belief, state.class_belief) ** power for power in _POWERS]
        if self.lean:
            terms.append(powers[0])
        else:
            pairs = jnp.outer(belief, belief)[np.triu_indices(len(belief))]
            terms += [pairs, *powers, jnp.outer(belief, state.features).ravel()]
        if self.clock is not None:
            changes, scales = self.clock.value
            left = -jnp.expm1(jnp.minimum(state[TIME] - changes, 0) / scales)
            terms.append(jnp.outer(belief, left).ravel())
        return jnp.concatenate([term.astype(belief.dtype) for term in terms])


class Planned(AbstractPolicy):
    """Gives the best feasible treatment whatever probability the others' `floor` leaves."""

    coefficients: Float[AnyArray, "terms treatments"]
    basis: PlanningBasis
    floor: float = eqx.field(static=True)

    def advantages(self, state: State) -> ByTreatment:
        """Each treatment's action value, less their mean."""
        return jnp.append(1.0, self.basis(state)) @ self.coefficients

    def scores(self, state: State) -> ByTreatment:
        if not self.floor:
            return self.advantages(state)
        return jnp.log(greedy(self.advantages(state), state.feasible, self.floor) + 1e-30)


def greedy(values: ByTreatment, feasible: Bool[AnyArray, " treatments"], floor: Any) -> ByTreatment:
    best = jax.nn.one_hot(jnp.where(feasible, values, -jnp.inf).argmax(), len(values))
    return with_floor(best, feasible, floor)


def basis_whitening(
    rows: Float[AnyArray, "points terms"], weight: Float[AnyArray, " points"]
) -> tuple[Float[AnyArray, " terms"], Float[AnyArray, "terms terms"]]:
    """The basis is rich and nearly dependent, so what hardly varies is dropped."""
    return whitening(rows, weight, rescale=True, least=1e-5)
