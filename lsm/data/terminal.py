"""What `--terminal` says of each row: which event it marks, if any."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lsm import limits
from lsm.core.regime.expression import Expression, Node
from lsm.core.regime.state import State
from lsm.data import cells, wording
from lsm.data.columns import Columns
from lsm.data.expressions import parse, resolve
from lsm.data.names import find_column
from lsm.errors import InputError, listing
from lsm.schema.labels import Label, label_key, name_key, plain_label
from lsm.schema.variables import Schema

NO_EVENT, BLANK = -1, -3  # Beside the events' positions.
_YES = {"1", "yes", "y", "true", "t", "checked"}


def columns_read(terminal: str, columns: Iterable[str]) -> tuple[str, ...]:
    """`terminal` itself if it names a column, or else the columns of the expression."""
    if name_key(terminal) in map(name_key, columns):
        return (terminal,)
    leaves = parse(terminal).leaves()
    names = tuple(dict.fromkeys(leaf.value for leaf in leaves if leaf.kind == "column"))
    if not names or any(leaf.kind == "belief" or leaf.at_next_visit for leaf in leaves):
        raise InputError(
            f"--terminal {terminal!r} must be a column, or a condition on the row's own columns "
            "such as 'state == 4'."
        )
    return names


def labelled(column: pd.Series, value_labels: Mapping[Any, str]) -> pd.Series:
    """With each code that has a value label as that label."""
    if not (names := {label_key(code): label for code, label in value_labels.items()}):
        return column
    found = cells.map_cells(column, lambda cell: names.get(label_key(cell), cell))
    return pd.Series(found, column.index, object, column.name)


def from_column(
    column: pd.Series,
    value_labels: Mapping[Any, str],
    known: tuple[Label, ...],
    patients: pd.Series,
) -> tuple[np.ndarray, tuple[Label, ...]]:
    """Each row's event, and the events' labels unless they are `known` from a fit."""
    names = {label_key(code): label for code, label in value_labels.items()}
    fitted = set() if known == (column.name,) else set(map(label_key, known))

    def is_none(cell: Any) -> bool:
        label = names.get(label_key(cell), cell)
        # A fitted model's event stays one, whatever it is called.
        if fitted & {label_key(cell), label_key(label)} or wording.means_death(label):
            return False
        return wording.means_no_event(cell) or wording.means_no_event(label)

    none = cells.map_cells(column, is_none, False).astype(bool)
    marked = column.notna().to_numpy() & ~none
    found = cells.labels(column[marked], from_file=True)
    yes = cells.map_cells(found, lambda cell: label_key(cell) in _YES).astype(bool)
    events: tuple[Label, ...]
    if known == (column.name,) or (not known and yes.all()):
        events, positions = (str(column.name),), np.where(yes, 0, -2)
    else:
        if not known or (cells.label_codes(found, known) < 0).any():
            found = labelled(found, value_labels)
        events = known or cells.distinct_labels(found)
        fix = f"If {column.name!r} holds their times, give it as --end-time."
        limits.check(len(events), limits.EVENTS, "kinds of terminal event", fix)
        positions = cells.label_codes(found, events)
    codes = np.where(none, NO_EVENT, BLANK)
    codes[marked] = positions
    if (codes == -2).any():
        problem = f"is not among the events that the model was fitted on ({listing(events)})."
        raise cells.cell_error(column, codes == -2, problem, patients)
    return codes, events


def from_expression(
    source: str,
    table: Columns,
    numbers: Callable[[str], np.ndarray],
    value_labels: Mapping[str, Mapping[Any, str]],
) -> np.ndarray:
    """It reads the cells as they were written, since a death code is no value of a measure."""
    columns: dict[str, np.ndarray] = {}

    def holds(name: str, label: str) -> np.ndarray:
        named = value_labels.get(name_key(name), {}).items()
        spellings = [label, *(code for code, text in named if name_key(text) == name_key(label))]
        codes = cells.label_codes(table[name], spellings)
        return np.where(codes == -1, np.nan, codes >= 0)

    def read(leaf: Node, label: str | None) -> Node:
        name = find_column(leaf.value, table)
        columns[key := str(len(columns))] = numbers(name) if label is None else holds(name, label)
        return Node("column", value=key)

    expression, none = Expression(resolve(parse(source), read), ()), np.zeros((len(table), 0))
    row = State(none, none, none, none > 0, columns)
    found = np.asarray(expression(row, None, row))
    return np.where(np.isnan(found), BLANK, np.where(found == 0, NO_EVENT, 0))


def spellings(schema: Schema) -> tuple[str, list[Label | None]] | None:
    """A column, with a cell that marks each event and then one that marks none, if there is one."""
    source, name = str(schema.terminal), schema.terminal_columns[0]
    if schema.terminal_columns == (source,):
        return name, [1, 0] if schema.events == (name,) else [*schema.events, 0]
    others = [*schema.keys, schema.end_time, *(each.name for each in schema.covariates)]
    if len(schema.terminal_columns) > 1 or name in others:
        return None
    named = [leaf.value for leaf in parse(source).leaves() if leaf.kind in ("number", "text")]
    near = [each + step for step in (1, -1) for each in named if not isinstance(each, str)]
    tried = pd.Series([*map(plain_label, [*named, *near, 1, 0])], dtype=object, name=name)
    codes = from_expression(
        source, Columns(tried.to_frame()), lambda _: cells.to_numbers(tried, ".", set()), {}
    )
    if not (codes == 0).any():
        return None
    return name, [tried[codes == 0].iloc[0], 0 if codes[-1] == NO_EVENT else None]
