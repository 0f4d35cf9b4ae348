"""Products and smooth functions of covariates, as plain numbers that can be traced and saved."""

from math import prod
from typing import Any

import numpy as np
from jaxtyping import Float, Real

from lsm.core.arrays import AnyArray, namespace

# Its kind, the positions of the inputs that it reads, and its constants.
Factor = tuple[str, tuple[int, ...], tuple[Any, ...]]
Term = tuple[Factor, ...]  # Their product.
FUNCTIONS = "log", "log2", "log10", "log1p", "sqrt", "exp"


def _factor(factor: Factor, inputs: Real[AnyArray, "*rows inputs"]) -> Real[AnyArray, "*rows"]:
    (kind, places, constants), xp = factor, namespace(inputs)
    value = inputs[..., np.array(places, int)].sum(axis=-1)
    if kind in FUNCTIONS:
        return getattr(xp, kind)(value)
    if kind == "power":
        return value ** constants[0]
    if kind == "first level":  # Which has no indicator of its own.
        return 1 - value
    # A polynomial in each piece, with the highest power first. The first piece has no start.
    starts, coefficients = (xp.asarray(each) for each in constants)
    piece = sum((value >= start for start in constants[0][1:]), xp.zeros(value.shape, int))
    found = 0 * value
    for row in coefficients:
        found = found * (value - starts[piece]) + row[piece]
    return found


def expand_terms(
    terms: tuple[Term, ...], inputs: Real[AnyArray, "*rows inputs"]
) -> Float[AnyArray, "*rows terms"]:
    """Each term's value. With no terms, the inputs stand for themselves."""
    columns = [prod(_factor(factor, inputs) for factor in term) for term in terms]
    return 1.0 * (namespace(inputs).stack(columns, axis=-1) if terms else inputs)
