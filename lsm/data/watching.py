"""Rows at the exact times of moves: the patient was watched through the gap before each."""

import numpy as np
import pandas as pd

from lsm.core.panel.records import MOVES, STAYS, UNWATCHED
from lsm.data import cells
from lsm.errors import InputError
from lsm.schema.variables import Schema

ROLE = "mark of an exact time"


def check_watching(schema: Schema) -> None:
    if not isinstance(schema.exact_times, bool | str):
        raise InputError("exact_times must be True, False or the name of a column.")
    if not schema.exact_times:
        return
    if all(measure.family != "state" for measure in schema.measures):
        raise InputError("--exact-times needs a state that is seen exactly, read as COLUMN:state.")
    if schema.prompted or schema.event_times == "interval":
        raise InputError(
            "--exact-times says that patients were watched between rows, so it cannot go with "
            "--prompted or --event-times interval."
        )


def watched_gaps(
    table: pd.DataFrame, schema: Schema, first: np.ndarray, sets: np.ndarray
) -> np.ndarray:
    """The kind of the gap before each row. `sets` has the states that each row allows.

    A watched row with no state, as an event's is, says that there was no move.
    """
    assert schema.state_measure is not None
    column, watched = table[schema.state_measure.name], ~first
    if isinstance(schema.exact_times, str):
        watched &= table[schema.exact_times].to_numpy(dtype=float) == 1
    blank, single = column.isna().to_numpy(), sets.sum(axis=1) == 1
    stated = np.maximum.accumulate(np.arange(len(first)) * ~(watched & blank))
    before = np.roll(stated, 1)
    if (unclear := watched & ~(single[before] & single[stated])).any():
        problem = (
            "is at an exact time, but it or the state before it is not known, so neither is "
            "whether there was a move. Give both, or mark the row as a visit with --exact-column."
        )
        raise cells.cell_error(column, unclear, problem, table[schema.patient])
    state = sets.argmax(axis=1)
    return np.where(watched, np.where(state[stated] != state[before], MOVES, STAYS), UNWATCHED)
