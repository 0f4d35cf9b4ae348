"""Parameters that are held equal or fixed, named as the rows of the summary are.

The constraints confine the free numbers to a plane. The model keeps that, and `to_vector` gives
coordinates in it, so the search, the errors and the count of parameters need know nothing more.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lsm.core.model.latent import LatentModel
from lsm.core.parameters import Fixed, from_vector, to_vector
from lsm.errors import InputError, listing
from lsm.procedures.latent.estimates import LinkedRows, describe, labelled_rows
from lsm.procedures.latent.structure import Structure
from lsm.schema.variables import Schema

_STEPS, _EXACT = 50, 1e-8


def _key(text: str) -> str:
    return re.sub(r"\s*([>=:,])\s*", r"\1", " ".join(text.casefold().split()))


def _names(row: Any) -> Iterator[str]:
    """The parameter, then any of the phrases that `describe` gives it, in any order."""
    by_treatment, phrases = row.parameter in ("rate", "sojourn"), []
    if pd.notna(row.of):
        phrases.append(f"under treatment {row.of}" if by_treatment else f"of {row.of}")
    if pd.notna(row.by):
        phrases.append(f"by {row.by}")
    if pd.notna(row.state):
        phrases.append(f"in state {row.state}" if pd.isna(row.to) else f"{row.state}>{row.to}")
    yield describe(row)
    for count in range(len(phrases) + 1):
        yield from (" ".join([row.parameter, *each]) for each in permutations(phrases, count))


class _Named:
    def __init__(self, labels: pd.DataFrame) -> None:
        self.rows = labelled_rows(labels)
        self.keys = [set(map(_key, _names(row))) for row in self.rows]

    def __call__(self, name: str) -> list[int]:
        if found := [place for place, keys in enumerate(self.keys) if _key(name) in keys]:
            return found
        alike = [row for row in self.rows if [row.parameter] == name.split()[:1]]
        raise InputError(
            f"No parameter is called {name.strip()!r}. Name a row of the summary, or several by "
            f"leaving out a phrase: {listing(map(describe, alike or self.rows), 20)}."
        )

    def pairs(self, text: str) -> Iterator[tuple[int, int]]:
        """One name holds all its rows equal. Several are paired off, row by row."""
        kinds = "|".join({re.escape(row.parameter) for row in self.rows})
        first, *others = map(self, re.split(rf"(?<=\s)=\s|=\s*(?=(?:{kinds})\b)", text))
        if not others and len(first) < 2:
            raise InputError(f"{text!r} names one parameter. Add another, after an equals sign.")
        for other in others or [first[:1]]:
            if len(first) != len(other) and min(len(first), len(other)) > 1:
                raise InputError(
                    f"The sides of {text!r} name {len(first)} and {len(other)} parameters, which "
                    "cannot be paired off."
                )
            for one, two in zip(*np.broadcast_arrays(first, other), strict=True):
                if self.rows[one].parameter != self.rows[two].parameter:
                    raise InputError(f"{text!r} holds parameters of different kinds equal.")
                yield one, two


def held_rows(labels: pd.DataFrame, structure: Structure) -> Iterator[tuple[Any, list[Any]]]:
    """Each entry of `equal` and `fixed`, with the rows of a summary that it names."""
    named = _Named(labels)
    for text in structure.equal:
        yield text, [named.rows[place] for pair in named.pairs(text) for place in pair]
    for entry in structure.fixed:
        yield entry, [named.rows[place] for place in named(entry[0])]


def held_plane(model: LatentModel, structure: Structure, schema: Schema) -> Fixed | None:
    """For `LatentModel.held`, from any model of this form and in these units."""
    if not structure.constrained:
        return None
    linked = LinkedRows(model, structure, schema)
    named, size = _Named(linked.labels), len(linked.labels)
    # Each condition is a combination of the rows on their link scales, and its value.
    conditions = [
        (text, np.eye(1, size, one)[0] - np.eye(1, size, two)[0], 0.0)
        for text in structure.equal
        for one, two in named.pairs(text)
    ]
    for text, value in structure.fixed:
        for place in named(text):
            if not np.isfinite(target := linked.link(place, value)):
                raise InputError(
                    f"{text!r} cannot be fixed at {value:g}, which is on or beyond its boundary. "
                    "To rule out a move or an error, use --transitions or --errors."
                )
            conditions.append((text, np.eye(1, size, place)[0], target))
    texts, weights, targets = map(np.array, zip(*conditions, strict=True))
    used = weights.any(axis=0)

    def misses(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = linked(at)
        return weights[:, used] @ values[used] - targets, weights[:, used] @ slopes[used]

    def failing(miss: np.ndarray) -> str:
        return listing(dict.fromkeys(texts[~(abs(miss) < _EXACT)].tolist()))

    point = np.asarray(to_vector(model), float)
    miss, slopes = misses(point)
    for _ in range(_STEPS):
        if not np.isfinite(slopes).all() or abs(miss).max() < _EXACT / 1e4:
            break
        point = point - np.linalg.lstsq(slopes, miss, 1e-10)[0]
        miss, slopes = misses(point)
    if failing(miss):
        raise InputError(f"No values of the parameters satisfy {failing(miss)} with the rest.")
    lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
    axes = scipy.linalg.null_space(slopes / np.where(lengths > 1e-12, lengths, np.inf), 1e-8).T
    if not len(axes):
        raise InputError("Every parameter is held, which leaves nothing to fit.")
    axes[:, np.linalg.norm(axes, axis=0) < _EXACT] = 0
    elsewhere = point + np.random.default_rng(0).normal(0, 0.3, len(axes)) @ axes
    if curved := failing(misses(elsewhere)[0]):
        raise InputError(
            f"{curved} cannot be held, because it depends on several free parameters in a way that "
            "is not linear. Hold those that it follows from: the rates of a sojourn, or all the "
            "probabilities of a state."
        )
    return Fixed(np.vstack([point - (axes @ point) @ axes, axes]))


def holding(model: LatentModel, plane: Fixed | None) -> LatentModel:
    """The nearest model in the plane."""
    held = replace(model, held=plane)
    return model if plane is None else from_vector(held, to_vector(held))
