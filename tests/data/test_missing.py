import numpy as np
import pandas as pd
import pytest

import lsm
from lsm.data.reading import conform
from lsm.data.visits import treatment_codes

TABLE = pd.DataFrame(
    {
        "patient": [1, 1, 99, 99],
        "time": [0, 99, 0, 120],
        "treatment": ["a", "b", "a", "b"],
        "x": [1.5, -999, 2.5, 3],
        "y": ["4", "-999.0", "99", "5"],
    }
)


def blanks(visits):
    return visits.table[["x", "y"]].isna().sum().tolist()


@pytest.mark.parametrize(
    ("missing", "expected"),
    [
        (-999, [1, 1]),
        ("-999.00", [1, 1]),
        ([-999.0, "Y=99"], [1, 2]),
        ({"y": [99, "-999"]}, [0, 2]),
        ({"x": np.int64(-999)}, [1, 0]),
    ],
)
def test_codes_are_blank_here_and_in_new_visits(missing, expected):
    visits = lsm.read_visits(TABLE, missing=missing, measures=["x", "y"])
    assert blanks(visits) == blanks(conform(TABLE, visits.schema)) == expected
    assert hash(visits.schema) == hash(conform(TABLE, visits.schema, missing=3).schema)
    assert not visits.warnings


def test_a_code_for_all_columns_spares_patients_and_times_aloud():
    visits = lsm.read_visits(TABLE, missing=[99, -999])
    assert visits.patients == [1, 99] and visits.table.time.tolist() == [0, 99, 0, 120]
    notes = " ".join(visits.notes)
    assert "real 'time' in rows 2" in notes and "1 in 'x', 2 in 'y'" in notes
    odd = lsm.read_visits(TABLE.assign(time=[-999, 1, 0, 1]), missing=-999)
    assert "real 'time' in rows 1" in odd.warnings[0]


def test_a_code_among_real_values_is_questioned():
    visits = lsm.read_visits(TABLE.assign(x=[80, 99, 104, 75]), missing=99)
    assert "'x' has values on both sides" in visits.warnings[0]


def test_codes_may_be_text_or_32_bit():
    table = TABLE.assign(x=np.float32([1, -99.9, 2, 3]), y=["<=5", "Refused", "7", "8"])
    visits = lsm.read_visits(table, measures=["x", "y"], missing=["<=5", "refused", -99.9])
    assert blanks(visits) == [1, 2]
    with pytest.raises(lsm.InputError, match="no column 'z'"):
        lsm.read_visits(table, missing="z=1")


def test_a_table_may_have_no_treatment():
    table = TABLE.drop(columns="treatment")
    with pytest.raises(lsm.InputError, match="--no-treatment"):
        lsm.read_visits(table)
    schema = lsm.read_visits(table, treatment=None).schema
    assert (schema.treatment, schema.treatments, schema.treated) == (None, ("none",), False)
    visits = conform(table, schema)
    assert list(visits.table) == schema.columns == ["patient", "time", "x", "y"]
    assert treatment_codes(visits).tolist() == [0] * 4
