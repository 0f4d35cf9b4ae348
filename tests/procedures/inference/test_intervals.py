from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from lsm.procedures.inference.crossfit import assign_folds, chance_variance
from lsm.procedures.inference.intervals import Linearised, simultaneous
from lsm.procedures.inference.projection import Region


def test_a_sample_mean_gets_nearly_the_t_interval():
    sample = 3 + stats.norm.ppf((np.arange(40) + 0.5) / 40)
    parts = (sample - sample.mean()) / np.sqrt(40 * 39)
    found = Linearised(sample.mean(), parts, clustered=True).interval(0.9)
    expected = stats.t.interval(0.9, 39, sample.mean(), stats.sem(sample))
    np.testing.assert_allclose([found.lower, found.upper], expected, atol=0.003)


def test_one_dominant_patient_widens_the_interval():
    even, lopsided = np.resize([0.1, -0.1], 100), np.append(0.99, np.full(99, -0.01))
    intervals = [
        Linearised(0.0, parts, clustered=True).interval(0.95) for parts in (even, lopsided)
    ]
    assert intervals[0].se == pytest.approx(intervals[1].se, rel=0.01)
    assert intervals[1].lower < intervals[0].lower < intervals[0].upper < intervals[1].upper / 2


def test_the_skew_correction_balances_the_two_tails():
    misses = []
    for sample in np.random.default_rng(0).exponential(size=(4000, 60)):
        parts = (sample - sample.mean()) / np.sqrt(60 * 59)
        found = Linearised(sample.mean(), parts, clustered=True).interval(0.95)
        plain = sample.mean() + 2.001 * stats.sem(sample)
        misses.append([found.lower > 1, found.upper < 1, plain < 1])
    too_high, too_low, plain_too_low = np.mean(misses, axis=0)
    assert too_high < 0.03 and too_low < 0.04 < plain_too_low


def test_no_events_seen_still_leaves_room_for_some():
    found = Linearised(0.0, np.zeros(100), clustered=True, gross_error=1 / 100).interval(0.95)
    assert found.upper == pytest.approx(1.96**2 / 200, rel=1e-3)


def test_only_a_small_gain_could_be_chance():
    gains = [Linearised(value, np.array([0.6, -0.8]), True) for value in (-1, 3, 4.5, 6)]
    assert [chance_variance(gain) for gain in gains] == pytest.approx([1, 1, 0.5, 0])


def test_instability_adds_variance_up_to_a_doubling():
    variances = [
        Linearised(0.0, np.array([1.0, -1.0]), True, extra).variance for extra in (0, 0.5, 9)
    ]
    assert variances == [2, 2.5, 4]


def test_folds_that_disagree_add_variance_without_limit():
    unsteady = Linearised(0.0, np.array([1.0, -1.0]), True, selection_variance=1, disagreement=9)
    assert (unsteady.variance, (unsteady * 2).variance) == (11, 44)


def test_simultaneous_intervals_lie_between_copies_and_independence():
    independent = [Linearised(0.0, row, clustered=False) for row in np.eye(5)]
    sidak = stats.norm.ppf((1 + 0.95 ** (1 / 5)) / 2)
    assert simultaneous(independent, 0.95, 0)[0].upper == pytest.approx(sidak, abs=0.02)
    assert simultaneous(independent[:1] * 5, 0.95, 0)[0].upper == pytest.approx(1.96, abs=0.02)


def test_the_region_uses_the_inverse_covariance():
    covariance, rng = np.array([[4.0, 1.9, 0], [1.9, 1.0, 0], [0, 0, 0]]), np.random.default_rng(0)
    region = Region(np.ones(3), covariance, 0.975)
    draws = rng.multivariate_normal(np.ones(3), covariance, 4000)
    assert np.mean([region.contains(draw) for draw in draws]) == pytest.approx(0.975, abs=0.008)


def test_folds_keep_patients_and_their_copies_together():
    patient, groups = np.repeat(np.arange(30), 4), np.arange(30) // 2
    decisions = SimpleNamespace(patient=patient, weight=1.0 * (patient < 10), units=None)
    fold = assign_folds(decisions, 5, groups, np.random.default_rng(0))[patient]
    assert (fold.reshape(15, 8).std(axis=1) == 0).all()
    assert set(fold[patient < 10]) == set(range(5))
