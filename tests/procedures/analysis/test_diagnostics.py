"""Each warning about a value fires where it should, and not on sound data."""

import re
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

import lsm
from lsm.api.analyzing import make_settings
from lsm.procedures.analysis import diagnostics
from lsm.procedures.analysis.events import event_warnings
from lsm.procedures.analysis.learning import prepare
from lsm.procedures.analysis.limits import check_before_fit
from lsm.procedures.inference import source
from lsm.procedures.regimes.kinds import Deterministic
from tests import cohorts

GOAL = {"utility": "-next.x", "criterion": lsm.Discounted(0.8)}


def test_sound_data_give_no_warning_and_record_their_code(analysis):
    assert analysis.findings == () and analysis.made_by["lsm"] == lsm.__version__


def test_an_interval_wider_than_the_utility_can_reach(analysis):
    problem, value, care = analysis._problem, analysis._learned, analysis._current_care
    errors = np.ptp(problem.value_range) / (analysis.value.upper - analysis.value.lower)

    def warned(factor):
        return list(diagnostics.width_warnings(problem, "it", value * (factor * errors), care * 0))

    assert not warned(0.99) and warned(1.01)[0].code == "uninformative-interval"


@pytest.mark.parametrize(
    ("criterion", "share"),
    [(lsm.Discounted(0.8), 0.8**14), (lsm.Discounted(0.97), 0.97**14), (lsm.Average(), 0)],
    ids=str,
)
def test_the_share_of_a_value_beyond_fourteen_gaps(analysis, criterion, share):
    problem = analysis._problem.under(replace(analysis.settings, criterion=criterion))
    assert diagnostics.share_beyond_follow_up(problem) == pytest.approx(share)
    assert len(list(diagnostics.design_warnings(problem))) == (share > 0.5)


@pytest.fixture(scope="module")
def dying():
    """Deaths come at a rate of 0.1, and `x` is 0.5 with noise that dips below zero."""
    rng, table = np.random.default_rng(0), cohorts.two_states()
    end = rng.exponential(10, 100)[table.patient].clip(max=8)
    table = table.assign(x=rng.normal(0.5, 0.4, len(table)), end=end, died=end < 8)
    return lsm.read_visits(table[table.time < end], measures=["x"], terminal="died", end_time="end")


def test_those_who_have_died_add_nothing_beyond_follow_up(dying, float64):
    problem = prepare(dying, None, make_settings(utility="x", half_life=100))
    exact = np.exp(-8 * (0.1 + np.log(2) / 100))
    assert diagnostics.share_beyond_follow_up(problem) == pytest.approx(exact, abs=0.08)


@pytest.mark.parametrize(
    ("utility", "warned"),
    [("x", False), ("x - 0.7", True), ("x - (treatment == 'drug')", True), ("2 + z", True)],
)
def test_noise_below_zero_is_no_reason_to_prefer_death(dying, utility, warned, float64):
    """`z` lasts for the patient, and is far below zero for a few."""
    dying = replace(dying, table=dying.table.assign(z=3 * dying.table.z))
    problem = prepare(dying, None, make_settings(utility=utility, half_life=5))
    assert (problem.utilities < 0).mean() > 0.05
    assert [each.code for each in event_warnings(problem)] == ["prefers-event"] * warned


def test_a_fold_that_does_not_converge_is_not_hidden(visits, fitted, unwarned):
    relearn, reweighted = Deterministic.relearn, source.reweighted
    stalled = {
        "search": mock.patch.object(
            Deterministic, "relearn", lambda *given: relearn(*given)._replace(converged=False)
        ),
        "refit": mock.patch.object(source, "reweighted", lambda *x: (reweighted(*x)[0], False)),
    }
    for step, patch in stalled.items():
        with patch:
            found = lsm.analyze(visits, fitted, **GOAL)
        assert not found.converged and f"fold's {step}" in found.warnings[0]


def test_gains_keep_their_regimes_warnings(analysis):
    with pytest.warns(lsm.ResultWarning):
        comparison = analysis.compare({"rest": "rest", "own": analysis.regime})
    with pytest.warns(lsm.ResultWarning, match="learned from these visits"):
        table = comparison.gains()
    assert list(table.attrs["warnings"]) == ["own"]
    comparison.contrast({"rest": 1, "observed": -1})


def test_another_analysis_knows_a_regime_that_saw_its_patients(analysis, visits, fitted, tmp_path):
    analysis.save(tmp_path / "first.lsm")
    same = lsm.analyze(visits, fitted, regimes={"rest": "rest"}, **GOAL)
    for regime in (
        analysis.regime,
        lsm.load(tmp_path / "first.lsm").regime,
        analysis.tree().regime,
    ):
        with pytest.warns(lsm.ResultWarning, match="learned from these visits"):
            same.evaluate(regime)
    others = lsm.read_visits(cohorts.two_states(seed=1), measures=["x"])
    fresh = lsm.analyze(others, fitted, regimes={"rest": "rest"}, **GOAL)
    assert not fresh.evaluate(analysis.regime).warnings


@pytest.mark.parametrize(
    ("reference", "said"),
    [
        ("patient < 10", "150 visits of 10 patients.*140 are later visits"),
        ("patient < 10 and time == 0", "10 visits of 10 patients.*All are first visits"),
    ],
)
def test_a_reference_says_which_visits_it_uses(visits, fitted, reference, said):
    found = lsm.analyze(visits, fitted, regimes={"rest": "rest"}, reference=reference, **GOAL)
    assert re.search(said, repr(found))


@pytest.mark.parametrize(
    ("options", "states", "classes"),
    [
        ({"basis": "quadratic"}, 16, 2),
        ({"method": "planning", "basis": "quadratic"}, 16, 2),
        ({"value_degree": 2}, 16, 2),
    ],
)
def test_too_many_basis_functions_are_refused_with_no_fit(visits, options, states, classes):
    settings = make_settings(**GOAL, **options)
    check_before_fit(visits, settings, states)
    with pytest.raises(lsm.InputError, match="basis functions are more than the limit"):
        check_before_fit(visits, settings, states, classes)
