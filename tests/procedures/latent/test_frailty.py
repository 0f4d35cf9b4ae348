"""A patient's frailty, against SciPy's integral of a likelihood that NumPy computes."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm
from scipy.stats import norm

import lsm
from lsm import core
from lsm.api.fitting import plan_fit
from lsm.core.chain.dynamics import Dynamics
from lsm.procedures.latent.frailty import frailty_warnings
from tests import paths
from tests.cohorts import RATES, generator

OPTIONS = {"states": 2, "lags": 0, "restarts": 2}


def over_frailty(function, sd):
    return quad_vec(lambda own: function(own) * norm.pdf(own, 0, sd), -8 * sd, 8 * sd)[0]


def moments(history, sd, moves):
    """The integrals of the likelihood times 1, the frailty and its square."""
    densities = norm.pdf(history.x.to_numpy()[:, None], [-1, 1], 0.5)
    steps = list(zip(history.treatment, np.diff(history.time), densities[1:], strict=False))

    def likelihood(own):
        belief, factor = densities[0] / 2, np.exp(own * np.array(moves))[:, None]
        for treatment, gap, density in steps:
            belief = belief @ expm(gap * generator(factor * RATES[treatment])) * density
        return 1e9 * belief.sum() * own ** np.arange(3)

    return over_frailty(likelihood, sd) / 1e9


def true_model():
    normal = core.Gaussian.from_parameters([[-1.0], [1.0]], np.full((2, 1, 1), 0.25))
    rates = core.Rates.from_matrices(list(RATES.values()))
    return core.LatentModel.from_parameters([0.5, 0.5], rates, [normal])


@pytest.mark.slow
@pytest.mark.parametrize("moves", [(True, True), (True, False)])
def test_the_likelihood_and_the_belief_are_those_of_numerical_integration(moves, float64):
    table = paths.frail(0, patients=8)
    exact = np.array([moments(own, 0.7, moves) for _, own in table.groupby("patient")])
    panel = core.make_panel(lsm.read_visits(table, measures=["x"]))
    model = true_model().with_frailty(0.7, moves=moves)
    assert core.log_likelihood(model, panel) == pytest.approx(np.log(exact[:, 0]).sum(), abs=1e-3)
    last = np.asarray(core.filter_beliefs(model, panel))[15 : len(table) : 16]
    found, (_, mean, square) = Dynamics(model).traits(last.reshape(8, -1, 2)), exact.T / exact[:, 0]
    np.testing.assert_allclose(found["frailty"], mean, atol=1e-3)
    np.testing.assert_allclose(found["frailty_se"], np.sqrt(square - mean**2), atol=1e-3)


@pytest.mark.slow
def test_too_few_nodes_for_long_histories_are_a_warning(float64):
    panel = core.make_panel(lsm.read_visits(paths.frail(0, 1.5, 16, 200), measures=["x"]))
    [found] = frailty_warnings(true_model().with_frailty(1.5, 5), panel)
    assert found.code == "coarse-frailty"


@pytest.fixture(scope="module")
def visits():
    return lsm.read_visits(paths.frail(1), measures=["x"])


@pytest.fixture(scope="module")
def fit(visits, tmp_path_factory):
    lsm.fit(visits, **OPTIONS, frailty=True).save(path := tmp_path_factory.mktemp("fit") / "f.lsm")
    return lsm.load(path)


@pytest.mark.slow
def test_the_belief_learns_each_patients_frailty(visits, fit):
    [sd] = fit.summary().query("parameter == 'frailty_sd'").itertuples()
    assert sd.lower < paths.FRAILTY_SD < sd.upper and fit.converged and not fit.warnings
    beliefs = fit.beliefs().assign(own=paths.frail(1).own).groupby("patient")
    first, last = beliefs.head(1), beliefs.tail(1)
    np.testing.assert_allclose(first[["frailty", "frailty_se"]] - [0, sd.estimate], 0, atol=1e-3)
    assert last.frailty.corr(last.own) > 0.4
    assert ((last.own - last.frailty) / last.frailty_se).std() == pytest.approx(1, abs=0.2)
    test = fit.likelihood_ratio_test
    with pytest.warns(lsm.ResultWarning, match="on its boundary"):
        assert test(lsm.fit(visits, **OPTIONS)).p_value.item() < 0.01


@pytest.mark.slow
def test_a_table_is_for_a_new_patient_whose_frailty_is_unknown(fit):
    up, down = fit.rates().query("treatment == 'rest'").estimate
    rates, sd = generator([[0, up], [down, 0]]), np.exp(fit.model.rates.frailty)
    expected = over_frailty(lambda own: expm(6 * np.exp(own) * rates), sd)
    found = fit.transition_probabilities(6, treatment="rest")
    np.testing.assert_allclose(found.estimate, expected.ravel(), atol=1e-5)
    seen = pd.DataFrame({"patient": [1], "time": 0, "treatment": "rest", "x": -3.0})
    np.testing.assert_allclose(fit.forecast(seen, 6, treatment="rest").estimate, expected[0], 1e-4)


@pytest.mark.slow
def test_simulated_patients_keep_their_frailty(fit):
    table = lsm.simulate(fit, patients=1000)
    moved = (table.x > 0).groupby(table.patient).diff().dropna().astype(float).abs()
    early, late = (moved.groupby(table.patient).nth(np.s_[a : a + 7]) for a in (0, 8))
    counts = [each.groupby(table.patient).sum() for each in (early, late)]
    assert counts[0].corr(counts[1]) > 3 / np.sqrt(1000)


@pytest.mark.slow
def test_patients_who_are_alike_show_no_frailty(unwarned):
    visits = lsm.read_visits(paths.frail(2, sd=0), measures=["x"])
    fits = [lsm.fit(visits, **OPTIONS, frailty=frailty) for frailty in (False, True)]
    assert fits[1].converged and fits[0].likelihood_ratio_test(fits[1]).p_value.item() > 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frailty": True, "classes": 2}, "cannot go with --classes"),
        ({"frailty": True, "frailty_nodes": 8}, "must be odd"),
        ({"frailty_nodes": 9}, "needs --frailty"),
        ({"frailty": "2>1", "transitions": "1>2"}, "does not allow"),
    ],
)
def test_a_frailty_that_cannot_be_fitted_is_refused(visits, options, message):
    with pytest.raises(lsm.InputError, match=message):
        plan_fit(visits, **OPTIONS | options)
