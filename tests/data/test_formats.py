import datetime as dt
import gzip
import re
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lsm
from lsm import limits
from lsm.data.reading import conform

TABLE = pd.DataFrame(
    {
        "patient": ["007", "007", "007", "12", "12"],
        "time": [dt.date(2024, 1, day) for day in (2, 9, 30, 3, 4)],
        "treatment": ["low", "élevé", "low", "low", None],
        "x": [1.234, None, -2.5, 1500.0, 0.0],
        "site": [1, 1, 1, 2, 2],
    }
)
WORKBOOKS = Path(__file__).parent / "workbooks"
ROLES = {"measures": ["x"], "covariates": ["site"]}
WRITERS = {
    "tsv": lambda table, path: table.to_csv(path, sep="\t", index=False),
    "csv.gz": lambda table, path: table.to_csv(path, index=False),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "parquet": lambda table, path: table.set_index("patient").to_parquet(path),
    "dta": lambda table, path: pyreadstat.write_dta(table, path),
    "sav": lambda table, path: pyreadstat.write_sav(table, path),
    "zsav": lambda table, path: pyreadstat.write_sav(table, path, compress=True),
    "xpt": lambda table, path: pyreadstat.write_xport(table, path, file_format_version=8),
}


def assert_clean(visits):
    clean = lsm.read_visits(TABLE, **ROLES)
    assert visits.schema == clean.schema
    assert visits.table.to_csv(index=False) == clean.table.to_csv(index=False)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    for kind, write in WRITERS.items():
        write(TABLE, folder / f"visits.{kind}")
    return folder


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_clean_table_whatever_its_name(saved, tmp_path, kind):
    (tmp_path / "misnamed.csv").write_bytes((saved / f"visits.{kind}").read_bytes())
    assert_clean(lsm.read_visits(tmp_path / "misnamed.csv", **ROLES))


def test_polars_frames_give_the_clean_table():
    frame = pl.from_pandas(TABLE).with_columns(pl.col("treatment").cast(pl.Categorical))
    assert_clean(lsm.read_visits(frame, **ROLES))
    assert_clean(lsm.read_visits(frame.lazy(), **ROLES))


