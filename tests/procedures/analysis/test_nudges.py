"""Nudges, against a process that is solved exactly."""

import itertools

import numpy as np
import pandas as pd
import pytest

import lsm
from lsm.core.regime.nudge import tilted, worth_favouring
from tests import mortal

# Each patient has one transition.
pytestmark = pytest.mark.filterwarnings("ignore:About .* beyond the longest follow-up")
HALF = lsm.HalfLife(10)


def value(odds, favoured=((1, 0), (0, 1)), counts=mortal.COUNTS):
    chances = mortal.care(counts)[0] * float(odds) ** np.array(favoured)
    return mortal.value(chances / chances.sum(axis=1, keepdims=True), HALF, counts=counts)


def analyze(visits=None, **options):
    options = {"utility": "quality", "criterion": HALF, "policy": "nudge"} | options
    return lsm.analyze(visits or mortal.read(mortal.table()), None, **options)


def favoured(analysis):
    factors = analysis.recommend().filter(like="factor_")
    return np.log(factors.groupby(mortal.table().s.dropna().to_numpy()).mean()) / np.log(4)


@pytest.fixture(scope="module")
def nudged():
    return analyze()


def test_learns_the_best_nudge_and_its_exact_value(nudged):
    exact = value(4, favoured(nudged))
    with pytest.warns(lsm.ResultWarning, match="learned from these visits"):
        assert nudged.evaluate(nudged.regime).value.estimate == pytest.approx(exact, abs=1e-3)
    # The folds' regimes learn from fewer patients, and are a little weaker.
    assert exact - 0.3 * nudged.gain.se < nudged.value.estimate < exact
    assert value(4, favoured(nudged)) - value(1) > 0.7 * (value(4) - value(1))
    assert nudged.gain.lower > 0 and [each.code for each in nudged.findings] == ["beyond-follow-up"]
    advice, state = nudged.recommend(), mortal.table().s.dropna().to_numpy()
    assert list(advice.nudged_towards) == list(state)
    ratio = (advice.probability_1 / advice.probability_0) / (advice.care_1 / advice.care_0)
    assert ratio.between(1 / 4, 4).all()
    np.testing.assert_allclose(ratio, advice.factor_1 / advice.factor_0)
    assert nudged.overlap.largest_weights[0] < 4


def test_the_variance_lets_the_nudge_move_with_the_propensities(nudged):
    def gain(counts):
        return value(4, counts=counts) - value(1, counts=counts)

    steps = 1e-4 * np.eye(len(mortal.COUNTS))
    slopes = np.array([gain(mortal.COUNTS + h) - gain(mortal.COUNTS - h) for h in steps]) / 2e-4
    found = nudged.evaluate(nudged.nudge({0: "s == 0", 1: True})).gain
    assert found.se == pytest.approx(np.sqrt(mortal.COUNTS @ slopes**2), rel=0.01)
    assert nudged.evaluate(nudged.nudge(1, odds=1 + 1e-9)).gain.se < 1e-6


def test_the_gain_at_other_odds(nudged):
    found = nudged.gain_by_odds()
    exact = [value(odds, favoured(nudged)) - value(1) for odds in (1, 2, 4, 8, 16)]
    assert (abs(found.estimate - exact) <= 0.3 * found.se).all()
    assert found.upper[2] - found.lower[2] > nudged.gain.upper - nudged.gain.lower
    assert found.changed[0] == 0 and found.changed.is_monotonic_increasing


def test_the_tree_is_a_nudge_too(nudged):
    tree = nudged.tree()
    assert tree.agreement == 1 and "no:  nudge towards 0" in tree.text()
    assert tree.value.estimate == pytest.approx(value(4), abs=1e-3)


def test_compare_takes_nudges_beside_other_regimes(nudged):
    found = nudged.compare({"always": 1, "mostly": nudged.nudge(1, odds=2)}).values()
    exact = mortal.value([[0, 1]] * 2, HALF), value(2, [[0, 1]] * 2)
    assert found.estimate[["always", "mostly"]].tolist() == pytest.approx(exact, abs=1e-3)


def test_a_saved_nudge_is_whole(nudged, tmp_path):
    nudged.save(tmp_path)
    loaded = lsm.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.recommend(), nudged.recommend())
    pd.testing.assert_frame_equal(loaded.gain_by_odds(), nudged.gain_by_odds())
    pd.testing.assert_frame_equal(loaded.breakdown(), nudged.breakdown())


@pytest.mark.parametrize("seed", range(5))
def test_planning_favours_the_best_of_all_sets(seed):
    rng = np.random.default_rng(seed)
    values, usual = rng.normal(size=4), rng.dirichlet(np.ones(4))
    sets = np.array(list(itertools.product([0, 1], repeat=4)))
    found = tilted(usual, 3.0 ** worth_favouring(values, usual, 3.0)) @ values
    assert found == pytest.approx((tilted(usual[None], 3.0**sets) @ values).max())


@pytest.mark.slow
def test_no_infeasible_treatment_is_advised(unwarned):
    found = analyze(feasible={1: "s == 1"})
    advice = found.recommend()[mortal.table().s.dropna().to_numpy() == 0]
    assert (advice.probability_1 == 0).all() and advice.nudged_towards.isna().all()
    chance = found.recommend().probability_1.max()
    assert 0.6 < chance <= 0.801
    policy = [[1, 0], [1 - chance, chance]]
    assert found.value.estimate == pytest.approx(mortal.value(policy, HALF), abs=0.02)


@pytest.mark.slow
def test_imputed_data_sets_pool_their_nudges(nudged):
    found = analyze([mortal.read(mortal.table())] * 2)
    pd.testing.assert_frame_equal(found.recommend(), nudged.recommend())
    for table in ("gain_by_odds", "breakdown"):
        np.testing.assert_allclose(*(getattr(each, table)().se for each in (found, nudged)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"odds": 1}, "above 1"),
        ({"odds": np.inf}, "at most"),
        ({"odds": 2, "policy": "stochastic"}, "--policy nudge"),
        ({"regimes": {"one": 1}}, "no policy"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(lsm.InputError, match=message):
        analyze(**options)


def test_only_a_nudge_has_odds(analysis):
    with pytest.raises(lsm.InputError, match="--policy nudge"):
        analysis.gain_by_odds()
    with pytest.raises(lsm.InputError, match="terminal event"):
        analysis.breakdown()
