"""A model whose Hessian is computed only on request. A small one stands in for it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import lsm
from lsm.core.estimation.information import Information
from lsm.procedures.results.record import gather
from lsm.report.folder import write_folder
from lsm.report.page import render
from tests import competing
from tests.report.test_report import pictures

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::lsm.ResultWarning")]


class Untouchable:
    deferred, shrinkage, freedom = True, None, np.inf


class Deferred(Information):
    deferred = True


@pytest.fixture(scope="module")
def fit():
    table, rng = competing.table(300), np.random.default_rng(0)
    table["x"] = table.stage.map({"mild": 0, "severe": 3}) + rng.normal(size=len(table))
    visits = lsm.read_visits(table, measures=["x"], terminal="outcome")
    return lsm.fit(visits, 2, lags=0, treatment_shift=True, restarts=1)


def test_its_results_have_the_estimates_and_say_how_to_get_intervals(fit, tmp_path):
    results = gather(replace(fit, information=Untouchable()))
    page, tables = render(results), results.tables()
    times = tables["survival"].time.unique()
    expected = {"parameters": fit.summary(), "relief": fit.relief()}
    expected |= {"survival": fit.survival(times), "hazard_ratios": fit.hazard_ratios()}
    for name, table in expected.items():
        np.testing.assert_allclose(tables[name].estimate, table.estimate)
        assert tables[name].se.isna().all()
    assert "lsm table DIR summary" in page and "lsm table" in results.summary()["notes"][-1]
    assert "no interval" not in page and "95%" not in page and len(pictures(page)) == 5
    write_folder(tmp_path, fit, results)
    assert (tmp_path / "relief.csv").exists()


def test_on_request_its_tables_have_the_usual_intervals(fit):
    large = replace(fit, information=Deferred(fit.information.scores, fit.information.observed))
    history = competing.table(1).head(1).assign(x=1.0)
    for table in (
        lambda each: each.cumulative_incidence([1, 4]),
        lambda each: each.forecast(history, [1, 4]),
    ):
        pd.testing.assert_frame_equal(table(large), table(fit))
    np.testing.assert_allclose(large.prevalence([1, 4]).estimate, fit.prevalence([1, 4]).estimate)
