"""Files that R itself wrote, by `r/make.R`."""

import bz2
import lzma
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lsm
from lsm import limits
from lsm.data.reading import conform
from tests.data.test_formats import ROLES, assert_clean

FOLDER = Path(__file__).parent / "r"
NAN = np.nan


def typed(**roles):
    return lsm.read_visits(FOLDER / "types.rds", **{"measures": ["x"]} | roles)


@pytest.mark.parametrize(
    "name",
    [
        "gzip.rds",
        "xz.rds",
        "ascii.rds",
        "version2.rds",
        "bzip2.rda",
        "tibble.rds",
        "data.table.rds",
        "latin1.rds",
        "workspace.RData",
    ],
)
def test_every_way_of_saving_gives_the_clean_table(name):
    assert_clean(lsm.read_visits(FOLDER / name, **ROLES))


def test_unmarked_text_needs_its_encoding():
    with pytest.raises(lsm.InputError, match="--encoding"):
        lsm.read_visits(FOLDER / "unmarked.rds", **ROLES)
    assert_clean(lsm.read_visits(FOLDER / "unmarked.rds", encoding="cp1250", **ROLES))


def test_one_of_several_tables_is_chosen_by_name():
    path = FOLDER / "several.RData"
    with pytest.raises(lsm.InputError, match=r"'visits', 'Visits', 'trial\$sites'.*--sheet NAME"):
        lsm.read_visits(path, **ROLES)
    assert_clean(visits := lsm.read_visits(path, sheet="visits", **ROLES))
    assert conform(path, visits.schema, sheet="Visits").table.x.tolist() == [9] * 5
    assert len(lsm.read_visits(FOLDER / "list.rds", sheet="2", **ROLES)) == 2


@pytest.mark.parametrize(
    ("name", "sheet", "message"),
    [
        ("several.RData", "model", "no table 'model'. They are 'visits'"),
        ("several.RData", "VISITS", "several tables"),
        ("gzip.rds", "visits", "Omit --sheet"),
        ("matrix.rds", None, "as.data.frame"),
    ],
)
def test_a_table_that_is_not_there_is_explained(name, sheet, message):
    with pytest.raises(lsm.InputError, match=message):
        lsm.read_visits(FOLDER / name, sheet=sheet)


def test_a_zoned_time_is_an_instant():
    times = typed(time="berlin").table.berlin
    assert times.iloc[3] == pd.Timestamp("2023-12-31 23:30")
    assert times.diff().iloc[1:3].dt.total_seconds().tolist() == [23 * 3600, 24 * 3600 + 30]


@pytest.mark.parametrize(
    ("name", "days"), [("weeks", [0, 7, 17.5, 0, 28]), ("hours", [0, 0.25, 1.5, 0, 2])]
)
def test_durations_become_days(name, days):
    visits = typed(time=name)
    assert visits.table[name].tolist() == days
    assert any(name in note and "days" in note for note in visits.notes)


@pytest.mark.parametrize(
    ("name", "cells", "order"),
    [
        ("arm", "usual new - both new", "usual new both"),
        ("grade", "c a b a -", "b c a"),
        ("with_na", "u - v u v", "u v"),
        ("text", "p - q p q", "p q"),
        ("truth", "TRUE - FALSE TRUE FALSE", "FALSE TRUE"),
        ("spelled", "7 - 9 10 11", "7 9 10 11"),
        ("coded", "new usual - usual new", "usual new"),
    ],
)
def test_labels_keep_their_order_and_their_blanks(name, cells, order, unwarned):
    visits = typed(treatment=name)
    assert " ".join("-" if pd.isna(c) else str(c) for c in visits.table[name]) == cells
    schema = visits.schema
    assert " ".join(str(schema.treatments[i]) for i in schema.treatment_order) == order


@pytest.mark.parametrize(
    ("name", "numbers"),
    [
        ("whole", [1, NAN, 3, 4, 5]),
        ("truth", [1, NAN, 0, 1, 0]),
        ("dose", [10, 5, 20, NAN, 5]),  # The labels, and not the codes 2, 1, 3.
        ("wait", [1, NAN, 3, 4, 5]),
        ("down", [5, 4, 3, 2, 1]),
        ("long_na", [1, NAN, -3, 4, 5]),
        ("scaled", [-2, -1, 0, 1, 2]),
        ("spss", [1, NAN, 3, NAN, 5]),
    ],
)
def test_numbers_keep_their_values_and_their_blanks(name, numbers):
    np.testing.assert_array_equal(typed(measures=[f"{name}:gaussian"]).table[name], numbers)


def test_a_missing_date_is_blank():
    for name in ("date", "stamp"):
        with pytest.raises(lsm.InputError, match=f"Row 2, column '{name}': a blank"):
            typed(time=name)
    assert typed().table.date.iloc[0] == pd.Timestamp("1969-12-31")


def test_long_ids_stay_apart():
    assert set(typed(patient="long").table.long) == {2**53, 2**53 + 1}


@pytest.mark.parametrize(
    ("name", "cause"),
    [("period", "'Period'"), ("listed", "one value"), ("wide", "one value"), ("parts", "POSIXct")],
)
def test_a_column_that_cannot_be_read_matters_only_if_used(name, cause):
    assert any(name in note and cause in note for note in typed().notes)
    with pytest.raises(lsm.InputError, match=f"'{name}' cannot be the covariate.*{cause}"):
        typed(covariates=[name])


@pytest.mark.parametrize("name", ["version2.rds", "ascii.rds", "xz.rds", "bzip2.rda"])
def test_a_file_cut_short_is_refused(name, tmp_path):
    content = (FOLDER / name).read_bytes()
    for size in range(20, len(content) - 1, 7):
        (tmp_path / "cut").write_bytes(content[:size])
        with pytest.raises(lsm.InputError, match=r"cut short|damaged"):
            lsm.read_visits(tmp_path / "cut", **ROLES)


@pytest.mark.parametrize("packing", [bz2, lzma])
def test_limits_apply_to_the_unpacked_size(packing, tmp_path, monkeypatch):
    (tmp_path / "big").write_bytes(packing.compress(b"0" * 100_000))
    monkeypatch.setattr(limits, "FILE_BYTES", 10_000)
    monkeypatch.setattr(limits, "CELLS", 10)
    for path in (tmp_path / "big", FOLDER / "gzip.rds"):
        with pytest.raises(lsm.InputError, match="more than the limit"):
            lsm.read_visits(path)