def test_a_workbook_as_people_type_it(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me", "first"])
    sheet = book.create_sheet("Clinic")
    day = [dt.datetime(2024, 1, each) for each in (2, 9, 30, 3, 4)]
    for row in [
        ["Visits in January"],
        [],
        [None, "Patient ", "TIME", "Treatment", "x", "site"],
        [None, "007", day[0], "low", 1.234, 1],
        [None, None, "2024-01-09", "élevé", "NA", "1"],
        [None, None, day[2], "low ", "-2,5", 1],
        [],
        [None, 12, day[3], "low", 1500, 2],
        [None, "12", day[4], None, 0, 2],
    ]:
        sheet.append(row)
    sheet.merge_cells("B4:B6")
    book.save(path := tmp_path / "visits.xlsx")
    visits = lsm.read_visits(path, **ROLES)
    assert_clean(visits)
    assert visits.table.index.tolist() == [4, 5, 6, 8, 9] and "'Clinic'" in visits.notes[0]

    book.copy_worksheet(sheet)["E8"] = "high"
    book.save(path)
    with pytest.raises(lsm.InputError, match="--sheet"):
        lsm.read_visits(path, **ROLES)
    assert_clean(lsm.read_visits(path, sheet="clinic", **ROLES))
    with pytest.raises(lsm.InputError, match="Row 8, column 'x': 'high'"):
        lsm.read_visits(path, sheet="Clinic Copy", **ROLES)


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
def test_value_labels_name_treatments_and_levels_but_not_numbers(tmp_path, write):
    coded = TABLE.assign(treatment=[1, 2, 1, 1, np.nan], ill=[0, 1, 1, 0, 1], age=[9, 9, 9, 5, 5])
    labels = {
        "treatment": {1: "low", 2: "high"},
        "site": {1: "north", 2: "south"},
        "ill": {0: "no", 1: "yes"},
        "age": {9: "oldest"},
    }
    write(coded, path := tmp_path / "visits", variable_value_labels=labels)
    roles = {"measures": ["ill:bernoulli"], "covariates": ["site", "age"]}
    visits = lsm.read_visits(path, **roles)
    assert visits.schema.treatments == ("high", "low")
    assert [each.levels for each in visits.schema.covariates] == [("north", "south"), ()]
    assert visits.table.ill.tolist() == [0, 1, 1, 0, 1]
    for fitted_on, first in ((visits, "low"), (lsm.read_visits(coded, **roles), 1)):
        assert conform(path, fitted_on.schema).table.treatment.iloc[0] == first


def test_declared_missing_codes_are_blank(tmp_path):
    pyreadstat.write_sav(TABLE.fillna({"x": -99}), tmp_path / "a", missing_ranges={"x": [-99]})
    assert_clean(lsm.read_visits(tmp_path / "a", **ROLES))


@pytest.mark.parametrize("kind", ["csv.gz", "xlsx", "parquet", "dta", "sav", "zsav"])
@settings(max_examples=25)
@given(st.floats(0.02, 0.999))
def test_a_file_cut_short_is_whole_or_refused(saved, kind, share):
    content = (saved / f"visits.{kind}").read_bytes()
    (saved / "cut").write_bytes(content[: int(share * len(content))])
    try:
        visits = lsm.read_visits(saved / "cut", **ROLES)
    except lsm.InputError:
        return
    assert_clean(visits)


def test_limits_apply_to_the_unpacked_size(saved, tmp_path, monkeypatch):
    (tmp_path / "big.gz").write_bytes(gzip.compress(b"0" * 100_000))
    monkeypatch.setattr(limits, "FILE_BYTES", 10_000)
    monkeypatch.setattr(limits, "CELLS", 10)
    for path in (tmp_path / "big.gz", *(saved / f"visits.{k}" for k in ("xlsx", "parquet", "sav"))):
        with pytest.raises(lsm.InputError, match="more than the limit"):
            lsm.read_visits(path)


def test_a_missing_extra_is_named(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(lsm.InputError, match=r"latent-state-models\[parquet\]"):
        lsm.read_visits(saved / "visits.parquet")


@pytest.mark.parametrize("kind", ["xlsx", "xlsb", "xls", "ods"])
def test_merged_cells_are_filled_in_every_workbook(kind):
    table = lsm.read_visits(WORKBOOKS / f"merged.{kind}", measures=["x", "y"]).table
    assert table.patient.tolist() == ["007"] * 3 + ["12"] * 2
    assert table.treatment.tolist() == ["low", "low", "high", "high", None]
    np.testing.assert_array_equal(table.x, [1.5, 2.5, np.nan, 4.5, 5.5])
    assert table.index.tolist() == [5, 6, 7, 8, 9]


def test_repeated_rows_and_cells_keep_a_merge_in_its_place(tmp_path):
    def row(*cells):
        text = '<table:table-cell office:value-type="string" {1}><text:p>{0}</text:p>'
        written = (
            (text.format(*cell.partition(" ")[::2]) + "</table:table-cell>")
            if cell
            else "<table:covered-table-cell/>"
            for cell in cells
        )
        skip = '<table:table-cell table:number-columns-repeated="3"/>'
        return f"<table:table-row>{skip}{''.join(written)}</table:table-row>"

    empty = '<table:table-row table:number-rows-repeated="{}"><table:table-cell/></table:table-row>'
    rows = empty.format(4) + row("patient", "time", "x")
    rows += row('a table:number-rows-spanned="2"', "0", "1") + row("", "1", "2")
    with (
        zipfile.ZipFile(WORKBOOKS / "merged.ods") as old,
        zipfile.ZipFile(tmp_path / "a", "w") as new,
    ):
        for name in old.namelist():
            sheet = f'<table:table table:name="a">{rows}{empty.format(10**6)}</table:table>'
            content = re.sub(rb"(?s)<table:table .*</table:table>", sheet.encode(), old.read(name))
            new.writestr(name, content)
    table = lsm.read_visits(tmp_path / "a", treatment=None).table
    assert table.patient.to_dict() == {6: "a", 7: "a"}


@pytest.mark.parametrize(("limit", "what"), [("ROWS", "rows"), ("CELLS", "cells")])
def test_too_large_a_table_is_refused_before_it_is_loaded(saved, monkeypatch, limit, what):
    monkeypatch.setattr(limits, limit, 3)
    for loader in ("python_calamine.CalamineWorkbook", "lsm.data.files.read_text"):
        monkeypatch.setattr(loader, None)
    monkeypatch.setattr("lsm.data.files.read_r", None)
    paths = [saved / f"visits.{kind}" for kind in WRITERS if kind != "xlsx"]
    paths += [WORKBOOKS / "merged.ods", WORKBOOKS / "merged.xlsb"]
    paths += [WORKBOOKS.parent / "r" / name for name in ("gzip.rds", "version2.rds", "bzip2.rda")]
    for source in (*paths, pl.from_pandas(TABLE).lazy()):
        with pytest.raises(lsm.InputError, match=f"{what} are more than the limit"):
            lsm.read_visits(source)


def test_a_stray_cell_far_away_is_refused(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as writer:
        TABLE.to_excel(writer, index=False)
        writer.book.active["XFD99999"] = "stray"
    with pytest.raises(lsm.InputError, match="stray cell"):
        lsm.read_visits(tmp_path / "a.xlsx")


def test_lines_and_formatted_cells_that_are_no_rows_do_not_count(tmp_path, monkeypatch):
    text = "Title\n\n" + TABLE.assign(note="one\ntwo").to_csv(index=False) + ",,,,,\n" * 9
    (tmp_path / "text").write_text(text, "utf-16")
    with pd.ExcelWriter(tmp_path / "a.xlsx") as writer:
        TABLE.to_excel(writer, index=False)
        writer.book.active["XFD99999"].number_format = "0.0"
    monkeypatch.setattr(limits, "ROWS", 5)
    for name in ("text", "a.xlsx"):
        assert len(lsm.read_visits(tmp_path / name, **ROLES)) == 5
