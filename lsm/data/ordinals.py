"""The order of an ordinal measure's levels, which are coded by their rank."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from lsm.data import cells, wording
from lsm.errors import InputError, listing
from lsm.schema.labels import Label, label_key
from lsm.schema.ordering import declared_order, evident_order
from lsm.schema.variables import Variable


def in_order(
    variable: Variable, column: pd.Series, given: Sequence[Label], declared: Sequence[object]
) -> Variable:
    """In the order `given` after the colon, or else that of a factor, or of numbers or a scale."""
    name, levels = variable.name, variable.levels
    if given and (unlisted := cells.label_codes(column, given) == -2).any():
        problem = f"is not one of the levels given ({listing(given)}). Add it to them, correct it,"
        raise cells.cell_error(column, unlisted, f"{problem} or declare it with --missing.")
    for level in () if given else levels:
        if isinstance(level, str) and wording.means_unanswered(level):
            problem = f"has no place in an order. Declare it with --missing '{name}={level}'."
            raise cells.cell_error(column, cells.label_codes(column, [level]) == 0, problem)
    rank = {label_key(level): place for place, level in enumerate(given or declared)}
    if all(label_key(level) in rank for level in levels):
        levels = tuple(sorted(levels, key=lambda level: rank[label_key(level)]))
    elif order := evident_order(levels):
        levels = tuple(levels[position] for position in order)
    else:
        raise InputError(
            f"The order of the levels of {name!r} is not known: {listing(levels)}. List them from "
            f"lowest to highest, as in '{name}:ordinal(low,middle,high)', or make the column an "
            f"ordered factor. If they have no order, name it as '{name}:categorical'."
        )
    return replace(variable, levels=levels, declared_order=declared_order(levels, levels))
