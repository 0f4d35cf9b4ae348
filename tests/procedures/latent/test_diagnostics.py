from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm

import lsm
from lsm import core
from lsm.procedures.latent import selection
from lsm.procedures.latent.residuals import pseudo_residuals, residual_checks
from tests import cohorts, references


def test_a_residual_is_the_forecasts_normal_quantile(fitted):
    table, beliefs, found = fitted.visits.table, fitted.beliefs(), fitted.residuals()
    by_kind = fitted.summary().groupby("parameter").estimate.apply(np.array)
    for row in (1, 8, 14):
        before, now = table.iloc[row - 1], table.iloc[row]
        up, down = fitted.rates().query("treatment == @before.treatment").estimate
        moves = expm(cohorts.generator([[0, up], [down, 0]]) * (now.time - before.time))
        below = stats.norm(by_kind["intercept"] + by_kind["lag"] * before.x, by_kind["sd"]).cdf(
            now.x
        )
        expected = beliefs.iloc[row - 1, 2:].to_numpy(float) @ moves @ below
        assert found.x[row] == pytest.approx(stats.norm.ppf(expected))


def test_residuals_of_the_true_model_are_standard_normal(float64):
    panel, blocks = core.make_panel(references.visits("mixed")), (("a",), ("b",), ("c",))
    found = pseudo_residuals(references.model("mixed"), panel, blocks, 0)
    for name, data in zip(found, panel.observations, strict=True):
        assert found[name].count() == data.observed.sum()
        assert stats.kstest(found[name].dropna(), "norm").pvalue > 0.001


def test_a_categorical_measures_steps_are_its_probabilities(float64):
    emission = core.Categorical.from_parameters([[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]])
    below, up_to = emission.cumulative(np.array([0.0, 2.0]))
    np.testing.assert_allclose([below, up_to], [[[0, 0], [0.5, 0.9]], [[0.2, 0.6], [1, 1]]])


def test_the_checks_tell_a_good_fit_from_left_over_dependence(fitted):
    found = fitted.residuals()
    assert not residual_checks(found).poor.x
    assert residual_checks(found.assign(x=fitted.visits.table.x.to_numpy() / 1.2)).poor.x
    assert residual_checks(found.assign(x=found.x + 0.3)).poor.x


def test_every_criterion_prefers_the_true_number_of_states(visits, fitted):
    table = lsm.compare_states(visits, [1, 2]).set_index("states")
    assert table.aic.idxmin() == table.bic.idxmin() == table.held_out.idxmax() == 2
    assert table.bic[2] == pytest.approx(11 * np.log(1500) - 2 * fitted.log_likelihood)
    assert table.behind[1] > 5 * table.behind_se[1] and table.behind[2] == 0
    assert (table.held_out < table.log_likelihood).all() and table.converged.all()


@pytest.mark.slow
def test_held_out_scores_are_those_of_separate_fits(visits, fitted, float64):
    fold = np.arange(100) % 2
    scores, _ = selection._held_out(fitted, fold)
    training, rest = (
        replace(visits, table=visits.table[visits.table.patient % 2 == k]) for k in (1, 0)
    )
    assert scores[fold == 0].sum() == pytest.approx(lsm.fit(training, 2).score(rest), abs=0.2)


def test_mean_beliefs_and_the_names_that_follow(visits, fitted):
    table = visits.table.assign(status=np.where(visits.table.x > 0, "ill", "well"))
    table.loc[table.time == 0, "status"] = None
    means = fitted.mean_beliefs(table, by="status")
    expected = fitted.beliefs().groupby(table.status.to_numpy()).belief_1
    np.testing.assert_allclose(means.belief_1, expected.mean())
    assert means.visits.sum() == 1400 and np.allclose(means.se_1, expected.sem(), rtol=0.4)
    assert fitted.named(means).names == ("well", "ill")
    assert fitted.named(means.iloc[:1]).names == ("State 1", "ill")
    pd.testing.assert_frame_equal(fitted.named(["a", "b"]).beliefs(), fitted.beliefs())
    rates = fitted.named(["a", "b"]).rates()
    pd.testing.assert_frame_equal(rates.iloc[:, :-2], fitted.rates())
    assert rates.from_name.tolist() == rates["from"].map({1: "a", 2: "b"}).tolist()
    with pytest.raises(lsm.InputError, match="2 different names"):
        fitted.named(["same", "same"])
