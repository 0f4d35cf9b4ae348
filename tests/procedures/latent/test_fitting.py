from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lsm
from lsm import core
from lsm.procedures.latent.ordering import matching_order, sorted_order
from tests import cohorts


def beliefs(fit):
    return fit.beliefs().filter(like="belief").to_numpy()


def assert_near_truth(rows, truth):
    assert (np.abs(rows.estimate - np.ravel(truth)) < 3.5 * rows.se).all(), rows


def test_recovers_the_truth_in_order(fitted):
    assert fitted.converged
    assert_near_truth(fitted.rates(), [0.30, 0.50, 0.06, 0.05])
    table = fitted.summary().set_index("parameter")
    assert_near_truth(table.loc[["intercept", "lag", "sd"]], [-1, 1, 0, 0, 0.7, 0.7])
    assert fitted.score(fitted.visits.table) == pytest.approx(fitted.log_likelihood)


def test_units_do_not_matter(visits, fitted):
    frame = visits.table.assign(x=visits.table.x * 1e6, time=visits.table.time / 365 + 1990)
    # Rounding parts the equal gaps, so this also checks that sharing them changes nothing.
    rescaled = lsm.fit(lsm.read_visits(frame, measures=["x"]), 2)
    np.testing.assert_allclose(beliefs(rescaled), beliefs(fitted), atol=2e-3)
    np.testing.assert_allclose(rescaled.rates().estimate, fitted.rates().estimate * 365, rtol=5e-3)


def test_centring_makes_the_origin_irrelevant(visits):
    shifted = lsm.read_visits(visits.table.assign(x=visits.table.x + 120), measures=["x"])
    here, there = (lsm.fit(each, 2, centre=True) for each in (visits, shifted))
    np.testing.assert_allclose(beliefs(there), beliefs(here), atol=1e-6)
    with pytest.warns(lsm.ResultWarning) as caught:
        lsm.fit(shifted, 2)
    assert any("--centre" in str(warning.message) for warning in caught)


def test_belief_errors_follow_the_delta_method(fitted, float64):
    panel, vector = core.make_panel(fitted.visits), core.to_vector(fitted.model)

    def belief(at):
        return core.filter_beliefs(core.from_vector(fitted.model, at), panel)[
            : len(fitted.visits), 0
        ]

    slopes = np.array(
        [(belief(vector + h) - belief(vector - h)) / 2e-6 for h in 1e-6 * np.eye(len(vector))]
    )
    variance = np.einsum("pv,pq,qv->v", slopes, np.linalg.inv(fitted.information.observed), slopes)
    np.testing.assert_allclose(
        fitted.beliefs(se=True).se_1, np.sqrt(variance), rtol=1e-3, atol=1e-8
    )


def test_history_is_in_the_tables_terms(fitted):
    history = fitted.history()
    assert history.columns.tolist() == ["patient", "time", "viterbi", "smoothed_1", "smoothed_2"]
    assert ((history.viterbi == 2) == (history.smoothed_2 > 0.5)).mean() > 0.97


def test_progress_goes_to_standard_error(visits, capsys):
    lsm.fit(visits, 2, progress=True)
    printed = capsys.readouterr()
    assert "fitting the latent model" in printed.err and not printed.out


def test_an_iteration_cap_is_never_called_converged(visits, unwarned):
    fit = lsm.fit(visits, 2, max_iterations=2)
    assert not fit.converged
    assert "cap of 2 iterations" in fit.warnings[0]
    assert np.isfinite(fit.log_likelihood)


