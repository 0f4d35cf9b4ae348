"""Visits are read once, yet an edit to their table is always seen."""

import numpy as np
import pandas as pd
import pytest

import lsm
from lsm.data.reading import conform
from lsm.data.visits import restricted, treatment_codes, values, with_keys
from tests import cohorts

TABLE = pd.DataFrame(
    {
        "patient": [1, 1, 2, 2, 3, 3],
        "time": [0, 1, 0, 2, 0, 3],
        "treatment": ["a", "b", "c", "b", "c", "c"],
        "stage": [1, 2, 2, 3, 3, 2],
        "x": [0.5, 1.5, 2.5, 3.5, 4.5, 5.5],
        "outcome": ["died", "died", "transplant", "transplant", "alive", "alive"],
        "end": 4,
    }
)
ROLES = {"measures": ["stage:state", "x"], "terminal": "outcome", "end_time": "end"}
SCHEMA = lsm.read_visits(TABLE, **ROLES).schema


def test_other_labels_get_the_fitted_positions_without_the_reader(monkeypatch):
    new, other = (lsm.read_visits(t, **ROLES) for t in (TABLE[2:], TABLE.replace("a", "z")))
    from_cells = conform(TABLE[2:], SCHEMA)
    monkeypatch.setattr("lsm.data.reading.Reader", None)
    found = conform(new, SCHEMA)
    assert treatment_codes(found).tolist() == [2, 1, -1, 2, 2, -1]
    assert found.event_codes().tolist() == [-1, -1, 1, -1, -1, -2]
    np.testing.assert_array_equal(values(found, SCHEMA.measures[0]), [1, 2, np.nan, 2, 1, np.nan])
    pd.testing.assert_frame_equal(found.table, from_cells.table)
    assert conform(found, SCHEMA) is found
    with pytest.raises(lsm.InputError, match="Row 1, column 'treatment': 'z' is not among"):
        conform(other, SCHEMA)


def test_visits_that_were_read_in_other_roles_are_read_in_the_fitted_ones():
    found = conform(lsm.read_visits(TABLE, measures=["x"]), SCHEMA)
    assert found.event_codes().tolist() == [-1, -1, 0, -1, -1, 1, -1, -1, -2]
    with pytest.raises(lsm.InputError, match="'moved' is not among the events"):
        conform(lsm.read_visits(TABLE.replace("died", "moved"), **ROLES), SCHEMA)


def test_edits_to_states_events_and_patients_are_seen():
    visits = lsm.read_visits(TABLE, **ROLES)
    assert visits.state_sets()[0, 0] and visits.event_codes()[2] == 0 and len(visits.patients) == 3
    visits.table.loc[1, "stage"] = 3
    visits.table.loc[7, "(event)"] = "transplant"
    visits.table.loc[[5, 6, 9], "patient"] = 4
    assert visits.state_sets()[0].tolist() == [0, 0, 1] and visits.event_codes()[2] == 1
    assert visits.patients == [1, 2, 4]


def test_an_edit_that_breaks_the_order_is_mended_or_refused(fitted):
    visits = lsm.read_visits(TABLE[2:], **ROLES)
    visits.table.loc[1, "time"] = 3
    assert conform(visits, SCHEMA).table.x[:2].tolist() == [3.5, 2.5]
    visits.table.loc[visits.table.patient == 3, "outcome"] = "died"
    assert conform(visits, SCHEMA).event_codes()[-1] == 0
    for by in (["time"], ["patient", "x"]):
        shuffled = lsm.Visits(fitted.visits.table.sort_values(by), fitted.visits.schema)
        with pytest.raises(lsm.InputError, match="is out of order"):
            fitted.beliefs(shuffled)


def test_a_column_that_the_fit_did_not_keep_is_explained(fitted):
    visits = restricted(lsm.read_visits(cohorts.two_states().assign(quality=1), measures=["x"]))
    with pytest.raises(lsm.InputError, match=r"'quality', because a fit .* as they were read"):
        lsm.analyze(visits, fitted, utility="quality", half_life=24)
    with pytest.raises(lsm.InputError, match=r"no column 'cost'\. The columns are"):
        lsm.analyze(visits, fitted, utility="cost", half_life=24)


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


def test_one_caller_cannot_change_what_the_next_gets():
    visits = lsm.read_visits(TABLE, measures=["x"])
    values(visits, visits.schema.measures[0])[:] = 0
    np.testing.assert_array_equal(values(visits, visits.schema.measures[0]), TABLE.x)


def test_a_key_is_kept_beside_a_column_of_its_name(visits):
    found = with_keys(visits, {"time": np.full(len(visits), -1)})
    assert list(found) == ["patient", "time", "time"]
    np.testing.assert_array_equal(found.iloc[:, 1], visits.times())
