import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.collections import QuadMesh

import lsm
from lsm.report import figures, palettes
from lsm.report.sketching import svg
from lsm.report.sketching.axis import Axis
from lsm.report.sketching.sketch import Sketch

PLOTS = ["values", "tree", "states", "transitions", "histories", "beliefs", "overlap", "residuals"]


def elements(sketch, tag):
    return list(ElementTree.fromstring(sketch.to_svg()).iterfind(f"{{*}}{tag}"))


def points(axes):
    """Every corner that matplotlib has in the data's coordinates."""
    found = [line.get_xydata() for line in axes.lines if line.get_transform() is axes.transData]
    found += [bar.get_corners() for bar in axes.patches]
    for each in axes.collections:
        if isinstance(each, QuadMesh):
            found.append(each.get_coordinates().reshape(-1, 2))
        else:
            found += [path.vertices for path in each.get_paths()]
    return np.vstack([*found, *(text.get_position() for text in axes.texts)])


@pytest.mark.parametrize(
    ("name", "options"),
    [*((name, {}) for name in PLOTS), ("histories", {"patients": 0}), ("beliefs", {"patients": 0})],
)
def test_a_sketch_has_the_points_limits_and_words_of_the_figure(analysis, name, options):
    plot = getattr(lsm.plots, name)
    sketch, figure = figures.sketch(plot, analysis, **options), plot(analysis, **options)
    words = [figure.get_supxlabel(), figure.get_supylabel()]
    words += [text.get_text() for legend in figure.legends for text in legend.texts]
    for panel, axes in zip(sketch.panels.flat, figure.axes, strict=True):
        ours = np.vstack([np.c_[x.ravel(), y.ravel()] for *_, x, y in panel._marks])
        apart = np.abs(ours[:, None] - points(axes)[None]).sum(axis=2)
        assert max(apart.min(axis=0).max(), apart.min(axis=1).max()) < 1e-9
        assert panel.xaxis.limits() == pytest.approx(axes.get_xlim())
        assert panel.yaxis.limits() == pytest.approx(axes.get_ylim())
        words += [axes.get_title(), axes.get_xlabel(), axes.get_ylabel()]
        words += [text.get_text() for text in axes.texts]
    assert set("\n".join(words).split("\n")) <= {"", *(e.text for e in elements(sketch, "text"))}


@pytest.mark.parametrize("log", [False, True])
def test_a_point_lies_at_the_labels_of_its_coordinates(log):
    sketch = Sketch((6, 4))
    panel = sketch.subplots(1, 1, squeeze=False)[0, 0]
    panel.plot(100, 0.1, "o", color="black")
    panel.set(xlim=(3, 160), ylim=(0.05, 0.5), **{"xscale": "log", "yscale": "log"} if log else {})
    (dot,), labels = elements(sketch, "circle"), elements(sketch, "text")
    x, y = ({float(e.text): float(e.get(side)) for e in labels} for side in "xy")
    assert float(dot.get("cx")) == x[100] > max(x[each] for each in x if 3 <= each < 100)
    assert float(dot.get("cy")) == pytest.approx(y[0.1] - svg.FONT_SIZE / 3, abs=0.1)
    assert float(dot.get("cy")) > 144  # The lower half.


def test_a_ticks_label_is_its_value_at_any_scale():
    rng = np.random.default_rng(0)
    for power in rng.uniform(-12, 12, 300):
        axis, length = Axis(level=True), rng.uniform(80, 600)
        axis.include(10**power * (rng.normal(size=2) + rng.choice([0, 3, -1e5])))
        ticks = axis.ticks(length)
        read = [float(label.replace("\u2212", "-")) for label in ticks.labels]
        assert len(read) > 1 and axis.share(read) == pytest.approx(axis.share(ticks.values))


def test_a_value_that_is_not_finite_leaves_a_gap():
    sketch = Sketch((6, 4))
    panel = sketch.subplots(1, 1, squeeze=False)[0, 0]
    panel.plot(range(6), [0, 1, np.nan, 1, 2, np.inf], color="red")
    panel.plot(np.nan, 1, "o", color="red")
    (line,) = (e.get("d") for e in elements(sketch, "path") if e.get("stroke") == "red")
    assert [step for step in line if step.isalpha()] == list("MLML")
    assert not elements(sketch, "circle") and panel.yaxis.limits() == pytest.approx((-0.1, 2.1))


def test_names_that_would_overlap_stand_upright_and_the_page_grows():
    def drawn(name):
        sketch = Sketch((3, 1))
        panel = sketch.subplots(1, 1, squeeze=False)[0, 0]
        panel.set_xlim((-0.5, 1.5))
        panel.set_xticks([0, 1], [name, name], rotation=0)
        turned = ["transform" in e.attrib for e in elements(sketch, "text") if e.text == name]
        return turned, float(elements(sketch, "rect")[0].get("height")) > 72

    assert drawn("ill") == ([False, False], False) and drawn("W" * 14) == ([True, True], True)


def test_the_palettes_are_matplotlibs():
    places = np.linspace(0, 1, 50)
    theirs = {name: colormaps[name](places) for name in ("YlGnBu", "Blues")}
    for name, colours in (theirs | {"warm": colormaps["inferno"](0.35 + 0.53 * places)}).items():
        assert palettes.shades(name, places) == pytest.approx(colours[:, :3], abs=0.03)


def test_an_ordinary_report_needs_no_matplotlib(analysis, tmp_path, monkeypatch):
    for module in [name for name in sys.modules if name.split(".")[0] == "matplotlib"]:
        monkeypatch.setitem(sys.modules, module, None)
    analysis.report(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("<img") == len(PLOTS)
