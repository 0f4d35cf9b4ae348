"""`build_visits`, against tables worked out by hand and against plain loops over the records."""

import gzip
import io
import json
import sys
from pathlib import Path
from statistics import mean

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lsm
from lsm.cli import main
from lsm.data import files
from lsm.data.building.build import build

ROOT = Path(__file__).parents[2]
TEXTS = {
    "patients": "patient,age,entry\nA,60,0\nB,70,2\nC,80,\n",
    "measures": """patient,time,name,value,unit
A,0,hb,10,g/dL
A,3,hb,14,g/dL
A,4,hb,11,g/dL
A,5,hb,,g/dL
A,9,hb,9,g/dL
B,2,hb,12,g/dL
B,2,Na,140,mM
C,1,hb,13,g/dL
""",
    "treatments": "patient,start,stop,drug,dose\nA,0,4,x,10\nA,4,,x,80\nB,1,3,y,20\n",
    "outcomes": "patient,time,outcome\nA,10,died\nB,7,alive\n",
}
KEYS = {
    "patients": {"columns": ["age"]},
    "decisions": {"every": 4, "start": "entry"},
    "measures": {"columns": ["hb"]},
    "treatments": {"start": "start", "stop": "stop", "name": "drug", "gaps": "none"},
    "outcomes": {},
}
BUILT = """patient,time,treatment,hb,age,outcome,end
A,0,x,10.0,60,died,10
A,4,x,11.0,60,died,10
A,8,x,,60,died,10
B,2,y,12.0,70,alive,7
B,6,none,,70,alive,7
"""
TOML = """patients = { table = "patients.csv", columns = ["age"] }
decisions = { every = 4, start = "entry" }
measures = { table = "measures.csv", columns = ["hb"] }
outcomes = { table = "outcomes.csv" }
[treatments]
table = "treatments.csv"
start = "start"
stop = "stop"
name = "drug"
gaps = "none"
"""


def table(text):
    return pd.read_csv(io.StringIO(text))


def keys(**changes):
    """The small clinic. A change is a section's keys, and `add` is more rows for its table."""
    found = {part: KEYS[part] | changes.get(part, {}) for part in KEYS}
    for part, text in TEXTS.items():
        found[part].setdefault("table", table(text + found[part].pop("add", "")))
    return found


def cells(column):
    return [None if pd.isna(each) else each for each in column]


def fates(flow, source):
    return dict(flow[flow.source.str.startswith(source)][["fate", "rows"]].to_numpy())


def dated(start="2024-01-20", unit="h", **changes):
    found = keys(**changes)
    for section in (found[part] for part in TEXTS):
        for name in {"entry", "time", "start", "stop"} & {*section["table"]}:
            times = pd.to_timedelta(section["table"][name], unit)
            section["table"][name] = pd.Timestamp(start) + times
    return found | {"decisions": {"every": f"4 {unit}", "start": "entry"}}


@pytest.fixture
def folder(tmp_path):
    for part, text in TEXTS.items():
        (tmp_path / f"{part}.csv").write_text(text)
    (tmp_path / "build.toml").write_text(TOML)
    return tmp_path


def test_four_tables_become_visits_and_every_row_is_accounted_for():
    built = lsm.build_visits(**keys())
    assert built.to_csv(index=False) == BUILT
    visits = lsm.read_visits(built, terminal="outcome", end_time="end")
    assert [each.name for each in visits.schema.measures] == ["hb"]
    assert visits.table.time.tolist() == [0, 4, 8, 10, 2, 6, 7]
    assert fates(visits.flow, "measures") == {
        "used": 3,
        "left out: its name is not asked for": 1,
        "left out: has no value": 1,
        "left out: in no decision's window": 1,
        "left out: a later record is the last": 1,
        "left out: with its patient": 1,
    }
    assert visits.flow.iloc[-2:].to_numpy().tolist() == [
        ["cohort", "left out: entry is blank", 0, 1],
        ["result", "built", 5, 2],
    ]
    fewer = lsm.read_visits(built[built.patient == "A"]).flow
    assert fewer.iloc[-1].tolist() == ["result", "as read, after later changes", 3, 1]


SUMMARIES = {
    "last": lambda x: x[-1],
    "mean": mean,
    "sum": sum,
    "min": min,
    "max": max,
    "worst": lambda x: max(x, key=lambda value: (abs(value - 5), value)),
    "count": len,
}
MOMENTS = st.tuples(st.integers(0, 2), st.integers(0, 12))
RESULTS = st.lists(st.tuples(MOMENTS, st.integers(0, 9)), max_size=25)
DOSES = st.lists(st.tuples(MOMENTS, st.integers(0, 5), st.integers(1, 3)), max_size=6)
ENDS = st.lists(st.integers(1, 14), min_size=3, max_size=3)


