"""Basis functions of a state (phi), for value models and for linear policies."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lsm.core.parameters import Fixed
from lsm.core.regime.state import State

Basis = Callable[[State], Array]

# A penalty on a policy's coefficients then prefers the beliefs, which summarise the whole history,
# to the measures of one visit. With one state there is nothing to prefer.
_FEATURE_SCALE = 0.25
_CENTRES = 12


class Linear(eqx.Module):
    """The beliefs, measures and covariates."""

    def __call__(self, state: State) -> Array:
        scale = _FEATURE_SCALE if len(state.belief) > 1 else 1.0
        return jnp.concatenate([state.belief, scale * state.features])


class Quadratic(eqx.Module):
    """The linear terms, and all their squares and products."""

    def __call__(self, state: State) -> Array:
        linear = Linear()(state)
        return jnp.concatenate([linear, jnp.outer(linear, linear)[np.triu_indices(len(linear))]])


class Radial(eqx.Module):
    """The linear terms, and a Gaussian bump at each centre."""

    centres: Fixed
    width: Fixed

    def __call__(self, state: State) -> Array:
        linear = Linear()(state)
        distance = jnp.square(linear[None] - self.centres.value).sum(axis=1)
        return jnp.concatenate([linear, jnp.exp(-distance / (2 * self.width.value**2))])


@eqx.filter_jit
def expand(function: Callable[[State], Array], states: State) -> Array:
    """A function of one state, at every visit."""
    return jax.vmap(function)(states)


def make_basis(choice: str | Basis, states: State, visits: int, seed: int) -> Basis:
    if not isinstance(choice, str):
        return choice
    if choice != "radial":
        return Linear() if choice == "linear" else Quadratic()
    from sklearn.cluster import KMeans

    points: Any = np.unique(np.round(np.asarray(expand(Linear(), states))[:visits], 8), axis=0)
    clusters = KMeans(min(_CENTRES, len(points)), n_init=1, random_state=seed).fit(points)
    centres = clusters.cluster_centers_
    distances = np.linalg.norm(centres[:, None] - centres[None], axis=2)
    nearest = np.sort(distances, axis=1)[:, 1] if len(centres) > 1 else np.ones(1)
    return Radial(Fixed(centres), Fixed(np.asarray(np.median(nearest))))
