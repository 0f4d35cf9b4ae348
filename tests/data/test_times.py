import datetime as dt

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import lsm
from lsm.data.visits import gaps


def with_times(times, patient=1):
    return pd.DataFrame({"patient": patient, "time": times, "treatment": "a", "x": 0.5})


@pytest.mark.parametrize(
    ("text", "order", "meaning"),
    [
        ("03-Feb-24", None, "2024-02-03"),
        ("24-Feb-03", "ymd", "2024-02-03"),
        ("03FEB68", "mdy", "2068-02-03"),
        ("03feb69", None, "1969-02-03"),
        ("03FEB24:10:30:15.5", None, "2024-02-03 10:30:15.5"),
        ("Saturday, February 3rd, 2024 at 1:05 p.m.", None, "2024-02-03 13:05"),
        ("3 Sept. 2024 3 PM", None, "2024-09-03 15:00"),
        ("2/3/24 12:00 AM", "mdy", "2024-02-03"),
        ("10:30 Feb 3 2024", None, "2024-02-03 10:30"),
        ("10:30 - 03/02/2024", "dmy", "2024-02-03 10:30"),
        ("3. 2. 2024. 10.30", "dmy", "2024-02-03 10:30"),
        ("Sat Feb  3 10:30:00 EST 2024", None, "2024-02-03 15:30"),
        ("Sat Feb 03 2024 10:30:00 GMT-0330 (Newfoundland Time)", None, "2024-02-03 14:00"),
        ("2024-02-03 10:30 UTC+2", None, "2024-02-03 08:30"),
        ("2024-02-03 10:30:00.123456789+05:30", None, "2024-02-03 05:00:00.123457"),
        ("2024-02-03 10:30 +530", None, "2024-02-03 05:00"),
        ("2024-02-03 10:30 IST", None, "2024-02-03 10:30"),
        ("20240203T103000Z", None, "2024-02-03 10:30"),
        ("2024-02-03T10", "dmy", "2024-02-03 10:00"),
        ("2024年2月3日", None, "2024-02-03"),
        ("3024-02-03", None, "3024-02-03"),
        ("02/2024", None, "2024-02-01"),
        ("Feb 2024", None, "2024-02-01"),
        ("2024m2", None, "2024-02-01"),
        ("2024q2", None, "2024-04-01"),
        (3022024, "dmy", "2024-02-03"),
        (240203, "ymd", "2024-02-03"),
        (20240203103015, "ymd", "2024-02-03 10:30:15"),
    ],
)
def test_a_date(text, order, meaning):
    assert lsm.read_visits(with_times([text]), dates=order).table.time.iloc[0] == pd.Timestamp(
        meaning
    )


@pytest.mark.parametrize(
    ("times", "days"),
    [
        (["0 days", "12 days"], 12),
        (["0", "1.5 weeks"], 10.5),
        (["Week 1", "Week 10"], 63),
        (["-1 days +18:00:00", "2 days 06:00:00"], 2.5),
        (["0:00:00", "1 day, 12:00:00"], 1.5),
        (["-6 hours", "36:00:00"], 1.75),
        ([45_301, 45_310], 9),
        ([1_704_067_200, 1_704_067_260], 60),
        ([2023.5, 2024.1], 0.6),
    ],
)
def test_durations_and_plain_numbers(times, days):
    assert gaps(lsm.read_visits(with_times(times)))[1] == pytest.approx(days)


@pytest.mark.parametrize(
    ("times", "order", "message"),
    [
        (["Sat 03/02/2024", "Fri 01/03/2024"], None, "--dates"),
        (["13/01/2024", "01/14/2024"], None, "not a date like the others"),
        (["13/01/2024"], "ymd", "in the order ymd"),
        (["Jan-24", "Feb-24"], None, "not a time"),
        (["2024-01-02 10:00 IST", "2024-01-03 10:00 GMT"], None, "no single time zone"),
        ([dt.datetime(2024, 3, 1), "13/01/2024"], "dmy", "may have swapped"),
        (["2024-01-02", "9999-12-31"], None, "Row 2.*too far"),
        ([dt.date(2024, 1, 2), dt.date(9999, 12, 31)], None, "Row 2.*too far"),
        (np.array(["2024-01-02", "9999-12-31"], "datetime64[s]"), None, "Row 2.*too far"),
        (["2024-01-02", "2024-01-03", "1900-01-01"], None, "Row 3.*too far"),
        ([20240131, 20240230, 20240301], "ymd", "Row 2"),
        ([201203, 201204], "ymd", "more than one date"),
        ([2024.11, 2024.12, 2025.01], None, "months written as"),
        (["1 day", "2 days", "3"], None, "Row 3.*not a duration"),
    ],
)
def test_unclear_times_are_refused(times, order, message):
    with pytest.raises(lsm.InputError, match=message):
        lsm.read_visits(with_times(times), dates=order)


def test_the_order_of_many_visits_tells_the_day_from_the_year():
    days = pd.date_range("2021-01-01", periods=40, freq="17D")
    assert set(gaps(lsm.read_visits(with_times(days.strftime("%d/%m/%y"))))[1:]) == {17}
    with pytest.raises(lsm.InputError, match="--dates"):
        lsm.read_visits(with_times(days.strftime("%y/%m/%d")[days.day < 29]))


@pytest.mark.parametrize(
    ("kind", "display", "times", "days"),
    [
        ("dta", "%tdDD/NN/CCYY", [23_000, 23_010], 10),
        ("dta", "%tC", [0, 43_200_000], 0.5),
        ("dta", "%tm", [768, 769], 31),
        ("dta", "%tq", [256, 257], 91),
        ("dta", "%tw", [3328, 3330], 14),
        ("sav", "QYR8", [0, 91 * 86_400], 91),
        ("sav", "DTIME11", [0, 36 * 3600], 1.5),
        ("xport", "E8601DT19.", [0, 43_200], 0.5),
        ("xport", "DATEAMPM22.", [0, 43_200], 0.5),
        ("xport", "TIME8.", [0, 36 * 3600], 1.5),
        ("xport", "DATE9.", [23_000, 23_010], 10),
    ],
)
def test_display_formats(tmp_path, kind, display, times, days):
    table = with_times(np.array(times, float)).assign(end=[np.nan, 2_936_549])
    formats = {"time": display, "end": display}
    getattr(pyreadstat, f"write_{kind}")(table, tmp_path / "a", variable_format=formats)
    visits = lsm.read_visits(tmp_path / "a")
    assert gaps(visits)[1] == days and "in days" in visits.notes[0]
    assert [each.name for each in visits.schema.measures] == ["x"]


def test_gaps_given_as_times_are_questioned():
    table = with_times(np.random.default_rng(0).exponential(size=100), np.arange(100) // 5)
    assert "running total" in lsm.read_visits(table).warnings[0]
    with pytest.raises(lsm.InputError, match=r"--ties.*running total"):
        lsm.read_visits(table.assign(time=np.ceil(7 * table.time), x=table.time))
    table["time"] = table.groupby("patient").time.cumsum()
    for rows in (table, table[::-1], table.sample(frac=1, random_state=0)):
        assert not lsm.read_visits(rows).warnings
