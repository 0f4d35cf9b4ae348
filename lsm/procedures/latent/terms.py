"""A formula's terms, coded once from the fitted data, so that new data get the same knots."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from math import factorial
from typing import Any

import numpy as np
import scipy

from lsm.core.model.terms import FUNCTIONS, Factor, Term, expand_terms
from lsm.data import visits as table
from lsm.data.notation import Piece
from lsm.data.visits import Visits
from lsm.errors import InputError, listing
from lsm.schema.variables import Variable

Written = Mapping[tuple[Piece, ...], np.ndarray]  # Each term, with the moves that it acts on.
_MOST_COLUMNS = 20  # Of one spline or polynomial.


def coded_terms(
    written: Written, variables: Sequence[Variable], visits: Visits
) -> Iterator[tuple[str, Term, np.ndarray]]:
    """Each column of the design: its name, its factors and its moves."""
    ends = np.cumsum([len(each.regressors) for each in variables]).tolist()
    places = {
        each.name: (each, tuple(range(end - len(each.regressors), end)))
        for each, end in zip(variables, ends, strict=True)
    }
    present = {frozenset(term): moves for term, moves in written.items()}
    for term, moves in written.items():
        choices = []
        for piece in term:
            variable, own = places[piece.column]
            # As in R, a first level is left out only if the rest of the term stands in for it.
            rest = frozenset(term) - {piece}
            whole = bool(rest) and not np.all(present.get(rest, False) | ~moves)
            choices.append(_columns(piece, variable, own, visits, whole))
        for chosen in product(*choices):
            names, factors = zip(*chosen, strict=True)
            yield ":".join(names), factors, moves


def _columns(
    piece: Piece, variable: Variable, places: tuple[int, ...], visits: Visits, whole: bool
) -> list[tuple[str, Factor]]:
    name, options = variable.name, dict(piece.options)
    if piece.function and (piece.function in ("factor", "C")) != bool(variable.levels):
        holds, read = ("labels", "gaussian") if variable.levels else ("numbers", "categorical")
        raise InputError(f"{piece.text} cannot be taken of {holds}. Read it as {name}:{read}.")
    if variable.levels or not piece.function:
        first: list[Any] = [(f"{name}={x}", ("first level", places, ())) for x in variable.levels]
        own = zip(variable.regressors, places, strict=True)
        return first[:whole] + [(text, ("power", (place,), (1,))) for text, place in own]
    if piece.function in FUNCTIONS:
        return [(piece.text, (piece.function, places, ()))]
    if piece.function == "I":
        return [(piece.text, ("power", places, (options["power"],)))]
    values = table.values(visits, variable)
    starts, coefficients = _basis(piece, values[~np.isnan(values)], options)
    return [
        (f"{piece.text}{k}", ("pieces", places, (tuple(starts), tuple(map(tuple, own)))))
        for k, own in enumerate(np.moveaxis(coefficients, -1, 0).tolist(), 1)
    ]


def _basis(
    piece: Piece, values: np.ndarray, options: Mapping[str, Any]
) -> tuple[list[float], np.ndarray]:
    """Where each polynomial starts, and its coefficients as powers x polynomials x columns."""
    degree = options.get("degree", 3 if piece.function == "bs" else 1)
    inner = len(options["knots"]) if "knots" in options else options.get("df", degree) - degree
    count = inner + degree
    if inner % 1 or degree % 1 or inner < 0 or degree < 1 or count > _MOST_COLUMNS:
        raise InputError(
            f"{piece.text} needs whole numbers, with 1 <= degree <= df <= {_MOST_COLUMNS}."
        )
    if len(np.unique(values)) <= count:
        raise InputError(f"{piece.column!r} has too few distinct values for {piece.text}.")
    degree = int(degree)
    if piece.function == "poly":
        scales = values.std() ** np.arange(degree + 1)
        powers = np.vander(values - values.mean(), degree + 1, increasing=True) / scales
        upper = np.linalg.qr(powers).R
        orthonormal = np.linalg.inv(upper) * np.sign(upper.diagonal()) / scales[:, None]
        return [float(values.mean())], orthonormal[::-1, None, 1:]
    knots = np.quantile(values, np.linspace(0, 1, int(inner) + 2))
    knots[1:-1] = sorted(options.get("knots", knots[1:-1]))
    if not (np.diff(knots) > 0).all():
        raise InputError(
            f"The knots of {piece.text} must differ, and lie inside the range of the data. With "
            f"its ends they are {listing(knots.tolist())}. Give others with knots=c(...)."
        )
    spline: Any
    if piece.function == "ns":  # Each column is one at its own knot, and zero at the others.
        spline, degree = scipy.interpolate.CubicSpline(knots, np.eye(len(knots)), 0, "natural"), 3
    else:
        padded = np.pad(knots, degree, "edge")
        spline = scipy.interpolate.BSpline(padded, np.eye(int(count) + 1), degree)
    starts = np.append(knots[0], knots)
    found = np.array([spline(starts, k) / factorial(k) for k in range(degree, -1, -1)])
    found[:-2, [0, -1]] = 0  # Straight beyond the data, where a cubic would run away.
    return starts.tolist(), found[..., 1:]


def term_values(terms: tuple[Term, ...], names: Sequence[str], inputs: np.ndarray) -> np.ndarray:
    """At these rows of the covariates' regressors."""
    with np.errstate(all="ignore"):
        found = expand_terms(terms, inputs)
    if terms and (bad := ~np.isfinite(found)).any():
        row, column = np.argwhere(bad)[0]
        read = [inputs[row, place].item() for factor in terms[column] for place in factor[1]]
        raise InputError(f"{names[column]} is not a finite number at {listing(read)}.")
    return found


def spans(columns: np.ndarray) -> int:
    """The rank of these columns, beside a constant."""
    centred = columns - columns.mean(axis=0)
    scale = np.maximum(centred.std(axis=0), 1e-6 * abs(columns).max(axis=0, initial=1e-200))
    return int(np.linalg.matrix_rank(centred / scale, 1e-6)) if columns.size else 0


def check_rank(values: np.ndarray, names: Sequence[str], acts_on: np.ndarray) -> None:
    for own in map(np.flatnonzero, np.unique(acts_on, axis=1).T):
        if spans(values[:, own]) < len(own):
            spare = next(c for k, c in enumerate(own) if spans(values[:, own[: k + 1]]) <= k)
            raise InputError(
                f"The term {names[int(spare)]!r} is constant, or follows from the terms before it. "
                "Look for a combination of levels that nobody has, or a covariate named twice."
            )