@pytest.mark.slow
def test_structural_zeros_a_design_and_a_covariate():
    design = pd.DataFrame({"a": [0, 1, 0, 1], "b": [0, 0, 10, 10]}, ["none", "a", "b", "ab"])

    def rates_for(treatment, z):
        a, b = design.loc[treatment]
        up, down = 0.1 * np.exp(-0.7 * a + 0.5 * z), 0.15 * np.exp(0.08 * b)
        return [[0, up, 0], [down, 0, up], [0, down, 0]]

    def measure(state, rng):
        mood = rng.choice(["bad", "fair", "good"], p=np.roll([0.1, 0.2, 0.7], -state))
        x, y = rng.normal(2 * state - 2, 0.6), rng.normal(state, 1) if rng.random() < 0.8 else None
        return {"x": x, "y": y, "mood": mood}

    frame = cohorts.follow(rates_for, measure, design.index, 150, 20, 0)
    visits = lsm.read_visits(frame, measures=["x", "y", "mood:categorical"], covariates=["z"])
    fit = lsm.fit(
        visits,
        3,
        lags=0,
        covariance="diagonal",
        transitions="adjacent",
        rate_covariates=["z"],
        treatment_design=design,
    )
    table = fit.summary()
    assert fit.converged
    assert set(zip(fit.rates()["from"], fit.rates().to, strict=True)) == {
        (1, 2),
        (2, 1),
        (2, 3),
        (3, 2),
    }
    ratios = table[table.parameter == "rate_ratio"]
    assert ratios.of.unique().tolist() == ["a", "b", "z"]
    assert_near_truth(ratios, np.exp([[-0.7, 0, -0.7, 0], [0, 0.08, 0, 0.08], [0.5, 0, 0.5, 0]]))
    moods = table[table.of == "mood"]
    assert moods.by.tolist() == ["bad", "fair", "good"] * 3
    assert_near_truth(moods, [np.roll([0.1, 0.2, 0.7], -state) for state in range(3)])
    assert len(fit.information.observed) == 2 + 4 * (3 + 1) + 3 * (2 + 2 + 2)


class Exponential(core.AbstractEmission):
    log_mean: jax.Array
    links: ClassVar = {"mean": "log"}

    @classmethod
    def start(cls, values, weights, measure):
        return cls(np.log(values @ weights / weights.sum(axis=0)))

    def log_density(self, value):
        return -self.log_mean - value * jnp.exp(-self.log_mean)

    def parameters(self):
        return {"mean": jnp.exp(self.log_mean)}


def test_one_state_with_your_own_family_is_the_closed_form(visits, tmp_path):
    waits = lsm.read_visits(visits.table.assign(wait=visits.table.x**2), measures=["wait"])
    fit, wait = lsm.fit(waits, 1, emissions={"wait": Exponential}), waits.table.wait
    row = fit.summary().set_index("parameter").loc["mean"]
    assert fit.converged
    assert row.estimate == pytest.approx(wait.mean(), rel=1e-4)
    assert row.se == pytest.approx(wait.mean() / len(wait) ** 0.5, rel=1e-3)
    assert fit.log_likelihood == pytest.approx(stats.expon.logpdf(wait, 0, wait.mean()).sum())

    fit.save(tmp_path / "fit.lsm")
    with pytest.raises(lsm.InputError, match=r"custom=\{'Exponential'"):
        lsm.load(tmp_path / "fit.lsm")
    loaded = lsm.load(tmp_path / "fit.lsm", custom={"Exponential": Exponential})
    assert loaded.score(waits) == pytest.approx(fit.log_likelihood)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"y": 1.0}, {}, "'y' is constant"),
        ({"y": lambda f: 2 * f.x + 1}, {}, "'x', 'y' are collinear"),
        ({"patient": range(1500)}, {}, "No patient has two visits"),
        ({}, {"states": 21}, "states must be"),
        ({}, {"states": 2.5}, "states must be"),
        ({}, {"lags": 2}, "lags must be"),
        ({}, {"transitions": "1>3"}, "states 1 to 2"),
        ({}, {"rate_covariates": ["z"]}, "among the covariates"),
        ({}, {"treatment_design": pd.DataFrame({"a": [1]}, ["drug"])}, "one row for 'rest'"),
        ({"treatment": np.arange(1500) % 15}, {"states": 20}, "parameters are more than the limit"),
    ],
)
def test_refusals(visits, columns, options, message):
    frame = visits.table[["patient", "time", "treatment", "x"]].assign(**columns)
    with pytest.raises(lsm.InputError, match=message):
        lsm.fit(lsm.read_visits(frame, measures=list(frame)[3:]), **{"states": 2, **options})


def test_orders_respect_the_allowed_moves():
    step = np.arange(3)[None] - np.arange(3)[:, None]
    assert sorted_order(np.array([5, 9, 1]), step != 0).tolist() == [2, 0, 1]
    assert sorted_order(np.array([5, 9, 1]), abs(step) == 1).tolist() == [2, 1, 0]
    assert sorted_order(np.array([5, 9, 1]), step > 0).tolist() == [0, 1, 2]
    target = np.random.default_rng(0).dirichlet(np.ones(3) / 9, 50)
    shuffled = target[:, [1, 2, 0]]
    np.testing.assert_array_equal(shuffled[:, matching_order(shuffled, target)], target)
