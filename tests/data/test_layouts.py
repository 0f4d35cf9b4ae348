"""Rows that are intervals, and rows that are patients, against the same visits written out."""

import io

import numpy as np
import pandas as pd
import pytest

import lsm
from lsm.data.reading import conform

SPELLS = """patient,start,stop,treatment,x,event
1,0,2,a,1.5,0
1,2,5,b,2.5,1
2,0,3,a,3.5,0
2,3,4,a,4.5,0
3,1,6,b,5.5,1
"""
INTERVALS = {"time": "start", "stop": "stop", "measures": ["x"], "terminal": "event"}


def table(text):
    return pd.read_csv(io.StringIO(text))


def codes(visits):
    return [each.code for each in visits.warnings]


def history(visits, time="start"):
    return visits.table[["patient", time, "x"]].fillna(-1).to_numpy().tolist()


def chained(patients=40):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"patient": np.arange(patients).repeat(3)})
    rows["stop"] = rng.integers(1, 5, len(rows))
    rows["stop"] = rows.groupby("patient").stop.cumsum()
    rows["start"] = rows.groupby("patient").stop.shift(fill_value=0)
    event = (rows.index % 3 == 2) & (rng.random(len(rows)) < 0.6)
    return rows.assign(
        treatment=rng.choice(["a", "b"], len(rows)), x=rng.normal(size=len(rows)), event=1 * event
    )


@pytest.mark.parametrize("terminal", ["event", "event == 1"])
def test_an_interval_is_a_visit_at_its_start_and_the_last_stop_ends_follow_up(terminal):
    visits = lsm.read_visits(
        table(SPELLS).iloc[[1, 0, 3, 2, 4]], **INTERVALS | {"terminal": terminal}
    )
    assert history(visits) == [
        *([1, 0, 1.5], [1, 2, 2.5], [1, 5, -1]),
        *([2, 0, 3.5], [2, 3, 4.5], [2, 4, -1]),
        *([3, 1, 5.5], [3, 6, -1]),
    ]
    assert np.flatnonzero(visits.event_codes() >= 0).tolist() == [2, 7]
    assert history(conform(visits.table, visits.schema)) == history(visits)


def test_intervals_may_be_dates_and_the_stop_is_no_default_measure():
    rows = table(SPELLS)
    for name in ("start", "stop"):
        rows[name] = (pd.Timestamp("2024-01-20") + pd.to_timedelta(rows[name], "D")).dt.strftime(
            "%d/%m/%Y"
        )
    visits = lsm.read_visits(rows, **INTERVALS | {"measures": None})
    assert visits.table.start.dt.day.tolist() == [20, 22, 25, 20, 23, 24, 21, 26]
    assert [each.name for each in visits.schema.measures] == ["x"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1,0,2,a", "1,0,3,a", "Row 1 .* must not overlap"),
        ("2,3,4,", "2,3,3,", "Row 4 .* not after the row's 'start'"),
        ("1.5,0", "1.5,1", "Row 1 .* a later row follows"),
        ("3,1,6,", "3,1,,", "has no time in 'stop'"),
    ],
)
def test_intervals_that_make_no_history_are_refused(old, new, message):
    with pytest.raises(lsm.InputError, match=message):
        lsm.read_visits(table(SPELLS.replace(old, new)), **INTERVALS)


def test_a_gap_between_intervals_is_a_warning():
    assert codes(lsm.read_visits(chained(), **INTERVALS)) == []
    gapped = table(SPELLS.replace("2,0,3,", "2,0,1,"))
    assert "gaps-between-intervals" in codes(lsm.read_visits(gapped, **INTERVALS))


@pytest.mark.parametrize("time", ["start", "stop"])
def test_intervals_that_are_read_as_moments_are_noticed(time):
    options = {"time": time, "measures": ["x"], "terminal": "event"}
    [warning] = lsm.read_visits(chained(), **options).warnings
    assert "--time start --stop stop" in warning
    other = "start" if time == "stop" else "stop"
    assert codes(lsm.read_visits(chained().assign(**{other: 50}), **options)) == []


def test_a_patient_in_care_needs_no_stop():
    schema = lsm.read_visits(table(SPELLS), **INTERVALS).schema
    new = table(SPELLS).iloc[2:4].drop(columns="event")
    assert len(conform(new.drop(columns="stop"), schema)) == 2
    assert history(conform(new.assign(stop=[3, None]), schema)) == [[2, 0, 3.5], [2, 3, 4.5]]


