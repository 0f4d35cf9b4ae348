import jax
import numpy as np

from lsm.core.influence.rubin import between_terms, pooled_freedom


def test_rubins_variance_and_degrees_of_freedom():
    def pooled(estimates):
        between = (between_terms(estimates) ** 2).sum()
        return between, pooled_freedom(between / (2 + between), len(estimates))

    # B = 7, so (1 + 1/m) B = 28/3, against a variance of 2 within.
    expected = 28 / 3, 2 * (1 + 2 / (28 / 3)) ** 2
    for run in (pooled, jax.jit(pooled)):
        np.testing.assert_allclose(run(np.array([1.0, 2, 6])), expected, 1e-6)
    assert pooled(np.array([4.0])) == (0, np.inf)
