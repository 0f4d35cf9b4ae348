"""Regimes from tables with closing rows and recorded states."""

from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest

import lsm
from tests import cohorts

OPTIONS = {"utility": "-next.x", "criterion": lsm.Discounted(0.8)}
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unwarned")]


def test_closing_rows_change_no_value_and_get_no_advice(analysis):
    table = cohorts.two_states()
    table["end"] = table.groupby("patient").time.transform("max") + 2.5
    visits = lsm.read_visits(table, measures=["x"], end_time="end")
    closed = lsm.analyze(visits, lsm.fit(visits, 2), **OPTIONS)
    assert len(visits) == len(table) + 100
    assert astuple(closed.gain) == pytest.approx(astuple(analysis.gain), abs=1e-3)
    pd.testing.assert_frame_equal(closed.recommend(table), analysis.recommend(), atol=1e-3)


def test_an_observed_state_gives_the_value_of_the_same_column_without_a_model():
    table = cohorts.two_states()
    table["s"] = np.where(table.x > table.x.median(), 2, 1)
    options = OPTIONS | {"utility": "-next.s", "regimes": {"drug": "drug"}}
    visits = lsm.read_visits(table, measures=["s:state"])
    seen = lsm.analyze(visits, lsm.fit(visits, 2), **options)
    plain = lsm.analyze(lsm.read_visits(table, measures=["s:categorical"]), None, **options)
    assert astuple(seen.value) == pytest.approx(astuple(plain.value), abs=1e-3)
