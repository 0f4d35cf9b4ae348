"""Made-up files, as R, REDCap, SAS, Stata, SPSS and Excel write them."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import lsm
from lsm.data.reading import conform
from lsm.data.visits import gaps, numbers, treatment_codes

EXPORTS = Path(__file__).parent / "exports"
ROLES = {"patient": "id", "time": "t", "treatment": "a", "measures": ["y"]}


@pytest.fixture
def read(tmp_path):
    def read(content, saved_as="utf-8", **options):
        path = tmp_path / "visits" if "\n" in content else EXPORTS / content
        if "\n" in content:
            path.write_bytes(content.encode(saved_as))
        return lsm.read_visits(path, **ROLES | options)

    return read


@pytest.mark.parametrize(
    ("name", "options", "days"),
    [
        ("date_ymd2.csv", {"dates": "ymd"}, [33]),
        ("date_y2.csv", {}, [774]),
        ("date_wk_dmy.csv", {"dates": "dmy"}, [10, 17]),
        ("date_timefirst_dmy.csv", {"dates": "dmy"}, [10, 17]),
        ("date_packedym.csv", {"dates": "ymd"}, [31]),
        ("date_packedhm.csv", {"dates": "ymd"}, [2 / 24]),
        ("date_packeddmy.csv", {"dates": "dmy"}, [1]),
        ("date_gmtplus.csv", {}, [23 / 24]),
        ("date_js.csv", {}, [23 / 24]),
        ("date_cet.csv", {}, [23 / 24]),
        ("date_sasdt.csv", {}, [43 + 1 / 48]),
        ("date_month.csv", {}, [31]),
        ("stata_tcCCYY.dta", {}, [5, 0, 7]),
        ("MOYR8.sav", {}, [155, 0, 217]),
        ("header_merged_down.xlsx", {}, [5, 0, 7]),
        ("ids_site_dot.csv", {}, [5, 0, 7]),
        ("space.txt", {}, [5, 0, 7]),
        ("rtable.tsv", {}, [5]),
        ("redcap_notes.csv", {}, [5]),
        ("redcap_labels.csv", {}, [5]),
        ("redcap_repeat.csv", {}, [5]),
    ],
)
def test_the_gaps(read, name, options, days):
    visits = read(name, **options)
    assert gaps(visits)[1:] == pytest.approx(days) and visits.table.y.iloc[0] == 1.5
    assert not visits.warnings


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("date_ymd2.csv", {}, r"--dates to dmy \(for 2013-01-24\) or ymd \(for 2024-01-13\)"),
        ("date_wk_dmy.csv", {"dates": "mdy"}, "Row 3.*in the order mdy"),
        ("date_packedym.csv", {}, "--dates to ymd"),
        ("date_packedhm.csv", {}, "--dates to ymd"),
        ("date_packeddmy.csv", {}, "--dates to dmy"),
        ("dec3_de_other_point.csv", {}, "--decimal"),
        ("thou_en_codes.csv", {}, "--decimal"),
        ("inch.csv", {}, "Row 2 opens a quote"),
        ("cov_lt5.csv", {"covariates": ["z"]}, "Row 2, column 'z': '<5'"),
        ("redcap_labels.csv", {"covariates": ["Complete?"]}, "More than one column"),
        ('id,t,a,y\n1,0,"1,000",1\n1,1,1,2\n', {}, "Row 2, column 'a'.*--decimal"),
        ('id,t,a,y\n1,0,"1,2",1.5\n1,1,"1,20",2\n', {}, "may or may not be the label"),
        ("id,t,a,y\n1,0,1,1,5\n2,0,1,2,5\n", {}, "Row 2 has 5 cells"),
        ("id,t,a,y\n1.23457E+11,0,a,1\n", {}, "has rounded the patients"),
        ("id,t,a,y\n1,2,a,1\n2,3,a,1\nTotal,5,,2\n", {}, "Row 4.*summary row"),
        ("id,t,a,y\n1,0,a,10²\n", {}, "not a finite number"),
        ("id,redcap_event_name,t,a,y\n1,base,,,4\n1,week,7,a,5\n", {}, "Row 2, column 't'"),
    ],
)
def test_what_is_unclear_is_named(read, content, options, message):
    with pytest.raises(lsm.InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    "content",
    [
        '"id" "t" "a" "y" "n"\n"1" 1 0 "lo" 1.5 "said \\"so so\\" then"\n"2" 1 5 "hi" 2 NA\n',
        '"id" "t" "a" "y"\n"1" 1 2024-01-01 10:00:00 "lo" 1.5\n"2" 1 2024-01-06 10:00:00 "hi" 2\n',
        '"id","t","a","y"\n"1",1,0,"lo",1.5\n"7",1,5,"hi",2\n',
        '"";"id";"t";"a";"y"\n"1";1;0;"lo";1,5\n"2";1;5;"hi";2\n"3";NA;NA;NA;NA\n',
        "Obs   id   t   a     y\n\n 1     1   0   lo   1.5\n 2     1   5   hi   2.0\n",
        "X,id,t,a,y\n1,1,0,lo,1.5\n2,1,5,hi,2\n3,,,,\n",
        "id,t,a,y\n１,０,lo,１．５\n１,５,hi,２\n",  # noqa: RUF001
        'id,t,a,y,n\n1,0,lo,1.5,"Plan:\nbloods, ECG, 5 mg, rest, review"\n1,5,hi,2,\n',
        "id,t,a,y,site,site\n1,0,lo,1.5,a,b\n1,5,hi,2,a,b\n",
    ],
)
def test_default_exports(read, content):
    visits = read(content)
    assert gaps(visits).tolist() == [0, 5] and visits.table.y.tolist() == [1.5, 2]
    assert visits.table.a.tolist() == ["lo", "hi"] and not visits.warnings


def test_following_the_advice_gives_the_right_values(read):
    assert read("dec3_de_other_point.csv", decimal=",").table.y.iloc[0] == 1.5
    assert read("thou_en_codes.csv", decimal=".").table.y.iloc[0] == 1500
    found = read("cov_lt5.csv", covariates=["z"], missing="<5").table.z
    np.testing.assert_array_equal(found, [np.nan, np.nan, 7.1, 8.2])
    found = read("cov_lt5.csv", covariates=["z:categorical", "z"]).schema.covariates
    assert [each.levels for each in found] == [("7.1", "8.2", "<5")]
    assert read("redcap_labels.csv", covariates=["Complete? (2)"]).schema.covariates[0].levels


def test_numbers_among_labels_are_questioned(read):
    visits = read("id,t,a,y,z\n1,0,a,1,ND\n1,1,a,2,ND\n1,2,a,2,7.1\n", covariates=["z"])
    assert "'z' is read as categories. Row 2" in visits.warnings[0]


def test_a_column_with_no_role_is_not_misread_later(read):
    visits = read("id;t;a;y;cost\n1;0;a;1,5;1.200\n1;1;a;2;900\n")
    with pytest.raises(lsm.InputError, match="--decimal"):
        numbers(visits, "cost")
    assert "--decimal" in read("id;t;a;y;z\n1;0;a;1.200;1,5\n1;1;a;900;2\n").warnings[0]


@pytest.mark.parametrize(
    ("content", "treatments", "codes"),
    [
        ("float.dta", ("0.1", "0.2"), [0, 1, 0, 1]),
        ("trt_thousand.csv", (1, 500, 1000), [2, 0, 1, 2]),
        ("id;t;a;y\n1;0;1,000;1,5\n1;1;1;2\n", (1,), [0, 0]),
        ("id;t;a;y\n1;0;1.000;1,5\n1;1;1;2\n", (1, 1000), [1, 0]),
        ('id,t,a,y\n1,0,"1,000",1.5\n1,1,500,2\n', ("1,000", "500"), [0, 1]),
        ("id,t,a,y\n1,0,10²,1\n1,1,102,2\n", ("102", "10²"), [1, 0]),
        ("id,t,a,y\n1,0,0.0001,1\n1,1,1e-04,2\n", ("0.0001",), [0, 0]),
        ("id,t,a,y\n1,0,0.3,1\n1,1,0.30000000000000004,2\n", ("0.3",), [0, 0]),
    ],
)
def test_labels_are_neither_merged_nor_split(read, content, treatments, codes):
    visits = read(content)
    assert (visits.schema.treatments, treatment_codes(visits).tolist()) == (treatments, codes)


def test_one_dose_in_three_spellings(read):
    visits = read("trt_dose.csv")
    assert treatment_codes(visits).tolist() == [0, 0, 0, 1]
    assert visits.schema.treatment_index(0.5) == 0


@pytest.mark.parametrize(("one", "other"), [("AA", "aa"), ("5 mg", "5.0mg"), ("01", "1")])
def test_alike_labels_are_questioned(read, one, other):
    assert repr(one) in read(f"id,t,a,y\n1,0,{one},1\n1,1,{other},2\n").warnings[0]


def test_a_saved_32_bit_label_still_matches(read):
    old = pd.DataFrame({"id": 1, "t": [0, 1], "a": ["0.10000000149011612", "0.2"], "y": 1})
    schema = lsm.read_visits(old, **ROLES).schema
    assert treatment_codes(conform(EXPORTS / "float.dta", schema)).tolist() == [0, 1, 0, 1]


def test_yes_and_no(read):
    assert read("yesno.csv", measures=["y:bernoulli"]).table.y.tolist() == [1, 0, 1, 0]


def test_redcap_baseline_rows_reach_the_visits(read):
    assert read("redcap_repeat.csv", covariates=["age"]).table.age.tolist() == [41, 41]
    visits = read(
        "id,Event Name,Repeat Instrument,Repeat Instance,age,a,t,y,event\n"
        "1,Enrolment,,,41,lo,,,\n1,Care,Visit,1,,,0,1.5,\n1,Care,Harms,1,,,,,rash\n"
        "2,Enrolment,,,50,hi,,,\n2,Care,Visit,1,,,3,2.5,\n3,Enrolment,,,60,hi,,,\n",
        covariates=["age"],
    )
    assert visits.table[["id", "age", "a"]].values.tolist() == [[1, 41, "lo"], [2, 50, "hi"]]
    assert "rows 2, 4, 5, 7" in visits.notes[0]


def test_names_under_a_merged_heading(tmp_path):
    sheet = (book := openpyxl.Workbook()).active
    for row in [["id", "t", "a", "Scores"], [None, None, None, "y", "z"], [1, 0, "lo", 1.5, 2]]:
        sheet.append(row)
    for cells in ("A1:A2", "B1:B2", "C1:C2", "D1:E1"):
        sheet.merge_cells(cells)
    book.save(tmp_path / "a.xlsx")
    assert lsm.read_visits(tmp_path / "a.xlsx", **ROLES).table.values.tolist() == [
        [1, 0, "lo", 1.5, 2]
    ]


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1251", "низкая высокая"),
        ("cp1251", "А Б"),  # noqa: RUF001
        ("gbk", "低 高"),
        ("gbk", "A组 B组"),
        ("cp949", "위약 고용량"),
        ("cp949", "A군 B군"),
        ("cp932", "プラセボ 高用量"),
        ("big5", "低劑量 高劑量"),
        ("cp1250", "mała duża"),
        ("cp1250", "nízká střední"),
        ("cp1253", "χαμηλή υψηλή"),
        ("cp1254", "düşük yüksek"),
        ("mac_roman", "faible élevé"),
    ],
)
def test_another_code_page_is_asked_for_if_it_matters(read, encoding, labels):
    content = "id,t,a,y,b\n" + "".join(f"1,{t},{a},1,x\n" for t, a in enumerate(labels.split()))
    with pytest.raises(lsm.InputError, match="--encoding"):
        read(content, encoding)
    assert read(content, encoding, encoding=encoding).table.a.tolist() == labels.split()
    assert len(read(content, encoding, treatment="b")) == 2


@pytest.mark.parametrize(
    "label", ["Größe", "ação", "niño", "Ærø", "päivää", "5 µg/m²", "à 37°C", "l\u2019œil"]
)
def test_western_text_needs_no_option(read, label):
    assert read(f"id,t,a,y\n1,0,{label},1\n", "cp1252").schema.treatments == (label,)


def test_an_old_stata_file_does_not_declare_its_encoding(tmp_path):
    garbled = "низкая".encode("cp1251").decode("latin-1")
    table = pd.DataFrame({"id": [1], "t": 0, "a": garbled, "y": 1.5})
    table.to_stata(path := tmp_path / "a.dta", version=117, write_index=False)
    with pytest.raises(lsm.InputError, match="--encoding"):
        lsm.read_visits(path, **ROLES)
    assert lsm.read_visits(path, encoding="cp1251", **ROLES).schema.treatments == ("низкая",)


def test_a_quoted_note_may_run_over_lines(read):
    visits = lsm.read_visits(EXPORTS / "two_line_note.csv", measures=["quality"])
    assert visits.table.quality.to_dict() == {2: 0.5, 4: 0.7, 5: 0.4, 6: 0.9}
    for note in (
        "tired, dizzy, sleepy, weak\ntook 2, then 3",
        'a\n\nsaid ""no"", 5, 6',
        "a\r\nb,1\n",
    ):
        for text in (
            'id,n,t,a,y\n1,"{}" ,0,a,1\n1,,3,b,2\n',
            'id,t,a,y,n\n1,0,a,1,"{}"\n1,3,b,2,\n',
        ):
            assert read(text.format(note)).table.y.tolist() == [1, 2]


@pytest.mark.parametrize(
    "rows",
    [
        '1,"ok,0,a,1\n1,,3,b,2\n',
        '1,"ok,0,a,1\n1,tall",3,b,2\n',
        '1,"ok,0,a,NA\n1,"fine",3,b,2\n',
        '1,"ok\nsick,0,a,1\n1,"fine",3,b,2\n',
        '1,"ok\nsick,0,a,1\n1,,2,a,1\n1,tall",3,b,2\n',
    ],
)
def test_a_quote_that_is_left_open_is_refused(read, rows):
    with pytest.raises(lsm.InputError, match="Row 2 opens a quote"):
        read("id,n,t,a,y\n" + rows)
