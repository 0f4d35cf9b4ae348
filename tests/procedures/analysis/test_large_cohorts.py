"""The shortcuts for a large cohort, taken on a small one and compared with the full search."""

import equinox as eqx
import jax
import numpy as np
import pytest

import lsm
from lsm.compiling.calls import forget_programs
from lsm.core import blocks, tuning
from lsm.core.bellman.improve import KnownPeak
from lsm.core.bellman.solver import solve_bellman
from lsm.core.influence.sandwich import sensitivity, value_sensitivity
from lsm.core.panel import parts
from lsm.core.parameters import to_vector
from lsm.procedures import pilot
from lsm.procedures.analysis import learners
from lsm.procedures.inference import projection
from lsm.procedures.regimes import search


def in_small_blocks(monkeypatch):
    monkeypatch.setattr(tuning, "IN_BLOCKS", 1500)
    monkeypatch.setattr(blocks, "_ROWS", 256)
    monkeypatch.setattr(parts, "_VISITS", 500)
    monkeypatch.setattr(parts, "_LANES", 1)
    forget_programs()


@pytest.fixture
def as_if_large(monkeypatch):
    def pretend():
        monkeypatch.setattr(tuning, "LARGE_COHORT", 1500)
        monkeypatch.setattr(pilot, "PILOT_PATIENTS", 10)
        in_small_blocks(monkeypatch)

    yield pretend
    forget_programs()


