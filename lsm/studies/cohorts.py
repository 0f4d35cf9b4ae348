"""Simulated patients as tables of visits."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

from lsm import limits
from lsm.api.fit import Fit
from lsm.core.regime.utility import UtilityFunction
from lsm.core.simulate.scenario import AbstractScenario, Protocol
from lsm.core.simulate.simulator import Given
from lsm.errors import InputError, check_choice, check_whole, emit
from lsm.precision import in_float64
from lsm.studies.bipolar.cohort import recorded
from lsm.studies.bipolar.scenario import Bipolar
from lsm.studies.clinic import CLINICS, clinic
from lsm.studies.fitted import fitted_scenario, unsampled_warnings
from lsm.studies.indication import INDICATIONS, indication
from lsm.studies.masking import masking
from lsm.studies.published import PUBLISHED, published
from lsm.studies.recorded import as_recorded
from lsm.studies.running import Stream, check_patients, patient_keys, run, to_table

Source = str | AbstractScenario | Fit
SCENARIOS = (*PUBLISHED, "stepbd", *CLINICS, "masking", *INDICATIONS)


def as_scenario(source: Source, utility: str | UtilityFunction = "0") -> AbstractScenario:
    """`utility` is for a fitted model, which has none of its own."""
    if isinstance(source, Fit):
        emit(unsampled_warnings(source))
        return fitted_scenario(source, utility)
    if isinstance(source, AbstractScenario):
        if not isinstance(source.protocol, Protocol):
            raise InputError("A scenario's protocol must be an lsm.core.Protocol.")
        return source
    if isinstance(source, str):
        check_choice("The scenario", source, SCENARIOS)
        if source == "stepbd":
            return Bipolar.create()
        if source == "masking":
            return masking()
        if source in INDICATIONS:
            return indication(source)
        return clinic(source) if source in CLINICS else published(source)
    raise InputError(
        "A scenario is a name, the result of lsm.fit, or an instance of a subclass of "
        f"lsm.core.AbstractScenario, not a {type(source).__name__}."
    )


@in_float64
def simulate(
    scenario: Source, *, patients: int, seed: int = 0, replicates: int | None = None
) -> pd.DataFrame:
    """A table of simulated visits under current care.

    Args:
        scenario: A name, such as `markov`, `mortal` or `habit`; a fitted model; or your own
            scenario.
        replicates: Simulate this many cohorts at once, numbered from 0 in a `replicate` column.
            They are the cohorts that `lsm.study` analyses with the same seed.
    """
    if isinstance(scenario, str) and scenario == "stepbd" and replicates is None:
        return recorded(patients, seed)
    check_whole("seed", seed, 0, limits.SEED)
    check_whole("patients", patients, 1, limits.ROWS)
    if replicates is not None:
        check_whole("replicates", replicates, 1, limits.REPLICATES)
    table = _from_scenario(scenario, patients, seed, replicates)
    if replicates is not None:
        if "replicate" in table:
            raise InputError("The scenario has a column called replicate. Rename it.")
        replicate, patient = np.divmod(table[ids := table.columns[0]] - 1, patients)
        table.insert(0, "replicate", replicate)
        table[ids] = patient + 1
    return table


def _from_scenario(
    source: Source, patients: int, seed: int, replicates: int | None
) -> pd.DataFrame:
    chosen = as_scenario(source)
    check_patients(patients, chosen.protocol, replicates or 1)
    if replicates is None:
        keys = patient_keys(seed, patients)
    else:
        each = [patient_keys(seed, patients, Stream.COHORT, index) for index in range(replicates)]
        keys = jnp.concatenate(each)
    cohort = run(chosen, Given("care"), keys, replicates is None)
    if isinstance(source, Fit):
        return as_recorded(source.visits.schema, chosen.protocol, cohort)
    return to_table(chosen.protocol, cohort)
