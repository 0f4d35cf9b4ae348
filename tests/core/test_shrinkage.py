"""The priors of partial pooling, their amounts, and the filter for many states."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import optimize, stats

from lsm import core
from lsm.core.chain.scaled import scaled_filter, tabled_filter
from lsm.core.estimation.shrinkage import SPREADS, Pool, Shrinkage

pytestmark = pytest.mark.usefixtures("float64")


@pytest.fixture
def model():
    rng = np.random.default_rng(0)
    rates = core.Rates.from_matrices(rng.random((4, 3, 3)), rng.random((4, 3, 2)))
    roots = rng.normal(size=(3, 2, 2))
    measures = core.Gaussian.from_parameters(
        rng.normal(size=(3, 2)), roots @ roots.mT + np.eye(2), lag=rng.normal(size=(3, 2, 2))
    )
    return core.LatentModel.from_parameters([1, 2, 3], rates, [measures])


def test_the_penalty_is_that_of_the_stated_deviations(model):
    logs, living = model.rates.effects, model.rates.moves[1] < 3
    measures, zero = model.emissions[0], np.log(0.5 * 3 / 600)
    deviations = {
        "moves between treatments": (logs - logs.mean(axis=0))[:, living],
        "events between treatments": (logs - logs.mean(axis=0))[:, ~living],
        "moves from zero": logs.mean(axis=0)[living] - zero,
        "events from zero": logs.mean(axis=0)[~living] - zero,
        "variances between states": measures.log_diagonal - measures.log_diagonal.mean(axis=0),
        "correlations between states": measures.off_diagonal - measures.off_diagonal.mean(axis=0),
        "lags between states": measures.lag - measures.lag.mean(axis=0),
    }
    wanted = sum(np.square(each / SPREADS[kind]).sum() / 2 for kind, each in deviations.items())
    shrinkage = Shrinkage.of(model, 600)
    assert shrinkage.penalty(core.to_vector(model)) == pytest.approx(wanted)
    assert len(shrinkage.kinds) == len(deviations) + 2  # Each event has amounts of its own.


def test_the_slope_the_precision_and_the_scaling_are_the_penaltys(model):
    shrinkage, at = Shrinkage.of(model, 600), core.to_vector(model)
    hessian, identity = np.asarray(jax.jit(jax.hessian(shrinkage.penalty))(at)), np.eye(len(at))
    np.testing.assert_allclose(shrinkage.slope(at), jax.jit(jax.grad(shrinkage.penalty))(at))
    np.testing.assert_allclose([shrinkage.times(each) for each in identity], hessian, atol=1e-12)
    curvature = np.linspace(1, 9, len(at))
    scaling = shrinkage.scaling(curvature)
    dense = np.transpose([scaling @ each for each in identity])
    np.testing.assert_allclose(
        dense.T @ (hessian + np.diag(curvature)) @ dense, identity, atol=1e-9
    )
    np.testing.assert_allclose(scaling.T @ at, dense.T @ at)


@pytest.mark.parametrize("spread", [0.0, 0.5, 3.0])
def test_the_amount_maximises_the_marginal_likelihood_of_normal_means(spread):
    rng = np.random.default_rng(1)
    errors = rng.uniform(0.3, 1.5, 40)
    seen = rng.normal(0, np.hypot(spread, errors))
    pool = Pool(np.arange(40)[:, None], np.ones((1, 1)), np.zeros(1), np.zeros(1, int))
    shrinkage = Shrinkage((pool,), np.ones(1), np.zeros(1), (("moves from zero", -1),))
    for _ in range(10):
        peak = seen / (1 + shrinkage.precision * errors**2)
        shrinkage = shrinkage.learned(peak, shrinkage.covariances(errors**-2))

    def loss(sd):
        return -stats.norm.logpdf(seen, 0, np.hypot(sd, errors)).sum() - 2 * np.log(sd)

    best = optimize.minimize_scalar(loss, bounds=(1e-3, 10)).x
    assert shrinkage.precision[0] ** -0.5 == pytest.approx(best, rel=1e-3)
    assert shrinkage.freedom[0] == pytest.approx((best**2 / (best**2 + errors**2)).sum(), rel=1e-3)


def test_the_errors_of_a_shrunken_fit_add_up_to_its_posterior_variance(model):
    rng, size = np.random.default_rng(2), len(core.to_vector(model))
    scores, gradient = rng.normal(size=(300, size)), rng.normal(size=size)
    plain = core.Information(scores, scores.T @ scores)
    shrunk = replace(plain, shrinkage=Shrinkage.of(model, 600))
    terms = np.concatenate(shrunk.propagator()(gradient))
    assert terms @ terms == pytest.approx(shrunk.variance(gradient), rel=1e-5)
    assert shrunk.variance(gradient) < plain.variance(gradient)
    robust = np.square(gradient @ shrunk.covariance_root(robust=True)).sum()
    assert robust == pytest.approx(terms @ terms, rel=0.03)


def test_the_filter_for_many_states_has_the_same_values_and_derivatives():
    rng = np.random.default_rng(3)
    index, given = rng.integers(4, size=(5, 3)), (rng.random((4, 9, 9)), rng.normal(size=(5, 3, 9)))
    along = tuple(rng.normal(size=each.shape) for each in given)

    def derivatives(function):
        def total(*at):
            beliefs, terms = function(*at)
            return terms.sum() + (beliefs**2).sum()

        return jax.jit(lambda *at: jax.jvp(jax.value_and_grad(total, (0, 1)), at, along))(*given)

    ours = derivatives(lambda table, logs: tabled_filter(table, jax.numpy.asarray(index), logs))
    theirs = derivatives(lambda table, logs: scaled_filter(table[index], logs))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-10), ours, theirs)
