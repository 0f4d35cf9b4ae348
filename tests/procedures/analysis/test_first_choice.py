"""Trials that never, seldom and often switch, against rollouts of a simulator in NumPy."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import lsm
from tests.cohorts import generator

# State 0 is well and state 1 ill. Treatment 1 is much the better.
MOVES = np.array([expm(generator(q)) for q in ([[0, 0.6], [0.15, 0]], [[0, 0.1], [0.9, 0]])])
CRITERIA = pytest.mark.parametrize("criterion", [lsm.Discounted(0.8), lsm.Average()], ids=str)
FIRST_CHOICES = {"0": lambda x: 0 * x, "1": lambda x: 0 * x + 1, "1 if ill": lambda x: x < 0.65}


def trial(first_choice, switching, patients, visits, seed):
    rng, rows = np.random.default_rng(seed), []
    state, given = rng.integers(2, size=patients), None
    for time in range(visits):
        x = rng.normal(np.array([1.0, 0.3])[state], 0.1)
        switches = rng.random(patients) < switching
        given = (first_choice(x) if given is None else given ^ switches).astype(int)
        rows.append(pd.DataFrame({"time": time, "treatment": given, "x": x}))
        state = (rng.random(patients) < MOVES[given, state, 1]).astype(int)
    return pd.concat(rows).rename_axis("patient").reset_index()


def true_value(first_choice, criterion, only=lambda x: x < np.inf):
    x = trial(first_choice, 0, 20_000, 50, 1).x.to_numpy().reshape(50, -1)
    means = x[1:, only(x[0])].mean(axis=1)
    return means[20:].mean() if criterion.discount == 1 else means @ 0.8 ** np.arange(49)


def start_and_stay(first_choice):
    def regime(state):
        start = first_choice(state["x"]).astype(int)
        return jnp.where(state.previous.any(), state.previous.argmax(), start)

    return regime


REGIMES = {name: start_and_stay(choice) for name, choice in FIRST_CHOICES.items()}


def analyse(switching, criterion, seed=0, patients=1500, **options):
    coin = np.random.default_rng([seed, 1]).integers(2, size=patients)
    visits = lsm.read_visits(trial(lambda x: coin, switching, patients, 8, seed))
    return lsm.analyze(visits, None, utility="next.x", criterion=criterion, **options)


@CRITERIA
@pytest.mark.parametrize("switching", [0, 0.03, 0.3])
def test_a_regimes_first_choice_counts_in_full(switching, criterion):
    analysis = analyse(switching, criterion, regimes=REGIMES)
    assert analysis.regime_name == "1" and not analysis.warnings
    with pytest.warns(lsm.ResultWarning, match="was learned from these visits"):
        values = analysis.compare(REGIMES).values()
    truths = {name: true_value(choice, criterion) for name, choice in FIRST_CHOICES.items()}
    for name, truth in truths.items():
        assert values.estimate[name] == pytest.approx(truth, abs=3 * values.se[name])
        assert values.se[name] < 0.04 * (truths["1"] - truths["0"])


@pytest.mark.slow
def test_a_regime_that_stays_has_its_own_slopes_where_care_often_switches():
    """The basis is exact, so each value is a two-state chain's stationary mean."""
    options = {"basis": lambda state: jnp.atleast_1d(1.0 * (state["x"] < 0.65))}
    analysis = analyse(0.3, lsm.Average(), 0, 30_000, regimes={"only": REGIMES["1"]}, **options)
    untreated = analysis.evaluate(REGIMES["0"]).value
    assert untreated.estimate == pytest.approx(0.3 + 0.7 * 0.15 / 0.75, abs=2.5 * untreated.se)
    assert analysis.value.estimate == pytest.approx(0.3 + 0.7 * 0.9, abs=2.5 * analysis.value.se)
    assert analysis.optimal_value.estimate == pytest.approx(analysis.value.estimate)


