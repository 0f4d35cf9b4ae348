"""The bounds on the gain, against exact dynamic programming and known causes."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from sklearn.linear_model import LogisticRegression

import lsm
from benchmarks.confounded import CARE, DISCOUNT, Confounded
from lsm.precision import in_float64
from lsm.procedures.analysis import adversary
from lsm.procedures.analysis.adversary import Adversary
from lsm.procedures.analysis.evaluation import assess_fixed
from lsm.procedures.results.record import gather
from lsm.procedures.results.section import Subject
from lsm.procedures.results.sensitivity import SensitivitySection
from lsm.report.folder import write_folder
from lsm.report.page import render
from tests.saved.custom import CUSTOM

WORST = Confounded(noise=0.1, sway=1)
BOUNDS = ["least_gain", "most_gain", "lower", "upper"]
ALWAYS = {"regimes": {"b": "b"}, "criterion": lsm.Discounted(DISCOUNT), "sticky": False}


def analysed(table, measures=("s:categorical",), **options):
    visits = lsm.read_visits(table, measures=list(measures))
    return lsm.analyze(visits, None, **{"utility": "y", **ALWAYS, **options})


@pytest.fixture(scope="module")
def table():
    found = Confounded().cohort(0).round({"y": 0})
    return found.assign(e=np.where(found.treatment == "b", CARE[found.s], 1 - CARE[found.s]))


@pytest.fixture(scope="module")
def known(table):
    return analysed(table, propensity="e", weighting="equal")


def exact(table, odds, side, discount):
    """Always `b`, in the MDP of the recorded frequencies, with a linear programme in each step."""
    moves = table.assign(next=table.groupby("patient").s.shift(-1)).dropna()
    counts = moves[moves.treatment == "b"].groupby(["s", "next", "y"]).size().reset_index(name="n")
    values, start = np.zeros(3), table[table.time == 0].s
    for _ in range(6):
        rewards, chances = np.zeros(3), np.zeros((3, 3))
        for state, own in counts.groupby("s"):
            share, following, e = own.n / own.n.sum(), own.next.astype(int), CARE[state]
            limits = [e * (1 + (1 - e) / e * factor) for factor in (1 / odds, odds)]
            cost = -side * share * (own.y + discount * values[following])
            worst = share * linprog(cost, A_eq=[share], b_eq=[1], bounds=limits).x
            rewards[state], chances[state] = worst @ own.y, np.bincount(following, worst, 3)
        values = np.linalg.solve(np.eye(3) - discount * chances, rewards)
    return values[start].mean()


def assert_exact(analysis, table, discount, scale=1):
    found = analysis.sensitivity([1.5, 4]).table.set_index("strength")
    for odds in (1.5, 4):
        both = [scale * exact(table, odds, side, discount) for side in (-1, 1)]
        expected = np.array(both) - analysis.observed_value.estimate
        assert found.loc[odds, BOUNDS[:2]].tolist() == pytest.approx(expected, abs=1e-3)


def test_the_bounds_are_those_of_exact_robust_dynamic_programming(known, table):
    assert_exact(known, table, DISCOUNT)
    tipping = known.sensitivity().tipping_odds
    care = known.observed_value.estimate
    assert exact(table, tipping.estimate, -1, DISCOUNT) == pytest.approx(care, abs=0.01)
    assert known.sensitivity(tipping.limit).table.lower[1] == pytest.approx(0, abs=0.01)
    assert "known propensities" in repr(known.sensitivity()).replace("\n", " ")


@pytest.mark.slow
def test_so_are_those_of_a_long_run_average(table):
    found = analysed(table, propensity="e", weighting="equal", criterion=lsm.Average())
    assert_exact(found, table, 1 - 1e-5, 1e-5)


def test_a_loss_is_erased_from_above(known, table):
    found = analysed(table.assign(y=-table.y), propensity="e", weighting="equal").sensitivity()
    assert found.tipping_odds == pytest.approx(known.sensitivity().tipping_odds, rel=1e-3)
    assert "estimated loss" in found.sentences[0]


def test_an_outcome_that_is_certain_cannot_be_confounded(table):
    certain = table.assign(y=1.0 * (table.treatment == "b"))
    found = analysed(certain, propensity="e", weighting="equal").sensitivity()
    assert found.tipping_odds == (np.inf, np.inf) and np.ptp(found.table.least_gain) < 1e-6
    assert "more than a factor of 20" in found.sentences[0] and not found.warnings


@pytest.mark.slow
def test_a_shifts_influence_is_that_of_leaving_a_patient_out(known, table):
    @in_float64
    def shift(analysis):
        return Adversary.of(analysis).shift(2, -1)

    whole = shift(known)
    chosen = np.argsort(whole.influence)[[100, 101, 102, 103, 104]]
    rest = table[~table.patient.isin(chosen)]
    moved = whole.value - shift(analysed(rest, propensity="e", weighting="equal")).value
    assert moved == pytest.approx(whole.influence[chosen].sum(), rel=0.1)


def test_odds_of_one_give_the_usual_gain_and_bad_odds_are_refused(analysis):
    found, gain = analysis.sensitivity([2, 1 + 1e-9]).table, analysis.gain
    usual = [gain.estimate, gain.estimate, gain.lower, gain.upper]
    assert found.loc[0, BOUNDS].tolist() == usual
    assert found.loc[1, BOUNDS].tolist() == pytest.approx(usual, abs=1e-6)
    for odds in (0.5, [], "2", [2, np.nan], [[2]], None, np.inf):
        with pytest.raises(lsm.InputError, match="from 1 to 100"):
            analysis.sensitivity(odds)


def test_the_results_have_the_sentence_the_table_and_the_summary(analysis, tmp_path):
    found, section = analysis.sensitivity(), SensitivitySection.of(Subject(analysis))
    write_folder(tmp_path, analysis, replace(gather(analysis), sections=(section,)))
    about = json.loads((tmp_path / "summary.json").read_text())["sensitivity"]
    assert about["tipping_odds"] == found.tipping_odds._asdict() and about["dropout"] is None
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "sensitivity.csv"), found.table, atol=1e-5)
    assert found.sentences[0] in (tmp_path / "report.html").read_text(encoding="utf-8")
    drawn = lsm.plots.sensitivity(analysis).axes[0].lines[1]
    assert drawn.get_ydata().tolist() == found.table.least_gain.tolist()


def test_the_report_goes_on_when_no_visit_agrees_with_the_regime(known):
    folds = replace(known._folds, regimes=("a",) * len(known._folds.regimes))
    lost = replace(known, _folds=folds, _built=known._problem)
    decisions = lost._problem.decisions
    weight = decisions.weight * (decisions.treatment == 1)
    vars(lost)["_problem"] = replace(lost._problem, decisions=replace(decisions, weight=weight))
    section = SensitivitySection.of(Subject(lost))
    assert not section.summary()["sensitivity"]["computed"] and section.tables() == {}
    page = render(replace(gather(known), sections=(section,)))
    assert "could not be worked out. No recorded treatment agrees" in page


def test_poor_overlap_and_unsolved_bounds_are_warnings(known, monkeypatch):
    thin = replace(known.overlap, effective_sample_size=5.0)
    monkeypatch.setattr(adversary, "_TOLERANCES", [0.0])  # No step is allowed.
    with pytest.warns(lsm.ResultWarning):
        found = replace(known, overlap=thin, _built=known._problem).sensitivity()
    assert [w.code for w in found.warnings] == ["sensitivity-unsupported", "sensitivity-unsolved"]
    assert np.isnan(found.tipping_odds).all() and found.table.least_gain[1:].isna().all()
    assert "is not known" in found.sentences[0]


@pytest.mark.slow
def test_a_large_cohorts_sample_gives_the_bound_with_a_wider_interval(known, monkeypatch):
    whole = known.sensitivity(2).table.loc[1]
    monkeypatch.setattr(adversary, "_SAMPLE", 2000)
    part = known.sensitivity(2).table.loc[1]
    assert part.least_gain != whole.least_gain == pytest.approx(part.least_gain, abs=0.15)
    assert part.least_gain - part.lower > whole.least_gain - whole.lower


@pytest.mark.slow
def test_a_nudge_is_bounded_as_a_tilt_of_what_clinicians_really_do():
    table = WORST.cohort(1)
    free, found = analysed(table), {}
    for odds in (1.001, 4):
        nudge, settings = free.nudge("b", odds=odds), replace(free.settings, regimes=None)
        folds = replace(free._folds, regimes=(nudge,) * len(free._folds.regimes))
        value = assess_fixed(free, nudge, "it").value
        settings = replace(settings, policy="nudge", odds=odds)
        nudged = replace(free, settings=settings, _folds=folds, _learned=value, _built=None)
        found[odds] = nudged.sensitivity(WORST.strength).table.loc[1]
    truth = WORST.nudged_gain(np.full(3, 4))
    assert found[4].lower < truth < nudged.gain.lower
    assert found[4].least_gain == pytest.approx(truth, abs=0.1)
    # Care itself cannot be confounded with care, though a draw from its probabilities can.
    assert found[1.001].most_gain - found[1.001].least_gain < 0.01


def test_the_cause_that_reaches_the_bound_leaves_the_truth_within_its_limit():
    table = WORST.cohort(1)
    table["e"] = np.where(table.treatment == "b", CARE[table.s], 1 - CARE[table.s])
    found = analysed(table, propensity="e", weighting="equal").sensitivity(WORST.strength).table
    truth = WORST.gain(np.ones(3))
    assert found.lower[1] < truth < found.lower[0]
    assert found.least_gain[1] == pytest.approx(truth, abs=0.2)


@pytest.mark.slow
def test_recorded_strengths_are_those_of_a_refit():
    rng, table = np.random.default_rng(3), Confounded().cohort(3)
    x, other, idle = rng.normal(size=(3, len(table)))
    table = table.assign(x=x, z=0.7 * x + other, idle=idle)
    given = rng.random(len(table)) < 1 / (1 + np.exp(0.3 * table.z - 0.6 * table.x))
    names = ["x", "z", "idle"]
    found = analysed(table.assign(treatment=np.where(given, "b", "a")), names).sensitivity(1)

    def log_odds(columns):
        return (
            LogisticRegression(C=1e6).fit(table[columns], given).decision_function(table[columns])
        )

    for name in names:
        change = log_odds(names) - log_odds([each for each in names if each != name])
        refitted = np.exp(np.quantile(np.abs(change), 0.95))
        assert found.recorded[name] == pytest.approx(refitted, rel=0.04)
    assert found.recorded.index[0] == "x" and found.recorded["x"] > 2


@pytest.mark.slow
def test_the_dropout_tipping_points_erase_the_gain(unwarned):
    table = Confounded(effect=0.5).cohort(4, patients=4000)
    table["chance"] = np.where(table.treatment == "b", 0.12, 0.03)
    leaves = pd.Series(np.random.default_rng(4).random(len(table)) < table.chance)
    table = table[leaves.groupby(table.patient).cumsum() - leaves == 0]
    analysis = analysed(table)
    found = analysis.sensitivity().dropout
    assert found.regime_chance == pytest.approx(0.12 / (1 - DISCOUNT), rel=0.06)
    charged = analysed(table.assign(y=table.y - found.all_leavers * table.chance))
    assert abs(charged.gain.estimate) < 0.1 * analysis.gain.estimate
    charged = analysed(table.assign(y=table.y - found.regime_leavers * table.chance))
    care = analysis.observed_value.estimate
    assert abs(charged.value.estimate - care) < 0.1 * analysis.gain.estimate


@pytest.mark.slow
@pytest.mark.parametrize("name", ["1-listed", "2-custom", "2-pooled", "3-planned", "4-endings"])
def test_saved_results_have_bounds_that_widen_from_their_gain(name, unwarned):
    saved = lsm.load(Path(__file__).parents[2] / f"saved/version-{name}.lsm", custom=CUSTOM)
    found = saved.sensitivity([1 + 1e-9, 1.5, 3]).table
    assert [found.lower[1], found.upper[1]] == pytest.approx([saved.gain.lower, saved.gain.upper])
    assert (np.diff(found[BOUNDS][1:], axis=0) * [-1, 1, -1, 1] > 0).all()
