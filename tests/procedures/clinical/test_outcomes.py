"""Outcomes over time, against an independent simulator's."""

import numpy as np
import pytest
from scipy.linalg import expm

import lsm
from tests import cohorts

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unwarned")]
# In `mortal`: the share alive at a year, and the mean days alive by then.
TRUTH = {"care": (0.464, 251.3), "a": (0.379, 239.9), "b": (0.320, 216.7)}
ROLES = {"measures": ["quality", "test:bernoulli"], "terminal": "died"}
STEP_UP = "'drug' if x > 0 and previous.x > 0 or elapsed > 12 else 'rest'"


@pytest.fixture(scope="module")
def table():
    return lsm.simulate("mortal", patients=600, seed=5)


@pytest.fixture(scope="module")
def mortal(table):
    visits = lsm.read_visits(table, **ROLES)
    fit = lsm.fit(visits, 3, lags=0, transitions="adjacent", restarts=2).named(
        ["ill", "so", "well"]
    )
    return lsm.analyze(visits, fit, utility="quality", half_life=180, folds=2)


def near(row, truth, slack=0.0):
    return abs(row.estimate - truth) < 3 * row.se + slack


@pytest.mark.parametrize("treatment", ["a", "b"])
def test_survival_is_that_of_the_true_clinic(mortal, treatment):
    found = mortal.outcomes(365, regime=treatment).set_index(["regime", "outcome"])
    for regime, truths in {"care": TRUTH["care"], "regime": TRUTH[treatment]}.items():
        assert near(found.loc[regime, "survival"], truths[0], 0.003)
        assert near(found.loc[regime, "restricted mean survival time"], truths[1], 0.8)
    assert found.estimate["regime", f"use of {treatment}"] == pytest.approx(1)
    assert found.se["care", "survival"] < (0.25 / 600) ** 0.5  # The model beats counting.


def test_the_learned_regimes_outcomes_add_up(mortal):
    found = mortal.outcomes([100, 365])
    assert list(found)[:6] == ["regime", "time", "outcome", "estimate", "lower", "upper"]
    wide = found.pivot(index=["regime", "time"], columns="outcome").estimate
    states = wide[["time in ill", "time in so", "time in well"]].sum(axis=1)
    np.testing.assert_allclose(states, wide["restricted mean survival time"])
    total = wide.survival + wide["cumulative incidence of died"]
    np.testing.assert_allclose(total, [1, 1, 0, 0, 1, 1], atol=1e-9)
    np.testing.assert_allclose(
        wide.loc["learned"] - wide.loc["care"], wide.loc["difference"], atol=1e-9
    )
    row = found.query("regime == 'difference' and outcome == 'survival'").iloc[-1]
    assert near(row, 0.557 - 0.464, 0.01) and row.lower > 0
    assert row.number_needed_to_treat == pytest.approx(1 / row.estimate)


def codes(analysis, times):
    with pytest.warns() as caught:
        analysis.outcomes(times)
        lsm.errors.emit([lsm.Finding("uncoded", "So that there is one.")])
    return {each.message.args[0].code for each in caught} - {"uncoded"}


def test_only_a_projection_is_warned_of_in_a_sound_cohort(mortal):
    assert codes(mortal, [100, 365]) == set()
    assert codes(mortal, [100, 1000]) == {"outcomes-projected"}


def test_a_model_that_misses_the_deaths_is_contradicted(mortal, table):
    """Half of the survivors die on day 300, which constant rates spread over the whole time."""
    struck = (table.patient % 2 == 0) & (table.time > 300)
    ends = table[struck].groupby("patient").head(1).index
    table = table.drop(table.index[struck].difference(ends))
    table.loc[ends, ["time", "died", "treatment", "quality", "test"]] = 300, 1, None, None, None
    visits = lsm.read_visits(table, **ROLES)
    fit = lsm.fit(visits, 3, lags=0, transitions="adjacent", restarts=2)
    found = lsm.analyze(visits, fit, utility="quality", half_life=180, folds=2)
    assert "outcomes-contradicted" in codes(found, [100, 290])


def stepped_up(patients=20_000, visits=40):
    """The rule in the true model of `cohorts.two_states`: its value, and its drug at time 8."""
    rng = np.random.default_rng(0)
    kernels = [
        [expm(cohorts.generator(r) * gap) for gap in (1, 2, 3)] for r in cohorts.RATES.values()
    ]
    ill, time, last = rng.integers(2, size=patients), np.zeros(patients), np.zeros(patients)
    x, value, using = rng.normal(2 * ill - 1, 0.7), 0.0, np.zeros(patients)
    for visit in range(visits):
        drug, gap = (x > 0) & (last > 0) | (time > 12), rng.integers(3, size=patients)
        using = np.where(time <= 8, drug, using)
        ill = 1 * (rng.random(patients) < np.array(kernels)[1 - drug, gap, ill, 1])
        last, x, time = x, rng.normal(2 * ill - 1, 0.7), time + gap + 1
        value -= 0.8**visit * x.mean()
    return value, using.mean()


def test_a_rule_may_read_earlier_visits_and_the_time(analysis):
    value, using = stepped_up()
    found = analysis.rules({"step up": STEP_UP}).set_index("of")
    assert near(found.loc["value"], value) and found.se["value"] < 0.35
    assert found.estimate["lead"] == pytest.approx(
        analysis.value.estimate - found.estimate["value"]
    )
    found = analysis.outcomes(8, regime=STEP_UP).set_index(["regime", "outcome"])
    assert near(found.loc["regime", "use of drug"], using, 0.02)
    ignored = analysis.evaluate(STEP_UP, estimator="weighted").warnings
    assert "history-ignored" in [each.code for each in ignored]


def test_a_tree_can_be_confined_to_what_is_seen(analysis):
    tree = analysis.tree(columns="x")
    assert all(node.question is None or node.question.startswith("x ") for node in tree.nodes)
    assert tree.kept.estimate == pytest.approx(tree.gain.estimate / analysis.gain.estimate)
    blind = analysis.tree(columns="treatment")
    assert blind.kept.upper < tree.kept.estimate and "x" not in blind.text().split()
