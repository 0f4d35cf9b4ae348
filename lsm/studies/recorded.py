"""A table simulated from a fit, laid out as the real one was."""

import numpy as np
import pandas as pd

from lsm.core.simulate.scenario import Protocol
from lsm.core.simulate.simulator import Course, recorded_events
from lsm.data import terminal
from lsm.data.visits import EVENT_COLUMN
from lsm.schema.variables import Schema
from lsm.studies.running import to_table


def as_recorded(schema: Schema, protocol: Protocol, cohort: Course) -> pd.DataFrame:
    table, simulated = to_table(protocol, cohort), protocol.schema
    is_visit = table[simulated.treatment].notna().to_numpy()
    kept = is_visit | (schema.end_time is None)
    if not schema.treated:
        del table[simulated.treatment]
    if schema.dated:
        table[schema.time] = pd.to_datetime(table[schema.time], unit="D").dt.round("s")
    if schema.end_time is not None:
        table[schema.end_time] = table.groupby(schema.patient)[schema.time].transform("last")
    if schema.events:
        del table[simulated.terminal]
        events = np.where(recorded_events(cohort), cohort.event, -1).max(axis=1)
        event = events[table[schema.patient] - 1]
        name, marks = terminal.spellings(schema) or (EVENT_COLUMN, [*schema.events, None])
        cells, ended = np.array(marks, dtype=object), (event >= 0) & ~is_visit
        own_column = name not in table
        table = table.reindex(columns=[*dict.fromkeys([*table, *schema.terminal_columns])])
        if own_column and schema.end_time is not None and name != EVENT_COLUMN:
            table[name] = pd.Series(cells[event]).infer_objects()
        else:
            others = marks[-1] if own_column else table[name].to_numpy(object)
            table[name], kept = np.where(ended, cells[event], others), kept | ended
    table = table[kept].reset_index(drop=True)
    # Only blanks keep whole numbers from having a type of their own.
    complete = table.columns[table.notna().all()]
    return table.assign(**{name: table[name].infer_objects() for name in complete})
