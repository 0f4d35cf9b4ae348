import numpy as np
import pandas as pd
import pytest

import lsm
from lsm.data.reading import conform
from lsm.data.unlike import unlike_warnings
from lsm.data.visits import treatment_codes


def cohort(patients, seed):
    random, patient = np.random.default_rng(seed), np.arange(6 * patients) // 6
    own, size = random.normal(size=patients)[patient], len(patient)
    return pd.DataFrame(
        {
            "patient": patient,
            "time": random.exponential(30, (patients, 6)).cumsum(axis=1).ravel(),
            "treatment": random.choice(["a", "b"], size),
            "centred": own + random.normal(size=size),
            "pressure": 130 + 10 * own + random.normal(0, 10, size),
            "skewed": random.lognormal(0.7 * own, 0.7),
            "count": random.poisson(0.3, size),
        }
    )


ANALYSED = lsm.read_visits(cohort(200, 0))


def warnings(table):
    return unlike_warnings(conform(table, ANALYSED.schema), ANALYSED)


@pytest.mark.parametrize("patients", [1, 5, 200])
def test_fresh_cohorts_raise_no_alarm(patients):
    assert not any(warnings(cohort(patients, seed)) for seed in range(1, 11))


@pytest.mark.parametrize("patients", [2, 50])
@pytest.mark.parametrize("name", ["centred", "pressure", "skewed", "time"])
@pytest.mark.parametrize("larger", [True, False])
def test_other_units_are_named(patients, name, larger):
    table = cohort(patients, 1)
    table[name] *= (365 if name == "time" else 100) ** (1 if larger else -1)
    (found,) = warnings(table)
    assert repr(name) in found and "units" in found


@pytest.mark.parametrize("factor", [100, 0.01])
def test_one_cell_is_named(factor):
    table = cohort(50, 1)
    table.loc[16, "pressure"] *= factor
    assert "Check rows 17 for" in warnings(table)[0]


def test_only_first_visits_can_do_without_a_treatment():
    table = cohort(3, 1).drop(columns="treatment")
    assert treatment_codes(first := conform(table[::6], ANALYSED.schema)).tolist() == [-1] * 3
    assert not first.warnings
    with pytest.raises(lsm.InputError, match=r"no column 'treatment'.*two visits"):
        conform(table, ANALYSED.schema)
