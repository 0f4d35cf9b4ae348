"""A table simulated from a fit that no scenario can stand for, laid out as the real one was."""

import jax
import numpy as np
import pandas as pd

from lsm import limits
from lsm.compiling import compiled
from lsm.core.simulate.histories import History, MultiState, Schedule, simulate_histories
from lsm.data import terminal
from lsm.data.visits import EVENT_COLUMN, only_visits
from lsm.procedures.latent.record import FittedModel
from lsm.schema.variables import Schema
from lsm.studies.fitted import fitted_care
from lsm.studies.running import BATCH, in_batches, labelled
from lsm.studies.schedules import draw_schedules

_DAYS_TO_2000 = 10_957


def simulate_multistate(fit: FittedModel, patients: int, seed: int) -> pd.DataFrame:
    schema, layout = fit.visits.schema, fit.model.layout
    assert layout is not None
    most = only_visits(fit.visits).table[schema.patient].value_counts().max()
    limits.check(patients * most, 25 * limits.ROWS, "possible visits", "Simulate fewer patients.")
    care, standardiser, values = fitted_care(fit)
    rng, keys = np.random.default_rng(seed), jax.random.split(jax.random.key(seed), patients)
    schedules, is_visit = draw_schedules(fit.visits, values, fit.states, patients, rng)
    world = MultiState(fit.model, layout, standardiser, care)
    simulate = compiled(simulate_histories, unoptimised=patients <= BATCH)
    histories = in_batches(lambda *batch: simulate(world, *batch), keys, schedules)
    # Real dates could identify a patient, and only a change of rates needs them.
    hidden = schema.dated and not layout.rate_changes
    origin = schedules.times[:, 0] - _DAYS_TO_2000 if hidden else np.zeros(patients)
    table = _table(schema, schedules, histories, is_visit & histories.alive)
    for name in filter(None, (schema.time, schema.end_time)):
        table[name] -= origin[table[schema.patient] - 1]
        if schema.dated:
            table[name] = pd.to_datetime(table[name], unit="D").dt.round("s")
    return table


def _table(
    schema: Schema, schedules: Schedule, histories: History, shown: np.ndarray
) -> pd.DataFrame:
    patient, event = shown.nonzero()[0], np.maximum(histories.event, -1)
    end = np.where(event < 0, schedules.times[:, -1], histories.event_time)
    table = pd.DataFrame({schema.patient: patient + 1, schema.time: schedules.times[shown]})
    if schema.treatment is not None:
        table[schema.treatment] = labelled(schema.treatments, histories.treatment[shown])
    for variable, values in zip(schema.variables, histories.values[shown].T, strict=True):
        table[variable.name] = labelled(variable.levels, values) if variable.levels else values
    if schema.certain is not None:
        table[schema.certain] = schedules.certain[shown].astype(int)
    if schema.end_time is not None:
        table[schema.end_time] = end[patient]
    if not schema.events:
        return table
    name, marks = terminal.spellings(schema) or (EVENT_COLUMN, [*schema.events, None])
    cells, own_column = np.array(marks, dtype=object), name not in table
    table = table.reindex(columns=[*dict.fromkeys([*table, *schema.terminal_columns])])
    if own_column and schema.end_time is not None and name != EVENT_COLUMN:
        return table.assign(**{name: cells[event[patient]]}).infer_objects()
    table = table.assign(**{name: marks[-1]}) if own_column else table
    ended = np.flatnonzero(event >= 0)
    rows = {schema.patient: ended + 1, name: cells[event[ended]]}
    rows |= dict.fromkeys(filter(None, (schema.time, schema.end_time)), end[ended])
    # Blanks would turn whole-number labels into decimals.
    whole = {column: object for column in table.select_dtypes(int) if column not in rows}
    table = pd.concat([table.astype(whole), pd.DataFrame(rows).infer_objects()])
    return table.sort_values(schema.patient, kind="stable", ignore_index=True)
