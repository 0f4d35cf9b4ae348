"""Cells such as <0.5, and the order of an ordinal measure, as the reader takes them."""

import numpy as np
import pandas as pd
import pytest

import lsm
from lsm import core
from lsm.data import visits as table
from lsm.data.reading import conform


def frame(cells):
    return pd.DataFrame({"patient": 1, "time": range(len(cells)), "treatment": "a", "x": cells})


def read(cells, family="", **options):
    return lsm.read_visits(frame(cells), measures=["x" + family], **options)


def seen(visits):
    """The values and the sides that the likelihood gets."""
    data = core.make_panel(visits).observations[0]
    values = np.where(data.observed, data.values, -9)[: len(visits), 0]
    return values.tolist(), data.sides[: len(visits), 0].tolist()


@pytest.mark.parametrize(
    ("cells", "sides"),
    [
        (["<0.5", "1.5", ">200"], [-2, 0, 2]),
        (["< 0.50", 1.5, ">  2e2"], [-2, 0, 2]),
        (["<=.5", "1.5", ">= 200"], [-1, 0, 1]),
        (["≤0,5", "1,5", "≥\u00a0200"], [-1, 0, 1]),
        (["\uff1c0.5", "1.5", "\uff1e200"], [-2, 0, 2]),
    ],
)
def test_each_spelling_gives_the_limit_and_its_side(cells, sides):
    visits = read(cells)
    assert seen(visits) == ([0.5, 1.5, 200], sides)
    assert visits.schema.measures[0].limits == (0.5, 200)
    assert any("censored at 2 visits" in note and "see the limit" in note for note in visits.notes)


def test_the_sides_survive_sorting_restricting_and_reading_again():
    visits = lsm.read_visits(frame(["<0.5", "0.5", "3", "4", None])[::-1])
    expected = [0.5, 0.5, 3, 4, -9], [-2, 0, 0, 0, 0]
    plain = read([1.0, 2.0]).schema
    for each in (
        visits,
        table.restricted(visits),
        lsm.read_visits(visits.table),
        conform(visits, plain),
    ):
        assert seen(each) == expected and len(each.schema.measures) == 1
    assert seen(conform(read([0.5, 2]), visits.schema))[1] == [0, 0]
    assert seen(conform(visits, plain, missing="<0.5")) == ([-9, 0.5, 3, 4, -9], [0] * 5)


def test_visits_that_differ_only_in_a_sign_are_not_the_same():
    below, at = read(["<0.5", "2"]), read([0.5, 2])
    assert not table.same_cells(below, at) and not table.same_cells(at, below)
    assert table.same_cells(at, conform(at, below.schema))


def test_a_missing_code_still_blanks_them():
    assert seen(read(["<0.5", "< 0.50", "2", "<1"], missing="<0.5")) == (
        [-9, -9, 2, 1],
        [0, 0, 0, -2],
    )


def test_rows_that_differ_in_a_sign_are_not_copies():
    with pytest.raises(lsm.InputError, match="differ but are all for patient"):
        lsm.read_visits(frame(["<0.5", "0.5", "2"]).assign(time=[0, 0, 1]), measures=["x"])


def test_a_terminal_expression_sees_the_limit():
    visits = read(["<1", "2", ">200"], terminal="x > 100")
    assert visits.event_codes().tolist() == [-1, -1, 0] and seen(visits)[1] == [-2, 0, 0]


def test_simulation_takes_the_limit_that_censors_most_nearly_as_many_cells():
    assert read(["<50", *range(5, 15)]).schema.measures[0].limits == (-np.inf, np.inf)
    assert read(["<1", "<2", "<2", "<2", *range(2, 9)]).schema.measures[0].limits == (2, np.inf)


@pytest.mark.parametrize(
    ("cells", "family", "message"),
    [
        (["<5", "7"], ":poisson", "'<5' is censored, which only a continuous measure"),
        (["<5 mg", "7"], "", "'<5 mg' is not a finite number"),
        (["<1,500", "7"], "", "decimal mark or a thousands mark"),
        (["<0", "7"], ":lognormal", "is not a number above 0"),
        (["0.2", "1.1"], ":bounded(0,1)", "is not a number from 0 to 1"),
        (["0.2", "1"], ":bounded(1,0)", "needs its floor first"),
        (["red", "blue"], ":ordinal", r"not known.*x:ordinal\(low,middle,high\)"),
        (pd.Categorical(["red", "blue"]), ":ordinal", "not known"),
        (["a", "b", "c"], ":ordinal(a,b)", "Row 3.*'c' is not one of the levels given"),
        (["a", "b"], ":ordinal(a,A)", "two or more different levels"),
        (["mild", "refused"], ":ordinal", "has no place in an order"),
    ],
)
def test_bad_cells_are_refused(cells, family, message):
    with pytest.raises(lsm.InputError, match=message):
        read(cells, family)


@pytest.mark.parametrize("role", ["x", "x:gaussian"])
def test_a_covariate_cannot_be_censored(role):
    with pytest.raises(lsm.InputError, match="'<5' is censored"):
        lsm.read_visits(frame(["<5", 7, 8]).assign(y=[1, 2, 3]), measures=["y"], covariates=[role])


@pytest.mark.parametrize(
    ("cells", "family"),
    [
        ([10, -1, 2], "ordinal"),
        (["Grade 10", "Grade 1", "Grade 2"], "ordinal"),
        (["severe", "None", "mild"], "ordinal"),
        (pd.Categorical(["a", "c", "b"], ["c", "b", "a"]), "ordinal"),
        (["red", "green", "Amber"], "ordinal(green, amber, orange, red)"),
        (["3, or more", "0", "1:2"], "ordinal(0|1:2|3, or more)"),
        ([1, 3, 2], "ordinal(3,2,1)"),
    ],
)
def test_an_ordinal_measure_is_coded_by_rank(cells, family):
    visits = read(cells, f":{family}")
    (measure,) = visits.schema.measures
    assert seen(visits)[0] == [2, 0, 1] and measure.level_order == (0, 1, 2)
    assert lsm.read_visits(frame(list(cells)), measures=[measure.written]).schema == visits.schema
    assert seen(conform(frame(list(cells)[:1]), visits.schema))[0] == [2]


def test_an_event_between_visits_needs_a_gap():
    rows = frame([1, 2, None]).assign(time=[0, 1, 1], died=[0, 0, 1])
    assert lsm.read_visits(rows, terminal="died").event_codes().tolist() == [-1, -1, 0]
    with pytest.raises(lsm.InputError, match=r"Row 3 \(patient 1\).*leaves no gap"):
        lsm.read_visits(rows, terminal="died", event_times="interval")