def test_a_sample_takes_whole_patients_and_only_from_a_large_cohort():
    patient = np.repeat(np.arange(20_000), 10)
    rows = pilot.pilot_rows(patient, 0)
    assert abs(len(rows) - 50_000) < 2500 and set(np.bincount(patient[rows])) == {0, 10}
    assert pilot.pilot_rows(patient[:-1], 0) is None
    assert pilot.pilot_rows(patient // 100, 0) is None  # Too few patients to sample.


def test_a_value_moves_as_autodiff_through_the_whole_solver_says(analysis, float64):
    decisions = analysis.decisions
    chances = analysis._problem.probabilities(analysis.regime)

    def whole(counts, belief):
        equations = decisions.equations(belief, counts)
        return solve_bellman(equations.transitions, equations.ratio(chances)).value, 0.0

    both = eqx.filter_jit(
        lambda: (value_sensitivity(decisions, chances), sensitivity(whole, decisions))
    )
    ours, theirs = both()
    assert np.abs(theirs.by_belief).max() > 1e-4
    for one, other in zip(ours[:3], theirs[:3], strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-10)


def test_blocks_of_visits_give_the_same_value_and_derivatives(analysis, monkeypatch, float64):
    decisions = analysis.decisions
    chances = analysis._problem.probabilities(analysis.regime)

    def results():
        def value(scale):
            return decisions.equations().solve(chances**scale).value

        return value_sensitivity(decisions, chances), jax.grad(value)(1.0)

    chances = 0.1 + 0.8 * chances
    whole = jax.jit(lambda: results())()
    monkeypatch.setattr(tuning, "IN_BLOCKS", 0)
    monkeypatch.setattr(blocks, "_ROWS", 256)
    assert blocks.block_count(len(chances)) > 1 and blocks.block_count(len(chances) + 1) == 1
    for ours, theirs in zip(*map(jax.tree.leaves, (jax.jit(results)(), whole)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("size_power", [0.0, 1.0])
def test_a_region_is_the_same_whether_or_not_it_expects_the_barrier(
    analysis, monkeypatch, float64, size_power
):
    learner = learners.ClassLearner(analysis._problem, np.random.default_rng(0), False)
    problem, found = learner.problem, []
    monkeypatch.setattr(tuning, "SIZE_POWER", size_power)  # At one, no regime is clear of it.
    forget_programs()
    barrier = learner.search.loss_and_barrier(learner.optimum.vector, 1.0, 1.0)[1]
    assert (barrier > 0) == bool(size_power)
    for expected in (True, False):
        monkeypatch.setattr(projection, "_expects_barrier", lambda _, so=expected: so)
        given = learner.search, problem.decisions, problem.source, learner.optimum, 0.95
        found.append(projection.confidence_region(*given).covariance)
    forget_programs()
    np.testing.assert_allclose(*found, rtol=1e-7, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("size_power", [0.0, 1.0])
def test_a_climb_in_blocks_ends_where_the_plain_one_does_whether_or_not_it_meets_the_barrier(
    analysis, monkeypatch, float64, size_power
):
    given = learners.ClassLearner(analysis._problem, np.random.default_rng(0), False).search
    start = np.asarray(to_vector(given.policy))
    monkeypatch.setattr(tuning, "SIZE_POWER", size_power)
    forget_programs()
    plain = search._climb(given, start, 0.01, 1.0, evaluations=8)
    in_small_blocks(monkeypatch)
    ours = search._climb(given, start, 0.01, 1.0, evaluations=8)
    forget_programs()
    assert (given.loss_and_barrier(plain.point, 1.0, 1.0)[1] > 0) == bool(size_power)
    np.testing.assert_allclose(ours.point, plain.point, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_an_analysis_in_blocks_has_the_same_estimates_and_checks(visits, monkeypatch):
    def analysed():
        fit = lsm.fit(visits, 2)
        return lsm.analyze(visits, fit, utility="-next.x", criterion=lsm.Discounted(0.8))

    plain = analysed()
    theirs = plain.checks()
    in_small_blocks(monkeypatch)
    ours = analysed()
    assert isinstance(ours._problem.source.blocks, parts.BlockedPanel)
    for name in ("value", "gain", "optimal_value"):
        ends = [[each.lower, each.upper] for each in (getattr(ours, name), getattr(plain, name))]
        np.testing.assert_allclose(*ends, atol=1e-3 * np.ptp(ends[1]))
    np.testing.assert_allclose(ours.checks().p_value, theirs.p_value, atol=2e-3)
    forget_programs()


def test_a_samples_scaling_makes_a_quadratic_round():
    root = np.random.default_rng(0).normal(size=(4, 4))
    hessian = root @ root.T + np.eye(4)
    scaling = pilot.sample_scaling(lambda at: hessian @ at + 1, np.ones(4), 0.5)
    np.testing.assert_allclose(scaling.T @ hessian @ scaling, np.eye(4), atol=1e-8)
    flat = pilot.sample_scaling(lambda at: 0 * at, np.ones(4), 4.0)
    np.testing.assert_allclose(flat @ flat.T, np.eye(4) / 4)
    np.testing.assert_equal(pilot.sample_scaling(lambda at: np.nan * at, np.ones(2), 1), np.eye(2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"criterion": lsm.Discounted(0.8)},
        {"criterion": lsm.Average(), "policy": "stochastic", "reference": "all"},
        {"half_life": 8, "policy": "nudge"},
    ],
)
def test_searching_on_a_sample_ends_where_the_full_search_does(
    visits, fitted, as_if_large, monkeypatch, options
):
    full = lsm.analyze(visits, fitted, utility="-next.x", **options)
    as_if_large()
    searched, climb = [], search._climb
    monkeypatch.setattr(search, "_climb", lambda *a, **k: searched.append(a[0]) or climb(*a, **k))
    refitted = lsm.fit(visits, 2)
    sampled = lsm.analyze(visits, refitted, utility="-next.x", **options)
    assert refitted.log_likelihood == pytest.approx(fitted.log_likelihood, abs=2e-3)
    assert len({len(each.equations.patient) for each in searched}) == 2
    assert sampled.decisions.value_model.kept.all() and not full.decisions.value_model.kept.all()
    for name in ("value", "gain", "optimal_value"):
        ours, theirs = getattr(sampled, name), getattr(full, name)
        ends = [[each.estimate, each.lower, each.upper] for each in (ours, theirs)]
        np.testing.assert_allclose(*ends, atol=0.1 * (theirs.upper - theirs.lower))


@pytest.mark.slow
@pytest.mark.parametrize("lone", [True, False])
def test_a_folds_sample_has_random_starts_unless_all_met_in_the_cohorts(
    analysis, as_if_large, monkeypatch, float64, lone
):
    as_if_large()
    if not lone:
        monkeypatch.setattr(KnownPeak, "attracts", lambda *_: False)
    problem, fold = analysis._problem, np.arange(len(analysis.visits.patients)) % 2
    learner = learners.ClassLearner(problem, np.random.default_rng(0), False)
    before = learner.rng.bit_generator.state
    learner.relearn(fold, 1)
    assert learner.optimum.lone == lone == (learner.rng.bit_generator.state == before)


@pytest.mark.slow
def test_a_folds_sample_leaves_out_that_fold(analysis, as_if_large, monkeypatch, float64):
    as_if_large()
    problem, fold = analysis._problem, np.arange(len(analysis.visits.patients)) % 2
    learner = learners.ClassLearner(problem, np.random.default_rng(0), False)
    searched, climb = [], search._climb
    monkeypatch.setattr(search, "_climb", lambda *a, **k: searched.append(a[0]) or climb(*a, **k))
    learner.relearn(fold, 1)
    assert len({len(each.equations.patient) for each in searched}) == 2
    for equations in (each.equations for each in searched):
        counted = np.asarray(equations.patient)[np.asarray(equations.transitions.weight) > 0]
        assert set(fold[counted]) == {0}
