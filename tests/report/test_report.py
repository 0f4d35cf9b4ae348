import base64
import html
import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import lsm
from lsm.report import content, figures, tables
from lsm.report.words import verdict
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
    assert len(texts) == 8 and "secret" not in page + "".join(texts)
    assert sum(HOSTILE in text for text in texts) >= 2 and any(
        "<b>$\\ 薬$" in text for text in texts
    )

    names = {"your_table": visits.table}
    exec(html.unescape(re.search('"repeat">(.*)</pre>', page, re.S)[1]), names)
    assert names["analysis"].gain == analysis.gain and names["fit"].names == fit.names


def test_treatments_and_states_share_no_colour_and_differ_in_lightness():
    states = np.vstack([figures.state_colours(count) for count in range(1, 21)])
    treatments = np.vstack([figures.treatment_colours(count) for count in range(1, 21)])
    assert np.linalg.norm(states[:, None] - treatments[None], axis=2).min() > 0.25
    for colours in (figures.state_colours(6), figures.treatment_colours(6)):
        assert (np.diff(np.array(colours)[:, :3] @ [0.3, 0.59, 0.11]) < -0.05).all()


def test_ordered_labels_are_shown_in_order_with_their_own_numbers(analysis):
    labels = {"drug": "high", "rest": "low"}
    table = cohorts.two_states().replace({"treatment": labels})
    visits = lsm.read_visits(table, measures=["x"])
    fit = replace(analysis.fit, visits=visits)
    dosed, beliefs = replace(analysis, visits=visits, fit=fit), content.beliefs_of(fit)
    assert visits.schema.treatments == ("high", "low")

    def swapped(rows):
        return rows.replace(labels).iloc[[2, 3, 0, 1]].reset_index(drop=True)

    pd.testing.assert_frame_equal(fit.rates(), swapped(analysis.fit.rates()))
    assert dosed.recommend().columns[3:5].tolist() == ["probability_low", "probability_high"]
    assert dosed.recommend().probability_high.equals(analysis.recommend().probability_drug)
    expected = tables.choices(analysis, fit.state_names, beliefs).rename(labels).iloc[::-1]
    pd.testing.assert_frame_equal(tables.choices(dosed, fit.state_names, beliefs), expected)
    mood = table.assign(mood=pd.cut(table.x, 3, labels=["low", "mid", "high"]).astype(str))
    assert fit.mean_beliefs(mood, by="mood").index.tolist() == ["low", "mid", "high"]

    def drawn(result):
        moves, shares = lsm.plots.transitions(result).axes, lsm.plots.overlap(result).axes[0]
        names = [label.get_text() for label in shares.get_yticklabels()]
        bars = np.reshape([bar.get_width() for bar in shares.patches], (2, 2)).T.tolist()
        chances = [(a.get_title(), [text.get_text() for text in a.texts]) for a in moves]
        return [(*each, name, bar) for each, name, bar in zip(chances, names, bars, strict=True)]

    before = [(labels[a], chances, labels[b], bars) for a, chances, b, bars in drawn(analysis)]
    assert drawn(dosed) == before[::-1]


def test_a_report_replaces_only_a_report(fitted, tmp_path):
    (tmp_path / "mine.html").write_text("mine")
    with pytest.raises(lsm.InputError, match="not a report"):
        fitted.report(tmp_path / "mine.html")
    noted = replace(fitted, notes=("A harmless note.",))
    for _ in range(2):
        noted.report(tmp_path / "new.html", individuals=False, simulated=True)
    page = (tmp_path / "new.html").read_text(encoding="utf-8")
    assert "simulated data" in page and "is a patient" not in page
    assert "harmless note" in page and "harmless note" in noted._repr_html_()
    assert "Reasons for caution" not in page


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
