"""The pure fit, against the table layer and against refitting."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lsm import core

pytestmark = pytest.mark.usefixtures("float64")

START = core.LatentModel.from_parameters(
    [0.5, 0.5],
    core.Rates.from_matrices(np.full((2, 2, 2), 0.2)),
    [core.Gaussian.from_parameters([[-0.5], [0.5]], np.ones((2, 1, 1)), lag=np.zeros((2, 1, 1)))],
)


@pytest.fixture(scope="module")
def cohort(visits):
    table = visits.table
    x, time, rest = (
        np.reshape(np.asarray(column, float), (100, 15))
        for column in (table.x, table.time, table.treatment == "rest")
    )
    return x, np.diff(time, prepend=0), rest.astype(int)


def fit(x, gaps, treatment, counts, limit):
    panel = core.panel_from_arrays([x], gaps, treatment, treatments=2)
    weights = counts[panel.patient]
    return core.maximum_likelihood(START, panel, weights=weights, max_iterations=limit)


def test_a_batch_of_fits_matches_the_table_layer_and_says_which_failed(cohort, fitted):
    x, gaps, treatment = cohort

    def run(gaps, limit):
        found = fit(x, gaps, treatment, jnp.ones(100), limit)
        root = found.information.covariance_root(robust=True)
        lag = core.from_vector(START, jnp.linalg.norm(root, axis=1)).emissions[0].lag
        return found, lag.ravel()

    batch = np.stack([gaps, gaps, -gaps]), np.array([2000, 3, 2000])
    found, errors = jax.jit(jax.vmap(run))(*batch)
    ends = [core.Status(status) for status in found.status.tolist()]
    assert [end.name for end in ends] == ["CONVERGED", "ITERATION_CAP", "NOT_FINITE"]
    assert found.converged.tolist() == [True, False, False] and "max_iterations" in ends[1].message
    assert found.log_likelihood[0] == pytest.approx(fitted.log_likelihood, abs=1e-3)
    expected = fitted.summary(robust=True).query("parameter == 'lag'")
    np.testing.assert_allclose(found.model.emissions[0].lag[0].ravel(), expected.estimate, 0, 1e-3)
    np.testing.assert_allclose(errors[0], expected.se, 1e-2)


@pytest.mark.slow
def test_derivatives_in_the_data_and_the_weights_agree_with_refitting(cohort):
    x, gaps, treatment = cohort
    noise = np.random.default_rng(0).normal(size=x.shape)

    @jax.jit
    def figures(change):
        moved = x + change[0] * noise, gaps * jnp.exp(change[1] * noise), treatment
        found = fit(*moved, jnp.ones(100).at[7].add(change[2]), 2000)
        error = jnp.linalg.norm(found.information.covariance_root(robust=False)[1])
        values = jnp.stack([core.to_vector(found.model)[1], found.log_likelihood, error])
        return values, found.information.influence

    slopes, influence = jax.jacrev(figures, has_aux=True)(np.zeros(3))
    steps = np.diag([0.01, 0.01, 0.3])
    refitted = [(figures(step)[0] - figures(-step)[0]) / (2 * step.sum()) for step in steps]
    np.testing.assert_allclose(slopes.T, refitted, 2e-2, 2e-4)
    np.testing.assert_allclose(slopes[0, 2], influence[7, 1], 1e-6)


@pytest.mark.parametrize("xp", [np, jnp])
def test_information_gives_the_textbook_variances(xp):
    rng = np.random.default_rng(0)
    scores, root = rng.normal(size=(30, 4)), rng.normal(size=(40, 4))
    information = core.Information(xp.asarray(scores), xp.asarray(root.T @ root))
    inverse = np.linalg.inv(root.T @ root)
    np.testing.assert_allclose(information.influence, scores @ inverse, atol=1e-6)
    for robust, expected in enumerate([inverse, inverse @ scores.T @ scores @ inverse]):
        found = information.covariance_root(bool(robust))
        assert isinstance(found, xp.ndarray)
        np.testing.assert_allclose(found @ found.T, expected, atol=1e-6)
