"""A call as flat arrays, and everything else about it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax


@jax.tree_util.register_static
@dataclass(frozen=True)
class Outline:
    """A pytree without its arrays."""

    tree: Any
    others: tuple[tuple[type, Any] | None, ...]  # With their types, as 1, 1.0 and True are equal.

    @classmethod
    def split(cls, whole: Any) -> tuple[Self, list[Any]]:
        leaves, tree = jax.tree.flatten(whole)
        others = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
        return cls(tree, others), [x for x, other in zip(leaves, others, strict=True) if not other]

    def fill(self, arrays: Sequence[Any]) -> Any:
        supply = iter(arrays)
        return self.tree.unflatten(other[1] if other else next(supply) for other in self.others)


Program = Callable[[Sequence[Any]], tuple[Outline, list[Any]]]


class Form(NamedTuple):
    """Calls of one form run the same program."""

    function: Callable[..., Any]
    arguments: Outline
    shapes: tuple[Any, ...]

    @classmethod
    def of(cls, function: Callable[..., Any], arguments: Sequence[Any]) -> tuple[Self, list[Any]]:
        outline, arrays = Outline.split(tuple(arguments))
        shapes = tuple((x.shape, x.dtype, getattr(x, "weak_type", False)) for x in arrays)
        return cls(function, outline, shapes), arrays

    def trace(self, arrays: Sequence[Any]) -> tuple[Outline, list[Any]]:
        return Outline.split(self.function(*self.arguments.fill(arrays)))
