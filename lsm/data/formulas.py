"""Evaluate a parsed expression at every visit. Blanks stay blank through every operation."""

from collections.abc import Callable, Sequence
from functools import reduce
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from lsm.data import cells
from lsm.data.expressions import Node, parse
from lsm.data.names import find_column
from lsm.data.visits import Visits, numbers, treatment_codes
from lsm.errors import InputError, listing

_ARITHMETIC = {
    **{"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "**": "power", "%": "mod"},
    **{"min": "minimum", "max": "maximum"},
}
_COMPARISONS = {
    **{"<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal"},
    **{"==": "equal", "!=": "not_equal"},
}


class Formula(eqx.Module):
    """An expression with the columns that it reads, as a function of the beliefs."""

    program: Node = eqx.field(static=True)
    inputs: tuple[Any, ...]

    def __call__(self, belief: Any, following: Any, xp: ModuleType) -> Any:
        """`following` holds each next visit's belief. `xp` is `numpy` or `jax.numpy`."""

        def run(node: Node) -> Any:
            if node.kind == "number":
                return xp.asarray(node.value)
            if node.kind == "input":
                return self.inputs[node.value]
            if node.kind == "belief":
                return (following if node.at_next_visit else belief)[:, node.value - 1]
            return _apply(node.kind, [run(each) for each in node.arguments], xp)

        with np.errstate(all="ignore"):
            return run(self.program) + xp.zeros(len(belief))


def _apply(kind: str, arguments: Sequence[Any], xp: ModuleType) -> Any:
    if kind in _ARITHMETIC:
        return reduce(getattr(xp, _ARITHMETIC[kind]), arguments)
    blank = reduce(xp.logical_or, map(xp.isnan, arguments))
    if kind in _COMPARISONS:
        return xp.where(blank, xp.nan, getattr(xp, _COMPARISONS[kind])(*arguments))
    if kind == "not":
        return xp.where(blank, xp.nan, arguments[0] == 0)
    # One false operand settles `and`, and one true operand `or`, even beside a blank.
    if kind == "and":
        settled = reduce(xp.logical_or, (each == 0 for each in arguments))
        return xp.where(settled, 0.0, xp.where(blank, xp.nan, 1.0))
    if kind == "or":
        settled = reduce(xp.logical_or, (xp.abs(each) > 0 for each in arguments))
        return xp.where(settled, 1.0, xp.where(blank, xp.nan, 0.0))
    return getattr(xp, kind)(*arguments)


def column_of(name: str, visits: Visits) -> str:
    """The column that a name in an expression means. `treatment` always works."""
    if name == "treatment" and name not in visits.table and visits.schema.treatment:
        return visits.schema.treatment
    return find_column(name, visits.table)


def columns_read(source: str, visits: Visits) -> set[str]:
    leaves = parse(source).leaves()
    return {column_of(leaf.value, visits) for leaf in leaves if leaf.kind == "column"}


class Read(NamedTuple):
    """One input of an expression: a column's numbers, or whether it holds `label`."""

    column: str
    label: cells.Label | None
    at_next_visit: bool


def resolve(source: str, visits: Visits, states: int, read: Callable[[Read], Any]) -> Formula:
    """Resolve an expression's names. `read` gives each of its inputs."""
    inputs: list[Any] = []

    def keep(leaf: Node, label: cells.Label | None = None) -> Node:
        inputs.append(read(Read(column_of(leaf.value, visits), label, leaf.at_next_visit)))
        return Node("input", value=len(inputs) - 1)

    def convert(node: Node) -> Node:
        if node.kind in ("==", "!="):
            column, label = sorted(node.arguments, key=lambda side: side.kind != "column")
            if column.kind == "column" and label.kind in ("text", "number"):
                name = column_of(column.value, visits)
                if label.kind == "text" or name == visits.schema.treatment:
                    matches = keep(column, label.value)
                    return matches if node.kind == "==" else Node("not", (matches,))
        if node.kind == "column":
            return keep(node)
        if node.kind == "text":
            raise InputError(f"the label {node.value!r} can only follow COLUMN == or COLUMN !=.")
        if node.kind == "belief" and not 1 <= node.value <= states:
            raise InputError(f"belief[{node.value}] does not exist; they run from 1 to {states}.")
        return node._replace(arguments=tuple(map(convert, node.arguments)))

    tree = parse(source)
    try:
        program = convert(tree)
    except InputError as error:
        raise InputError(f"In the expression {source!r}: {error}") from None
    return Formula(program, tuple(inputs))


def bind(source: str, visits: Visits, states: int) -> Formula:
    """The expression at every visit. What it reads after a patient's last visit is arbitrary."""

    def read(wanted: Read) -> np.ndarray:
        values = read_column(visits, wanted)
        return np.roll(values, -1) if wanted.at_next_visit else values

    return resolve(source, visits, states, read)


def read_column(visits: Visits, wanted: Read) -> np.ndarray:
    if wanted.label is None:
        return numbers(visits, wanted.column)
    return _matches(visits, wanted.column, wanted.label)


def _matches(visits: Visits, name: str, label: cells.Label) -> np.ndarray:
    schema = visits.schema
    if name == schema.treatment:
        codes = treatment_codes(visits)
        return np.where(codes < 0, np.nan, codes == schema.treatment_index(label))
    levels = next((v.levels for v in schema.variables if v.name == name), ())
    if levels and cells.label_key(label) not in map(cells.label_key, levels):
        raise InputError(f"{name!r} is never {label!r}. Its levels are {listing(levels)}.")
    codes = cells.label_codes(visits.table[name], [label])
    return np.where(codes == -1, np.nan, codes == 0)


def unmatched_labels(source: str, visits: Visits) -> list[str]:
    """Labels that no cell of the expression's columns holds, which are likely typos."""
    held = {cells.label_key(label) for label in visits.schema.treatments}
    for name in columns_read(source, visits):
        held |= set(map(cells.label_key, visits.table[name].dropna().unique()))
    labels = [leaf.value for leaf in parse(source).leaves() if leaf.kind == "text"]
    return [label for label in labels if cells.label_key(label) not in held]
