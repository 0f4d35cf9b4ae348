import json

import numpy as np
import pandas as pd
import pytest

import lsm
from lsm.procedures.results.prognosis import certain_tables
from lsm.procedures.results.record import gather
from lsm.procedures.results.section import Extras
from lsm.report.folder import write_folder
from tests import competing
from tests.report.test_report import HOSTILE, pictures

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::lsm.ResultWarning")]


@pytest.fixture(scope="module")
def fit():
    table = competing.table(400).replace({"death": HOSTILE})
    table["patient"] = table.patient.map("secret{:03}".format)
    visits = lsm.read_visits(table, measures=["stage:state"], covariates=["z"], terminal="outcome")
    return lsm.fit(visits, **competing.OPTIONS)


def test_the_folder_has_the_tables_and_replaces_only_its_own(fit, fitted, tmp_path):
    write_folder(tmp_path, fit, gather(fit))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    texts = pictures(page)
    assert "<script" not in page and "secret" not in page + "".join(texts)
    assert len(texts) == 15 and sum("<script>" in text for text in texts) >= 9

    table, about = competing.table(400), json.loads((tmp_path / "summary.json").read_text())
    assert about["visits"] == table.stage.notna().sum() and f"{about['visits']:,} visits" in page
    assert about["events"] == table.outcome.replace("death", HOSTILE).value_counts().to_dict()
    for name in ("survival", "kaplan_meier", "hazard_ratios"):
        written = pd.read_csv(tmp_path / f"{name}.csv")
        np.testing.assert_allclose(written.upper, getattr(fit, name)().upper, rtol=1e-5)

    written = {path.stem for path in tmp_path.glob("*.csv")} - {"beliefs", "parameters"}
    assert written == set(certain_tables(fit.visits.schema, fit.structure))

    (tmp_path / "survival.csv").write_text("mine")
    with pytest.raises(lsm.InputError, match=r"survival\.csv"):
        write_folder(tmp_path, fit, gather(fit, Extras(individuals=False)))
    write_folder(tmp_path, fitted, gather(fitted))
    tables = {path.stem for path in tmp_path.glob("*.csv")}
    assert tables == {"beliefs", "parameters", "survival"}


def test_the_plots_show_the_tables_numbers(fit):
    rates = fit.rates().query("treatment == 'drug'")
    shown = [text.get_text() for text in lsm.plots.diagram(fit).axes[0].texts if text.get_text()]
    np.testing.assert_allclose(list(map(float, shown[4:])), rates.estimate, rtol=0.05)

    options = {"times": [1, 4], "treatment": "rest", "covariates": {"z": 2}}
    lines = [axes.lines[0].get_ydata() for axes in lsm.plots.survival(fit, **options).axes]
    np.testing.assert_allclose(np.transpose(lines).ravel(), fit.survival(**options).estimate)

    figure = lsm.plots.transitions(fit)
    gap = float(figure.get_supxlabel().split()[2])
    expected = 100 * fit.transition_probabilities(gap, treatment="drug").estimate
    shown = [int(text.get_text()) for text in figure.axes[0].texts]
    np.testing.assert_allclose(shown, expected, atol=0.6)
