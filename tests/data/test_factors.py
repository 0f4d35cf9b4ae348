"""A factor holds categories, whatever its labels. A number with a few value labels does not."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest

import lsm
from lsm.data.reading import conform

TABLE = pd.DataFrame(
    {
        "patient": [1, 1, 2, 2, 3, 3],
        "time": [0, 10, 0, 2, 0, 5],
        "x": [0.5, 1.5, 2.5, 3.5, 4.5, 5.5],
        "n": [1, 2, 30, 1, 2, 2],
    }
)
FACTOR = TABLE.astype({"n": "category"})


def read(source, **options):
    return lsm.read_visits(source, **{"treatment": None, "measures": ["x"]} | options)


@pytest.mark.slow
def test_a_factor_of_numbers_gives_the_fit_of_msm():
    path = Path(__file__).parent / "exports" / "factor_codes.rds"
    visits = read(path, measures=["state:state"], covariates=["site"])
    fit = lsm.fit(visits, 2, rate_covariates=["site"], restarts=1)
    # msm 1.7, with covariates = ~ site.
    assert -2 * fit.log_likelihood == pytest.approx(2083.33, abs=0.01)
    ratios = sorted(fit.hazard_ratios().estimate)
    assert ratios == pytest.approx([1.391, 1.475, 1.962, 3.229], abs=0.002)


def test_every_kind_of_factor_is_categorical(tmp_path):
    FACTOR.to_parquet(tmp_path / "a")
    arrow = pa.Table.from_pandas(FACTOR).to_pandas(types_mapper=pd.ArrowDtype)
    text = pl.from_pandas(TABLE).cast({"n": pl.String})
    kinds = pl.Categorical, pl.Enum(["1", "2", "30"])
    for source in (FACTOR, tmp_path / "a", arrow, *(text.cast({"n": kind}) for kind in kinds)):
        visits = read(source, covariates=["n"])
        assert [*map(int, visits.schema.covariates[0].levels)] == [1, 2, 30]
        assert "'n' is a factor" in visits.notes[0] and not visits.warnings
    assert not read(TABLE, covariates=["n"]).schema.covariates[0].levels


@pytest.mark.parametrize(
    ("options", "family", "note"),
    [
        ({"measures": None}, "categorical", "categorical measures: 'n'"),
        ({"measures": ["n"]}, "categorical", "read as categories"),
        ({"measures": ["n:poisson"]}, "poisson", "not as categories"),
        ({"covariates": ["n:gaussian", "n"]}, "gaussian", "not as categories"),
    ],
)
def test_only_a_named_family_makes_a_factor_a_number(options, family, note):
    visits = read(FACTOR, **options)
    assert visits.schema.variables[-1].family == family and note in " ".join(visits.notes)
    assert visits.table.n.tolist() == TABLE.n.tolist()


def test_factors_as_times_and_ids_and_under_a_fitted_number_are_read_by_their_labels():
    visits = read(TABLE.astype({"patient": "category", "time": "category"}), covariates=["n"])
    assert visits.times().tolist() == TABLE.time.tolist() and visits.patients == [1, 2, 3]
    assert "'time' is a factor" in visits.notes[0]
    assert conform(FACTOR, visits.schema).table.n.tolist() == TABLE.n.tolist()


def test_measurements_that_a_typo_made_a_factor_are_questioned():
    table = pd.DataFrame({"patient": 1, "time": range(13), "x": 1.0})
    typo = read(table.assign(n=pd.Categorical([*map(str, range(12)), "l2"])), covariates=["n"])
    assert typo.warnings[0].code == "text-among-numbers"
    bands = pd.Categorical(["0", "1", "2", ">2"] * 3 + ["0"])
    assert not read(table.assign(n=bands), covariates=["n"]).warnings


def labelled(path, write, cells, labels):
    write(TABLE.assign(n=cells), path / "a", variable_value_labels={"n": labels})
    return path / "a"


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
def test_a_code_for_no_answer_is_blank_in_any_role(tmp_path, write):
    path = labelled(tmp_path, write, [34, 99, 51, 98, 40, 62], {98: "Don't know", 99: "refused"})
    expected = [34, np.nan, 51, np.nan, 40, 62]
    for options in ({"covariates": ["n"]}, {"measures": ["n"]}):
        visits = read(path, **options)
        assert visits.schema.variables[-1].family == "gaussian"
        assert [each.code for each in visits.warnings] == ["labelled-code-blanked"]
        np.testing.assert_array_equal(visits.table.n, expected)
        assert conform(TABLE.assign(n=99), visits.schema).table.n.isna().all()
        assert not read(path, missing=["n=98", "n=99"], **options).warnings
    unused = read(path)
    np.testing.assert_array_equal(unused.table.n, expected)
    assert "99 ('refused')" in unused.notes[0] and not unused.warnings


def test_other_labelled_codes_stay_and_are_questioned_only_if_they_stand_apart(tmp_path):
    path = labelled(tmp_path, pyreadstat.write_sav, [3, 99, 5, 0, 4, 6], {99: "verweigert"})
    visits = read(path, covariates=["n"])
    assert visits.warnings[0].code == "labelled-code-kept" and visits.table.n.max() == 99
    path = labelled(tmp_path, pyreadstat.write_sav, [3, 10, 5, 0, 4, 6], {0: "none", 10: "worst"})
    visits = read(path, covariates=["n"])
    assert not visits.warnings and "10 ('worst')" in visits.notes[0]
