"""Evaluate a parsed expression, at one visit or many. Blanks stay blank through every operation."""

from collections.abc import Sequence
from functools import reduce
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Real

from lsm.core.arrays import AnyArray, namespace
from lsm.core.regime.state import State

_ARITHMETIC = {
    **{"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "**": "power", "%": "mod"},
    **{"min": "minimum", "max": "maximum"},
}
_COMPARISONS = {
    **{"<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal"},
    **{"==": "equal", "!=": "not_equal"},
}


class Node(NamedTuple):
    """An operation on `arguments`, or a leaf (`number`, `text`, `column`, `belief`) of `value`."""

    kind: str
    arguments: tuple["Node", ...] = ()
    value: Any = None
    at_next_visit: bool = False

    def leaves(self) -> list["Node"]:
        return [leaf for each in self.arguments for leaf in each.leaves()] or [self]


class Expression(eqx.Module):
    """A utility, or a condition on a state.

    A `column` leaf reads the state, a `treatment` leaf the treatment's position, and a `previous`
    leaf that of the one before. A `lookup` turns a position into the entry of one of `tables`,
    whose last entry is for a blank.
    """

    program: Node = eqx.field(static=True)
    tables: tuple[Real[AnyArray, " _"], ...]

    def __call__(
        self, state: State, treatment: Any, following: State
    ) -> Float[AnyArray, "*visits"]:
        xp = namespace(self, state, treatment, following)

        def run(node: Node) -> Any:
            source = following if node.at_next_visit else state
            arguments = [run(each) for each in node.arguments]
            match node.kind:
                case "number":
                    return xp.asarray(node.value)
                case "column":
                    return source[node.value]
                case "belief":
                    return source.belief[..., node.value - 1]
                case "treatment":
                    return treatment
                case "previous":
                    return xp.where(state.previous.any(axis=-1), state.previous.argmax(axis=-1), -1)
                case "lookup":
                    position = xp.nan_to_num(arguments[0], nan=-1).astype(int)
                    return xp.asarray(self.tables[node.value])[position]
            return _apply(node.kind, arguments, xp)

        with np.errstate(all="ignore"):
            return run(self.program) + xp.zeros(state.belief.shape[:-1])

    def holds(self, state: State) -> Bool[AnyArray, "*visits"]:
        """A blank result does not hold."""
        return abs(self(state, None, state)) > 0


def _apply(kind: str, arguments: Sequence[Any], xp: ModuleType) -> Any:
    if kind in _ARITHMETIC:
        return reduce(getattr(xp, _ARITHMETIC[kind]), arguments)
    if kind == "holds":
        return 1.0 * (xp.abs(arguments[0]) > 0)
    if kind == "if":
        test, then, otherwise = arguments
        return xp.where(xp.isnan(test), xp.nan, xp.where(test == 0, otherwise, then))
    blank = reduce(xp.logical_or, map(xp.isnan, arguments))
    if kind in _COMPARISONS:
        return xp.where(blank, xp.nan, getattr(xp, _COMPARISONS[kind])(*arguments))
    if kind == "not":
        return xp.where(blank, xp.nan, arguments[0] == 0)
    # One false operand settles `and`, and one true operand `or`, even beside a blank.
    if kind == "and":
        decided = reduce(xp.logical_or, (each == 0 for each in arguments))
        return xp.where(decided, 0.0, xp.where(blank, xp.nan, 1.0))
    if kind == "or":
        decided = reduce(xp.logical_or, (xp.abs(each) > 0 for each in arguments))
        return xp.where(decided, 1.0, xp.where(blank, xp.nan, 0.0))
    return getattr(xp, kind)(*arguments)