def wide(*names, **more):
    cells = {
        name: [place + 1.5, np.nan if place == 1 else place + 11.5]
        for place, name in enumerate(names)
    }
    return pd.DataFrame({"patient": [1, 2], "treatment": ["a", "b"], **cells, **more})


@pytest.mark.parametrize(
    ("names", "times"),
    [
        ("x_0 x_2m x_12m", [0, 2, 12]),
        ("x.baseline X.week2 x.week_10", [0, 2, 10]),
        ("x0 x1 x2", [0, 1, 2]),
        ("bl_x m6_x m12_x", [0, 6, 12]),
        ("x_t1 x_t2 x_t3", [1, 2, 3]),
        ("x_-7d x_0 x_0.5d", [-7, 0, 0.5]),
        ("x-0 x-3 x-6", [0, 3, 6]),
        ("x_0 x_2w x_1y", [0, 14, 365.25]),
    ],
)
def test_a_wide_table_has_a_visit_for_each_cell(names, times):
    visits = lsm.read_visits(wide(*names.split()), wide=True)
    a, b, c = times
    assert history(visits, "time") == [
        [1, a, 1.5],
        [1, b, 2.5],
        [1, c, 3.5],
        [2, a, 11.5],
        [2, c, 13.5],
    ]
    assert visits.table.treatment.tolist() == list("aaabb") and not visits.warnings


@pytest.mark.parametrize("unit", ["", "m"])
def test_a_last_letter_of_a_name_is_no_unit(unit):
    visits = lsm.read_visits(wide("vit_d_0", f"vit_d_6{unit}"), wide=True, measures=["vit_d"])
    assert visits.table.time.tolist() == [0, 6, 0]


def test_a_wide_table_may_hold_treatments_dates_and_an_outcome():
    rows = table(
        "patient,day_1,x_1,drug_1,day_2,x_2,drug_2,died,end\n1,0,1,a,30,2,b,1,45\n2,3,5,b,,,,0,20"
    )
    roles = {"time": "day", "treatment": "drug", "terminal": "died", "end_time": "end"}
    visits = lsm.read_visits(rows, wide=True, measures=["x"], **roles)
    assert history(visits, "day") == [[1, 0, 1], [1, 30, 2], [1, 45, -1], [2, 3, 5], [2, 20, -1]]
    assert visits.table.drug.dropna().tolist() == list("abb")
    assert np.flatnonzero(visits.event_codes() >= 0).tolist() == [2]


def test_new_patients_may_be_wide_or_long_and_take_the_fitted_unit():
    schema = lsm.read_visits(wide("x_0", "x_6m"), wide=True).schema
    assert conform(wide("x_0", "x_1y"), schema).table.time.tolist() == [0, 12, 0]
    long = pd.DataFrame({"patient": [1], "time": 3, "x": 1.0})
    assert conform(long, schema).table.time.tolist() == [3]


def test_a_column_whose_time_is_not_understood_is_a_warning():
    [warning] = lsm.read_visits(wide("x_0", "x_6m", "x_final"), wide=True).warnings
    assert warning.code == "wide-columns-unread" and "'x_final'" in warning


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("x y", "needs columns with a time"),
        ("x_1 x_6m", "some times a unit and others none"),
        ("x_2h x_30m", "minutes or months"),
        ("x_12m x_1y", "two different times"),
        ("x_day-7 x_day0", "could be a minus"),
        ("x_0 x_1 time", "a column 'time' too"),
    ],
)
def test_unclear_names_are_refused(names, message):
    with pytest.raises(lsm.InputError, match=message):
        lsm.read_visits(wide(*names.split()), wide=True)


def test_the_error_names_the_flag_only_if_each_row_is_a_patient():
    with pytest.raises(lsm.InputError, match=r"no column 'time'.*set --wide"):
        lsm.read_visits(wide("x_0", "x_6m"))
    with pytest.raises(lsm.InputError) as error:
        lsm.read_visits(wide("x1", "x2").assign(patient=1, day=[0, 1]))
    assert "--wide" not in str(error.value)


@pytest.mark.slow
def test_the_rates_of_intervals_are_events_over_time_at_risk(tmp_path, unwarned):
    rows = chained(100)
    lsm.fit(lsm.read_visits(rows, **INTERVALS), 1, lags=0, restarts=1).save(tmp_path / "fit.lsm")
    fit = lsm.load(tmp_path / "fit.lsm")
    totals = rows.assign(risk=rows.stop - rows.start).groupby("treatment")[["event", "risk"]].sum()
    np.testing.assert_allclose(fit.rates().estimate, totals.event / totals.risk, rtol=1e-4)
    assert history(conform(rows, fit.visits.schema)) == history(fit.visits)
