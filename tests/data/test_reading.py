import io
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lsm
from lsm import limits
from lsm.data import cells
from lsm.data import visits as table
from lsm.data.reading import conform

CLEAN = """patient,time,treatment,x,n
007,0,Été,1.5,0
007,2.5,none,,3
007,4,Été,-0.25,1
12,0,none,2.125,2
12,7,none,3,0
30,1,Été,4,5
"""
LINES = CLEAN.splitlines()
SEMICOLONS = CLEAN.replace(",", ";")


def read(tmp_path, content, **options):
    path = tmp_path / "visits.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return lsm.read_visits(path, **{"measures": ["x", "n:poisson"], **options})


def with_times(times):
    return pd.DataFrame({"patient": 1, "time": times, "treatment": "a", "x": 0.5})


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        SEMICOLONS,
        SEMICOLONS.replace(".", ","),
        "sep=;\n" + SEMICOLONS,
        "Clinic export, March\n\n" + CLEAN,
        CLEAN.replace("\n", "\n,,,,\n\n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace(",", " ,\u00a0"),
        CLEAN.replace("patient,time,treatment,x", "Patient,TIME,Treatment,X"),
        CLEAN.replace("12,7,none", "12,7,NONE"),
        CLEAN.replace("É", "E\u0301"),
        CLEAN.replace(",,", ",NA,"),
        CLEAN.replace(",,", ",.,"),
        CLEAN.replace("-0.25", "\u22120.25"),
        "\n".join([LINES[0], *LINES[:0:-1]]),
        "\n".join(f'"{i or ""}",{line}' for i, line in enumerate(LINES)),
    ],
)
def test_every_ordinary_form_reads_as_the_clean_file(tmp_path, content):
    visits = read(tmp_path, content)
    assert visits.patients == ["007", "12", "30"]
    assert visits.schema.treatments == ("none", "Été")
    assert table.treatment_codes(visits).tolist() == [1, 0, 1, 0, 0, 1]
    assert table.gaps(visits).tolist() == [0, 2.5, 1.5, 0, 7, 0]
    np.testing.assert_array_equal(visits.table.x, [1.5, np.nan, -0.25, 2.125, 3, 4])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN.replace("2.125", "high"), {}, "Row 5, column 'x': 'high' is not a finite number"),
        (CLEAN.replace("2.125", "high"), {"measures": None}, "Row 5, column 'x'"),
        (CLEAN.replace("2.125", "inf"), {}, "Row 5, column 'x'"),
        (CLEAN.replace(",5\n", ",-1\n"), {}, "Row 7, column 'n': -1 is not a whole number"),
        (CLEAN, {"measures": ["n:binomial(4)"]}, "Row 7.*from 0 to 4"),
        (CLEAN, {"measures": ["n:bernoulli"]}, "Row 3.*from 0 to 1"),
        (CLEAN, {"measures": ["x:poison"]}, "Did you mean 'poisson'"),
        (CLEAN, {"measures": ["n:binomial"]}, "number of trials"),
        (CLEAN, {"measures": ["x", "x"]}, "one role"),
        (CLEAN, {"patient": "patients"}, "no column 'patients'.*Did you mean 'patient'"),
        (CLEAN.replace("12,7", "12,0"), {}, "Rows 5, 6 differ.*--ties"),
        (CLEAN.replace("12,7", "12,"), {}, "Row 6, column 'time': a blank"),
        (CLEAN.replace("30,1", ",1"), {}, "Row 7, column 'patient'"),
        (CLEAN.replace("30,", "ab,").replace("12,", "AB,"), {}, "differ only in how"),
        (CLEAN.replace("2.125", "2,125"), {}, "Row 5 has 6 cells"),
        (CLEAN.replace(",2.125", ""), {}, "Row 5 has 4 cells"),
        (CLEAN.replace("none,3", '"none,3'), {}, "Row 6"),
        (CLEAN.replace(",n\n", ",x\n"), {}, "More than one column"),
        (LINES[0], {}, "no visits"),
        (CLEAN.encode().replace(b"12,7,none", b"12,7,no\xebe"), {}, "Row 6 has a byte"),
        ("", {}, "empty"),
        (b"PK\x03\x04", {}, "looks like a workbook"),
        (CLEAN, {"encoding": "klingon"}, "no encoding"),
    ],
)
def test_bad_input_is_named(tmp_path, content, options, message):
    with pytest.raises(lsm.InputError, match=message):
        read(tmp_path, content, **options)


