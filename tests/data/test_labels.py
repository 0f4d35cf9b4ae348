import pandas as pd
import polars as pl
import pyreadstat
import pytest

import lsm


def with_treatments(labels):
    times = range(len(labels))
    return pd.DataFrame({"patient": 1, "time": times, "treatment": labels, "x": times})


def shown(schema):
    return [schema.treatments[position] for position in schema.treatment_order]


@pytest.mark.parametrize(
    "labels",
    [
        ["low", "mid", "high"],
        ["None", "Low dose", "Medium dose", "High dose", "other"],
        ["mild", "moderate", "severe", "very severe"],
        ["placebo", "500 mcg", "2.5 mg", "5 mg", "10 mg", "1 g"],
        ["500 mg", "1,000 mg"],
        ["0,125 mg", "1,250 mg", "2,5 mg"],
        ["<5", "5-9", "10-20", ">20"],
        ["arm 2", "arm 10"],
        [-2, -1, 0.5, 10],
        ["a", "b", "i"],
    ],
)
def test_labels_are_shown_in_their_order(labels):
    assert shown(lsm.read_visits(with_treatments(labels[::-1])).schema) == labels


def test_declared_levels_set_the_order_but_no_position(tmp_path):
    order = ["wait", "call", "admit"]
    table = with_treatments(order).assign(site=order)
    factors = table.astype(dict.fromkeys(["treatment", "site"], pd.CategoricalDtype(order)))
    factors.to_parquet(tmp_path / "parquet")
    names = {key: dict(zip([1, 2, 10], order, strict=True)) for key in ["treatment", "site"]}
    coded = table.assign(treatment=[1, 2, 10], site=[1, 2, 10])
    pyreadstat.write_sav(coded, tmp_path / "sav", variable_value_labels=names)
    enum = pl.from_pandas(table).cast(dict.fromkeys(["treatment", "site"], pl.Enum(order)))
    for source in (factors, enum, tmp_path / "parquet", tmp_path / "sav"):
        schema = lsm.read_visits(source, covariates=["site"]).schema
        assert schema.treatments == schema.covariates[0].levels == ("admit", "call", "wait")
        assert schema.treatment_order == schema.covariates[0].level_order == (2, 1, 0)


def test_a_factors_default_order_is_no_declaration():
    schema = lsm.read_visits(with_treatments(pd.Categorical(["low", "mid", "high"]))).schema
    assert schema.treatments == ("high", "low", "mid") and shown(schema) == ["low", "mid", "high"]
