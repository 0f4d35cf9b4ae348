"""Harm, subgroups and a new cohort, in a small Markov decision process that is solved exactly."""

import numpy as np
import pytest

import lsm
from benchmarks import harm as mdp
from lsm.data.visits import only_visits

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unwarned")]
PATIENTS, CARE = 1500, mdp.exactly(mdp.CARE)
GOAL = {"criterion": lsm.Discounted(mdp.DISCOUNT), "folds": 2, **mdp.OPTIONS}


def read(table):
    return lsm.read_visits(table, measures=["stage:categorical"])


def drug_by_stage(analysis):
    chances = analysis.recommend().probability_1
    return chances.groupby(analysis.visits.table.level.to_numpy()).mean().to_numpy()


def near(row, truth):
    return abs(row.estimate - truth) < 3 * row.se + 1e-9


@pytest.fixture(scope="module")
def table():
    return mdp.cohort(PATIENTS, 1).table


@pytest.fixture(scope="module")
def free(table):
    return lsm.analyze(
        read(table.assign(odd=table.patient.astype(int) % 2)), None, **GOAL, subgroups="odd"
    )


@pytest.fixture(scope="module")
def limited(table):
    return lsm.analyze(read(table), None, harm_limit=mdp.LIMIT, **GOAL)


def test_the_harm_is_estimated_under_the_regime_and_under_care(free):
    found = free.harm().set_index("regime")
    assert near(found.loc["care"], CARE[1])
    assert near(found.loc["learned"], mdp.exactly(drug_by_stage(free))[1])


def test_the_frontier_is_that_of_linear_programming(free):
    for row in free.frontier().itertuples():
        slack = row.gain_upper - row.gain_lower
        assert row.gain == pytest.approx(mdp.best_within(max(row.harm, 0)) - CARE[0], abs=slack)


def test_a_limit_that_binds_holds_at_little_cost(limited, free, tmp_path):
    value, harm = mdp.exactly(drug := drug_by_stage(limited))
    assert harm <= mdp.LIMIT < mdp.exactly(drug_by_stage(free))[1]
    assert value - CARE[0] > 0.95 * (mdp.best_within(harm) - CARE[0]) and harm > 0.85 * mdp.LIMIT
    assert near(limited.value, value) and ((drug > 0.05) & (drug < 0.95)).any()
    assert limited.harm().assurance[0] == pytest.approx(0.95, abs=0.02)
    limited.save(tmp_path / "limited.lsm")
    np.testing.assert_array_equal(drug_by_stage(lsm.load(tmp_path / "limited.lsm")), drug)


def test_a_limit_that_is_slack_changes_nothing_and_one_out_of_reach_warns(table, free):
    assert lsm.analyze(read(table), None, harm_limit=5.5, **GOAL).value == free.value
    unmet = lsm.analyze(read(table), None, harm_limit=-1, **GOAL)
    assert unmet.findings[0].code == "harm-limit-unmet" and drug_by_stage(unmet).max() < 0.01


def test_groups_gain_what_their_starts_are_worth(free):
    found = free.subgroups(["stage", "odd"])
    drug, values = drug_by_stage(free), []
    for chance in (drug, mdp.CARE):
        chances = np.column_stack([1 - chance, chance])
        moves = mdp.DISCOUNT * np.einsum("sa,ast->st", chances, mdp.MOVES)
        values.append(np.linalg.solve(np.eye(4) - moves, (chances * mdp.UTILITIES).sum(axis=1)))
    gains = values[0] - values[1]
    assert all(map(near, found.itertuples(), [*gains, gains.mean(), gains.mean()]))
    assert found.p_value.iloc[0] < 0.001 < found.p_value.iloc[-1]
    assert (found.simultaneous_lower < found.lower).all() and found.patients.sum() == 2 * PATIENTS


def swapped(table, rows=True):
    """Where the drug does what its absence did."""
    given = table.treatment.astype(int)
    return table.assign(treatment=np.where(rows, 1 - given, given))


def test_a_group_that_no_state_tells_apart_shows_its_own_response(table):
    few = table.patient.astype(int) % 5 == 0
    found = lsm.analyze(
        read(swapped(table, few).assign(few=1 * few)), None, **GOAL, subgroups="few"
    )
    drug, groups = drug_by_stage(found), found.subgroups()
    gains = [mdp.exactly(each)[0] - CARE[0] for each in (drug, 1 - drug)]
    assert all(map(near, groups.itertuples(), gains)) and groups.p_value[0] < 1e-6


def test_a_new_cohort_shows_whether_the_regime_holds(limited):
    fresh, drug = mdp.cohort(PATIENTS, 2).table, drug_by_stage(limited)
    found = limited.validate(fresh)
    assert near(found.gain, mdp.exactly(drug)[0] - CARE[0]) and near(found.observed_value, CARE[0])
    assert near(found.harm.iloc[0], mdp.exactly(drug)[1]) and found.warnings == ()
    elsewhere = limited.validate(swapped(fresh), estimator="doubly-robust")
    assert near(elsewhere.gain, mdp.exactly(1 - drug)[0] - CARE[0]) and elsewhere.gain.upper < 0
    again = limited.validate(only_visits(limited.visits))
    assert [each.code for each in again.warnings] == ["regime-learned-here"]


def test_a_nudge_tilts_the_new_cohorts_own_care(table, monkeypatch):
    nudged = lsm.analyze(read(table), None, policy="nudge", **GOAL)
    advice = nudged.recommend().groupby(table.level.to_numpy()).first()
    monkeypatch.setattr(mdp, "CARE", care := np.array([0.8, 0.2, 0.15, 0.7]))
    odds = care / (1 - care) * (advice.factor_1 / advice.factor_0).to_numpy()
    found = nudged.validate(mdp.cohort(PATIENTS, 3).table)
    assert near(found.gain, mdp.exactly(odds / (1 + odds))[0] - mdp.exactly(care)[0])
