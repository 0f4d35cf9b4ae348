"""Expressions about earlier visits, groups at baseline and the cohort's table, against pandas."""

import numpy as np
import pandas as pd
import pytest

import lsm
from lsm.api.analyzing import make_settings
from lsm.data import formulas
from lsm.data.groups import baseline_groups, baseline_table, compare_cohorts
from lsm.procedures.analysis.limits import check_before_fit
from tests import cohorts

TABLE = cohorts.two_states().assign(time=lambda t: t.time + t.patient)
BEFORE = TABLE.groupby("patient").shift()
SINCE = TABLE.time - TABLE.groupby("patient").time.transform("min")
FIRST = TABLE.groupby("patient").first()
VISITS = lsm.read_visits(TABLE, measures=["x"], covariates=["z", "open"])
BELIEF = np.ones((len(TABLE), 1))


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("previous.x", BEFORE.x),
        ("elapsed", SINCE),
        ("x - previous.x if elapsed > 0 else 0", (TABLE.x - BEFORE.x).fillna(0)),
        ("1 if x > 1 else 2 if x > 0 else 3", np.select([TABLE.x > 1, TABLE.x > 0], [1, 2], 3)),
        ("1 if previous.x > 0 else 0", (1.0 * (BEFORE.x > 0)).where(BEFORE.x.notna())),
        ("elapsed > 0 and previous.treatment == 'drug'", BEFORE.treatment == "drug"),
        (
            "elapsed > 0 and treatment != previous.treatment",
            (TABLE.treatment != BEFORE.treatment) & (SINCE > 0),
        ),
    ],
)
def test_an_expression_reads_the_past(source, expected):
    np.testing.assert_allclose(
        formulas.evaluate(source, VISITS, BELIEF), np.asarray(expected, float)
    )


def test_a_column_goes_before_a_word_of_the_language():
    visits = lsm.read_visits(TABLE.assign(elapsed=7.0), measures=["x"])
    assert set(formulas.evaluate("elapsed", visits, BELIEF)) == {7}


def test_groups_are_made_at_the_first_visit():
    groups = baseline_groups("x > 0", VISITS, BELIEF)
    np.testing.assert_array_equal(groups["true"], FIRST.x > 0)
    np.testing.assert_array_equal(groups["false"], FIRST.x <= 0)


def test_the_baseline_table_describes_first_visits():
    found = baseline_table(VISITS).set_index("characteristic")
    expected = [FIRST.x.mean(), FIRST.x.std(), *FIRST.x.quantile([0.5, 0.25, 0.75])]
    assert found.loc["x", ["mean", "sd", "median", "q1", "q3"]].tolist() == pytest.approx(expected)
    assert found["count"]["First treatment: drug"] == (FIRST.treatment == "drug").sum()
    assert found["mean"]["Follow-up"] == pytest.approx(SINCE.groupby(TABLE.patient).max().mean())


def test_cohorts_differ_in_standard_deviations():
    moved = TABLE.assign(z=TABLE.z + FIRST.z.std() / 2)
    other = lsm.read_visits(moved, measures=["x"], covariates=["z", "open"])
    found = compare_cohorts(VISITS, other).set_index("characteristic").standardised_difference
    assert found.pop("z") == pytest.approx(0.5) and not found.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subgroups": "next.x > 0"}, "known before a treatment"),
        ({"subgroups": "treatment"}, "known before a treatment"),
        ({"subgroups": "x"}, "100 different values"),
        ({"subgroups": "z > 2"}, "Each needs 10"),
        ({"subgroups": [3]}, "list of texts"),
        ({"rules": {"r": "'drug' if next.x > 0 else 'rest'"}}, "known before a treatment"),
        ({"rules": {"r": "'pill' if x > 0 else 'rest'"}}, "no treatment 'pill'"),
        ({"rules": {"r": "x > 0"}}, "must give one of the treatments"),
        ({"rules": {"r": "'drug' if previous.y else 'rest'"}}, "no column 'y'"),
        ({"tree_columns": "time"}, "that a tree can ask about"),
        ({"outcome_times": -1}, "not negative"),
        ({"outcome_times": 30, "horizon": 20}, "no outcomes at 30"),
        ({"harm_limit": 1}, "needs the harm"),
        ({"harm": "x", "harm_limit": np.nan}, "finite number"),
        ({"harm": "treatment == 'pill'"}, "'pill'"),
    ],
)
def test_a_result_that_cannot_be_given_is_refused_before_the_fit(options, message):
    with pytest.raises(lsm.InputError, match=message):
        check_before_fit(VISITS, make_settings(utility="-next.x", half_life=9, **options), 2)


def test_an_ordinal_column_is_compared_by_name():
    table = TABLE.assign(grade=pd.cut(TABLE.x, [-9, 0, 9], labels=["mild", "severe"]))
    visits = lsm.read_visits(table, measures=["grade:categorical"])
    found = formulas.evaluate("previous.grade == 'severe'", visits, BELIEF)
    np.testing.assert_array_equal(found, (1.0 * (BEFORE.x > 0)).where(BEFORE.x.notna()))
