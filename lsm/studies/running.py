"""Run the simulator in batches, check what it gives, and make a table of it."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from lsm import limits
from lsm.compiling import compiled, unoptimised
from lsm.core.arrays import take
from lsm.core.simulate.scenario import AbstractScenario, Protocol
from lsm.core.simulate.simulator import (
    FAULTS,
    AbstractClinician,
    Course,
    Given,
    follow,
    recorded_events,
)
from lsm.data.censoring import as_written
from lsm.errors import InputError, check_whole
from lsm.precision import in_float64, to_host

BATCH = 1000
PILOT_PATIENTS = 200


def refuse_faults(faults: Any) -> None:
    for bit, fault in enumerate(FAULTS):
        if (np.asarray(faults) >> bit & 1).any():
            raise InputError(f"The simulation produced {fault}. Check the scenario.")


class Stream(IntEnum):
    """Each use of a seed has random numbers of its own."""

    COHORT = 1
    ROLLOUT = 2
    TRUTH = 3
    PILOT = 4


def patient_keys(seed: int, patients: int, stream: Stream | None = None, index: int = 0) -> Any:
    """A patient's cohort depends on these and the patient's number alone."""
    key = jax.random.key(seed)
    if stream is not None:
        key = jax.random.fold_in(jax.random.fold_in(key, 2**32 - int(stream)), index)
    return jax.random.split(key, patients)


def in_batches(
    function: Callable[..., Any], keys: PRNGKeyArray, *inputs: Any, most: int = BATCH
) -> Any:
    """Batches of one size bound the memory and share compiled code. Patients come first."""
    data = to_host(jax.random.key_data(keys))
    batch = min(len(keys), most)
    rows = np.arange(-(-len(keys) // batch) * batch).reshape(-1, batch) % len(keys)
    parts = [
        to_host(function(jax.random.wrap_key_data(data[each]), *take(inputs, each)))
        for each in rows
    ]
    return jax.tree.map(lambda *each: np.concatenate(each)[: len(keys)], *parts)


@in_float64
def run(
    scenario: AbstractScenario, clinician: AbstractClinician, keys: PRNGKeyArray, once: bool = False
) -> Course:
    """Every visit that the protocol could record. `once` says that no like call will follow."""
    visits = scenario.protocol.most_visits
    batch = (unoptimised if once and len(keys) <= BATCH else compiled)(follow)
    cohort = in_batches(lambda each: batch(scenario, clinician, each, visits), keys)
    refuse_faults(cohort.faults)
    return cohort


def labelled(known: tuple[Any, ...], codes: Any) -> np.ndarray:
    if not np.isin(codes, np.arange(len(known))).all():
        raise InputError(f"The scenario gave a value that is no position among {known}.")
    return pd.Series(known).to_numpy()[codes.astype(int)]


def to_table(protocol: Protocol, cohort: Course) -> pd.DataFrame:
    schema = protocol.schema
    seen = np.asarray(cohort.present)
    time = cohort.time[seen]
    table = {
        schema.patient: np.nonzero(seen)[0] + 1,
        schema.time: time if protocol.longest_gap is None else time.astype(int),
        schema.treatment: labelled(schema.treatments, cohort.treatment[seen]),
    }
    recorded = protocol.recorded(cohort.moments)[seen]
    for variable, values in zip(schema.variables, recorded.T, strict=True):
        levels = variable.levels
        table[variable.name] = labelled(levels, values) if levels else as_written(variable, values)
    if schema.certain is not None:
        table[schema.certain] = 1 * protocol.is_certain(cohort.moments)[seen]
    found = pd.DataFrame(table)
    return _with_last_rows(found, protocol, cohort) if schema.gaps_inform else found


def _with_last_rows(visits: pd.DataFrame, protocol: Protocol, cohort: Course) -> pd.DataFrame:
    """Each patient's terminal event, or a closing row if they outlive the study."""
    schema, ended = protocol.schema, np.asarray(recorded_events(cohort))
    last = ended | cohort.followed & (cohort.time < cohort.end) & (cohort.end < cohort.due)
    rows = {schema.patient: last.nonzero()[0] + 1}
    delay = ended * np.roll(protocol.delay(cohort.moments), -1, axis=1)
    rows[schema.time] = np.minimum(cohort.due + delay, cohort.end)[last]
    if schema.terminal is not None:
        marks = (1,) if schema.events == (schema.terminal,) else schema.events
        rows[schema.terminal] = labelled((0, *marks), (ended * (cohort.event + 1))[last])
        visits[schema.terminal] = 0
    if schema.prompted is not None:
        rows[schema.prompted], visits[schema.prompted] = 0, visits[schema.prompted].astype(int)
    # Blanks would turn whole-number labels into decimals.
    labels = [schema.treatment, *(each.name for each in schema.variables if each.levels)]
    visits = visits.astype(dict.fromkeys(labels, object))
    table = pd.concat([visits, pd.DataFrame(rows)])
    return table.sort_values(schema.patient, kind="stable", ignore_index=True)


def mean_gap(scenario: AbstractScenario) -> float:
    """Between the visits of a pilot cohort under current care."""
    cohort = run(scenario, Given("care"), patient_keys(0, PILOT_PATIENTS, Stream.PILOT))
    return float(cohort.gap.mean(where=cohort.alive & ~cohort.terminal))


def check_patients(patients: int, protocol: Protocol, cohorts: int = 1) -> None:
    check_whole("patients", patients, 1, limits.ROWS)
    visits = patients * cohorts * protocol.most_visits
    limits.check(visits, 25 * limits.ROWS, "possible visits", "Simulate fewer patients.")
