import jax.numpy as jnp
import numpy as np

from lsm.core.optimise import minimise


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def test_finds_the_minimum_and_admits_when_it_has_not(float64):
    found = minimise(rosenbrock, jnp.zeros(8), 1000, 1e-12)
    assert found.converged
    np.testing.assert_allclose(found.point, 1, atol=1e-5)
    assert not minimise(rosenbrock, jnp.zeros(8), 5, 1e-12).converged


def test_steps_back_from_where_the_objective_is_undefined(float64):
    found = minimise(lambda x: jnp.sum(100 * x - jnp.log(x)), jnp.full(2, 0.5), 200, 1e-12)
    np.testing.assert_allclose(found.point, 0.01, rtol=1e-4)
