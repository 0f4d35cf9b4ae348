import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm, expm_frechet, null_space
from scipy.stats import poisson

from lsm.core import Rates, transition_matrices
from lsm.core.chain import squaring
from lsm.core.chain.kernel import gap_kernel
from tests.cohorts import generator

pytestmark = pytest.mark.usefixtures("float64")

GENERATORS = {
    "plain": generator([[0, 0.1, 0.03, 0], [0.05, 0, 0.08, 0.2], [0.04, 0.06, 0, 1], [1, 0, 2, 0]]),
    "stiff": generator([[0, 1e3, 0, 0], [2e3, 0, 1e-3, 0], [0, 1e-5, 0, 5], [1e-6, 0, 1, 0]]),
    "defective": generator(np.eye(4, k=1)),
    "cyclic": generator(np.roll(np.eye(4), 1, axis=1)),
    "zero": np.zeros((4, 4)),
}
EXITS = np.array([0.02, 0, 1e-4, 0.3])
GAPS = np.array([0, 1e-9, 0.01, 1, 4.4, 4.6, 17.9, 18.1, 100, 400])


@pytest.mark.parametrize("name", GENERATORS)
def test_agrees_with_scipy(name):
    expected = [expm(GENERATORS[name] * gap) for gap in GAPS]
    np.testing.assert_allclose(transition_matrices(GENERATORS[name], GAPS), expected, 0, 1e-10)


@pytest.mark.parametrize("name", ["plain", "stiff", "defective", "cyclic"])
def test_very_long_gaps_reach_the_limit_and_leave_short_ones_exact(name):
    # SciPy's own error passes 1e-10 out here, so the stationary law is the reference.
    rates = GENERATORS[name]
    found = transition_matrices(rates, np.array([0, 1e-9, 0.01, 1, 10, 1e8, 1e10, 1e12]))
    stationary = null_space(rates.T).T
    np.testing.assert_allclose(
        found[-3:], np.tile(stationary / stationary.sum(), (3, 4, 1)), 0, 1e-9
    )
    np.testing.assert_allclose(
        found[:5], [expm(rates * t) for t in (0, 1e-9, 0.01, 1, 10)], 0, 1e-10
    )


@pytest.mark.parametrize("name", ["plain", "defective", "cyclic"])
def test_very_long_gaps_agree_with_scipy(name):
    gaps = np.geomspace(1e2, 1e5, 8)
    expected = [expm(GENERATORS[name] * gap) for gap in gaps]
    np.testing.assert_allclose(transition_matrices(GENERATORS[name], gaps), expected, 0, 1e-10)


@pytest.mark.parametrize("states", [12, 21])
@pytest.mark.parametrize("gap", [0.1, 4.5, 18.0, 50.0])
def test_the_longest_path_keeps_its_relative_accuracy(states, gap):
    found = transition_matrices(generator(np.eye(states, k=1)), np.array([gap]))[0, 0]
    expected = np.append(poisson.pmf(np.arange(states - 1), gap), poisson.sf(states - 2, gap))
    np.testing.assert_allclose(found, expected, 1e-12)


@given(st.integers(0, 10**6))
def test_random_generators_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    rates = generator(
        10 ** rng.uniform(-5, 2, (4, 4)) * (rng.random((4, 4)) < 0.7) * (1 - np.eye(4))
    )
    gaps = 10 ** rng.uniform(-4, rng.uniform(-3, 3), 8)
    with jax.enable_x64(True):
        found = np.asarray(transition_matrices(rates, gaps))
    np.testing.assert_allclose(found, [expm(rates * gap) for gap in gaps], 0, 1e-10)
    assert (found >= 0).all()


@jax.jit
def derivatives(rates, change, gaps):
    def entry(size):
        return transition_matrices(rates + size * change, gaps)[:, 0, 2].sum()

    return jax.grad(entry)(0.0), jax.hessian(entry)(0.0), jax.grad(jax.grad(entry))(0.0)


@pytest.mark.parametrize("exits", [0, 1])
@pytest.mark.parametrize("name", GENERATORS)
@pytest.mark.parametrize("longest", [2, 60])
def test_two_derivatives_are_exact(name, longest, exits):
    rates, gaps = GENERATORS[name] - exits * np.diag(EXITS), np.array([0, 0.5, longest])
    change = generator(np.arange(16).reshape(4, 4) / 100 * (1 - np.eye(4))) - np.diag(EXITS)
    first = sum(expm_frechet(rates * t, change * t)[1][0, 2] for t in gaps)
    # The corner of this block exponential is half of the second derivative.
    block = np.kron(np.eye(3), rates) + np.kron(np.eye(3, k=1), change)
    second = sum(2 * expm(block * t)[0, 8 + 2] for t in gaps)
    np.testing.assert_allclose(
        derivatives(rates, change, gaps), [first, second, second], 1e-7, 1e-9
    )


