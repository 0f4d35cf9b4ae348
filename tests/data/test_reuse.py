"""What is worked out once in a call must not outlast it, or leak into anyone's table."""

import numpy as np
import pandas as pd

import lsm
from lsm.data.reuse import reusing
from lsm.data.visits import values, with_keys
from tests import cohorts


def test_an_edit_between_calls_is_seen(analysis):
    table = cohorts.two_states()[:10]
    visits = lsm.read_visits(table, measures=["x"])
    visits = lsm.Visits(visits.table, analysis.visits.schema)
    before = analysis.recommend(visits)
    visits.table["x"] = -visits.table["x"]
    after = analysis.recommend(visits)
    assert not np.allclose(after.belief_1, before.belief_1)
    pd.testing.assert_frame_equal(after, analysis.recommend(table.assign(x=-table.x)))


def test_visits_and_advice_share_nothing_with_the_callers_frame(analysis):
    table = cohorts.two_states()[:10].copy()
    original = table.copy()
    visits, advice = lsm.read_visits(table, measures=["x"]), analysis.recommend(table)
    pd.testing.assert_frame_equal(table, original)
    for made in (visits.table, advice):
        for name in {*made} & {*table}:
            assert not np.shares_memory(made[name].to_numpy(), table[name].to_numpy())


def test_one_caller_cannot_change_what_the_next_gets(visits):
    measure = visits.schema.measures[0]
    with reusing():
        values(visits, measure)[:] = 0
        np.testing.assert_array_equal(values(visits, measure), visits.table[measure.name])


def test_a_key_is_kept_beside_a_column_of_its_name(visits):
    found = with_keys(visits, {"time": np.full(len(visits), -1)})
    assert list(found) == ["patient", "time", "time"]
    np.testing.assert_array_equal(found.iloc[:, 1], visits.times())
