"""Read lists of moves such as `1>2, 2>died`: transitions, errors, and where a covariate acts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lsm.errors import InputError, listing
from lsm.schema.labels import Label, label_key
from lsm.schema.variables import Schema


def target_labels(schema: Schema, states: int) -> tuple[Label, ...]:
    """Each state's label, then each event's. An event that shares one is named with its column."""
    living = schema.state_measure.levels if schema.state_measure else range(1, states + 1)
    taken = set(map(label_key, living))
    events = (f"{schema.terminal}={e}" if label_key(e) in taken else e for e in schema.events)
    return (*living, *events)


def read_moves(moves: Any, labels: Sequence[Label], states: int, option: str) -> np.ndarray:
    """States x labels: the moves that a pattern, a list or a matrix names."""
    step = np.arange(len(labels))[None] - np.arange(states)[:, None]
    found = np.zeros(step.shape, bool)
    if not isinstance(moves, str):
        matrix = np.asarray(moves)
        shapes = (states, states), step.shape, (len(labels),) * 2
        if matrix.shape not in shapes or matrix.dtype.kind not in "biuf":
            events = ", with or without a column for each event" * (len(labels) > states)
            raise InputError(f"{option} must be a {states} by {states} matrix of 0 and 1{events}.")
        found[:, : matrix.shape[1]] = matrix[:states] != 0
        return found & (step != 0)
    named = {"all": step != 0, "adjacent": abs(step) == 1, "forward": step > 0}
    for move in map(str.strip, moves.split(",")):
        if move in named:
            found[:, :states] |= named[move][:, :states]
        elif ends := _ends(move, labels, states):
            found[ends] = True
        else:
            numbered = list(labels) == list(range(1, states + 1))
            known = f"states 1 to {states}" if numbered else listing(labels, 30)
            first, second = (*labels, 2)[:2]
            raise InputError(
                f"Cannot read the transition {move!r} in {option}. Give {listing(named)}, or moves "
                f"between {known} such as '{first}>{second}'."
            )
    return found & (step != 0)


def _ends(move: str, labels: Sequence[Label], states: int) -> tuple[int, int] | None:
    places = {label_key(label): place for place, label in enumerate(labels)}
    # Numbers count the states from 1, unless some label is a number that would then mislead.
    if all(places[key] + 1 == int(key) for key in places if key.lstrip("-").isdecimal()):
        places = {str(place + 1): place for place in range(len(labels))} | places
    for cut in (at for at, mark in enumerate(move) if mark == ">"):  # A label may hold one too.
        start, end = places.get(label_key(move[:cut])), places.get(label_key(move[cut + 1 :]))
        if start is not None and end is not None and start < states:
            return start, end
    return None


def written(moves: np.ndarray, labels: Sequence[Label]) -> str:
    """As `read_moves` reads them."""
    return ",".join(f"{labels[start]}>{labels[end]}" for start, end in np.argwhere(moves))
