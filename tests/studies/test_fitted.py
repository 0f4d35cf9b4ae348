import warnings

import numpy as np
import pandas as pd
import pytest

import lsm
from lsm.core.simulate.simulator import Given
from lsm.studies.cohorts import as_scenario
from lsm.studies.design import Setting
from lsm.studies.running import patient_keys, run, to_table
from tests import cohorts


@pytest.fixture(scope="module")
def fit():
    """Every kind of column, uneven dated gaps, rate covariates and a treatment design."""

    def measure(state, rng):
        return {
            "x": rng.normal(2 * state, 0.7),
            "days": rng.binomial(7, [0.2, 0.6][state]),
            "mood": rng.choice(["fair", "good", "low"], p=np.roll([0.2, 0.7, 0.1], state)),
        }

    def rates(treatment, z):
        return np.array(cohorts.RATES[treatment]) * np.exp(0.7 * z)

    table = cohorts.follow(rates, measure, list(cohorts.RATES), 80, 14, seed=0, stay=0.6)
    hours = 24 * table.pop("time") + np.random.default_rng(0).integers(9, size=len(table))
    table["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(hours, unit="h")
    table["site"] = np.array(["east", "north", "west"])[table.patient % 3]
    visits = lsm.read_visits(
        table[table.index % 14 < 6 + table.patient % 9].rename(columns={"patient": "id"}),
        patient="id",
        time="date",
        measures=["x", "days:binomial(7)", "mood:categorical"],
        covariates=["z", "site"],
    )
    design = pd.DataFrame({"drug": [1, 0]}, ["drug", "rest"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lsm.ResultWarning)
        return lsm.fit(visits, 2, rate_covariates=["site", "z"], treatment_design=design)


def test_simulated_patients_resemble_the_fitted_ones(fit):
    real, new = fit.visits.table, lsm.simulate(fit, patients=4000)
    assert set(new) == set(real)

    def facts(table):
        by_patient = table.groupby("id")
        stays = (by_patient.treatment.shift() == table.treatment).mean()
        gap = by_patient.date.diff().mean() / pd.Timedelta(days=1)
        moods = table.mood.value_counts(normalize=True).sort_index()
        return [by_patient.size().mean() / 10, stays, gap, table.days.mean() / 7, *moods]

    np.testing.assert_allclose(facts(new), facts(real), atol=0.04)
    assert set(new.z) <= set(real.z) and (new.groupby("id").site.nunique() == 1).all()


def test_the_simulated_belief_and_utility_are_those_of_the_table(fit):
    utility = "(next.mood == 'good') - x * (treatment != 'drug') + next.belief[2] * next.days"
    scenario = as_scenario(fit, utility)
    course = run(scenario, Given("care"), patient_keys(0, 200))
    table = to_table(scenario.protocol, course)
    dates = pd.Timestamp(0) + pd.to_timedelta(table.date, unit="D")
    beliefs = fit.beliefs(table.assign(date=dates)).iloc[:, 2:]
    np.testing.assert_allclose(course.moments.belief[course.present], beliefs, atol=1e-9)
    # The exact filter is calibrated only if the states and measures come from the same model.
    surprise = (course.moments.state - course.moments.belief[..., 1]).ravel()
    assert abs(surprise.mean()) < 3 * surprise.std() / len(surprise) ** 0.5
    later = table.join(beliefs).shift(-1)
    expected = (later.mood == "good") - table.x * (table.treatment != "drug")
    expected += later.belief_2 * later.days
    same = (later.id == table.id).to_numpy()
    np.testing.assert_allclose(course.utility[course.present][same], expected[same], atol=1e-8)


@pytest.mark.slow
def test_a_study_fits_the_same_model_again(fit):
    structure = Setting.of(fit, "-next.x", None).structure
    for name, value in vars(fit.structure).items():
        np.testing.assert_equal(getattr(structure, name), value)


@pytest.mark.parametrize("utility", ["next.date - date", "next.treatment == 'drug'"])
def test_a_utility_that_no_simulation_has_is_refused(fit, utility):
    with pytest.raises(lsm.InputError, match="in a simulation"):
        as_scenario(fit, utility)
