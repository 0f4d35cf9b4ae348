"""Terminal events, end times and recorded states, on tables small enough to read by eye."""

import io

import numpy as np
import pandas as pd
import pytest

import lsm
from lsm.data.reading import conform
from lsm.data.visits import restricted, values

CODED = """patient,time,treatment,stage,x
a,0,u,1,0.5
a,2,v,2|3,0.7
a,3,gone,4,9
b,1,u,2,0.1
b,2,u,,0.2
b,4,v,3,0.3
"""
REPEATED = """patient,time,treatment,x,status,end
a,0,u,1,death,5
a,2,v,2,death,5
b,0,u,3,0,4
c,0,v,4,transplant,3
c,3,v,5,transplant,3
d,0,u,6,no,2
d,2,u,7,no,2
e,1,u,8,death,1
"""
BY_CODE = {"terminal": "stage == 4", "measures": ["stage:state", "x"]}
BY_END = {"terminal": "status", "end_time": "end"}


def frame(text):
    return pd.read_csv(io.StringIO(text))


def read(text, **options):
    return lsm.read_visits(frame(text), **options)


def rows(visits):
    found = visits.table.patient, visits.times(), visits.event_codes()
    return list(zip(*found, strict=True))


def test_a_death_code_is_an_event_and_no_level_or_treatment():
    visits = read(CODED, **BY_CODE)
    stage, x = visits.schema.measures
    assert (visits.schema.events, stage.levels) == (("died",), (1, 2, 3))
    assert visits.schema.treatments == ("u", "v") and not visits.warnings
    assert visits.event_codes().tolist() == [-1, -1, 0, -1, -1, -1]
    sets = [[1, 0, 0], [0, 1, 1], [1, 1, 1], [0, 1, 0], [1, 1, 1], [0, 0, 1]]
    assert visits.state_sets().tolist() == sets
    np.testing.assert_array_equal(values(visits, stage), [0, np.nan, np.nan, 1, np.nan, 2])
    assert np.isnan(values(visits, x)[2])
    assert "1 measures on 1 event rows are ignored." in visits.notes
    assert "'stage' is blank at 1 visits." in visits.notes


@pytest.mark.parametrize(
    ("code", "terminal"), [("999", "x == 999"), ("999", "x > 900"), ("Dead", "x == 'dead'")]
)
def test_a_death_code_may_be_outside_the_measures_family(code, terminal):
    text = f"patient,time,x\n1,0,1\n1,1,{code}\n2,0,0\n"
    visits = read(text, treatment=None, measures=["x:bernoulli"], terminal=terminal)
    assert visits.event_codes().tolist() == [-1, 0, -1]


@pytest.mark.parametrize(
    ("cells", "events"),
    [
        ([0, 1, None, 0], ("dead",)),
        (["No", "YES", "", "no"], ("dead",)),
        ([False, True, False, False], ("dead",)),
        (["alive", "cancer", "alive", "censored"], ("cancer",)),
    ],
)
def test_spellings_of_an_event(cells, events):
    table = pd.DataFrame({"patient": [1, 1, 2, 2], "time": [0, 1, 0, 1], "x": [1, 2, 3, 5]})
    visits = lsm.read_visits(table.assign(dead=cells), treatment=None, terminal="dead")
    assert visits.schema.events == events and visits.event_codes().tolist() == [-1, 0, -1, -1]
    assert [measure.name for measure in visits.schema.measures] == ["x"]


def test_a_repeated_outcome_gives_each_patient_one_ending():
    visits = read(REPEATED, **BY_END)
    assert visits.schema.events == ("death", "transplant") and not visits.warnings
    assert rows(visits) == [
        *[("a", 0, -1), ("a", 2, -1), ("a", 5, 0), ("b", 0, -1), ("b", 4, -2)],
        *[("c", 0, -1), ("c", 3, -1), ("c", 3, 1), ("d", 0, -1), ("d", 2, -1)],
        *[("e", 1, -1), ("e", 1, 0)],
    ]
    assert visits.table.x.dropna().tolist() == [*range(1, 9)] and visits.table.index.is_unique


def test_end_dates_take_their_order_from_the_visits():
    text = "patient,time,x,died,end\n1,25/01/2024,1,1,03/02/2024\n2,26/01/2024,2,0,01/03/2024\n"
    visits = read(text, treatment=None, terminal="died", end_time="end")
    assert np.diff(visits.times())[::2].tolist() == [9, 35]


@pytest.mark.parametrize(("text", "options"), [(CODED, BY_CODE), (REPEATED, BY_END)])
def test_a_table_reads_the_same_again_and_in_any_order(text, options, tmp_path):
    visits = restricted(read(text, **options))
    visits.table.to_csv(tmp_path / "again.csv", index=False)
    for source in (visits.table, tmp_path / "again.csv", frame(text)[::-1]):
        again = conform(source, visits.schema)
        assert rows(again) == rows(visits) and not again.warnings
        np.testing.assert_array_equal(again.table.x, visits.table.x)


