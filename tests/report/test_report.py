import base64
import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.linalg import expm

import lsm
from lsm.report.page import verdict
from tests import cohorts

HOSTILE = "<script>$x^$</script>"


def pictures(page):
    found = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', page)
    return ["".join(ElementTree.fromstring(base64.b64decode(each)).itertext()) for each in found]


def test_the_page_is_whole_and_users_text_stays_text(tmp_path):
    table = cohorts.two_states().replace({"treatment": {"drug": "<b>$\\ 薬$"}})
    visits = lsm.read_visits(
        table.assign(patient=table.patient.map("secret{:03}".format)), measures=["x"]
    )
    fit = lsm.fit(visits, 2).named([HOSTILE, "ill"])
    analysis = lsm.analyze(visits, fit, utility="-next.x", criterion=lsm.Discounted(0.8))
    analysis.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page + analysis.tree()._repr_html_() + fit._repr_html_()
    assert not re.findall(r'(?:src|href)="(?!data:|#)', page)
    assert (
        page.index(str(analysis.gain))
        < page.index("Reasons for caution")
        < page.index("decision tree")
    )
    texts = pictures(page)
    assert len(texts) == len(lsm.plots.__all__) and "secret" not in page + "".join(texts)
    assert sum(HOSTILE in text for text in texts) >= 2 and any(
        "<b>$\\ 薬$" in text for text in texts
    )


def test_a_report_replaces_only_a_report(fitted, tmp_path):
    (tmp_path / "mine.html").write_text("mine")
    with pytest.raises(lsm.InputError, match="not a report"):
        fitted.report(tmp_path / "mine.html")
    for _ in range(2):
        fitted.report(tmp_path / "new.html", individuals=False, simulated=True)
    page = (tmp_path / "new.html").read_text(encoding="utf-8")
    assert "simulated data" in page and "is a patient" not in page


def test_the_verdict_follows_the_evidence(analysis):
    assert "do better" in verdict(analysis) and verdict(analysis) in analysis._repr_html_()
    swapped = replace(analysis, _learned=analysis._current_care, _current_care=analysis._learned)
    assert "do worse" in verdict(swapped)
    assert "do not show" in verdict(replace(analysis, _learned=analysis._current_care))
    assert "not converge" in verdict(replace(analysis, converged=False))
    thin = replace(analysis.overlap, effective_sample_size=5.0)
    assert "cannot say" in verdict(replace(analysis, overlap=thin))


def test_the_plot_of_moves_reads_from_row_to_column(fitted):
    up, down = fitted.rates().query("treatment == 'drug'").estimate
    expected = expm(2 * cohorts.generator([[0, up], [down, 0]]))
    axes = lsm.plots.transitions(fitted).axes[0]
    shown = {text.get_position()[::-1]: int(text.get_text()) for text in axes.texts}
    assert axes.get_title() == "drug"
    assert shown == {at: round(100 * chance) for at, chance in np.ndenumerate(expected)}
