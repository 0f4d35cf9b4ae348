"""Simulated patients as tables of visits."""

from importlib import import_module
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from lsm import limits
from lsm.api.fit import Fit
from lsm.core.regime.utility import UtilityFunction
from lsm.core.simulate.scenario import AbstractScenario, Protocol
from lsm.core.simulate.simulator import Course, Given, Stream, patient_keys, run
from lsm.errors import InputError, check_choice, check_whole
from lsm.precision import in_float64
from lsm.studies.fitted import FittedScenario
from lsm.studies.published import SCENARIOS, published

Source = str | AbstractScenario | Fit


def as_scenario(source: Source, utility: str | UtilityFunction = "0") -> AbstractScenario:
    """`utility` is for a fitted model, which has none of its own."""
    if isinstance(source, Fit):
        return FittedScenario.of(source, utility)
    if isinstance(source, AbstractScenario):
        if not isinstance(source.protocol, Protocol):
            raise InputError("A scenario's protocol must be an lsm.core.Protocol.")
        return source
    if isinstance(source, str):
        check_choice("The scenario", source, SCENARIOS)
        if source == "stepbd":
            return import_module("lsm.studies.bipolar.scenario").Bipolar.create()
        return published(source)
    raise InputError(
        "A scenario is a name, the result of lsm.fit, or an instance of a subclass of "
        f"lsm.core.AbstractScenario, not a {type(source).__name__}."
    )


def to_table(protocol: Protocol, course: Course) -> pd.DataFrame:
    schema = protocol.schema
    seen: Any = course.followed

    def labels(known: tuple[Any, ...], codes: Any) -> np.ndarray:
        if not np.isin(codes, np.arange(len(known))).all():
            raise InputError(f"The scenario gave a value that is no position among {known}.")
        return pd.Series(known).to_numpy()[codes.astype(int)]

    time = course.moments.gap.cumsum(axis=1)[seen]
    table = {
        schema.patient: np.nonzero(seen)[0] + 1,
        schema.time: time if protocol.longest_gap is None else time.astype(int),
        schema.treatment: labels(schema.treatments, course.treatment[seen]),
    }
    for variable, values in zip(schema.variables, course.moments.values[seen].T, strict=True):
        table[variable.name] = labels(variable.levels, values) if variable.levels else values
    return pd.DataFrame(table)


def check_patients(patients: int, protocol: Protocol, cohorts: int = 1) -> None:
    check_whole("patients", patients, 1, limits.ROWS)
    visits = patients * cohorts * protocol.most_visits
    limits.check(visits, 25 * limits.ROWS, "possible visits", "Simulate fewer patients.")


@in_float64
def simulate(
    scenario: Source, *, patients: int, seed: int = 0, replicates: int | None = None
) -> pd.DataFrame:
    """A table of simulated visits under current care.

    Args:
        scenario: `markov`, `dirichlet`, `noisy`, `null`, `sticky` or `stepbd`; a fitted model; or
            your own scenario.
        replicates: Simulate this many cohorts at once, numbered from 0 in a `replicate` column.
            They are the cohorts that `lsm.study` analyses with the same seed.
    """
    if isinstance(scenario, str) and scenario == "stepbd" and replicates is None:
        return import_module("lsm.studies.bipolar.cohort").recorded(patients, seed)
    chosen = as_scenario(scenario)
    check_whole("seed", seed, 0, limits.SEED)
    if replicates is not None:
        check_whole("replicates", replicates, 1, limits.REPLICATES)
    check_patients(patients, chosen.protocol, replicates or 1)
    if replicates is None:
        keys = patient_keys(seed, patients)
    else:
        each = [patient_keys(seed, patients, Stream.COHORT, index) for index in range(replicates)]
        keys = jnp.concatenate(each)
    table = to_table(chosen.protocol, run(chosen, Given("care"), keys, replicates is None))
    if replicates is not None:
        if "replicate" in table:
            raise InputError("The scenario has a column called replicate. Rename it.")
        replicate, patient = np.divmod(table.patient - 1, patients)
        table.insert(0, "replicate", replicate)
        table["patient"] = patient + 1
    if isinstance(scenario, Fit):
        schema = scenario.visits.schema
        keyed = {"patient": schema.patient, "time": schema.time, "treatment": schema.treatment}
        if schema.dated:
            table["time"] = pd.Timestamp("2000-01-01") + pd.to_timedelta(table.time, unit="D")
        table = table if schema.treated else table.drop(columns="treatment")
        table = table.rename(columns=keyed)
    return table
