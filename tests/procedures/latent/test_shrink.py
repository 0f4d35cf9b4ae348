"""Fits with shrinkage, against simulated truth and against the dense Hessian."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import lsm
from lsm.core import to_vector
from lsm.precision import in_float64
from lsm.procedures.latent import tuning
from lsm.procedures.latent.exchanges import exchanges
from lsm.procedures.latent.fitting import fit_structure
from tests import cohorts

SIZES = {"visits": 1280, "lanes": 128, "groups": 20, "width": 2}


def trial(spread, seed, patients=100):
    """Eight treatments, whose log rates have this spread. Also the true log rates."""
    logs = np.log(0.2) + np.random.default_rng([seed, 1]).normal(0, spread, (8, 2))

    def measure(state, rng):
        return {"x": rng.normal([-1, 1][state], 0.5), "y": rng.normal()}

    def rates(a, z):
        return [[0, np.exp(logs[a, 0])], [np.exp(logs[a, 1]), 0]]

    table = cohorts.follow(rates, measure, list(range(8)), patients, 12, seed)
    return replace(lsm.read_visits(table, measures=["x", "y"]), sizes=SIZES), logs.ravel()


def log_rates(fit):
    rows = fit.summary().query("parameter == 'rate'")
    return np.log(rows[["estimate", "lower", "upper"]].to_numpy(float).T)


@pytest.fixture(scope="module")
def alike():
    visits, truth = trial(0.0, 0)
    return visits, truth, lsm.fit(visits, 2, lags=0, shrink=True, restarts=2)


def test_like_treatments_are_pooled_and_count_as_fewer_parameters(alike):
    _, truth, fit = alike
    estimate, lower, upper = log_rates(fit)
    assert fit.converged and not fit.warnings and not fit.information.deferred
    # Alone, each rate has about 25 moves, and so a standard error above 0.2.
    assert np.sqrt(np.mean((estimate - truth) ** 2)) < 0.15
    assert ((lower < truth) & (truth < upper)).all()
    assert 11 < (fit.aic + 2 * fit.log_likelihood) / 2 < fit.parameter_count - 7
    assert "moves between treatments" in fit.notes[-1]


def test_treatments_that_differ_are_left_apart():
    visits, truth = trial(1.0, 0)
    estimate = log_rates(lsm.fit(visits, 2, lags=0, shrink=True, restarts=2))[0]
    assert np.polyfit(truth, estimate, 1)[0] > 0.7


def test_shrinkage_is_saved(alike, tmp_path):
    alike[2].save(tmp_path / "fit.lsm")
    again = lsm.load(tmp_path / "fit.lsm")
    pd.testing.assert_frame_equal(again.summary(robust=True), alike[2].summary(robust=True))
    assert again.bic == alike[2].bic


def test_too_many_parameters_name_the_option():
    rng = np.random.default_rng(0)
    keys = {
        "patient": np.arange(900) // 3,
        "time": np.arange(900),
        "treatment": np.arange(900) % 16,
    }
    visits = lsm.read_visits(pd.DataFrame(keys | {"x": rng.normal(size=900)}))
    with pytest.raises(lsm.InputError, match=r"limit of 3,000.*--shrink"):
        lsm.fit(visits, 16)
    with pytest.raises(lsm.InputError, match="limit of 12,000"):
        lsm.fit(visits, 16, classes=4, shrink=True)


@pytest.mark.slow
def test_products_give_the_errors_of_the_dense_hessian(alike, monkeypatch, tmp_path):
    visits, _, dense = alike
    monkeypatch.setattr(tuning, "DENSE_PARAMETERS", 10)
    fit = lsm.fit(visits, 2, lags=0, shrink=True, restarts=2)
    assert fit.converged and fit.information.deferred and not fit.warnings
    assert fit.log_likelihood == pytest.approx(dense.log_likelihood, abs=1.5)
    gradient = np.random.default_rng(0).normal(size=fit.parameter_count)
    found = fit.information.propagator()(gradient)
    assert "_arrays" not in vars(fit.information)
    exact = lsm.core.Information(
        fit.information.scores, fit.information.observed, fit.information.shrinkage
    )
    for ours, theirs in zip(found, exact.propagator()(gradient), strict=True):
        assert np.linalg.norm(ours - theirs) < 0.03 * np.linalg.norm(theirs)
    assert fit.information.variance(gradient) == pytest.approx(exact.variance(gradient), rel=0.01)
    fit.save(tmp_path / "fit.lsm")
    again = lsm.load(tmp_path / "fit.lsm")
    assert again.information.deferred
    np.testing.assert_allclose(log_rates(again), log_rates(dense), atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0.0, 0.3, 1.0])
def test_intervals_allow_for_the_shrinkage(spread, unwarned):
    covered, errors = [], []
    for seed in range(100, 125):
        visits, truth = trial(spread, seed)
        both = [lsm.fit(visits, 2, lags=0, shrink=each, restarts=1) for each in (True, False)]
        (estimate, lower, upper), plain = map(log_rates, both)
        covered += [*((lower < truth) & (truth < upper))]
        errors += [*np.abs([estimate - truth, plain[0] - truth]).T]
    print(spread, np.mean(covered), np.mean(errors, axis=0))
    assert np.mean(covered) > 0.92
    assert np.less(*np.mean(errors, axis=0))


@pytest.mark.slow
def test_it_serves_lags_comparisons_analyses_and_the_posterior(alike, unwarned):
    visits, truth, fit = alike
    table = lsm.compare_states(
        visits, [1, 2], shrink=True, treatment_shift=True, restarts=1, folds=2
    )
    assert table.converged.all() and table.bic.idxmin() == table.held_out.idxmax() == 1
    analysis = lsm.analyze(
        visits, fit, utility="-next.x", criterion=lsm.Discounted(0.8), method="planning"
    )
    assert analysis.gain.lower < 0 < analysis.gain.upper  # No treatment is better.
    drawn = fit.sample(draws=100, warmup=100, chains=1).posterior.summary()
    rates = drawn.query("parameter == 'rate'")
    assert (np.log(rates.lower) < truth).all() and (truth < np.log(rates.upper)).all()


@pytest.mark.slow
def test_an_exchange_parts_two_states_that_a_peak_had_merged(unwarned, float64):
    means = np.array([[0, 0], [1.6, 0], [0, 5], [5, 5], [5, 0], [9, 9]])

    def measure(state, rng):
        return dict(zip("xy", rng.normal(means[state], 0.7), strict=True))

    table = cohorts.follow(lambda a, z: 0.02 * (1 - np.eye(6)), measure, ["a"], 200, 8, 0)
    visits = lsm.read_visits(table, measures=["x", "y"])
    fit = lsm.fit(visits, 6, lags=0, shrink=True, restarts=2)
    found = fit.summary().query("parameter == 'intercept'").estimate.to_numpy().reshape(6, 2)
    nearest = np.linalg.norm(found[None] - means[:, None], axis=2)
    assert nearest.min(axis=1).max() < 0.25
    # Merge the two close states by hand, and spend the spare one on nobody.
    (one, other), normal = nearest.argmin(axis=1)[:2], fit.model.emissions[0]
    level = np.array(normal.level)
    level[one], level[other] = level[[one, other]].mean(axis=0), -9
    merged = replace(fit.model, emissions=(replace(normal, level=level),))
    parted = next(exchanges(merged, fit.panel, np.asarray(lsm.core.smooth(merged, fit.panel))))
    moved = parted.emissions[0].level[[one, other]]
    assert np.abs(np.sort(moved[:, 0]) - np.sort(normal.level[[one, other], 0])).max() < 0.15
    assert np.isfinite(to_vector(parted)).all()


@pytest.mark.slow
def test_a_large_model_leaves_a_saddle_at_which_a_climb_ends(visits, monkeypatch, unwarned):
    """Two states that are the same have no slope to part them."""
    monkeypatch.setattr(tuning, "DENSE_PARAMETERS", 0)
    fit = lsm.fit(visits, 2, lags=0, shrink=True, restarts=2)
    twins = replace(
        fit.model.reorder(np.array([0, 0])),
        rates=replace(fit.model.rates, effects=0 * fit.model.rates.effects - 1),
    )
    again = in_float64(fit_structure)(visits, fit.structure, fit.settings, False, twins)
    assert again.converged and again.log_likelihood == pytest.approx(fit.log_likelihood, abs=1)
