from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import lsm
from lsm import core
from lsm.procedures.inference.intervals import Linearised
from lsm.procedures.inference.rubin import pool
from lsm.procedures.latent import fitting
from tests import cohorts

GOAL = {"utility": "-next.x", "criterion": lsm.Discounted(0.8)}


def test_rubins_variance_and_degrees_of_freedom():
    rng = np.random.default_rng(0)
    values, parts = rng.normal(size=5), rng.normal(size=(5, 30)) / 5
    found = pool([Linearised(v, p, False) for v, p in zip(values, parts, strict=True)])
    within, between = np.square(parts).sum(axis=1).mean(), 1.2 * values.var(ddof=1)
    ends = stats.t(
        4 * (1 + within / between) ** 2, values.mean(), np.sqrt(within + between)
    ).interval(0.95)
    assert (found.interval(0.95).lower, found.interval(0.95).upper) == pytest.approx(ends)


@pytest.fixture(scope="module")
def completed():
    table = cohorts.two_states()
    table.loc[np.random.default_rng(0).random(len(table)) < 0.1, "x"] = np.nan
    return lsm.impute(lsm.read_visits(table, measures=["x"]), imputations=3)


@pytest.fixture(scope="module")
def pooled(completed, fitted):
    return lsm.analyze(completed, fitted, **GOAL)


def test_values_and_parameters_follow_rubins_rules(pooled):
    def rubin(estimates, errors):
        total = np.mean(np.square(errors), axis=0) + 4 / 3 * np.var(estimates, axis=0, ddof=1)
        return np.mean(estimates, axis=0), np.sqrt(total)

    members = pooled.imputations
    for get in (
        lambda a: a.observed_value,
        lambda a: a.evaluate("drug").gain,
        lambda a: a.parameters(),
    ):
        expected = rubin([get(a).estimate for a in members], [get(a).se for a in members])
        np.testing.assert_allclose([get(pooled).estimate, get(pooled).se], expected, rtol=1e-6)
    vectors = [core.to_vector(each.regime) for each in members]
    np.testing.assert_allclose(core.to_vector(pooled.regime), np.mean(vectors, axis=0))
    assert np.ptp(vectors, axis=0).max() > 0.01


def test_each_set_gets_its_own_maximum_and_new_visits_their_mean_belief(pooled, completed, visits):
    assert pooled.imputations[2].fit.log_likelihood == pytest.approx(
        lsm.fit(completed[2], 2).log_likelihood, abs=1e-2
    )
    each = [member.fit.beliefs(visits).belief_1 for member in pooled.imputations]
    np.testing.assert_allclose(pooled.recommend(visits).belief_1, np.mean(each, axis=0))


def test_a_refit_that_swaps_the_states_is_aligned(completed, fitted, monkeypatch, float64):
    monkeypatch.setattr(
        fitting, "reweighted", lambda model, *_: (model.reorder(np.array([1, 0])), True)
    )
    found = fitting.refit(fitted, completed[0])
    assert np.abs(found.beliefs().belief_1 - fitted.beliefs(completed[0]).belief_1).mean() < 0.05


def test_sets_of_different_visits_are_refused(completed, fitted, pooled):
    shorter = replace(completed[1], table=completed[1].table.iloc[1:])
    with pytest.raises(lsm.InputError, match="other patients, times or treatments"):
        lsm.analyze([completed[0], shorter], fitted, **GOAL)
    with pytest.raises(lsm.InputError, match="at least 2"):
        lsm.analyze(completed[:1], fitted, **GOAL)
    with pytest.raises(lsm.InputError, match="cannot repeat an imputation"):
        pooled.bootstrap(2)
