"""The robust Bellman equation's parts, against linear programmes."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from lsm.core.bellman.robust import factor_range, nudge_factor_range, robust_outcome, worst_factors


@pytest.mark.parametrize("odds", [1, 1.3, 4])
@pytest.mark.parametrize("ties", [False, True])
def test_each_groups_bound_is_the_linear_programmes(odds, ties):
    rng = np.random.default_rng(0)
    outcome, weight = rng.normal(size=90).round(0 if ties else 9), rng.exponential(size=90)
    propensity, group = rng.uniform(0.05, 1, 90), rng.choice([0, 2, 7], 90)
    least, most = factor_range(propensity, odds)
    factors, threshold = worst_factors(outcome, weight, least, most, group)
    robust = robust_outcome(outcome, threshold, least, most)
    true_odds = np.outer(propensity / (1 - propensity), [odds, 1 / odds])
    limits = propensity[:, None] * (1 + true_odds) / true_odds
    for own in (group == each for each in (0, 2, 7)):
        w, y = weight[own], outcome[own]
        best = linprog(w * y, A_eq=[w], b_eq=[w.sum()], bounds=limits[own]).fun
        assert [w @ robust[own], w @ (factors[own] * y)] == pytest.approx([best, best])
        assert w @ factors[own] == pytest.approx(w.sum())
        others = (robust_outcome(y, q, least[own], most[own]) for q in np.linspace(-3, 3, 13))
        assert max(w @ each for each in others) <= best + 1e-9


def test_it_is_the_published_formula_and_compiles():
    y, e, odds = np.random.default_rng(1).normal(size=101), np.full(101, 0.3), 3.0
    q, w = np.quantile(y, 1 / (1 + odds), method="inverted_cdf"), e + (1 - e) / odds

    @jax.jit
    def robust(y, e):
        limits = factor_range(e, odds)
        return robust_outcome(y, worst_factors(y, e, *limits, np.zeros(101, int))[1], *limits)

    published = w * y + (1 - w) * (q - (1 + odds) * np.maximum(q - y, 0))
    np.testing.assert_allclose(robust(y, e), published, atol=1e-5)


def test_a_nudges_range_is_the_linear_programmes():
    rng, odds = np.random.default_rng(2), 2.5
    usual, tilt = rng.dirichlet(np.ones(4), 6), rng.uniform(1, 4, (6, 4))
    tilt[0], tilt[1, 2] = 3, 0  # No nudge, and a treatment that is ruled out.
    found = np.transpose(nudge_factor_range(usual, tilt, odds))
    for chances, factors, limits in zip(usual, tilt, found, strict=True):
        true_odds = np.outer(chances / (1 - chances), [1 / odds, odds])
        within = {"A_eq": [np.ones(4)], "b_eq": [1], "bounds": true_odds / (1 + true_odds)}
        means = np.array([sign * linprog(sign * factors, **within).fun for sign in (-1, 1)])
        assert limits == pytest.approx(chances @ factors / means)
    assert found[0] == pytest.approx([1, 1])
