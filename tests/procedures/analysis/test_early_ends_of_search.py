"""What the search for a regime skips or shares leaves its results as they were."""

import jax.numpy as jnp
import numpy as np
import pytest

from lsm.core.bellman.improve import KnownPeak
from lsm.core.optimise import minimise
from lsm.core.parameters import to_vector
from lsm.procedures.analysis.learners import ClassLearner
from lsm.procedures.inference import projection
from lsm.procedures.regimes import search

pytestmark = pytest.mark.usefixtures("float64")


@pytest.fixture
def learner(analysis, float64):
    return ClassLearner(analysis._problem, np.random.default_rng(0), False)


def test_a_start_that_ends_early_would_have_found_the_same_peak(learner):
    surface, penalty = learner.search, learner.optimum.penalty
    (peak,) = search._peaks(surface, np.random.default_rng(1), penalty, None)
    for start in search._starts(surface, np.random.default_rng(1), None)[1:]:
        whole = search._climb(surface, start, penalty, 1.0)
        early = search._climb(surface, start, penalty, 1.0, known=KnownPeak(*peak[:2]))
        np.testing.assert_allclose(whole.point, peak.point, atol=0.01)
        assert early.evaluations < 0.8 * whole.evaluations


def test_a_climb_goes_on_past_a_known_point_that_it_already_beats(learner):
    surface, penalty = learner.search, learner.optimum.penalty
    peak = search._climb(surface, np.zeros(len(learner.optimum.vector)), penalty, 1.0)
    poor = KnownPeak(peak.point + 0.1, np.asarray(peak.value + 1000))
    end = search._climb(surface, peak.point + 0.3, penalty, 1.0, known=poor)
    assert end.converged and end.value == pytest.approx(peak.value, abs=1e-3)


def test_a_fold_needs_no_random_starts_where_all_led_to_one_peak(analysis, learner):
    fold = analysis._folds.fold
    assert learner.optimum.lone
    quick = [to_vector(learner.relearn(fold, index)[0]) for index in range(3)]
    learner.optimum = learner.optimum._replace(lone=False)
    thorough = [to_vector(learner.relearn(fold, index)[0]) for index in range(3)]
    np.testing.assert_allclose(quick, thorough, atol=0.01)


def test_a_search_that_finds_two_peaks_keeps_the_folds_random_starts(learner, monkeypatch):
    monkeypatch.setattr(KnownPeak, "attracts", lambda *_: False)
    assert not search.sharpened(learner.search, np.random.default_rng(0), None).lone


def test_a_distant_peak_does_not_end_a_climb():
    def wells(x):
        return ((x**2 - 4) ** 2 - x).sum()

    worse = KnownPeak(*minimise(wells, jnp.array([-3.0]), 100, 1e-10)[:2])
    home, away = (
        minimise(wells, jnp.array([start]), 100, 1e-10, lambda at: worse.attracts(*at[:2]))
        for start in (-3.5, 0.5)
    )
    assert not home.converged and home.evaluations < 4
    assert away.converged and away.value < worse.loss - 3


def test_a_region_is_the_same_in_batches_of_any_size(learner, monkeypatch):
    problem, count = learner.problem, len(learner.optimum.vector)
    given = learner.search, problem.decisions, problem.source, learner.optimum, 0.95
    whole = projection.confidence_region(*given).covariance
    axes = np.eye(12, count).reshape(2, 2, 3, count)
    assert count % 3 and count < 9  # So that a batch is padded.
    monkeypatch.setattr(projection, "_directions", lambda *_: axes)
    np.testing.assert_allclose(projection.confidence_region(*given).covariance, whole, atol=1e-10)


@pytest.mark.parametrize(
    ("call", "batch", "shape"),
    [(0, 0, (7, 1, 1)), (9, 3, (1, 3, 3)), (5, 3, (2, 2, 2)), (9, 9, (1, 1, 7))],
)
def test_a_regions_batches_hold_each_axis_once_and_then_zeros(
    analysis, monkeypatch, call, batch, shape
):
    monkeypatch.setattr(projection, "_CALL_NUMBERS", call * analysis.decisions.states.hidden.size)
    monkeypatch.setattr(projection, "_BATCH_VISITS", batch * len(analysis.decisions.weight))
    found = projection._directions(7, analysis.decisions)
    assert found.shape == (*shape, 7)
    rows = found.reshape(-1, 7)
    assert np.array_equal(rows[:7], np.eye(7)) and not rows[7:].any()