def test_one_columns_comma_does_not_turn_anothers_point_into_thousands(tmp_path):
    content = 'patient,time,treatment,x,codes\n1,0,a,1.234,"1,5"\n1,1,a,2,3\n'
    with pytest.raises(lsm.InputError, match=r"column 'x'.*--decimal"):
        read(tmp_path, content, measures=None)


def test_a_comma_that_could_be_either_mark_needs_the_option(tmp_path):
    content = "patient;time;treatment;x\n1;0;a;1,500\n1;1;a;2\n"
    with pytest.raises(lsm.InputError, match="--decimal"):
        read(tmp_path, content, measures=None)
    assert read(tmp_path, content, measures=None, decimal=",").table.x.iloc[0] == 1.5
    assert read(tmp_path, content, measures=None, decimal=".").table.x.iloc[0] == 1500


@pytest.mark.parametrize(("ties", "kept", "dropped"), [("first", 2.125, 6), ("last", 3, 5)])
def test_ties_keep_the_chosen_row_and_say_so(tmp_path, ties, kept, dropped):
    visits = read(tmp_path, CLEAN.replace("12,7", "12,0"), ties=ties)
    assert visits.table.x[visits.table.patient == "12"].tolist() == [kept]
    assert visits.warnings[0].endswith(f": {dropped}.")


def test_labels_that_differ_by_a_stray_mark_are_questioned(tmp_path):
    visits = read(tmp_path, CLEAN.replace("12,7,none", "12,7,none."))
    assert visits.warnings[0].startswith("'none', 'none.' count as different")


def test_an_exact_copy_is_dropped_aloud(tmp_path):
    visits = read(tmp_path, CLEAN + LINES[1])
    assert len(visits) == 6
    assert "repeat another row exactly: 8" in visits.warnings[0]


def test_a_blank_treatment_continues_the_last_known_one():
    visits = lsm.read_visits(with_times(range(5)).assign(treatment=[None, 3, None, 0, None]))
    assert visits.schema.treatments == (0, 3)
    assert table.previous_treatments(visits).tolist() == [-1, -1, 1, 1, 0]
    assert "blank at 3 visits, 2 of them" in visits.warnings[0]


def test_default_measures_are_the_numeric_columns_with_no_role():
    frame = with_times([0, 1]).assign(age=40, note="fine", chance=0.5)
    visits = lsm.read_visits(frame, covariates=["age"], exclude=["chance"])
    assert [measure.name for measure in visits.schema.measures] == ["x"]
    assert "Gaussian measures: 'x'" in visits.notes[0]


@pytest.mark.parametrize(
    ("times", "order"),
    [
        (["2024-01-02", "2024-02-01 12:00"], None),
        (["2024-01-02T01:00+01:00", "2024-02-01T12:00Z"], None),
        (["02/01/2024", "01/02/2024 12:00"], "dmy"),
        (["1/2/24", "2/1/24 12:00 PM"], "mdy"),
        (["13.01.2024", "12.02.2024 12:00"], None),
        (["2 Jan 2024", "February 1, 2024 12:00"], None),
        (pd.to_datetime(["2024-01-02 00:00", "2024-02-01 12:00"]), None),
        (pd.to_timedelta([0, 30.5], unit="D"), None),
    ],
)
def test_dates_become_days(times, order):
    visits = lsm.read_visits(with_times(times), dates=order)
    assert table.gaps(visits).tolist() == [0, 30.5]
    assert "measured in days" in visits.notes[0]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["02/01/2024", "01/02/2024"], "--dates"),
        (["2024-01-02", "2024-01-03", "2024-02-30"], "Row 3"),
        (["2024-01-02", "2024-01-03", "March 2024"], "Row 3"),
        (["2024-01-02T00:00Z", "2024-01-03T00:00"], "time zone"),
        ([20240131, 20240201], "dates written as"),
    ],
)
def test_unclear_dates_are_refused(times, message):
    with pytest.raises(lsm.InputError, match=message):
        lsm.read_visits(with_times(times))