def clinic(results, doses, ends, window, delay, visits):
    """Times are tenths, which floats do not hold exactly. Patient 9 keeps each table in use."""
    results = [(*when, "x", value) for when, value in [*results, ((9, 0), 1)]]
    doses = [(p, t, t + length, dose) for (p, t), length, dose in [*doses, ((9, 0), 1, 1)]]
    rows = pd.DataFrame(results, columns=["patient", "time", "name", "value"])
    given = pd.DataFrame(doses, columns=["patient", "start", "stop", "dose"])
    people = pd.DataFrame({"patient": [0, 1, 2, 9], "age": [5, 6, 7, 8], "time": [*ends, 1]})
    seen = pd.DataFrame([*(visits or ()), (9, 0)], columns=["patient", "time"])
    rows["time"], people["time"], seen["time"] = (x.time / 10 for x in (rows, people, seen))
    given[["start", "stop"]] = given[["start", "stop"]] / 10
    columns = {name: {"summary": name} for name in SUMMARIES}
    columns["worst"]["normal"] = 5
    built = build(
        {
            "patients": {"table": people, "columns": ["age"]},
            "decisions": {"table": seen} if visits else {"every": 0.3, "start": 0},
            "measures": {"table": rows, "columns": columns, "names": "x", "ties": "all"}
            | {"window": window / 10, "delay": delay / 10},
            "treatments": {"table": given, "start": "start", "stop": "stop", "dose": "dose"}
            | {"overlaps": "highest", "gaps": "none"},
            "outcomes": {"table": people, "label": "died"},
        }
    )
    counted = built.flow.groupby("source").rows.sum()
    sizes = {"patients": 4, "outcomes": 4, "measures": len(rows), "treatments": len(given)}
    assert counted[[*sizes]].to_dict() == sizes and counted.get("decisions", len(seen)) == len(seen)
    assert built.flow.query("source in ('cohort', 'result')").patients.sum() == 4
    return built.table.assign(time=(built.table.time * 10).round()).query("patient < 9")


def no_leak(examples):
    @settings(max_examples=examples)
    @given(
        first=st.tuples(RESULTS, DOSES, ENDS),
        second=st.tuples(RESULTS, DOSES, ENDS),
        now=st.integers(0, 12),
        window=st.sampled_from([3, 0, 1, 7, np.inf]),
        delay=st.integers(0, 2),
        visits=st.none() | st.lists(MOMENTS, min_size=1, max_size=10),
    )
    def check(first, second, now, window, delay, visits):
        results, doses, ends = first
        before = clinic(*first, window, delay, visits)
        moments = visits or [(p, t) for p in range(3) for t in range(0, ends[p], 3)]
        expected = sorted({(p, t) for p, t in moments if t <= ends[p]})
        assert [*zip(before.patient, before.time, strict=True)] == expected
        for row in before.to_dict("records"):
            who, time = row["patient"], row["time"]
            ages = [(time - t - delay, x) for (p, t), x in results if p == who]
            ages.sort(key=lambda each: -each[0])
            inside = [x for age, x in ages if age == 0 or 0 < age < window]
            for name, summary in SUMMARIES.items():
                right = summary(inside) if inside or name == "count" else np.nan
                assert row[name] == pytest.approx(right, nan_ok=True), name
            held = [x for (p, t), n, x in doses if p == who and (t == time or t < time < t + n)]
            assert row["treatment"] == max(held, default=0)

        # Everything after `now` is replaced: results, prescriptions and the end of follow-up.
        spliced = [
            [x for x in old if x[0][1] <= now] + [x for x in new if x[0][1] > now]
            for old, new in zip(first[:2], second[:2], strict=True)
        ]
        later = [old if old <= now else now + new for old, new in zip(ends, second[2], strict=True)]
        after = clinic(*spliced, later, window, delay, visits)
        state = ["patient", "time", "age", *SUMMARIES]
        np.testing.assert_array_equal(
            *(x[x.time <= now][state].to_numpy(float) for x in (before, after))
        )

    check()