@pytest.mark.slow
def test_curves_in_near_certain_beliefs_leave_an_average_over_separate_groups_alone():
    coin = np.random.default_rng(1).integers(2, size=1500)
    visits = lsm.read_visits(trial(lambda x: coin, 0.3, 1500, 8, 0))
    fit = lsm.fit(visits, 2, lags=0, restarts=2)
    options = {"utility": "next.x", "criterion": lsm.Average(), "regimes": {"only": REGIMES["0"]}}
    plain, curved = (lsm.analyze(visits, fit, value_degree=d, **options).value for d in (1, 3))
    assert curved.se == pytest.approx(plain.se, rel=0.2)
    assert curved.estimate == pytest.approx(0.44, abs=3 * plain.se)


def test_a_reference_of_some_first_visits_has_their_own_value():
    criterion, choice = lsm.Discounted(0.8), FIRST_CHOICES["1 if ill"]
    regimes = {"only": REGIMES["1 if ill"]}
    value = analyse(0, criterion, regimes=regimes, reference="time == 0 and x < 0.65").value
    truth = true_value(choice, criterion, lambda x: x < 0.65)
    assert value.estimate == pytest.approx(truth, abs=3 * value.se)
    assert abs(truth - true_value(choice, criterion)) > 10 * value.se


def test_a_first_choice_that_follows_health_is_not_taken_for_an_effect():
    """The ill mostly start on treatment 1, while later switches are at random."""
    rng, criterion = np.random.default_rng(3), lsm.Discounted(0.8)
    table = trial(lambda x: rng.random(len(x)) < np.where(x < 0.65, 0.85, 0.15), 0.1, 1500, 8, 0)
    options = {"utility": "next.x + 10 * x", "criterion": criterion, "regimes": {"0": 0}}
    analysis = lsm.analyze(lsm.read_visits(table), None, **options)
    x = trial(FIRST_CHOICES["0"], 0, 20_000, 50, 1).groupby("time").x.mean().to_numpy()
    truth = (x[1:] + 10 * x[:-1]) @ 0.8 ** np.arange(49)
    assert analysis.value.estimate == pytest.approx(truth, abs=3 * analysis.value.se)
    assert analysis.overlap.mean_weight == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_a_trial_that_randomises_once(unwarned):
    """A simulated trial, in which giving everyone `b` is worth 8.5 by rollout."""
    path = Path(__file__).with_name("inputs") / "parallel_arms.csv"
    visits = lsm.read_visits(path, measures=["quality", "test:bernoulli"])
    fit = lsm.fit(visits, 2, lags=0, restarts=2)
    analysis = lsm.analyze(visits, fit, utility="next.quality", criterion=lsm.Discounted(0.9))
    assert (analysis.recommend().groupby("patient").recommended.first() == "b").all()
    for value in (analysis.value, analysis.optimal_value):
        assert 8.2 < value.lower < 8.5 < value.upper < 8.8
    # Two states are too few for these patients, which does the weighted value no harm.
    failed = analysis.checks().query("status == 'failed'")
    assert "memory" in set(failed.name) and set(failed.matters) == {"little"}
    assert failed.set_index("name").remedy.treatment_shift.endswith("try more states as well.")
    assert {each.code for each in analysis.findings} == {"check-failed"}


@pytest.mark.slow
@CRITERIA
@pytest.mark.parametrize("switching", [0, 0.03, 0.3])
def test_the_intervals_cover_however_often_care_switches(switching, criterion, unwarned):
    truths = pd.Series({name: true_value(each, criterion) for name, each in FIRST_CHOICES.items()})
    covered = []
    for seed in range(100, 300):
        analysis = analyse(switching, criterion, seed, 400, regimes={"only": REGIMES["1"]})
        found = pd.DataFrame({k: vars(analysis.evaluate(v).value) for k, v in REGIMES.items()}).T
        covered.append(truths.between(found.lower, found.upper))
    print(switching, criterion, pd.DataFrame(covered).mean().to_dict())
    assert (pd.DataFrame(covered).mean() > 0.9).all()
