"""R's notation for covariates, such as `~ age * sex + ns(bmi, 3)`. It is parsed, and never run."""

import ast
import re
from typing import Any, NamedTuple

from lsm.core.model.terms import FUNCTIONS
from lsm.errors import InputError, listing

# The arguments that each function may have after its covariate, in R's order.
_ARGUMENTS = dict.fromkeys((*FUNCTIONS, "I", "factor", "C"), ()) | {
    "poly": ("degree",),
    "ns": ("df", "knots"),
    "bs": ("df", "knots", "degree"),
}


class Piece(NamedTuple):
    """One of the things that a term multiplies."""

    text: str
    column: str
    function: str = ""
    options: tuple[tuple[str, Any], ...] = ()


def is_formula(text: str) -> bool:
    return text.lstrip().startswith("~")


def read_formula(text: str) -> list[tuple[Piece, ...]]:
    """Its terms, without the intercept."""
    import formulaic  # Slow to import, and seldom needed.

    try:
        parsed: Any = formulaic.Formula(text.strip().removeprefix("~"))
        terms = [[(each.expr, each.eval_method.value) for each in term.factors] for term in parsed]
    except (formulaic.errors.FormulaicError, SyntaxError, AttributeError, ValueError) as error:
        reason = str(error).splitlines()[0] if not isinstance(error, AttributeError) else ""
        raise InputError(f"Cannot read the formula {text!r}. {reason}".strip()) from None
    if (intercept := [("1", "literal")]) not in terms or len(terms) < 2:
        raise InputError(f"The formula {text!r} must keep its intercept, and name a covariate.")
    return [
        tuple(Piece(own, own) if how == "lookup" else _call(own) for own, how in term)
        for term in terms
        if term != intercept
    ]


def formula_columns(text: str) -> list[str]:
    """Those that a formula reads, as `read_visits` takes them. Other text is one column."""
    if not is_formula(text):
        return [text]
    pieces = (piece for term in read_formula(text) for piece in term)
    return [p.column + ":categorical" * (p.function in ("factor", "C")) for p in pieces]


def _call(text: str) -> Piece:
    quoted = re.findall(r"`([^`]*)`", text)
    names = {f"_quoted_{k}": name for k, name in enumerate(quoted)}
    try:
        call: Any = ast.parse(
            re.sub(r"`([^`]*)`", lambda m: f"_quoted_{quoted.index(m[1])}", text), mode="eval"
        ).body
        function, (first, *others) = call.func.id, call.args
        known = _ARGUMENTS[function]
        given = dict(zip(known[: len(others)], others, strict=True))
        given |= {known[known.index(each.arg)]: each.value for each in call.keywords}
        if function == "I" and isinstance(first.op, ast.Pow | ast.BitXor):
            first, given = first.left, {"power": first.right}
        if not re.fullmatch(r"[^\W\d][\w.]*", name := ast.unparse(first)):
            raise ValueError(name)
        options = tuple((key, _numbers(value, key == "knots")) for key, value in given.items())
    except (SyntaxError, AttributeError, LookupError, ValueError, TypeError):
        raise InputError(
            f"A formula cannot have {text!r}. It may have columns, I(x^2), poly(x, 2), ns(x, 3), "
            f"bs(x, df=4), ns(x, knots=c(50, 70)), factor(x), and {listing(FUNCTIONS)} of one "
            "column. Add anything else to the table as a column."
        ) from None
    return Piece(text.replace(" ^ ", "^"), names.get(name, name), function, options)


def _numbers(node: Any, several: bool) -> Any:
    if not several:
        return float(ast.literal_eval(node))
    listed = isinstance(node, ast.Call) and ast.unparse(node.func) == "c"
    return tuple(
        _numbers(e, False) for e in (node.args if listed else getattr(node, "elts", [node]))
    )