def test_new_visits_keep_the_fitted_codes(tmp_path):
    schema = read(tmp_path, CLEAN).schema
    new = pd.read_csv(io.StringIO(CLEAN)).iloc[[0]]
    assert table.treatment_codes(conform(new, schema)).tolist() == [1]
    with pytest.raises(lsm.InputError, match="Row 1, column 'treatment': 'other' is not among"):
        conform(new.assign(treatment="other"), schema)
    with pytest.raises(lsm.InputError, match="holds dates"):
        conform(new.assign(time="2024-01-31"), schema)


def test_limits_refuse_early():
    count = limits.TREATMENTS + 1
    with pytest.raises(lsm.InputError, match="treatments are more than the limit"):
        lsm.read_visits(with_times(range(count)).assign(treatment=range(count)))


def test_the_callers_frame_is_left_alone():
    frame = with_times([2, 1]).assign(treatment=[" a", "NA"])
    before = frame.copy()
    lsm.read_visits(frame)
    pd.testing.assert_frame_equal(frame, before)


@given(st.integers(0, len(CLEAN)), st.integers(0, 6), st.text(',;"\n\t.-1eE/: \0é', max_size=6))
def test_any_damage_gives_visits_or_a_clear_error(tmp_path_factory, at, cut, text):
    try:
        visits = read(tmp_path_factory.getbasetemp(), CLEAN[:at] + text + CLEAN[at + cut :])
    except lsm.InputError:
        return
    assert (table.gaps(visits)[~table.first_visits(visits)] > 0).all()


@given(
    st.lists(
        st.text("0159.-e+", min_size=1, max_size=6) | st.sampled_from(["1.234", None]), max_size=4
    ),
    st.sampled_from([None, ".", ","]),
    st.sets(st.sampled_from(".,")),
)
def test_the_fast_path_for_plain_numbers_changes_nothing(texts, decimal, elsewhere):
    column = pd.Series(texts, dtype=object)
    fast = cells.to_numbers(column, decimal, elsewhere), cells.decimal_marks([column])
    with mock.patch.object(cells, "_plain_numbers", return_value=None):
        np.testing.assert_array_equal(fast[0], cells.to_numbers(column, decimal, elsewhere))
        assert fast[1] == cells.decimal_marks([column])


def test_default_measures_leave_out_baseline_values_and_row_numbers():
    frame = with_times([0, 1, 2] * 4).assign(patient=np.arange(12) // 3, x=[1, 5, 2] * 4)
    frame = frame.assign(age=frame.patient + 40, row=range(1, 13), X=range(30, 6, -2))
    visits = lsm.read_visits(frame.assign(tags=[["a"]] * 12))
    assert [measure.name for measure in visits.schema.measures] == ["x"]
    assert "never change within a patient: 'age'" in visits.notes[0]


def test_a_copy_may_differ_in_its_row_number_but_not_in_another_number():
    frame = with_times([0, 1, 1]).assign(X=[1, 2, 3])
    assert "in the columns in use: 3" in lsm.read_visits(frame).warnings[0]
    with pytest.raises(lsm.InputError, match="--ties"):
        lsm.read_visits(frame.assign(cost=[1, 5, 7]), measures=["x"])
