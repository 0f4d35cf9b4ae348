"""The guards that keep an interval's promise: a curved value, and a plan that doubts its model."""

import numpy as np
import pandas as pd
import pytest

import lsm
from lsm.api.analyzing import make_settings
from lsm.procedures.analysis.learning import prepare
from tests import cohorts

GOAL = {"utility": "-next.x", "criterion": lsm.Discounted(0.8)}


@pytest.mark.parametrize(("degree", "factor"), [(2, "belief[2]"), (3, "belief[2] ** 2"), (3, "x")])
def test_a_value_that_is_curved_in_the_belief_is_exact(visits, fitted, degree, factor, unwarned):
    goal = {"utility": f"belief[1] * {factor}", "criterion": lsm.Discounted(0.0)}
    first = fitted.beliefs().assign(x=visits.table.x.to_numpy()).groupby("patient").head(1)
    less, enough = (
        lsm.analyze(visits, fitted, **goal, regimes={"drug": "drug"}, value_degree=each).value
        for each in (degree - 1, degree)
    )
    true = (first.belief_1 * first.eval(factor.replace("[2]", "_2"))).mean()
    assert abs(enough.estimate - true) < 1e-8 and abs(less.estimate - true) > 1e-4


def test_the_curve_changes_the_value_and_not_the_regime(visits, fitted, analysis):
    flat = lsm.analyze(visits, fitted, **GOAL, value_degree=1)
    pd.testing.assert_frame_equal(flat.recommend(), analysis.recommend())
    assert 0 < abs(flat.value.estimate - analysis.value.estimate) < analysis.value.se


def test_the_degree_grows_with_the_data(visits, fitted, float64):
    def degree(rows):
        some = lsm.read_visits(visits.table.head(rows), measures=["x"])
        return prepare(some, fitted, make_settings(**GOAL)).decisions.value_model.terms.degree

    assert [degree(rows) for rows in (90, 300, 1500)] == [1, 2, 3]


def test_a_patient_is_judged_by_a_fit_without_their_fold(visits, fitted, analysis, float64):
    fold, problem = analysis._folds.fold, analysis._problem
    inside = fold[visits.table.patient.astype(int)] == 0
    others = lsm.fit(lsm.read_visits(visits.table[~inside], measures=["x"]), 2)
    held = problem.held_out(fold).decisions.states.belief[: len(visits)][inside]
    theirs, ours = (each.joint_beliefs(visits)[inside, 0] for each in (others, fitted))
    assert np.abs(held - theirs).max() < 0.003 < 0.01 < np.abs(held - ours).max()


def test_the_best_value_stays_within_what_the_utilities_allow(visits, unwarned):
    # The best regime earns the largest utility at every visit, and Wilson's term reaches past it.
    goal = {"utility": "treatment == 'drug'", "criterion": lsm.Discounted(0.8)}
    found = lsm.analyze(visits, None, **goal, regimes={"drug": "drug"})
    assert found.value.upper > 5.01 and found.optimal_value.upper == pytest.approx(5)


@pytest.fixture(scope="module")
def lucky_plan(visits):
    table = visits.table.astype({"treatment": object})
    lucky = table.patient == table.groupby("patient").x.max().idxmin()
    rare = lsm.read_visits(
        table.assign(treatment=table.treatment.mask(lucky, "rare")), measures=["x"]
    )
    with pytest.warns(lsm.ResultWarning):
        fit = lsm.fit(rare, 2)
    assert fit.rates().query("treatment == 'rare' and to == 2").estimate.item() < 1e-3
    with pytest.warns(lsm.ResultWarning):
        return lsm.analyze(rare, fit, **GOAL, method="planning")


@pytest.mark.slow
def test_planning_does_not_trust_a_treatment_that_one_lucky_patient_had(lucky_plan):
    assert (lucky_plan.recommend().recommended == "rare").mean() < 0.02
    assert "rare-choices" in [each.code for each in lucky_plan.findings]


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="Two folds' plans still give it, at 8% and 15% of visits.")
def test_nor_does_it_raise_the_gain(lucky_plan, visits, fitted, unwarned):
    usual = lsm.analyze(visits, fitted, **GOAL, method="planning")
    assert lucky_plan.gain.estimate == pytest.approx(usual.gain.estimate, abs=usual.gain.se)


