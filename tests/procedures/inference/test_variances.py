"""Both variances against their textbook forms, with Jacobians from finite differences."""

import equinox as eqx
import numpy as np
import pytest
from scipy.special import expit

import lsm
from lsm import core
from lsm.data.visits import first_visits, last_visits, treatment_codes
from lsm.procedures.analysis.estimators import Printed

pytestmark = pytest.mark.usefixtures("float64")

UTILITY = "-next.x - belief[2]"
RULE = {"drug": "x > 0", "rest": True}


def jacobian(function, at, step=1e-5):
    return np.stack(
        [(function(at + h) - function(at - h)) / (2 * step) for h in step * np.eye(len(at))], -1
    )


class ByHand:
    """The estimating equations in the paper's notation, for the basis (1, B2, x)."""

    def __init__(self, fit, discount):
        visits = fit.visits
        self.fit, self.discount, self.panel = fit, discount, core.make_panel(visits)
        self.x, self.given = visits.table.x.to_numpy(), treatment_codes(visits)
        self.first, self.size = first_visits(visits), len(visits)
        rows = visits.times(), self.first.cumsum() - 1, np.ones(len(visits), bool)
        self.weight = core.gap_weights(*rows) * ~last_visits(visits)
        self.agrees = (self.given == 0) == (self.x > 0)
        self.previous = (np.roll(self.given, 1)[:, None] == [0, 1]) & ~self.first[:, None]

    def by_patient(self, rows):
        return np.add.reduceat(rows, np.flatnonzero(self.first))

    def parts(self, theta, eta):
        belief = np.asarray(
            core.filter_beliefs(core.from_vector(self.fit.model, theta), self.panel)
        )[: self.size]
        basis = np.column_stack([np.ones(self.size), belief[:, 1], self.x])
        inputs = np.column_stack([basis, self.previous])
        chance = expit(inputs @ eta)
        weight = self.weight * self.agrees / np.where(self.given == 1, chance, 1 - chance)
        difference = basis - self.discount * np.roll(basis, -1, axis=0)
        if self.discount == 1:
            difference[:, 0] = 1
        utility = -np.roll(self.x, -1) - belief[:, 1]
        return basis, inputs * (self.given - chance)[:, None], weight, difference, utility

    def stacked(self, theta, rest):
        eta, alpha, value = rest[:5], rest[5:8], rest[8]
        basis, score, weight, difference, utility = self.parts(theta, eta)
        bellman = basis * (weight * (utility - difference @ alpha))[:, None]
        reference = self.first * ((alpha[0] if self.discount == 1 else basis @ alpha) - value)
        return self.by_patient(np.column_stack([score, bellman, reference]))

    def solve(self):
        theta, rest = core.to_vector(self.fit.model), np.zeros(9)
        for _ in range(8):
            slope = jacobian(lambda at: self.stacked(theta, at).sum(axis=0), rest)
            rest = rest - np.linalg.solve(slope, self.stacked(theta, rest).sum(axis=0))
        return theta, rest, slope


@pytest.fixture(scope="module", params=[lsm.Discounted(0.8), lsm.Average()], ids=str)
def case(request, visits, fitted):
    goal = {"utility": UTILITY, "criterion": request.param, "regimes": {"rule": RULE}}
    analysis = lsm.analyze(visits, fitted, **goal, value_degree=1)
    return analysis, ByHand(fitted, request.param.discount)


def test_the_default_is_the_stacked_sandwich(case):
    analysis, by_hand = case
    theta, rest, slope = by_hand.solve()
    information = by_hand.fit.information
    cross = jacobian(lambda at: by_hand.stacked(at, rest).sum(axis=0), theta)
    bread = np.block([[-information.observed, np.zeros((len(theta), 9))], [cross, slope]])
    equations = np.hstack([information.scores, by_hand.stacked(theta, rest)])
    influence = -np.linalg.solve(bread, equations.T)[-1] * np.sqrt(100 / 99)
    # The propensity model's weak prior accounts for the tolerances.
    assert analysis.value.estimate == pytest.approx(rest[8], abs=1e-4)
    np.testing.assert_allclose(
        analysis._learned.influence, influence, atol=1e-3 * np.abs(influence).max()
    )
    assert analysis.value.se == pytest.approx(np.linalg.norm(influence), rel=1e-3)
    without_latent = np.linalg.solve(slope, equations[:, len(theta) :].T)[-1]
    assert abs(np.linalg.norm(without_latent) / analysis.value.se - 1) > 0.02


def test_the_option_is_the_printed_formula(case):
    analysis, by_hand = case
    theta, rest, _ = by_hand.solve()
    basis, _, weight, difference, utility = by_hand.parts(theta, rest[:5])

    def total_g(at):
        basis, _, weight, _, utility = by_hand.parts(at, rest[:5])
        return (weight * utility) @ basis

    c1 = (basis * weight[:, None]).T @ difference
    terms = basis * (weight * (utility - difference @ rest[5:8]))[:, None]
    c2, c3 = terms.T @ terms, jacobian(total_g, theta)
    middle = c2 + c3 @ np.linalg.inv(by_hand.fit.information.observed) @ c3.T
    target = np.eye(3)[0] if by_hand.discount == 1 else basis[by_hand.first].mean(axis=0)
    expected = np.sqrt(target @ np.linalg.solve(c1, np.linalg.solve(c1, middle).T) @ target)
    found = Printed(analysis._problem).fixed(RULE).value.interval(0.95)
    assert found.se == pytest.approx(expected, rel=2e-3)
    assert found.upper - found.estimate == pytest.approx(1.959964 * found.se)

    # The named matrices have another basis for the same span, so they give the same variance.
    decisions, panel, chances = (
        analysis.decisions,
        by_hand.panel,
        analysis._problem.probabilities(RULE),
    )
    named = (core.d1, core.d2, core.d3) if by_hand.discount == 1 else (core.c1, core.c2, core.c3)

    @eqx.filter_jit
    def matrices(decisions):
        given = decisions, lambda belief: chances
        return named[0](*given), named[1](*given), named[2](by_hand.fit.model, panel, *given)

    c1, c2, c3 = (100 * each for each in matrices(decisions.under(lsm.Discounted(0.8))))
    features = np.asarray(decisions.equations().transitions.current)[: by_hand.size]
    target = np.append(1, features[by_hand.first].mean(axis=0) * (by_hand.discount < 1))
    middle = c2 + c3 @ np.linalg.inv(by_hand.fit.information.observed) @ c3.T
    direction = target @ np.linalg.pinv(c1)
    assert np.sqrt(direction @ middle @ direction) == pytest.approx(expected, rel=2e-3)


def test_w_is_the_jacobian_of_g(analysis):
    model, panel, decisions = (
        analysis.fit.model,
        core.make_panel(analysis.visits),
        analysis.decisions,
    )

    def regime(belief):
        return belief[:, ::-1]

    def terms(at):
        return core.utility_terms(
            decisions, core.filter_beliefs(core.from_vector(model, at), panel), regime
        )

    expected = jacobian(terms, core.to_vector(model))
    np.testing.assert_allclose(
        core.w_operator(model, panel, decisions, regime), expected, 1e-5, 1e-6
    )


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_sandwich(case):
    analysis, _ = case
    draws = analysis.bootstrap(40)
    assert draws.converged.all()
    # With 40 draws, a standard deviation is known to about 11%.
    for name in ("value", "observed_value", "gain"):
        assert draws[name].std() == pytest.approx(getattr(analysis, name).se, rel=0.35)
