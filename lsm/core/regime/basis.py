"""Basis functions of a state (phi), for value models and for linear policies."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lsm.core import tuning
from lsm.core.arrays import AnyArray
from lsm.core.parameters import Fixed
from lsm.core.regime.state import State

Basis = Callable[[State], AnyArray]
_MANY_STATES = 12


def has_many_states(state: State) -> bool:
    """Then the beliefs' products would be too many terms, and a value is nearly linear anyway."""
    return state.hidden.shape[-1] > _MANY_STATES


class Linear(eqx.Module):
    """The beliefs, measures and covariates."""

    def __call__(self, state: State) -> Float[AnyArray, " terms"]:
        scale = tuning.FEATURE_SCALE if len(state.hidden) > 1 else 1.0
        return jnp.concatenate([state.hidden, scale * state.features])


class Quadratic(eqx.Module):
    """The linear terms, and all their squares and products."""

    def __call__(self, state: State) -> Float[AnyArray, " terms"]:
        linear = Linear()(state)
        return jnp.concatenate([linear, jnp.outer(linear, linear)[np.triu_indices(len(linear))]])


class Radial(eqx.Module):
    """The linear terms, and a Gaussian bump at each centre."""

    centres: Fixed
    width: Fixed

    def __call__(self, state: State) -> Float[AnyArray, " terms"]:
        linear = Linear()(state)
        distance = jnp.square(linear[None] - self.centres.value).sum(axis=1)
        return jnp.concatenate([linear, jnp.exp(-distance / (2 * self.width.value**2))])