def test_the_derivative_in_time_is_the_generator_at_zero():
    rates = GENERATORS["plain"]
    slope = jax.jacfwd(lambda gap: transition_matrices(rates, jnp.stack([gap, 3.0]))[0])(0.0)
    np.testing.assert_allclose(slope, rates, 0, 1e-12)


def test_vmap_mixes_generators_that_need_squaring_with_those_that_do_not():
    stack = np.array(list(GENERATORS.values()))
    found = jax.vmap(transition_matrices, (0, None))(stack, GAPS)
    np.testing.assert_allclose(found, [[expm(q * t) for t in GAPS] for q in stack], 0, 1e-10)


def test_float32_stays_close():
    with jax.enable_x64(False):
        found = transition_matrices(GENERATORS["plain"], GAPS)
    np.testing.assert_allclose(found, [expm(GENERATORS["plain"] * gap) for gap in GAPS], 0, 1e-5)


def test_runaway_rates_are_slowed_with_no_visible_change():
    fast = [[0, 0.3, 0.1], [0.2, 0, np.exp(28)], [0.4, np.exp(29), 0]]
    rates = Rates.from_matrices([fast, np.full((3, 3), 0.5)])
    slowed = rates.slowed()
    assert slowed.effects.max() == pytest.approx(12)
    np.testing.assert_array_equal(slowed.effects[1], rates.effects[1])
    # In the limit, states 2 and 3 are one state, divided in the ratio of the fast rates.
    split = np.array([np.e, 1]) / (1 + np.e)
    back = split @ [0.2, 0.4]
    lumped = expm(np.array([[-0.4, 0.4], [back, -back]]))[[0, 1, 1]]
    limit = np.column_stack([lumped[:, 0], np.outer(lumped[:, 1], split)])
    np.testing.assert_allclose(expm(np.asarray(slowed.generator(0))), limit, atol=1e-5)


@pytest.mark.parametrize("name", GENERATORS)
def test_rows_that_sum_below_zero_lose_probability(name):
    rates = GENERATORS[name] - np.diag(EXITS)
    expected = [expm(rates * gap) for gap in GAPS]
    np.testing.assert_allclose(transition_matrices(rates, GAPS), expected, 0, 1e-10)


@pytest.mark.parametrize("name", ["plain", "stiff"])
def test_a_small_survival_keeps_its_digits_beside_fast_rates(name):
    # An exit rate that all states share factors out, so this is exact where SciPy is not.
    rates, gaps = GENERATORS[name], GAPS * 1e6
    found = jax.jit(gap_kernel)(rates, gaps, np.full(4, 1e-6))
    expected = transition_matrices(rates, gaps) * np.exp(-1e-6 * gaps)[:, None, None]
    np.testing.assert_allclose(found, expected, 1e-9)


def test_a_jax_that_breaks_the_primitive_gives_the_same_results(monkeypatch):
    rates, change, gaps = GENERATORS["plain"], GENERATORS["cyclic"], np.array([0, 0.5, 60])
    monkeypatch.delattr("jax.interpreters.ad.primitive_jvps")
    fallback = squaring._implementation.__wrapped__()
    monkeypatch.undo()
    assert fallback is squaring._fixed_loop and squaring._implementation() is not fallback
    monkeypatch.setattr(squaring, "_implementation", lambda: fallback)
    found = jax.jit(jax.grad(lambda size: gap_kernel(rates + size * change, gaps)[:, 0, 2].sum()))
    expected = sum(expm_frechet(rates * t, change * t)[1][0, 2] for t in gaps)
    np.testing.assert_allclose(found(0.0), expected, 1e-9)


@pytest.mark.parametrize("scale", [0.0, 0.01, 50.0])
def test_powers_that_gaps_share_give_the_same_kernel(scale):
    generator, exits = scale * np.array([[-2.0, 2], [1, -1]]), scale * np.array([0.0, 0.01])
    gaps = np.array([0.0, 0.3, 7.0])
    with jax.enable_x64(True):
        found = jax.vmap(lambda gap: gap_kernel(generator, gap[None], exits, True)[0])(gaps)
    expected = [expm(gap * (generator - np.diag(exits))) for gap in gaps]
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-14)
