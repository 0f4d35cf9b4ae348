import jax
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.linalg import expm

from lsm import core
from lsm.core.prognosis.cohort import aalen_johansen
from tests.cohorts import generator

pytestmark = pytest.mark.usefixtures("float64")

# Two living states and two events. The second event is possible only in the first spell.
EARLY = generator([[0, 0.4, 0.1, 0], [0.2, 0, 0.3, 0.1], [0] * 4, [0] * 4])
LATE = generator([[0, 0.9, 0, 0], [0.1, 0, 0.5, 0], [0] * 4, [0] * 4])
SPELLS, FOREVER = np.array([EARLY, LATE]), np.array([2, np.inf])


def moved(time, early=EARLY, late=LATE):
    return expm(min(time, 2) * early) @ expm(max(time - 2, 0) * late)


def integral(function, end):
    return integrate.quad_vec(function, 0, end, points=[2])[0]


def test_probabilities_and_times_follow_a_change_of_rates():
    found = jax.jit(core.occupancy_probabilities)(SPELLS, np.array([2.0, 3.0]))
    np.testing.assert_allclose(found, [moved(2), moved(5)], atol=1e-14)
    spent = jax.jit(core.time_in_states)
    for end, rate in [(5, 0.0), (5, 0.1), (np.inf, 0.2), (np.inf, 0.0)]:
        expected = integral(lambda t, rate=rate: np.exp(-rate * t) * moved(t), min(end, 200))
        expected[:, 2:][(expected[:, 2:] > 1e-9) & (end == np.inf and not rate)] = np.inf
        found = spent(SPELLS, np.array([2.0, end - 2]), discount_rate=rate)
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_state_that_may_never_be_reached_takes_for_ever():
    passage = jax.jit(core.first_passage_times)
    lifetimes = integral(lambda t: moved(t)[:, :2].sum(axis=1), 200)
    np.testing.assert_allclose(passage(SPELLS, FOREVER, np.arange(4) > 1), lifetimes, atol=1e-9)
    assert passage(SPELLS, FOREVER, np.arange(4) == 2).tolist() == [np.inf, np.inf, 0, np.inf]


def test_the_next_state_follows_a_change_of_rates():
    found = jax.jit(core.next_state_probabilities)(SPELLS, FOREVER)
    for state in range(2):
        only = (np.arange(4) == state)[:, None]
        np.testing.assert_allclose(found[state], moved(200, *SPELLS * only)[state], atol=1e-12)
    assert not found[2:].any()


def test_aalen_johansen_agrees_with_scipy_and_with_the_multinomial():
    rng = np.random.default_rng(0)
    times, kind = rng.integers(1, 9, 80), rng.integers(-1, 2, 80)

    def curves(kind):
        counts = [[((times == t) & (kind == k)).sum() for k in (0, 1)] for t in range(1, 9)]
        at_risk = np.array([(times >= t).sum() for t in range(1, 9)], float)
        return aalen_johansen(at_risk, np.array(counts, float))

    found, variances = curves(kind)
    theirs = stats.ecdf(stats.CensoredData.right_censored(times, kind < 0)).sf
    np.testing.assert_allclose(found[:, 0], theirs.probabilities)
    reach = theirs.confidence_interval().high.probabilities - theirs.probabilities
    np.testing.assert_allclose(stats.norm.ppf(0.975) * np.sqrt(variances[:, 0]), reach)
    # With no censoring, each curve is a plain share.
    found, variances = curves(abs(kind))
    shares = np.array([((times <= t) & (kind == 0)).mean() for t in range(1, 9)])
    np.testing.assert_allclose(found[:, 1], shares)
    np.testing.assert_allclose(variances[:, 1], shares * (1 - shares) / 80)
