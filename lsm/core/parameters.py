"""The free parameters of a module, as one vector."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsm.core.arrays import AnyArray, full_precision, namespace

T = TypeVar("T")
Mask = tuple[tuple[bool, ...], ...]  # A Boolean matrix that can be a static field.
Vector = Float[AnyArray, " parameters"]
ZERO = 1e-300  # Stands for a probability or a rate of zero, whose log must be finite.


class Fixed(eqx.Module):
    """An array inside a model that fitting leaves alone, such as a unit of measurement."""

    value: Any


def _is_fixed(leaf: Any) -> bool:
    return isinstance(leaf, Fixed)


def map_free(function: Callable[[Any], Any], module: T) -> T:
    def apply(leaf: Any) -> Any:
        return function(leaf) if eqx.is_inexact_array(leaf) else leaf

    return jax.tree.map(apply, module, is_leaf=_is_fixed)


def to_vector(module: Any) -> Any:
    """Every floating-point array outside a `Fixed`, end to end.

    A module whose `held` confines those numbers to a plane has its coordinates in that instead.
    """
    free = list(filter(eqx.is_inexact_array, jax.tree.leaves(module, is_leaf=_is_fixed)))
    xp = namespace(*free)
    whole = xp.concatenate([np.zeros(0, np.float32), *(leaf.ravel() for leaf in free)])
    if (plane := _plane(module)) is None:
        return whole
    origin, axes = plane
    own = (axes * (whole[: len(origin)] - origin)[None]).sum(axis=1)
    return namespace(own).concatenate([own, whole[len(origin) :]])


def _plane(module: Any) -> tuple[Vector, Float[AnyArray, "axes parameters"]] | None:
    """A point and orthonormal axes. Numbers beyond their length, as of a later part, are free."""
    held = getattr(module, "held", None)
    return (held.value[0], held.value[1:]) if isinstance(held, Fixed) else None


def from_vector(template: T, vector: Vector) -> T:
    """`template` with its free parameters replaced; the inverse of `to_vector`."""
    end = 0
    if (plane := _plane(template)) is not None:
        origin, axes = plane
        own = origin + (vector[: len(axes), None] * axes).sum(axis=0)
        vector = namespace(own).concatenate([own, vector[len(axes) :]])

    def take(leaf: Any) -> Any:
        nonlocal end
        end += leaf.size
        return vector[end - leaf.size : end].reshape(leaf.shape)

    return map_free(take, template)


def as_mask(matrix: Any) -> Mask:
    return tuple(map(tuple, np.asarray(matrix, bool).tolist()))


def scatter(
    free: Float[AnyArray, "*rows free"], mask: Mask
) -> Float[AnyArray, "*rows height width"]:
    """Lay the last axis out in the marked cells of a matrix, row by row. The others are zero."""
    marked, xp = np.array(mask, bool), namespace(free)
    padded = xp.concatenate([xp.zeros((*free.shape[:-1], 1), free.dtype), free], axis=-1)
    return padded[..., marked.cumsum().reshape(marked.shape) * marked]


def contrasts(size: int) -> Float[np.ndarray, "contrasts levels"]:
    """Orthonormal rows that each sum to zero.

    Logits in this basis have no spare degree of freedom, and a penalty on them favours no level.
    """
    rows = np.arange(1, size)[:, None]
    helmert = np.tri(size - 1, size) - rows * np.eye(size - 1, size, 1)
    return helmert / np.sqrt(rows * (rows + 1))


def to_contrasts(probabilities: Any) -> Float[np.ndarray, "... contrasts"]:
    logs = np.log(np.maximum(np.asarray(probabilities, float), ZERO))
    return logs @ contrasts(logs.shape[-1]).T


@full_precision
def log_probabilities(
    coordinates: Float[AnyArray, "*rows contrasts"],
) -> Float[Array, "*rows contrasts+1"]:
    basis = jnp.asarray(contrasts(coordinates.shape[-1] + 1))
    return jax.nn.log_softmax(coordinates @ basis)