@pytest.mark.parametrize("examples", [3, pytest.param(100, marks=pytest.mark.slow)])
def test_rows_match_plain_loops_and_no_later_record_changes_an_earlier_row(examples):
    no_leak(examples)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"gaps": "previous"}, ["x", "x", "x", "y", "y"]),
        ({"gaps": "blank"}, ["x", "x", "x", "y", None]),
        ({"lasts": 4, "overlaps": "earliest"}, ["x", "x", "x", "y", "y"]),
        ({"add": "B,7,9,z,1", "within": 2}, ["x", "x", "x", "y", "none"]),  # B ends at 7.
        ({"add": "B,6.5,9,z,1", "within": 2}, ["x", "x", "x", "y", "z"]),
        ({"add": "A,3,5,w,1", "overlaps": "combine"}, ["x", "w + x", "x", "y", "none"]),
        ({"add": "A,7,9,w,1", "overlaps": "latest"}, ["x", "x", "w", "y", "none"]),
        ({"add": "A,7,9,w,1", "overlaps": "earliest"}, ["x", "x", "x", "y", "none"]),
        (
            {"dose": "dose", "bands": {"low": 0, "high": 20}},
            ["x low", "x high", "x high", "y high", "none"],
        ),
        (
            {"add": "A,7,9,x,5", "name": None, "dose": "dose", "overlaps": "sum"},
            [10, 80, 85, 20, 0],
        ),
        (
            {"add": "A,7,9,x,5", "name": None, "dose": "dose", "overlaps": "sum"}
            | {"start": None, "stop": None, "time": "start"},
            [10, 85, 0, 0, 0],
        ),
    ],
)
def test_the_rules_for_treatments(change, expected):
    assert cells(lsm.build_visits(**keys(treatments=change)).treatment) == expected


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"add": "A,8,hb,130,g/L", "units": {"g/dl": 1, "g/L": 0.1}}, [10, 11, 13, 12, None]),
        ({"add": "A,4,hb,11,g/dL"}, [10, 11, None, 12, None]),
        ({"add": "A,4,hb,7,g/dL", "ties": "first"}, [10, 11, None, 12, None]),
        ({"add": "A,4,HB,7,g/dL", "ties": "last"}, [10, 7, None, 12, None]),
        ({"add": "A,8,hb,<5,g/dL"}, [10, 11, "<5", 12, None]),
        ({"add": "A,8,hb,-9,g/dL", "missing": -9}, [10, 11, None, 12, None]),
        ({"summary": "sum", "empty": 0}, [10, 25, 0, 12, 0]),
        ({"summary": "times", "names": ["hb", "na"]}, [1, 2, 0, 1, 0]),
    ],
)
def test_the_rules_for_measures(change, expected):
    assert cells(lsm.build_visits(**keys(measures=change)).hb) == expected


@pytest.mark.parametrize("long", [2, files.LONG])
def test_na_is_sodium_as_a_name_and_blank_as_a_value(long, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "LONG", long)
    (path := tmp_path / "labs.csv").write_text("patient,time,name,value\nA,0,NA,NA\nA,4,NA,135")
    built = lsm.build_visits(**keys(measures={"table": path, "columns": ["Na"]}))
    assert cells(built.Na) == [None, 135, None, None, None]


def test_measures_may_be_columns_labels_or_bare_records():
    notes = table("patient,time,pulse,mood\nA,3,80,low\nA,3,80,low\nA,4,,fine\nB,2,60,")
    columns = {"pulse": {}, "mood": {}, "seen": {"summary": "any"}, "days": {"summary": "times"}}
    built = lsm.build_visits(**keys(measures={"table": notes, "columns": columns}))
    assert cells(built.pulse) == [None, 80, None, 60, None]
    assert cells(built.mood) == [None, "fine", None, None, None]
    assert built.seen.tolist() == [0, 1, 0, 1, 0] and built.days.tolist() == [0, 2, 0, 1, 0]


@pytest.mark.parametrize(
    ("change", "ends"),
    [
        ({"decisions": {"limit": 6}}, [["censored", 6], ["alive", 7]]),
        ({"outcomes": {"censor": 9}}, [["censored", 9], ["alive", 7]]),
        (
            {"outcomes": {"add": "A,6,moved\nA,2,alive\nB,9,alive", "earliest": True}},
            [["moved", 6], ["alive", 9]],
        ),
        (
            {"outcomes": {"table": table("patient,time\nA,10"), "label": "died", "censor": 12}},
            [["died", 10], ["censored", 12]],
        ),
    ],
)
def test_the_end_of_follow_up(change, ends):
    built = lsm.build_visits(**keys(**change))
    assert built.drop_duplicates("patient")[["outcome", "end"]].to_numpy().tolist() == ends
    assert (built.time < built.end).all()


