"""Formulas that run on JAX's arrays or on NumPy's.

Arithmetic that takes less time than compiling it would is written against `namespace`. The table
layer then runs it in NumPy, and the same code is traced under `jit`, `vmap` and `grad`.
"""

from collections.abc import Callable
from functools import wraps
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Shaped

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])
if TYPE_CHECKING:
    # No static checker can follow `namespace`. The tests check these types and shapes as they run.
    AnyArray: TypeAlias = Any
else:
    AnyArray = jax.Array | np.ndarray | np.number | np.bool_


def namespace(*trees: Any) -> ModuleType:
    """`jax.numpy` if any leaf is a JAX array, and otherwise `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def full_precision(function: F) -> F:
    """Its float32 matrix products keep every digit, where a GPU would by default round to TF32.

    Derivatives inherit that. Float64 is never rounded, and a precision that the caller set stands.
    """

    @wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        if jax.enable_x64.value or jax.default_matmul_precision.value is not None:
            return function(*arguments, **options)
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return cast(F, wrapped)


def constant(tree: T) -> T:
    """The same values, with derivatives of zero."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, jax.Array) else x, tree)


def exp(values: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
    """For rows of a few states or treatments. It vectorises only with those on the first axis."""
    return np.exp(values) if namespace(values) is np else _exp(values)


@jax.custom_jvp
def _exp(values: Any) -> Any:
    return jnp.moveaxis(jnp.exp(jax.lax.optimization_barrier(jnp.moveaxis(values, -1, 0))), 0, -1)


_exp.defjvps(lambda change, found, _: change * found)


def while_loop(unfinished: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    if namespace(state) is jnp:
        return jax.lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def one_hot(positions: Any, size: int) -> Float[AnyArray, "... size"]:
    """A position that is out of range, such as -1, gives a row of zeros."""
    xp = namespace(positions)
    return xp.eye(size + 1, size)[xp.where((positions >= 0) & (positions < size), positions, size)]


def take(tree: T, rows: Any) -> T:
    """These rows of every array."""
    xp = namespace(tree, rows)
    return jax.tree.map(lambda leaf: xp.asarray(leaf)[rows], tree)


def flattened(array: Shaped[AnyArray, "groups size *each"]) -> Shaped[AnyArray, "rows *each"]:
    return array.reshape(len(array) * array.shape[1], *array.shape[2:])


def with_constant(rows: Shaped[AnyArray, "rows columns"]) -> Shaped[AnyArray, "rows columns+1"]:
    xp = namespace(rows)
    return xp.concatenate([xp.ones((len(rows), 1), rows.dtype), rows], axis=1)


def block_diagonal(
    blocks: Float[AnyArray, "*others count size size"],
) -> Float[AnyArray, "*others count*size count*size"]:
    *others, count, size, _ = blocks.shape
    if count == 1:
        return blocks[..., 0, :, :]
    same = np.eye(count, dtype=bool).reshape(*[1] * len(others), count, 1, count, 1)
    spread = namespace(blocks).where(same, blocks[..., None, :], 0)
    return spread.reshape(*others, count * size, count * size)


def by_class(
    hidden: Shaped[AnyArray, "*rows hidden"], classes: int
) -> Shaped[AnyArray, "*rows classes states"]:
    """A last axis over each class's states in turn, as classes x states."""
    return hidden.reshape(*hidden.shape[:-1], classes, hidden.shape[-1] // classes)
