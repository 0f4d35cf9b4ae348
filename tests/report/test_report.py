import base64
import html
import re
import typing
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import lsm
from lsm.procedures.results.columns import choices
from lsm.procedures.results.record import gather
from lsm.procedures.results.section import Subject
from lsm.procedures.results.words import verdict
from lsm.report import figures, tables
from lsm.report.page import render
from tests import cohorts
from tests.saved.custom import CUSTOM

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
    assert len(texts) == 9 and "secret" not in page + "".join(texts)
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
    dosed, beliefs = replace(analysis, visits=visits, fit=fit), fit.joint_beliefs().sum(axis=1)
    assert visits.schema.treatments == ("high", "low")

    def swapped(rows):
        return rows.replace(labels).iloc[[2, 3, 0, 1]].reset_index(drop=True)

    pd.testing.assert_frame_equal(fit.rates(), swapped(analysis.fit.rates()))
    assert dosed.recommend().columns[3:5].tolist() == ["probability_low", "probability_high"]
    assert dosed.recommend().probability_high.equals(analysis.recommend().probability_drug)
    ours, theirs = (
        tables.choices(choices(Subject(each), fit.state_names, beliefs))
        for each in (dosed, analysis)
    )
    pd.testing.assert_frame_equal(ours, theirs.rename(labels).iloc[::-1])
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


def leaves(item):
    if is_dataclass(item):
        item = [getattr(item, field.name) for field in fields(item)]
    if isinstance(item, dict):
        item = list(item.values())
    return [x for each in item for x in leaves(each)] if isinstance(item, list | tuple) else [item]


def test_a_page_is_drawn_from_plain_data_and_is_the_same_each_time(analysis):
    results = gather(analysis)
    plain = str | int | float | None | np.generic | np.ndarray | pd.DataFrame | pd.Series
    assert [type(each) for each in leaves(results) if not isinstance(each, plain)] == []
    assert not any(each is analysis.visits.table for each in leaves(results))  # Nor any fit, then.
    with matplotlib.rc_context({"axes.facecolor": "black", "font.family": "serif"}):
        first = render(results)
    assert first == render(results)


def test_a_card_and_a_patients_page_show_a_warning_with_its_code(analysis, tmp_path):
    warned = replace(analysis, warnings=(lsm.Finding("a-code", "<b>Beware."),))
    warned.patient_report(tmp_path / "page.html", patient=3)
    for page in (warned._repr_html_(), (tmp_path / "page.html").read_text(encoding="utf-8")):
        assert "&lt;b&gt;Beware." in page and "<code>a-code</code>" in page
        assert "docs/warnings.md#a-code" in page


def test_the_plots_annotations_resolve():
    for name in lsm.plots.__all__:
        hints = typing.get_type_hints(getattr(lsm.plots, name))
        assert hints["return"] is matplotlib.figure.Figure


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "headings"),
    [
        ("1-plain", ["decision tree"]),
        ("2-pooled", ["filled in 2 times"]),
        ("2-planned", ["The Bayesian fit", "posterior mean and credible interval"]),
        ("3-classes", ["How patients differ", "Visits that illness prompts"]),
        ("3-nudged", ["Who is nudged", "nudges the same way"]),
    ],
)
def test_each_kind_of_saved_result_has_its_sections(name, headings, tmp_path, unwarned):
    saved = lsm.load(Path(__file__).parents[1] / f"saved/version-{name}.lsm", custom=CUSTOM)
    saved.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert [each for each in [*headings, "Made by lsm 0.1.0."] if each not in page] == []
    if isinstance(saved, lsm.Analysis):
        first = saved.visits.table.groupby(saved.visits.schema.patient).head(2).head(2)
        saved.patient_report(tmp_path / "patient.html", first)
        assert "<h2>History" in (tmp_path / "patient.html").read_text(encoding="utf-8")