@pytest.mark.parametrize(
    ("part", "change", "message"),
    [
        (
            "measures",
            {"add": "A,8,hb,130,g/L"},
            "mixed: 'g/dL' in 5 rows .* 'g/L' in 1 rows from row 9",
        ),
        ("measures", {"add": "A,4,hb,7,g/dL"}, r"'hb': Rows 3, 9 \(patient 'A'\) .* `ties`"),
        ("measures", {"add": "A,8,hb,lost,g/dL"}, "Row 9, column 'value': 'lost'"),
        ("measures", {"add": "A-,8,hb,1,g/dL"}, "The id 'A-' is 'a' in patients"),
        ("measures", {"patient": "name"}, "No id is in patients"),
        ("measures", {"summery": "mean"}, "no key 'summery'. .*'summary'"),
        ("measures", {"summary": "worst"}, "farthest from `normal`"),
        ("measures", {"delay": -1}, "`delay` must be a length"),
        ("measures", {"window": "8 hours"}, "holds plain numbers"),
        ("measures", {"columns": ["age"]}, "two columns called 'age'"),
        ("treatments", {"add": "A,7,9,w,1"}, "Rows 2, 4 .* `overlaps`"),
        ("treatments", {"add": "A,7,6,w,1"}, "Row 4, column 'stop': 6 is before"),
        ("treatments", {"name": ""}, "`name` cannot be ''"),
        ("treatments", {"gaps": "error"}, "No row covers 1 of the 5 decisions"),
        ("treatments", {"dose": "dose", "bands": {"a": 15}}, "below the lowest band"),
        ("outcomes", {"add": "A,11,moved"}, "Rows 1, 3 .* different outcomes"),
        ("outcomes", {"add": "B,,died"}, "Row 3, column 'outcome': 'died' has no 'time'"),
        ("outcomes", {"table": table("patient,time,outcome\nA,2024-01-01,died")}, "in one form"),
        ("patients", {"add": "A,61,0"}, "Rows 1, 4 .* different values of 'age'"),
        ("patients", {"columns": ["outcome"]}, "not known at a decision"),
        ("patients", {"where": "age > 99"}, "No row meets `where`"),
    ],
)
def test_bad_records_get_a_clear_message(part, change, message):
    with pytest.raises(lsm.InputError, match=message):
        lsm.build_visits(**keys(**{part: change}))


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"measures": {"add": "Z,1,hb,1,g/dL"}}, "unmatched-ids"),
        ({"measures": {"columns": ["hb", "hbb"]}}, "name-not-found"),
        ({"measures": {"add": "A,8,hb,<5,g/dL", "summary": "mean"}}, "censored-in-summary"),
        ({"measures": {"add": "A,8,Hb.,5,g/dL\nA,8,hb%,5,"}}, "labels-alike"),
        ({"patients": {"add": "D,1,0"}}, "no-end-of-follow-up"),
        (
            {"decisions": {"every": None, "table": table("patient,time\nA,1\nA,11")}}
            | {"measures": {"window": 1}},
            "visits-after-event",
        ),
    ],
)
def test_doubtful_records_get_a_warning(change, code):
    assert [each.code for each in build(keys(**change)).warnings] == [code]
    with pytest.warns(lsm.ResultWarning):
        lsm.build_visits(**keys(**change))


@pytest.mark.parametrize(
    "written",
    [
        lambda x: x,
        lambda x: x.dt.strftime("%Y-%m-%d %H:%M"),
        lambda x: x.dt.strftime("%Y-%m-%dT%H:%M:%S").astype("category"),
        lambda x: x.dt.strftime("%d/%m/%Y %I:%M %p"),
    ],
)
def test_dates_give_the_same_table(written):
    found = dated()
    found["measures"]["table"]["time"] = written(found["measures"]["table"].time)
    built = lsm.build_visits(**found)
    hours = {
        n: (built[n] - pd.Timestamp("2024-01-20")) // pd.Timedelta("1h") for n in ("time", "end")
    }
    assert built.assign(**hours).to_csv(index=False) == BUILT


def test_a_bare_date_does_not_enter_that_days_decisions():
    found = dated()
    found["measures"]["table"] = table("patient,time,hb\nA,2024-01-19,8\nA,2024-01-20,9")
    with pytest.raises(lsm.InputError, match="no time of day"):
        lsm.build_visits(**found)
    found["measures"] |= {"delay": "1 day", "window": "2 days"}
    assert cells(lsm.build_visits(**found).hb) == [8, 8, 8, None, None]
    found["outcomes"]["table"]["time"] = "2024-01-21"
    assert [each.code for each in build(found).warnings] == ["dates-without-clock"]


