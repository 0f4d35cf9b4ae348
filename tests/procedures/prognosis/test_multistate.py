"""The tables of multi-state fits, against msm and against a cohort drawn jump by jump."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm

import lsm
from tests import competing, references

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::lsm.ResultWarning")]
MSM = references.msm("observed")


@pytest.fixture(scope="module")
def observed():
    return lsm.fit(references.visits("observed"), 3, transitions="adjacent")


@pytest.fixture(scope="module")
def awkward():
    return lsm.fit(competing.visits(4000), **competing.OPTIONS)


def test_the_tables_agree_with_msm(observed):
    def dying(table):
        return table[table.state != "alive"]

    for key, found in {
        "pmatrix_1": observed.transition_probabilities(1),
        "pmatrix_5": observed.transition_probabilities(5),
        "totlos_10": dying(observed.time_in_states(10)),
        "totlos_10_discounted": dying(observed.time_in_states(10, discount_rate=0.03)),
        "pnext": observed.next_state_probabilities(),
        "efpt": observed.first_passage_times("died"),
    }.items():
        for column in ("estimate", "se"):
            theirs = np.ravel([MSM[key][arm][column][:3] for arm in "ab"])
            np.testing.assert_allclose(found[column], theirs[theirs > 0], rtol=2e-4, err_msg=key)
    for column in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(
            observed.hazard_ratios()[column], MSM["hazard_ratio"][column], rtol=2e-4
        )
    died = observed.transition_probabilities(5).query("to == 'died'")
    np.testing.assert_allclose(observed.survival(5).lower, 1 - died.upper)


def test_prevalence_agrees_with_msm(observed):
    theirs = MSM["prevalence"]
    for arm in "ab":
        found = observed.prevalence(theirs["times"], treatment=arm)
        counts = found["count"].to_numpy().reshape(-1, 4)
        expected = found.estimate.to_numpy().reshape(-1, 4) * counts.sum(axis=1, keepdims=True)
        np.testing.assert_allclose(expected, theirs["expected_under"][arm], rtol=2e-4)
    # msm gives an uncertain stage to one state, where this shares it out.
    np.testing.assert_allclose(counts, theirs["observed"], atol=3)
    np.testing.assert_allclose(counts[:, 3], np.array(theirs["observed"])[:, 3])


def test_kaplan_meier_agrees_with_scipy(observed):
    last = pd.read_csv(references.FOLDER / "observed" / "visits.csv").groupby("patient").tail(1)
    theirs = stats.ecdf(stats.CensoredData.right_censored(last.time, last.died != 1)).sf
    found = observed.kaplan_meier()
    np.testing.assert_allclose(found.observed, theirs.evaluate(found.time))
    assert found.at_risk.tolist() == [(last.time >= time).sum() for time in found.time]


def test_the_comparison_is_fair_when_the_treatment_follows_the_state(awkward):
    found = awkward.prevalence([1, 2, 4, 6])
    np.testing.assert_allclose(found.estimate, found.observed, atol=0.012)
    np.testing.assert_allclose(found.groupby("time")["observed"].sum(), 1)
    held = awkward.prevalence([1, 2, 4, 6], treatment="rest")
    assert abs(held.estimate - held.observed).max() > 0.1
    curves = awkward.kaplan_meier([1, 2, 4, 6])
    assert curves.outcome[:3].tolist() == ["alive", *competing.EVENTS]
    assert curves.estimate.between(curves.observed_lower, curves.observed_upper).all()


def test_curves_follow_the_covariates_and_the_change_of_rates(awkward):
    def generator(time):
        rates = np.vstack([competing.rates("rest", 1.0, time), np.zeros((2, 4))])
        return rates - np.diag(rates.sum(axis=1))

    truth = (expm(generator(2)) @ expm(1.5 * generator(3)))[:2]
    setting = {"treatment": "rest", "covariates": {"z": 1}}
    found = awkward.transition_probabilities(2.5, start=2, **setting)
    assert (abs(found.estimate - truth.ravel()) < 3 * found.se).all() and found.se.max() < 0.02
    history = pd.DataFrame({"patient": 1, "time": [1, 2], "z": [1, None], "stage": "severe"})
    ahead = awkward.forecast(history.assign(treatment="drug", outcome=None), 2.5, treatment="rest")
    np.testing.assert_allclose(ahead[["estimate", "se"]][:4], found[["estimate", "se"]][4:])
    ratios = awkward.hazard_ratios().query("variable != 'treatment'")
    summary = awkward.summary().query("parameter == 'rate_ratio'")
    np.testing.assert_allclose(ratios[["estimate", "upper"]], summary[["estimate", "upper"]], 1e-6)
    assert np.isinf(awkward.first_passage_times("death").estimate).all()


def test_no_forecast_follows_an_event(observed):
    with pytest.raises(lsm.InputError, match="Patient 3 had the terminal event 'died'"):
        observed.forecast(patient=3)


def test_the_likelihood_ratio_test(observed):
    table = pd.read_csv(references.FOLDER / "observed" / "visits.csv")
    visits = lsm.read_visits(table, treatment=None, measures=["stage:state"], terminal="died")
    null = lsm.fit(visits, 3, transitions="adjacent")
    statistic = 2 * (MSM["log_likelihood"] - null.log_likelihood)
    found = observed.likelihood_ratio_test(null)
    assert found.equals(null.likelihood_ratio_test(observed)) and found.note[0] == ""
    expected = [statistic, 7, stats.chi2.sf(statistic, 7)]
    np.testing.assert_allclose(found.iloc[0, :3].astype(float), expected, rtol=1e-4)

    fewer = lsm.fit(visits, 3, transitions="adjacent, 2>died, 3>died")
    with pytest.warns(lsm.ResultWarning, match="boundary"):
        found = null.likelihood_ratio_test(fewer).iloc[0]
    assert found.p_value == pytest.approx(stats.chi2.sf(found.statistic, 1) / 2)


def test_different_numbers_of_states_get_no_p_value(visits, fitted):
    with pytest.raises(lsm.InputError, match="compare_states"):
        fitted.likelihood_ratio_test(lsm.fit(visits, 1))
