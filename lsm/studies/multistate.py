"""A table simulated from a fit that no scenario can stand for, laid out as the real one was."""

import jax
import numpy as np
import pandas as pd

from lsm import limits
from lsm.compiling import compiled, unoptimised
from lsm.core.simulate.histories import History, MultiState, Schedule, simulate_histories
from lsm.data import terminal
from lsm.data.visits import EVENT_COLUMN, only_visits, patient_codes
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
    world = MultiState(fit.model, layout, standardiser, care, _most_prompted(fit, schedules))
    simulate = (unoptimised if patients <= BATCH else compiled)(simulate_histories)
    histories = in_batches(lambda *batch: simulate(world, *batch), keys, schedules)
    # Real dates could identify a patient, and only a change of rates needs them.
    hidden = schema.dated and not layout.rate_changes
    origin = schedules.times[:, 0] - _DAYS_TO_2000 if hidden else np.zeros(patients)
    table = _table(schema, schedules, histories, is_visit)
    for name in filter(None, (schema.time, schema.end_time)):
        table[name] -= origin[table[schema.patient] - 1]
        if schema.dated:
            table[name] = pd.to_datetime(table[name], unit="D").dt.round("s")
    return table


def _most_prompted(fit: FittedModel, schedules: Schedule) -> int:
    """More than a patient who stayed in the most urgent state would have."""
    if fit.model.rates.prompts is None:
        return 0
    expected = float(fit.model.rates.visit_rates.max()) * np.ptp(schedules.times, axis=1).max()
    # A brief state may have a huge rate. Stopping after some number of visits biases no rate.
    return int(
        min(expected + 6 * expected**0.5 + 6, 4 * np.bincount(patient_codes(fit.visits)).max())
    )


def _table(
    schema: Schema, schedules: Schedule, histories: History, is_visit: np.ndarray
) -> pd.DataFrame:
    is_visit, certain = (
        np.take_along_axis(each, histories.place, axis=1) for each in (is_visit, schedules.certain)
    )
    shown = histories.seen & (is_visit | histories.prompted)
    patient, event = shown.nonzero()[0], np.maximum(histories.event, -1)
    end = np.where(event < 0, histories.times[:, -1], histories.event_time)
    table = pd.DataFrame({schema.patient: patient + 1, schema.time: histories.times[shown]})
    if schema.treatment is not None:
        table[schema.treatment] = labelled(schema.treatments, histories.treatment[shown])
    for variable, values in zip(schema.variables, histories.values[shown].T, strict=True):
        table[variable.name] = labelled(variable.levels, values) if variable.levels else values
    if schema.certain is not None:
        table[schema.certain] = (certain & ~histories.prompted)[shown].astype(int)
    if schema.end_time is not None:
        table[schema.end_time] = end[patient]
    if schema.prompted is not None and schema.end_time is None:
        closed = np.flatnonzero(
            (event < 0) & (end > table.groupby(schema.patient)[schema.time].max())
        )
        table = _with_rows(table, {schema.patient: closed + 1, schema.time: end[closed]}, schema)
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
    return _with_rows(table, rows, schema)


def _with_rows(table: pd.DataFrame, rows: dict[str, np.ndarray], schema: Schema) -> pd.DataFrame:
    """Each after its patient's others."""
    # Blanks would turn whole-number labels into decimals.
    whole = {column: object for column in table.select_dtypes(int) if column not in rows}
    table = pd.concat([table.astype(whole), pd.DataFrame(rows).infer_objects()])
    return table.sort_values(schema.patient, kind="stable", ignore_index=True)