def test_times_with_and_without_a_zone_are_not_mixed():
    found = dated()
    labs = found["measures"]["table"]
    labs["time"] = labs.time.dt.strftime("%Y-%m-%d %H:%M+01:00")
    with pytest.raises(lsm.InputError, match="dates with a time zone, but"):
        lsm.build_visits(**found)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["parquet", "xlsx", "dta", "gz", "polars"])
def test_any_format_will_do(form, tmp_path):
    labs, path = table(TEXTS["measures"]), tmp_path / f"labs.{form}"
    {
        "parquet": lambda: labs.to_parquet(path),
        "xlsx": lambda: labs.to_excel(path, index=False),
        "dta": lambda: labs.to_stata(path, write_index=False),
        "gz": lambda: path.write_bytes(gzip.compress(TEXTS["measures"].encode())),
        "polars": lambda: None,
    }[form]()
    source = pl.from_pandas(labs) if form == "polars" else path
    assert lsm.build_visits(**keys(measures={"table": source})).to_csv(index=False) == BUILT


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x, None),
        (lambda x: "\ufeffResults\n\n" + x.replace(",", ";").replace("\n", "\r\n\r\n"), None),
        (lambda x: x.replace("A,9,", "  \nA,9,"), None),
        (lambda x: x + "A,1,k,1,mM\n" * 100 + "A,8,hb,1\x002,g/dL", "zero byte"),
        (lambda x: x.replace("A,9,hb,9,", "A,9,hb,9,5,"), "Row 6 has 6 cells"),
        (lambda x: x.replace("A,9,hb,9,", "A,9,hb,x,"), "Row 6, column 'value'"),
        (lambda x: x.replace("A,9,hb", 'A,9,"hb'), "quotes"),
    ],
)
def test_a_long_file_is_read_as_a_short_one_is(change, message, folder, monkeypatch):
    monkeypatch.setattr(files, "LONG", 2)
    (folder / "measures.csv").write_bytes(change(TEXTS["measures"]).encode())
    if message is None:
        assert lsm.build_visits(folder / "build.toml").to_csv(index=False) == BUILT
    else:
        with pytest.raises(lsm.InputError, match=message):
            lsm.build_visits(folder / "build.toml")


def command(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["lsm", *map(str, arguments)])
    with pytest.raises(SystemExit) as stopped:
        main()
    return stopped.value.code


def test_the_command_writes_the_table_and_replaces_no_file_unasked(folder, monkeypatch, capsys):
    start, out = ("build", folder / "build.toml", "--out"), folder / "visits.csv"
    out.write_text("mine")
    assert command(monkeypatch, *start, out) == 2 and out.read_text() == "mine"
    assert command(monkeypatch, *start, folder / "patients.csv", "--force") == 2
    assert command(monkeypatch, *start, out, "--force") == 0 and out.read_text() == BUILT
    printed = capsys.readouterr()
    assert "--terminal outcome --end-time end" in printed.err
    pd.testing.assert_frame_equal(lsm.read_visits(out).flow, table(printed.out))


@pytest.mark.slow
def test_the_report_and_a_saved_fit_keep_the_flow(folder, monkeypatch):
    monkeypatch.chdir(folder)
    Path("measures.csv").write_text(TEXTS["measures"] + "A,8,hb,8,g/dL\nB,6,hb,15,g/dL\n")
    Path("build.toml").write_text(TOML.replace('gaps = "none"', 'gaps = "previous"'))
    assert command(monkeypatch, "build", "build.toml", "--out", "visits.csv") == 0
    fit = "fit visits.csv --states 1 --lags 0 --terminal outcome --end-time end --out out"
    assert command(monkeypatch, *fit.split()) == 0
    flow = pd.read_csv("visits.flow.csv")
    assert json.loads(Path("out/summary.json").read_text())["flow"] == flow.to_dict("records")
    assert "left out: a later record is the last" in Path("out/report.html").read_text()
    assert lsm.load("out").visits.flow.to_dict("list") == flow.to_dict("list")


DATA = ROOT.parent / "shared" / "data"


@pytest.mark.slow
@pytest.mark.skipif(not DATA.is_dir(), reason="the real data are not here")
def test_the_methadone_example_gives_the_trials_table(tmp_path):
    for source in (*DATA.glob("ctn0094/*.rda"), ROOT / "examples/methadone.toml"):
        (tmp_path / source.name).write_bytes(source.read_bytes())
    built = lsm.build_visits(tmp_path / "methadone.toml")
    built = built.rename(columns={"patient": "id", "time": "day", "treatment_dose": "dose_mg"})
    right = pd.read_csv(DATA / "ctn0027_methadone.csv")
    assert built[right.columns].to_csv() == right.to_csv()