@pytest.mark.slow
@pytest.mark.parametrize("states", [2, 3])
def test_planning_warns_of_too_few_states(states, unwarned):
    # The two ill states look alike, and each has its own cure.
    rates = {
        "a": [[0, 0.1, 0.1], [0.9, 0, 0], [0.01, 0, 0]],
        "b": [[0, 0.1, 0.1], [0.01, 0, 0], [0.9, 0, 0]],
    }

    def measure(state, rng):
        return {"x": rng.normal([-2, 2, 2][state], 0.7), "y": rng.normal([0, -0.7, 0.7][state])}

    table = cohorts.follow(lambda a, z: rates[a], measure, list(rates), 400, 20, 0)
    visits = lsm.read_visits(table, measures=["x", "y"])
    found = lsm.analyze(visits, lsm.fit(visits, states, lags=0), **GOAL, method="planning")
    warned = [each for each in found.warnings if f"{states + 1} states fits better" in each]
    assert len(warned) == (states == 2)
    # Only that bound on the bias widens the interval much beyond two standard errors.
    assert (np.ptp([found.value.lower, found.value.upper]) > 6 * found.value.se) == (states == 2)
    robust = found.revalue("doubly-robust")
    for ours, theirs in (found.value, robust.value), (found.gain, robust.gain):
        holds = ours.lower <= theirs.lower + 1e-9 and theirs.upper <= ours.upper + 1e-9
        assert holds == (states == 2)


@pytest.mark.slow
def test_a_larger_model_that_agrees_does_not_vouch_for_a_plan(unwarned):
    """With three or four states of the five, the plan seems to gain 1.9 +- 1.2. It loses 0.4."""
    table = lsm.simulate("sticky", patients=200, replicates=3, seed=20270102)
    visits = lsm.read_visits(table[table.replicate == 2], measures=["x1", "x2", "x3"])
    goal = {"utility": "2 - abs(next.x1) - abs(next.x3)", "criterion": lsm.Discounted(0.9)}
    found = lsm.analyze(visits, lsm.fit(visits, 3), **goal, method="planning")
    assert "more-states-fit" in [each.code for each in found.findings]
    assert found.gain.lower < -0.4 < found.gain.estimate - 2 * found.gain.se


@pytest.mark.slow
def test_a_radial_basis_is_tame_in_a_small_trial(unwarned):
    """With twelve bumps, one of these intervals is fourteen times as wide as the linear basis's."""
    for seed in range(5, 9):
        table = cohorts.two_states(seed).groupby("patient").head(8).head(240)
        fit = lsm.fit(visits := lsm.read_visits(table, measures=["x"]), 2, restarts=2)
        linear, radial = (
            lsm.analyze(visits, fit, **GOAL, basis=each).value for each in ("linear", "radial")
        )
        assert radial.upper - radial.lower < 2 * (linear.upper - linear.lower)
        assert linear.lower < radial.estimate < linear.upper


@pytest.mark.slow
def test_opposite_plans_in_the_folds_widen_the_interval(unwarned):
    """The drug does nothing. Here the mean of the folds' influences alone gives -6.9 to -4.0."""
    table = lsm.simulate("indication-null", patients=1000, replicates=24, seed=20270102)
    visits = lsm.read_visits(table[table.replicate == 23], measures=["quality", "test:bernoulli"])
    fit = lsm.fit(visits, 3, lags=0, transitions="adjacent", care_sees_state=True, restarts=2)
    found = lsm.analyze(visits, fit, utility="quality", half_life=180)
    assert found.gain.lower < 0 < found.gain.upper
    gain = found._learned - found._current_care
    assert gain.disagreement > 4 * gain.influence @ gain.influence
