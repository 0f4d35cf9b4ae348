"""A covariate that advances with time, against SciPy's solution of Kolmogorov's equations."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import lsm
from lsm.api.fitting import plan_fit
from lsm.procedures.latent.advancing import still_warnings
from tests import paths

TABLE = paths.staged(lambda own, time: paths.ageing_rates(own["entry"] + time), 0, 400, 0.2)
READING = {"treatment": None, "measures": ["state:state"], "terminal": "state == 3"}
OPTIONS = {"states": 2, "rate_covariates": ["age"], "advancing": ["age"]}


def read(table=TABLE, **options):
    return lsm.read_visits(table, **READING, covariates=["age", "site"], **options)


@pytest.fixture(scope="module")
def fit():
    return lsm.fit(read(exact_times="exact"), **OPTIONS)


@pytest.fixture(scope="module")
def generator(fit):
    """Of the fitted model, at any age."""
    found = fit.summary(covariates={"age": 60}).groupby("parameter").estimate
    rates, ratios = (found.get_group(name).to_numpy() for name in ("rate", "rate_ratio"))

    def at(age):
        moves = np.zeros((3, 3))
        moves[[0, 0, 1, 1], [1, 2, 0, 2]] = rates * ratios ** (age - 60)
        return moves - np.diag(moves.sum(axis=1))

    return at


def solved(generator, age, time):
    """The transition probabilities, and their integral."""

    def slope(t, both):
        return np.append(both[:9].reshape(3, 3) @ generator(age + t), both[:9])

    start = np.append(np.eye(3), np.zeros(9))
    return solve_ivp(slope, (0, time), start, rtol=1e-9, atol=1e-12).y[:, -1].reshape(2, 3, 3)


@pytest.mark.slow
def test_the_likelihood_integrates_the_rates_through_each_gap(fit, generator):
    total = 0
    for was, now in zip(TABLE.itertuples(), TABLE[1:].itertuples(), strict=False):
        if was.patient == now.patient:
            rates = (lambda age: np.diag(generator(age).diagonal())) if now.exact else generator
            row = solved(rates, was.age, now.time - was.time)[0, was.state - 1]
            if now.state == 3 or (now.exact and now.state != was.state):
                row = row @ generator(now.age)
            total += np.log(row[now.state - 1])
    assert fit.log_likelihood == pytest.approx(total, abs=0.02)
    ratios = fit.hazard_ratios()
    assert (abs(ratios.estimate - np.exp([0.05, 0.09, -0.04, 0.07])) < 3 * ratios.se).all()
    assert fit.converged and not fit.warnings


@pytest.mark.slow
def test_tables_and_forecasts_age_the_patient_after_saving(fit, generator, tmp_path):
    fit.save(tmp_path / "fit.lsm")
    fit, at = lsm.load(tmp_path / "fit.lsm"), {"covariates": {"age": 60}}
    expected = [1 - solved(generator, 60, time)[0, :2, 2] for time in (3, 20)]
    np.testing.assert_allclose(fit.survival([3, 20], **at).estimate, np.ravel(expected), 1e-3)
    life = fit.time_in_states(**at).query("state == 'alive'").estimate
    np.testing.assert_allclose(life, solved(generator, 60, 70)[1, :2, :2].sum(axis=1), 1e-3)

    def stopped(age):
        return generator(age) * [[1], [0], [1]]

    ever = fit.passage_probabilities(2, **at).estimate.item()
    assert ever == pytest.approx(solved(stopped, 60, 70)[0, 0, 1], rel=1e-3)
    # Only the first row has an age, so the forecast starts from 75.
    seen = {"patient": 1, "time": [0, 5], "age": [70, None], "state": [1, 2], "site": "a"}
    found = fit.forecast(pd.DataFrame(seen).assign(exact=0), 10).estimate[:3]
    np.testing.assert_allclose(found, solved(generator, 75, 10)[0, 1], 1e-3)


def paces(table, given=("age",)):
    return dict(plan_fit(read(table), **OPTIONS | {"advancing": given})[0].advancing)


@pytest.mark.parametrize(
    ("table", "pace"),
    [
        (TABLE, 1),
        (TABLE.assign(age=TABLE.age // 1), 1),
        (TABLE.assign(time=TABLE.time * 365.25), 1 / 365.25),
        (TABLE.assign(age=100 - TABLE.age), -1),
    ],
)
def test_it_is_found_unasked_with_its_pace(table, pace):
    assert paces(table) == {"age": pytest.approx(pace)}
    [found] = still_warnings(read(table), ["age", "site"], ())
    assert found.code == "covariate-advances" and "--advancing age" in found


@pytest.mark.parametrize("trend", [0, 0.3])
def test_a_measurement_that_wanders_is_not_taken_for_age(trend):
    noise = np.random.default_rng(0).normal(size=len(TABLE))
    for age in (TABLE.entry, TABLE.entry + trend * TABLE.time + noise):
        assert not list(still_warnings(read(TABLE.assign(age=age)), ["age"], ()))


@pytest.mark.parametrize(
    ("age", "given", "message"),
    [
        (TABLE.age, ["age: 1/12"], "rises by 1 in a unit of time"),
        (TABLE.age, ["age: fast"], "must be a number"),
        (TABLE.age, ["site"], "among the rate covariates"),
        (TABLE.entry, ["age"], "does not rise steadily"),
        (TABLE.entry, {"age": 1}, "never changes within a patient"),
    ],
)
def test_a_pace_that_the_data_deny_is_refused(age, given, message):
    with pytest.raises(lsm.InputError, match=message):
        paces(TABLE.assign(age=age), given)
