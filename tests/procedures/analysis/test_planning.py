"""Planning against a POMDP with two states, solved on a fine grid of beliefs."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.special import expit

import lsm
from lsm import core
from lsm.data.formulas import for_simulation
from lsm.data.reading import conform
from lsm.procedures.analysis.estimators import ModelBased
from tests import cohorts

# A test is positive in 20% of the well and 75% of the ill. The drug cures, at a cost.
RATES = {"drug": [[0, 0.10], [0.60, 0]], "rest": [[0, 0.08], [0.04, 0]]}
COST = 0.25
UTILITY = f"1 - next.test - {COST} * (treatment == 'drug')"
GRID = np.linspace(0, 1, 801)


class Exact:
    """The belief is the probability of being ill. Treatment 0 is the drug."""

    def __init__(self, model, visits, discount):
        gaps = visits.table.groupby("patient").time.diff().value_counts(normalize=True)
        positive, self.discount = expit(np.asarray(model.emissions[0].logit)), discount
        self.start = visits.table.groupby("patient").test.first().to_numpy()[:, None]
        self.start = np.asarray(model.initial) * np.where(self.start, positive, 1 - positive)
        self.moves, self.rewards = np.zeros((2, len(GRID), len(GRID))), np.zeros((2, len(GRID)))
        rows = np.arange(len(GRID))
        for a in range(2):
            for gap, chance in gaps.items():
                matrix = expm(np.asarray(model.rates.generator(a)) * gap)
                for result in (0, 1):
                    joint = (
                        np.column_stack([1 - GRID, GRID])
                        @ matrix
                        * (positive if result else 1 - positive)
                    )
                    total = joint.sum(axis=1)
                    low, share = np.divmod(joint[:, 1] / total * (len(GRID) - 1), 1)
                    self.moves[a, rows, low.astype(int)] += chance * total * (1 - share)
                    self.moves[a, rows, low.astype(int) + 1] += chance * total * share
                    self.rewards[a] += chance * total * (1 - result - COST * (a == 0))

    def solve(self, choice):
        rows = np.arange(len(GRID))
        # Near one, the discounted value per visit is the average.
        discount = min(self.discount, 1 - 1e-7)
        values = np.linalg.solve(
            np.eye(len(GRID)) - discount * self.moves[choice, rows], self.rewards[choice, rows]
        )
        value = np.interp(self.start[:, 1] / self.start.sum(axis=1), GRID, values).mean()
        better = (self.rewards + discount * self.moves @ values).argmax(axis=0)
        return value * (1e-7 if self.discount == 1 else 1), better

    def best(self):
        choice = np.zeros(len(GRID), int)
        for _ in range(10):
            value, choice = self.solve(choice)
        return value, choice


def choices(regime, test):
    size = len(GRID)
    states = core.State(
        np.column_stack([1 - GRID, GRID]),
        np.full((size, 1), test),
        np.zeros((size, 2)),
        np.ones((size, 2), bool),
        {},
    )
    return np.asarray(core.policy_probabilities(regime, states, np.array(False))).argmax(axis=1)


@pytest.fixture(scope="module")
def fit():
    def measure(state, rng):
        return {"test": float(rng.random() < [0.2, 0.75][state])}

    table = cohorts.follow(lambda a, z: RATES[a], measure, list(RATES), 300, 20, 0)
    return lsm.fit(lsm.read_visits(table, measures=["test:bernoulli"]), 2, restarts=2)


@pytest.fixture(scope="module", params=[lsm.Discounted(0.95), lsm.Average()], ids=str)
def planned(request, fit):
    options = {"criterion": request.param, "method": "planning", "weighting": "equal"}
    return lsm.analyze(fit.visits, fit, utility=UTILITY, **options)


def test_the_plan_and_its_value_are_within_one_percent(planned, fit, float64):
    exact = Exact(fit.model, fit.visits, planned.settings.criterion.discount)
    best, _ = exact.best()
    assert max(exact.solve(np.full(len(GRID), a))[0] for a in (0, 1)) < 0.95 * best
    # The regime also sees the latest test, which must not matter.
    for standardised in (-0.7, 1.4):
        assert exact.solve(choices(planned.regime, standardised))[0] == pytest.approx(
            best, rel=0.01
        )
    in_model = planned.optimal_value.estimate + planned.model_check.estimate
    assert in_model == pytest.approx(best, rel=0.01)
    assert planned.model_check.lower < 0 < planned.model_check.upper
    assert planned.value.lower < best < planned.value.upper and planned.converged


def test_the_standard_error_is_the_exact_values_delta_method(planned, fit, float64):
    discount, at = planned.settings.criterion.discount, core.to_vector(fit.model)
    choice = choices(planned.regime, 0.0)

    def value(vector):
        return Exact(core.from_vector(fit.model, vector), fit.visits, discount).solve(choice)[0]

    slope = np.array([value(at + h) - value(at - h) for h in 0.02 * np.eye(len(at))]) / 0.04
    expected = np.linalg.norm(fit.information.influence @ slope)
    in_model = ModelBased(planned._problem).simulation.value([planned.regime])
    assert in_model.interval(0.95).se == pytest.approx(expected, rel=0.25)


def test_a_value_that_the_data_contradict_or_cannot_check_is_doubted(planned, float64):
    problem, folds, value = planned._problem, planned._folds, planned._learned
    assert not ModelBased(problem).contradictions(folds, value)
    (doubt,) = ModelBased(problem).contradictions(folds, replace(value, value=1.5 * value.value))
    assert "may be wrong" in doubt
    # These propensities leave the weights far from averaging one.
    known = replace(problem.decisions, propensity=np.full(len(problem.decisions.weight), 0.1))
    (doubt,) = ModelBased(replace(problem, decisions=known)).contradictions(folds, value)
    assert "Too few visits agree" in doubt
    # Nor can a value that is not finite check anything.
    source = replace(problem.source)
    vars(source)["errors"] = lambda gradient: problem.source.errors(np.nan * gradient)
    (doubt,) = ModelBased(replace(problem, source=source)).contradictions(folds, value)
    assert "check the model's value" in doubt


@pytest.mark.parametrize("source", ["treatment == 'rest'", "site == 'b'", "1 * dose"])
def test_a_simulated_utility_knows_labels_that_the_visits_lack(source):
    frame = pd.DataFrame({"patient": 1, "time": [0, 1], "treatment": ["drug", "rest"]})
    frame = frame.assign(site=["a", "b"], dose=[5, 20])
    schema = lsm.read_visits(frame, measures=["site:categorical", "dose:categorical"]).schema
    for kept in (0, 1):
        utility = for_simulation(source, conform(frame.iloc[[kept]], schema), 1)
        both = np.arange(2)
        states = core.State(
            *[np.ones((2, 1))] * 3, np.ones((2, 1), bool), {"site": both, "dose": both}
        )
        assert utility(states, both, states).tolist() == ([5, 20] if "dose" in source else [0, 1])


def test_what_the_model_cannot_simulate_is_refused(visits, fitted):
    goal = {"utility": "-next.x", "criterion": lsm.Average(), "method": "planning"}
    for fit, changes, message in [
        (None, {}, "at least 2 states"),
        (fitted, {"utility": "next.open"}, "'open', which the latent model cannot simulate"),
        (fitted, {"variance": "printed"}, "needs method='vlearning'"),
        (fitted, {"regimes": {"a": "drug"}}, "finds its own regime"),
        (fitted, {"policy": "stochastic", "floor": 0.6}, "cannot each have"),
    ]:
        with pytest.raises(lsm.InputError, match=message):
            lsm.analyze(visits, fit, **goal | changes)


@pytest.mark.slow
def test_blanks_covariates_floors_and_feasible_sets_agree_with_weighting(unwarned):
    def rates(treatment, z):
        return np.array(cohorts.RATES[treatment]) * [[1, np.exp(z / 2)], [1, 1]]

    def measure(state, rng):
        x = rng.normal([-1, 1][state], 0.7) if rng.random() < 0.8 else np.nan
        return {"x": x, "open": float(rng.random() < 0.7)}

    table = cohorts.follow(rates, measure, list(cohorts.RATES), 600, 15, 0)
    visits = lsm.read_visits(table, measures=["x"], covariates=["z"])
    found = lsm.analyze(
        visits,
        lsm.fit(visits, 2, rate_covariates=["z"]),
        utility="-next.x",
        criterion=lsm.Discounted(0.8),
        method="planning",
        policy="stochastic",
        feasible={"drug": "open == 1 and x < 1.5"},
    )
    chances = found.recommend().probability_drug
    assert set(chances.round(6)) == {0, 0.05, 0.95} and (chances[table.open == 0] == 0).all()
    for estimator in ("weighted", "doubly-robust"):
        other = found.revalue(estimator).value
        assert found.value.estimate == pytest.approx(other.estimate, abs=2 * other.se)


@pytest.mark.slow
def test_cross_fitting_removes_the_optimism_of_planning_on_noise(unwarned):
    def measure(state, rng):
        return {"x": rng.normal([-1, 1][state], 0.7)}

    gains = []
    for seed in range(40):
        table = cohorts.follow(
            lambda a, z: [[0, 0.2], [0.2, 0]], measure, list("abcd"), 60, 15, seed
        )
        visits = lsm.read_visits(table, measures=["x"])
        found = lsm.analyze(
            visits,
            lsm.fit(visits, 2),
            utility="-next.x",
            criterion=lsm.Average(),
            method="planning",
        )
        gains.append(
            [found.gain.estimate, found.optimal_value.estimate - found.observed_value.estimate]
        )
    (crossed, plug_in), (error, _) = np.mean(gains, axis=0), np.std(gains, axis=0) / np.sqrt(40)
    assert abs(crossed) < 3 * error < plug_in


@pytest.mark.slow
def test_the_posterior_reaches_the_value_and_todays_choice(planned, fit, unwarned):
    found = replace(planned, fit=fit.sample(draws=200, warmup=100, chains=2))
    value = found.posterior_value()
    assert value.estimate == pytest.approx(
        planned.optimal_value.estimate, abs=planned.optimal_value.se
    )
    assert value.se == pytest.approx(planned.optimal_value.se, rel=0.3)
    votes = []
    for model in found.fit.posterior.models(30):
        with jax.enable_x64(True):
            exact = Exact(model, fit.visits, planned.settings.criterion.discount)
        ill = replace(fit, model=model).beliefs().belief_2
        votes.append(np.interp(ill, GRID, exact.best()[1] == 0))
    best, expected = found.probability_best(draws=30).best_drug, np.mean(votes, axis=0)
    assert np.abs(best - expected).mean() < 0.02 and best.between(0.2, 0.8).any()
