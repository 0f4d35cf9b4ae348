"""The families for heavy tails, positive values, wide counts and grades, against SciPy."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from lsm import core
from lsm.core.parameters import from_vector, to_vector
from tests.core.test_bounded import correlated, densities, ends, observations

pytestmark = pytest.mark.usefixtures("float64")

MEANS, SHIFT = np.array([0.3, 4.0, 140.0]), 0.2
FREEDOM, SHAPES, SIZES = np.array([1.2, 5, 900]), np.array([0.1, 3, 2e4]), np.array([0.2, 7, 1e6])
SCALES, RAISED = np.array([0.5, 2, 30]), MEANS * np.exp(SHIFT)
FAMILIES = {
    "student": (
        core.Student.from_parameters(MEANS, SCALES, FREEDOM),
        stats.t(FREEDOM, MEANS + SHIFT, SCALES),
    ),
    "lognormal": (
        core.Lognormal.from_parameters(MEANS, [1, 0.5, 0.3]),
        stats.lognorm([1, 0.5, 0.3], scale=RAISED),
    ),
    "gamma": (core.Gamma.from_parameters(MEANS, SHAPES), stats.gamma(SHAPES, 0, RAISED / SHAPES)),
    "negbinomial": (
        core.NegativeBinomial.from_parameters(MEANS, SIZES),
        stats.nbinom(SIZES, SIZES / (SIZES + RAISED)),
    ),
}


def draws(emission, state):
    keys = jax.random.split(jax.random.key(0), 4000)
    return np.asarray(jax.jit(jax.vmap(lambda key: emission.draw(key, state)))(keys))


@pytest.mark.parametrize("name", FAMILIES)
def test_a_shifted_family_has_scipys_density_tails_mean_and_draws(name):
    emission, law = FAMILIES[name]
    emission, counts = emission.shifted(np.full((3, 1), SHIFT)), name == "negbinomial"
    values = np.array([0.0, 1, 5, 170] if counts else [1e-4, 0.4, 5, 170, 173] * 3)[:, None]
    exact, sides = (law.logpmf if counts else law.logpdf)(values), np.repeat([0, -2, 1], 5)
    if not counts:
        exact[5:10], exact[10:] = law.logcdf(values[:5]), law.logsf(values[:5])
    found = densities(emission, observations(values, censored=None if counts else (sides,)))
    held = np.isfinite(exact)  # SciPy's tails underflow.
    np.testing.assert_allclose(found[held], exact[held], rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(emission.expectation(), law.mean())
    steps = law.cdf(values - counts), law.cdf(values)
    np.testing.assert_allclose(emission.cumulative(values[:, 0]), steps, rtol=1e-6, atol=1e-12)
    quantiles = law.ppf(np.array([[0.1], [0.5], [0.9]]))[:, 1:2]
    below = (draws(emission, 1) <= quantiles).mean(axis=1)
    np.testing.assert_allclose(below, law.cdf(quantiles)[:, 1], atol=0.025)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["student", "gamma"])
def test_a_tails_second_derivatives_are_those_of_its_differences(name):
    emission, limit = FAMILIES[name][0], jnp.array(5.0)

    def tails(vector):
        return from_vector(emission, vector).log_tail(limit, jnp.array(False))[:2].sum()

    vector, gradient = to_vector(emission), jax.jit(jax.grad(tails))
    steps = 1e-5 * np.eye(len(vector))
    slopes = [(tails(vector + h) - tails(vector - h)) / 2e-5 for h in steps]
    np.testing.assert_allclose(gradient(vector), slopes, atol=1e-5)
    bends = [(gradient(vector + h) - gradient(vector - h)) / 2e-5 for h in steps]
    np.testing.assert_allclose(jax.jit(jax.hessian(tails))(vector), bends, atol=1e-5)


def test_an_ordinal_shift_gives_proportional_odds():
    chances = np.array([[0.5, 0.3, 0.15, 0.05], [0.01, 0.09, 0.2, 0.7]])
    emission = core.Ordinal.from_parameters(chances).shifted(np.full((2, 1), 0.7))
    below = stats.logistic.cdf(special.logit(chances.cumsum(axis=1).clip(max=1)), 0.7)
    exact, levels = np.diff(below, prepend=0), np.arange(4.0)
    np.testing.assert_allclose(densities(emission, observations(levels[:, None])), np.log(exact.T))
    np.testing.assert_allclose(emission.cumulative(levels)[1], below.T)
    np.testing.assert_allclose(np.bincount(draws(emission, 0)) / 4000, exact[0], atol=0.025)


def test_censored_gaussian_cells_are_conditioned_on_the_others_and_lag_as_their_limit():
    mean, lag, covariance = np.array([0.5, -1, 2]), 0.3 * np.tri(3), correlated(3, 0.6)
    values = np.array([[0.2, 1, 3], [0.2, 0, 1], [0.2, np.nan, 2], [1, -1, 3], [0.2, -2, 3]])
    sides = np.array([[0, 0, 0], [-2, 0, 0], [-1, 0, 0], [0, 0, 2], [-2, 0, 1]])
    data = observations(values, censored=(sides[:, 0], None, sides[:, 2]))
    exact = []
    for residual, side in zip(values - mean - data.previous @ lag.T, sides, strict=True):
        seen, cut = (side == 0) & ~np.isnan(residual), side != 0
        exact.append(
            stats.multivariate_normal(cov=covariance[seen][:, seen]).logpdf(residual[seen])
        )
        if cut.any():
            slopes = covariance[cut][:, seen] @ np.linalg.inv(covariance[seen][:, seen])
            left = covariance[cut][:, cut] - slopes @ covariance[seen][:, cut]
            way = -np.sign(side[cut])
            law = stats.multivariate_normal(cov=left * np.outer(way, way), seed=0)
            exact[-1] += law.logcdf(way * (residual[cut] - slopes @ residual[seen]))
    found = densities(core.Gaussian.from_parameters([mean], [covariance], lag=[lag]), data)[:, 0]
    np.testing.assert_allclose(found[:4], exact[:4])  # One censored cell has no error.
    np.testing.assert_allclose(found[4], exact[4], atol=0.02)


def test_a_censored_score_is_the_run_of_recorded_values_that_its_sign_allows():
    emission = core.Bounded.from_parameters([[0.5]], [[[4.0]]], high=10, step=1)
    data = observations(np.full((4, 1), 3.0), censored=(np.array([-2, -1, 1, 2]),))
    (lower, upper), law = ends(np.array(0.3)), stats.norm(0.5, 2)
    exact = [law.cdf(lower), law.cdf(upper), law.sf(lower), law.sf(upper)]
    np.testing.assert_allclose(densities(emission, data)[:, 0], np.log(exact))


def test_many_states_have_scipys_density_under_a_treatments_shift():
    rng = np.random.default_rng(0)
    means, shifts, values = (rng.normal(size=(rows, 3)) for rows in (8, 2, 5))
    covariances = [correlated(3, each) for each in np.linspace(-0.3, 0.9, 8)]
    emission = core.Gaussian.from_parameters(means, covariances)
    emission = replace(emission, shift=core.Shift.from_treatments(shifts.T, 8))
    given = np.eye(3, 2)[[2, 0, 1, 1, 0]]
    laws = map(stats.multivariate_normal, means, covariances)
    exact = np.transpose([law.logpdf(values - given @ shifts) for law in laws])
    np.testing.assert_allclose(densities(emission, observations(values, inputs=given)), exact)