def test_new_visits_need_no_outcome_but_cannot_bring_an_unknown_one():
    schema, table = read(REPEATED, **BY_END).schema, frame(REPEATED)
    new = conform(table.drop(columns=["status", "end"]), schema)
    assert new.event_codes().tolist() == [-1] * 8 and not new.warnings
    with pytest.raises(lsm.InputError, match=r"Row 4 \(patient 'c'\).*'moved' is not among"):
        conform(table.replace("transplant", "moved"), schema)


def test_events_are_never_read_again_as_censoring():
    plain = read(CODED, measures=["x"]).schema
    with pytest.raises(lsm.InputError, match="taken for censoring"):
        conform(read(CODED, **BY_CODE), plain)


def test_a_death_may_share_a_visits_time_and_rows_left_out_are_named():
    text = "patient,time,x,died\n1,2,,1\n1,0,1,0\n1,2,3,0\n1,2,,1\n2,4,,1\n"
    visits = read(text, treatment=None, terminal="died")
    assert rows(visits) == [(1, 0, -1), (1, 2, -1), (1, 2, 0)]
    assert "repeat the end of follow-up: 4." in visits.warnings[0]
    assert "patients 2 are left out" in visits.warnings[1] and "rows 5" in visits.warnings[1]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CODED + "a,5,u,1,0\n", BY_CODE, "Patient 'a', rows 3, 7: a visit comes after"),
        (REPEATED, {"terminal": "status"}, "Patient 'a', rows 1, 2: .*--end-time"),
        (REPEATED + "b,6,u,1,0,4\n", BY_END, "Patient 'b', row 9: the end time in 'end' is before"),
        (REPEATED + "b,1,u,1,0,9\n", BY_END, "Patient 'b', rows 3, 9: 'end' has different"),
        (REPEATED + "a,3,u,1,transplant,5\n", BY_END, "rows 1, 2, 9: the terminal events differ"),
        (REPEATED + "b,1,u,1,death,4\n", BY_END, "Patient 'b', row 9: .* only some rows"),
        (REPEATED + "f,1,u,1,death,\n", BY_END, "Patient 'f', row 9: .* has no time"),
        (CODED, {"terminal": "stag"}, "no column 'stag' .* Did you mean 'stage'"),
        (CODED, {"terminal": "next.stage == 4"}, "the row's own columns"),
        (CODED, {"measures": ["stage:state", "x:misclassified"]}, "Only one measure"),
        (CODED, {"measures": ["stage:state"], "certain": "x"}, "--certain needs"),
        (CODED, {"measures": ["stage:misclassified"], "certain": "x"}, "neither yes nor no"),
    ],
)
def test_bad_input_names_the_patient_and_the_rows(text, options, message):
    with pytest.raises(lsm.InputError, match=message):
        read(text, **options)


def test_an_unknown_stage_names_its_row_unless_it_is_declared_missing():
    schema, table = read(CODED, **BY_CODE).schema, frame(CODED + "b,5,u,99,0\n")
    with pytest.raises(lsm.InputError, match=r"Row 7 \(patient 'b'\), column 'stage': '99'"):
        conform(table, schema)
    assert conform(table, schema, missing="stage=99").state_sets()[-1].all()


def test_a_status_with_no_code_for_censoring_is_questioned():
    text = "patient,time,x,status,end\n1,0,1,1,3\n2,0,2,2,4\n"
    assert '"status == 2"' in read(text, treatment=None, **BY_END).warnings[0]


def test_states_run_from_mild_to_severe_or_as_a_factor_does():
    stages = ["severe", "mild", "moderate | severe"]
    table = pd.DataFrame({"patient": 1, "time": [0, 1, 2], "s": stages, "sure": ["yes", None, 0]})
    options = {"treatment": None, "measures": ["s:misclassified"], "certain": "sure"}
    visits = lsm.read_visits(table, **options)
    assert visits.schema.state_measure.levels == ("mild", "moderate", "severe")
    assert visits.certain_rows().tolist() == [True, False, False]
    factor = pd.Categorical(["ill", "well", "ill"], ["well", "ill"])
    stage = lsm.read_visits(table.assign(s=factor), **options).schema.state_measure
    assert (stage.levels, stage.level_order) == (("well", "ill"), (0, 1))


def test_a_survivors_last_row_that_measures_nothing_is_a_closing_row():
    text = "patient,time,x,died\n1,0,1,0\n1,1,,0\n1,2,2,0\n1,3,,0\n2,0,3,0\n2,1,,0\n2,2,,1\n3,0,,0"
    visits = read(text, treatment=None, measures=["x"], terminal="died")
    assert visits.event_codes().tolist() == [-1, -1, -1, -2, -1, -1, 0, -1]
    assert (read(text, treatment=None, measures=["x"]).event_codes() == -1).all()
