"""The expression language of utilities, feasible sets and rules. Parsed, never executed."""

import ast
import math
import re
import warnings
from collections.abc import Callable
from typing import Any

from lsm import limits
from lsm.core.regime.expression import Node
from lsm.errors import InputError, suggestion

# The number of arguments that each function takes; None for two or more.
FUNCTIONS = {"abs": 1, "log": 1, "exp": 1, "sqrt": 1, "min": None, "max": None}
_OPERATORS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.Mod: "%"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
    **{ast.And: "and", ast.Or: "or", ast.Not: "not", ast.USub: "negative"},
}
_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]+)`|(#)""")


def parse(source: str) -> Node:
    if not isinstance(source, str):
        raise InputError(f"An expression must be text, not {source!r}.")
    limits.check(len(source), limits.EXPRESSION_LENGTH, "characters", "Shorten the expression.")
    return _Parser(source).parse()


def resolve(
    node: Node, read: Callable[[Node, Any], Node], by_label: Callable[[str], bool] = lambda _: False
) -> Node:
    """Replace each column, or test of its label, by `read(column, label or None)`.

    A number is a label too, in a column that goes `by_label`.
    """
    if node.kind in ("==", "!="):
        column, label = sorted(node.arguments, key=lambda side: side.kind != "column")
        if column.kind == "column" and (
            label.kind == "text" or (label.kind == "number" and by_label(column.value))
        ):
            matches = read(column, label.value)
            return matches if node.kind == "==" else Node("not", (matches,))
    if node.kind == "column":
        return read(node, None)
    if node.kind == "text":
        raise InputError(f"The label {node.value!r} can only follow COLUMN == or COLUMN !=.")
    return node._replace(arguments=tuple(resolve(each, read, by_label) for each in node.arguments))


class _Parser:
    def __init__(self, source: str) -> None:
        self.source = source
        self.names: dict[str, str] = {}

    def error(self, problem: str) -> InputError:
        return InputError(f"Cannot read the expression {self.source!r}: {problem}")

    def parse(self) -> Node:
        text = _QUOTED.sub(self._stand_in, self.source).replace("\n", " ").strip()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tree = ast.parse(text, mode="eval")
        except (SyntaxError, ValueError):
            raise self.error(
                "check its brackets and operators. Write == to compare, `and` and `or` to combine, "
                "and backticks around a column whose name is not one plain word."
            ) from None
        except (RecursionError, MemoryError):
            raise self.error("it is nested too deeply.") from None
        return self.convert(tree.body, 1)

    def _stand_in(self, match: re.Match[str]) -> str:
        if match[3]:
            raise self.error("# is no operator. Put backticks around a column name that has it.")
        if match[1]:
            return match[1]
        name = f"_backticked_{len(self.names)}_"
        self.names[name] = match[2]
        return f" {name} "

    def convert(self, node: ast.expr, depth: int) -> Node:
        if depth > limits.EXPRESSION_DEPTH:
            raise self.error(f"it is nested more than {limits.EXPRESSION_DEPTH} deep.")

        def apply(kind: str, *arguments: ast.expr) -> Node:
            return Node(kind, tuple(self.convert(each, depth + 1) for each in arguments))

        match node:
            case ast.Constant(value=str(text)):
                return Node("text", value=text)
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e300:
                return Node("number", value=float(number))
            case ast.Name() | ast.Attribute():
                path, at_next_visit = self.path(node)
                name = ".".join(self.names.get(part, part) for part in path)
                return Node("column", value=name, at_next_visit=at_next_visit)
            case ast.Subscript(value=owner, slice=ast.Constant(value=int(state))):
                path, at_next_visit = self.path(owner)
                if path == ["belief"]:
                    return Node("belief", value=state, at_next_visit=at_next_visit)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self.convert(operand, depth + 1)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], operand)
            case ast.BinOp(op=op, left=left, right=right) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], left, right)
            case ast.BinOp(op=ast.BitXor() | ast.BitAnd() | ast.BitOr()):
                raise self.error("write ** for ^, `and` for &, and `or` for |.")
            case ast.BoolOp(op=op, values=operands):
                return apply(_OPERATORS[type(op)], *operands)
            case ast.IfExp(test=test, body=then, orelse=otherwise):
                return apply("if", test, then, otherwise)
            case ast.Compare(ops=ops) if all(type(op) in _OPERATORS for op in ops):
                sides = [node.left, *node.comparators]
                pairs = [apply(_OPERATORS[type(op)], *sides[i : i + 2]) for i, op in enumerate(ops)]
                return pairs[0] if len(pairs) == 1 else Node("and", tuple(pairs))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                self.check_call(name, len(arguments))
                return apply(name, *arguments)
        raise self.error(
            "it may hold only numbers, columns, next.COLUMN, previous.COLUMN, elapsed, belief[k], "
            "arithmetic, comparisons, and, or, not, A if CONDITION else B, "
            f"and the functions {', '.join(FUNCTIONS)}."
        )

    def check_call(self, name: str, count: int) -> None:
        if name not in FUNCTIONS:
            raise self.error(f"there is no function {name!r}.{suggestion(name, list(FUNCTIONS))}")
        wanted = FUNCTIONS[name]
        if not (wanted or 2) <= count <= (wanted or math.inf):
            raise self.error(f"{name} takes {'one argument' if wanted else 'two or more'}.")

    def path(self, node: ast.expr) -> tuple[list[str], bool]:
        """The parts of a dotted name, and whether it began with `next.`."""
        parts: list[str] = []
        while isinstance(node, ast.Attribute):
            parts.insert(0, node.attr)
            node = node.value
        if not isinstance(node, ast.Name):
            raise self.error("only a column name may follow a dot or precede a square bracket.")
        return (parts, True) if node.id == "next" and parts else ([node.id, *parts], False)
