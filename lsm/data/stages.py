"""A measure that records the state itself. Its cell is one level, or several as `2|3`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lsm.data import cells
from lsm.errors import listing
from lsm.schema.labels import Label, label_key, plain_label
from lsm.schema.ordering import declared_order, display_order
from lsm.schema.variables import Variable


def _parts(cell: object) -> list[str]:
    return [part.strip() for part in str(plain_label(cell)).split("|")]


def named_levels(column: pd.Series) -> pd.Series:
    """Every level that a cell names, alone or in a set."""
    parts = [part for cell in column.dropna().unique() for part in _parts(cell) if part]
    return cells.labels(pd.Series(parts, dtype=object), from_file=True)


def in_order(variable: Variable, declared: Sequence[object]) -> Variable:
    """State k is level k, so the positions run as a factor does, or from mild to severe."""
    order = variable.declared_order or display_order(variable.levels)
    levels = tuple(variable.levels[position] for position in order)
    return replace(variable, levels=levels, declared_order=declared_order(levels, declared))


def level_sets(column: pd.Series, levels: Sequence[Label], patients: pd.Series) -> np.ndarray:
    """Rows by levels: whether the cell allows the level. A blank allows them all."""
    position = {label_key(level): index for index, level in enumerate(levels)}
    codes, distinct = pd.factorize(column)
    allowed = np.ones((len(distinct) + 1, len(levels)), bool)
    for index, cell in enumerate(distinct):
        named = [position.get(label_key(part), -1) for part in _parts(cell)]
        allowed[index] = [level in named and -1 not in named for level in range(len(levels))]
    if (unknown := allowed.sum(axis=1)[codes] == 0).any():
        problem = (
            f"is not one of the states ({listing(levels)}), nor several joined by |. Correct it, "
            "or declare it with --missing if it means alive in an unknown state."
        )
        raise cells.cell_error(column, unknown, problem, patients)
    return allowed[codes]


def respelled(column: pd.Series, levels: Sequence[Label]) -> pd.Series:
    """Each cell that is one level, in that level's spelling."""
    spelling = {label_key(level): level for level in levels}
    found = cells.map_cells(column, lambda cell: spelling.get(label_key(cell), cell))
    return pd.Series(found, column.index, object, column.name)
