"""Float64 for the table layer, without touching the caller's JAX settings."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def to_host(tree: T, copy: bool = True) -> T:
    """Results hold NumPy arrays, which stay float64 once the caller's settings are back.

    Without `copy`, they may be read-only.
    """

    def convert(leaf: Any) -> Any:
        # JAX would sort a dict's keys, and the order of a regime's rules is its meaning.
        if type(leaf) is dict:
            return {key: to_host(value, copy) for key, value in leaf.items()}
        return np.array(leaf, copy=copy or None) if isinstance(leaf, jax.Array) else leaf

    return jax.tree.map(convert, tree, is_leaf=lambda node: type(node) is dict)
