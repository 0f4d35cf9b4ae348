import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lsm
from lsm.data import formulas

NAN = np.nan
BELIEF = np.array([[0.2, 0.8], [0.6, 0.4], [1.0, 0.0]])
VISITS = lsm.read_visits(
    pd.DataFrame(
        {
            "patient": 1,
            "time": [0, 1, 2],
            "dose": ["low", "high", None],
            "x": [-2.0, 4.0, 1.0],
            "y": [NAN, 1.0, 0.0],
            "sleep (h)": [7, 8, 6],
            "sum.d": [1, 2, 3],
            "site": ["north", "south", "north"],
        }
    ),
    treatment="dose",
)


def evaluate(source):
    return formulas.evaluate(source, VISITS, BELIEF)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("2 - abs(next.x) - abs(x)", [-4, -3]),
        ("-x ** 2 + 6 / 4 * 2", [-1, -13]),
        ("max(x, 0, -1) + min(x, 1)", [-2, 5]),
        ("sqrt(exp(log(abs(x)) * 2))", [2, 4]),
        ("-3 < x <= 1", [1, 0]),
        ("belief[2] + 10 * next.belief[1]", [6.8, 10.4]),
        ('treatment == "high"', [0, 1]),
        ("'LOW' != dose", [0, 1]),
        ('next.treatment == "high"', [1, NAN]),
        ('site == "north" and not x > 0', [1, 0]),
        ("`sleep (h)` + next.`sleep (h)` + sum.d + X", [14, 20]),
        ("y > 0", [NAN, 1]),
        ("not y", [NAN, 0]),
        ("min(y, 0)", [NAN, 0]),
        ("y > 0 and x > 0", [0, 1]),
        ("y > 0 or x > 0", [NAN, 1]),
        ("y > 0 or x < 0", [1, 1]),
    ],
)
def test_values(source, expected):
    np.testing.assert_allclose(evaluate(source)[:2], expected)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("__import__('os')", "no function"),
        ("x.__class__", "no column"),
        ("(lambda: 1)()", "may hold only"),
        ("[x for x in y]", "may hold only"),
        ("x ^ 2", r"write \*\*"),
        ("x = 1", "Write == to compare"),
        ("x # + y", "no operator"),
        ("abs(x, y)", "one argument"),
        ("belief[0]", "from 1 to 2"),
        ("belief[3]", "from 1 to 2"),
        ("next.xx", "no column 'xx'"),
        ("site + 1", "Row 1, column 'site'"),
        ('treatment == "mid"', "no treatment 'mid'"),
        ('"a" + 1', "can only follow"),
        ("-" * 60 + "x", "nested"),
        ("(" * 900 + "x" + ")" * 900, "Cannot read"),
        ("x+" * 2000 + "x", "limit"),
        ("", "Cannot read"),
    ],
)
def test_errors(source, message):
    with pytest.raises(lsm.InputError, match=message):
        evaluate(source)


TOKENS = "x y next. belief [ ] ( ) , + - * ** / < == and or not abs min 1 0 1e308 'a' ` dose"


@given(st.lists(st.sampled_from(TOKENS.split()), max_size=8).map(" ".join) | st.text(max_size=12))
def test_any_text_gives_values_or_a_clear_error(source):
    try:
        values = evaluate(source)
    except lsm.InputError:
        return
    assert values.shape == (3,)


ARITHMETIC = st.recursive(
    st.sampled_from(["x", "2", "0.5"]),
    lambda inner: (
        st.tuples(inner, st.sampled_from("+-*"), inner).map(" ".join)
        | inner.map("abs({})".format)
        | inner.map("-({})".format)
    ),
    max_leaves=8,
)


@given(ARITHMETIC)
def test_arithmetic_means_what_it_does_in_python(source):
    np.testing.assert_allclose(evaluate(source), eval(source, {"x": VISITS.table.x.to_numpy()}))
