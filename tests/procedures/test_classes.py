"""Hidden classes from the table to the advice, on patients simulated with NumPy alone."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import lsm
from lsm.core import to_vector
from lsm.procedures.latent.fitting import count_parameters, refit
from tests import cohorts

HELPS, HARMS = [[0, 0.05], [0.5, 0]], [[0, 0.5], [0.05, 0]]
OPTIONS = {"lags": 0, "restarts": 3, "initial_covariates": ["z"]}


def cohort(differ=True):
    """Treatment a helps the patients whose z is above -0.5, who are 69%, and b the others."""

    def rates(treatment, z):
        return HELPS if (treatment == "a") == (z > -0.5 or not differ) else HARMS

    def measure(state, rng):
        return {"x": rng.normal([-1, 1][state], 0.7)}

    table = cohorts.follow(rates, measure, ["a", "b"], 100, 15, 3)
    noise = np.random.default_rng(0).normal(0, 1, 100)[table.patient]
    table = table.assign(second=table.z <= -0.5, z=table.z + noise)
    return lsm.read_visits(table, measures=["x"], covariates=["z"])


@pytest.fixture(scope="module")
def visits():
    return cohort()


@pytest.fixture(scope="module")
def fitted(visits):
    return lsm.fit(visits, 2, classes=2, **OPTIONS)


def test_the_classes_are_found_and_the_largest_comes_first(visits, fitted):
    last = fitted.beliefs().groupby("patient").tail(1)
    assert list(last)[2:] == ["belief_1", "belief_2", "class_1", "class_2"]
    assert ((last.class_2 > 0.5) == visits.table.second.iloc[last.index].to_numpy()).mean() > 0.95
    rates = fitted.rates().set_index(["class", "treatment", "from"])
    for (number, treatment, start), row in rates.iterrows():
        true = (HELPS if (treatment == "a") == (number == 1) else HARMS)[start - 1][2 - start]
        assert abs(row.estimate - true) < 3.5 * row.se
    [ratio] = fitted.summary().query("parameter == 'class_odds_ratio'").itertuples()
    assert ratio.upper < 1 and not fitted.warnings


def matrix(fitted, number, treatment, time):
    rates = (
        fitted.rates().set_index(["class", "treatment"]).sort_index().estimate[number, treatment]
    )
    return expm(time * cohorts.generator([[0, rates.iloc[0]], [rates.iloc[1], 0]]))


def test_tables_are_by_class_and_a_forecast_mixes_the_classes(visits, fitted):
    found = fitted.transition_probabilities(2.0, treatment="b")
    for number, rows in found.groupby("class"):
        np.testing.assert_allclose(rows.estimate, matrix(fitted, number, "b", 2).ravel())
    history = visits.table.iloc[:3]
    joint = fitted.joint_beliefs(history)[-1]
    expected = sum(joint[c] @ matrix(fitted, c + 1, "a", 2) for c in range(2))
    np.testing.assert_allclose(fitted.forecast(history, 2.0, treatment="a").estimate, expected)
    ratios = fitted.hazard_ratios().set_index(["class", "from"]).estimate
    assert ratios[1, 1] > 3 > 1 / 3 > ratios[2, 1]
    shares = fitted.prevalence([10.0])
    np.testing.assert_allclose(shares.estimate, shares.observed, atol=0.12)


def test_the_responses_and_the_visits_that_tell_the_classes_apart(visits, fitted):
    well = fitted.class_responses(1000).query("state == 1").set_index(["class", "treatment"])
    assert well.estimate[1, "a"] == pytest.approx(matrix(fitted, 1, "a", 1000)[0, 0], abs=2e-3)
    separation = fitted.class_separation().set_index("visits")
    guesses = fitted.beliefs().groupby("patient").nth(3)
    right = (guesses.class_2 > 0.5) == visits.table.second.iloc[guesses.index].to_numpy()
    assert separation.certainty[4] == pytest.approx(right.mean(), abs=0.08)
    assert separation.sure[1] < 0.5 < 0.9 < separation.sure[15]


def test_a_class_that_is_not_there_is_named():
    with pytest.warns(lsm.ResultWarning) as caught:
        lsm.fit(cohort(differ=False), 2, classes=2, **OPTIONS)
    assert str(caught[0].message).startswith("The data do not support class 2")


def test_compare_states_counts_the_classes(visits, unwarned):
    table = lsm.compare_states(visits, [2], classes=[1, 2], folds=2, **OPTIONS)
    assert list(table.classes) == [1, 2] and table.bic.idxmin() == table.held_out.idxmax() == 1


def test_a_refit_keeps_the_order_and_a_saved_fit_its_classes(visits, fitted, tmp_path, float64):
    np.testing.assert_allclose(
        to_vector(refit(fitted, visits).model), to_vector(fitted.model), atol=0.02
    )
    fitted.save(tmp_path / "fit.lsm")
    pd.testing.assert_frame_equal(lsm.load(tmp_path / "fit.lsm").history(), fitted.history())


@pytest.mark.parametrize("method", ["vlearning", pytest.param("planning", marks=pytest.mark.slow)])
def test_each_class_gets_its_own_treatment(visits, fitted, method, unwarned):
    found = lsm.analyze(
        visits, fitted, utility="next.belief[1]", criterion=lsm.Discounted(0.8), method=method
    )
    advice = found.recommend()
    assert (advice.recommended[advice.class_1 > 0.9] == "a").mean() > 0.95
    assert (advice.recommended[advice.class_2 > 0.9] == "b").mean() > 0.95
    assert "P(Class " in found.tree().text() and found.gain.lower > 0


@pytest.mark.slow
def test_the_report_and_the_posterior_have_the_classes(visits, fitted, tmp_path, unwarned):
    sampled = fitted.sample(draws=100, warmup=100, chains=2)
    shares = [e.summary().query("parameter == 'class_share'") for e in (sampled.posterior, fitted)]
    np.testing.assert_allclose(shares[0]["median"], shares[1].estimate, atol=0.05)
    sampled.report(tmp_path / "report.html")
    assert "How patients differ" in (tmp_path / "report.html").read_text()


def test_bad_numbers_of_classes_are_refused(visits):
    with pytest.raises(lsm.InputError, match="classes must be"):
        lsm.fit(visits, 2, classes=0)
    with pytest.raises(lsm.InputError, match="this model has none"):
        lsm.fit(visits, 1, classes=2)


def test_the_parameters_are_counted_with_no_fit(visits, fitted):
    assert count_parameters(visits, fitted.structure) == len(fitted.information.observed)
