"""A call as flat arrays, and everything else about it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax

from lsm.compiling.options import compiler_options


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


Flat = tuple[Outline, list[Any]]
Program = Callable[[Sequence[Any]], Flat]


class Form(NamedTuple):
    """Calls with one form and one `Signature` run the same program."""

    function: Callable[..., Any]
    optimised: bool
    arguments: Outline

    def trace(self, arrays: Sequence[Any]) -> Flat:
        return Outline.split(self.function(*self.arguments.fill(arrays)))

    def jit(self, body: Program, suffix: str = "") -> Any:
        def program(arrays: Sequence[Any]) -> Flat:
            return body(arrays)

        program.__name__ = getattr(self.function, "__name__", "step") + suffix
        return jax.jit(program, compiler_options=compiler_options(self.optimised))


class Signature(NamedTuple):
    shapes: tuple[Any, ...]

    @classmethod
    def of(cls, arrays: Sequence[Any]) -> Self:
        return cls(tuple((x.shape, x.dtype, getattr(x, "weak_type", False)) for x in arrays))
