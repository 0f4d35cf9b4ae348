"""Bounded scores, against SciPy and against the scores that they were simulated from."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from lsm import core
from lsm.core.model.intervals import FAR, truncated
from lsm.core.model.recording import Recording
from lsm.core.panel.records import Observations
from lsm.core.parameters import from_vector, to_vector

pytestmark = pytest.mark.usefixtures("float64")


def observations(values, **extras):
    """One patient's visits."""
    patterns, pattern = np.unique(~np.isnan(values), axis=0, return_inverse=True)
    return replace(
        Observations.of(values, np.arange(len(values)) == 0, patterns, pattern), **extras
    )


def correlated(size, correlation=0.5, sd=1.5):
    return sd**2 * (correlation + (1 - correlation) * np.eye(size))


def ends(scores, step=0.1):
    return [special.logit(np.clip(scores + side * step / 2, 0, 1)) for side in (-1, 1)]


def densities(emission, data):
    """Compiled, with a check that the derivatives are finite."""

    def total(vector):
        logs = from_vector(emission, vector).log_densities(data)
        return logs.sum(), logs

    gradient, logs = jax.jit(jax.grad(total, has_aux=True))(to_vector(emission))
    assert np.isfinite(gradient).all()
    return np.asarray(logs)


@pytest.mark.parametrize("function", [truncated, jax.jit(truncated)])
def test_a_truncated_normal_is_scipys_in_far_tails_and_narrow_intervals(function):
    low = np.array([-np.inf, -np.inf, -1, 0.3, 2, 30, -41, 1.5, -0.001, -np.inf])
    high = np.array([0.5, -35, 2, 0.31, np.inf, np.inf, -40, 1.5001, 0.001, np.inf])
    value, law = np.clip(0, low, high), stats.truncnorm(low, high)
    found = function(value, np.minimum(value - low, FAR), np.minimum(high - value, FAR))
    exact = stats.norm.logpdf(value) - law.logpdf(value)
    np.testing.assert_allclose(found.log_chance, exact, atol=1e-9)
    np.testing.assert_allclose(found.mean, law.mean(), atol=1e-8)
    np.testing.assert_allclose(found.variance, law.var(), atol=1e-7)


@pytest.mark.parametrize(
    ("values", "high", "step"),
    [
        (np.arange(11) / 10, 1, 0.1),
        (np.float32(np.arange(2, 9) / 10), 1, 0.1),
        ([0, 10, 25, 40, 70, 85, 100], 100, 5),
        ([3, 17, 41, 58, 90], 100, 1),
        (np.arange(8) / 7, 1, 1 / 7),
        (np.round(np.arange(8) / 7, 2), 1, 1 / 7),
        ([0, 33.3, 66.7, 100], 100, 100 / 3),
        ([*np.tile(np.arange(28), 10), 12.375, 4.5], 27, 1),  # Two prorated totals.
        (np.random.default_rng(0).random(300).round(3), 1, 0.001),
        (np.random.default_rng(0).random(30), 1, None),
    ],
)
def test_the_step_is_found_from_the_values(values, high, step):
    found = Recording.of(np.array(values, float), 0, high)
    assert found.rounded == bool(step) and found.points[[0, -1]].tolist() == [0, high]
    if step:
        np.testing.assert_allclose(np.diff(found.points), step)


def test_uncorrelated_rounded_scores_have_their_intervals_chance():
    means, sds = np.array([[0, 1, 2, 3, -1], [-2, 0.5, 4, 0, 1.0]]), np.linspace(0.3, 2, 5)
    emission = core.Bounded.from_parameters(means, [np.diag(sds**2)] * 2, high=50, step=5)
    scores = np.array([[0, 0.3, 1, 0.9, 0.1], [0.5, np.nan, 0.8, 1, 0]])
    lower, upper = (stats.norm.cdf(end[:, None], means, sds) for end in ends(scores))
    found = densities(replace(emission, off_diagonal=None), observations(50 * scores))
    np.testing.assert_allclose(found, np.nansum(np.log(upper - lower), axis=2), rtol=1e-6)


def test_scores_that_are_not_rounded_have_the_logit_normal_density_with_a_lag():
    mean, lag, covariance = np.array([0.5, -1]), np.array([[0.4, 0.1], [0, -0.3]]), correlated(2)
    emission = core.Bounded.from_parameters([mean], [covariance], lag=[lag], low=1, high=5)
    shares = np.array([[0.21, 0.87], [0.66, 0.03]])
    logits = special.logit(shares)
    exact = stats.multivariate_normal(cov=covariance).logpdf(
        logits - mean - [[0, 0], lag @ logits[0]]
    )
    exact -= np.log(4 * shares * (1 - shares)).sum(axis=1)
    np.testing.assert_allclose(densities(emission, observations(1 + 4 * shares))[:, 0], exact)


def test_a_few_correlated_scores_are_near_the_exact_chance_of_their_box():
    mean, covariance = np.array([2, 1, -0.5]), correlated(3)
    scores = np.array([[1, 1, 0.9], [0.7, 0.2, 0.4], [1, 0.8, 0], [0.9, np.nan, 0.3]])
    lower, upper = ends(scores)
    lower, upper = (
        np.where(np.isnan(scores), -np.inf, lower),
        np.where(np.isnan(scores), np.inf, upper),
    )
    law = stats.multivariate_normal(mean, covariance, seed=0)
    exact = [np.log(law.cdf(b, lower_limit=a)) for a, b in zip(lower, upper, strict=True)]
    emission = core.Bounded.from_parameters([mean], [covariance], step=0.1)
    np.testing.assert_allclose(densities(emission, observations(scores))[:, 0], exact, atol=0.06)


def test_many_scores_have_a_lower_bound_that_is_exact_under_their_own_normal():
    means, scores = np.linspace(-1, 2, 6), np.array([[1, 1, 0.9, 0, 0.5, 0.2], [0.3] * 6])
    emission = core.Bounded.from_parameters([means] * 9, [correlated(6, 0)] * 9, step=0.1)
    # The other states move away from that law, and the last closes in on the ceiling.
    level, sd = means + np.arange(9)[:, None] / 3, 1.5 * 0.8 ** np.arange(9)[:, None] + 0 * means
    emission = replace(emission, level=level, log_diagonal=np.log(sd))
    for values in (scores, np.where(np.eye(2, 6), np.nan, scores)):
        lower, upper = (special.log_ndtr((end[:, None] - level) / sd) for end in ends(values))
        exact = np.nansum(upper + np.log1p(-np.exp(lower - upper)), axis=2)
        found = densities(emission, observations(values))
        np.testing.assert_allclose(found[:, 0], exact[:, 0])
        assert emission.approximate and (found[:, 1:] < exact[:, 1:]).all()


def test_draws_are_rounded_scores_with_the_models_chances():
    emission = core.Bounded.from_parameters([[2, -1]], [correlated(2)], high=[1, 27], step=[0.1, 1])
    keys, none = jax.random.split(jax.random.key(0), 20_000), jnp.zeros(2, bool)
    drawn = np.array(jax.jit(jax.vmap(lambda key: emission.draw(key, 0, jnp.zeros(2), none)))(keys))
    assert set(drawn[:, 0]) <= set(np.arange(11) / 10) and set(drawn[:, 1]) == set(range(28))
    assert (drawn[:, 0] == 1).mean() == pytest.approx(stats.norm.sf(np.log(19), 2, 1.5), abs=0.01)
    np.testing.assert_allclose(drawn.mean(axis=0), emission.expectation()[0], rtol=0.015)
