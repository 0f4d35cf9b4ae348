"""Plots of a regime and its value."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from lsm.errors import InputError
from lsm.precision import in_float64
from lsm.procedures.analysis import nudges, survival
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.analysis.tree import TreeRecord, regime_tree
from lsm.procedures.inference.crossfit import held_out
from lsm.report import content, figures
from lsm.report.content import short
from lsm.report.figures import BLUE, GREY, grid, styled
from lsm.report.words import short_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _require(analysis: object) -> None:
    if not isinstance(analysis, AnalysisRecord):
        raise InputError(f"Pass the result of lsm.analyze, not a {type(analysis).__name__}.")


@styled
def values(analysis: AnalysisRecord, *, tree: TreeRecord | None = None) -> Figure:
    """The values of current care, the learned regime and any tree, with their intervals."""
    _require(analysis)
    rows = {"Current care": analysis.observed_value, "Learned regime": analysis.value}
    rows |= {"Its tree": tree.value} if tree else {}
    figure, (axes,) = grid(1, 1, 0.15 + 0.3 * len(rows))
    axes.axvline(analysis.observed_value.estimate, color=GREY, linewidth=1, linestyle=":")
    for height, each in enumerate(rows.values()):
        axes.hlines(height, each.lower, each.upper, color=BLUE if height else GREY, linewidth=2.5)
        axes.plot(each.estimate, height, "o", color=BLUE if height else GREY)
    axes.set_yticks(range(len(rows)), list(rows))
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"Value, in {short_unit(analysis)}")
    return figure


@styled
def breakdown(analysis: AnalysisRecord) -> Figure:
    """With a terminal event: what the regime does to survival, and what it does to quality."""
    _require(analysis)
    found = survival.breakdown(analysis).set_index(["part", "of"])
    unit = content.time_unit(analysis.visits) if analysis.settings.criterion.rate else "visits"
    labels = {"survival": f"Survival, in discounted {unit}", "quality": "Quality: the mean utility"}
    figure, panels = grid(2, 2, 0.9, sharey=True)
    for axes, (part, label) in zip(panels, labels.items(), strict=True):
        for height, (name, colour) in enumerate({"care": GREY, "regime": BLUE}.items()):
            row = found.loc[part, name]
            axes.hlines(height, row.lower, row.upper, color=colour, linewidth=2.5)
            axes.plot(row.estimate, height, "o", color=colour)
        axes.set_yticks([0, 1], ["Current care", "Learned regime"])
        axes.set(ylim=(1.5, -0.5), xlabel=label)
    return figure


@styled
def gain_by_odds(analysis: AnalysisRecord) -> Figure:
    """A nudge's gain against the bound on its odds, with a simultaneous band."""
    _require(analysis)
    found = nudges.gain_by_odds(analysis)
    figure, (axes,) = grid(1, 1, 2.4)
    axes.axhline(0, color=GREY, linewidth=1, linestyle=":")
    axes.fill_between(found.odds, found.lower, found.upper, color=BLUE, alpha=0.18, linewidth=0)
    axes.plot(found.odds, found.estimate, color=BLUE)
    fills = np.where(found.warned, "white", BLUE)
    axes.scatter(found.odds, found.estimate, c=fills, edgecolors=BLUE, zorder=3)
    axes.set(xscale="log", xlabel="The most that any odds may be multiplied by", ylabel="Gain")
    axes.set_title(f"In {short_unit(analysis)}", loc="left")
    axes.set_xticks(found.odds, found.odds.map("{:g}".format))
    axes.minorticks_off()
    return figure


@styled
def tree(result: TreeRecord | AnalysisRecord) -> Figure:
    """The tree, read from left to right. A leaf gives its treatment and its share of visits."""
    if not isinstance(result, TreeRecord):
        _require(result)
        result = regime_tree(result)
    nodes = {node.number: node for node in result.nodes}
    leaves = [number for number, node in nodes.items() if node.question is None]
    heights = {number: float(place) for place, number in enumerate(leaves)}
    for number in sorted(nodes.keys() - heights.keys(), reverse=True):
        heights[number] = (heights[2 * number + 1] + heights[2 * number + 2]) / 2
    depths = {number: (number + 1).bit_length() - 1 for number in nodes}
    columns = max(depths.values()) + 1
    figure, (axes,) = grid(1, 1, 0.68 * len(leaves))
    figure.set_figwidth(max(figures.WIDTH, 2.15 * columns))
    for number, node in nodes.items():
        x, y = depths[number], heights[number]
        if number:
            parent = heights[(number - 1) // 2]
            axes.plot([x - 1, x - 1, x], [parent, y, y], color=GREY, linewidth=1, zorder=1)
            answer = "no" if number % 2 else "yes"
            axes.text(x - 0.5, y - 0.03, answer, va="bottom", ha="center", size=8.5, color="0.3")
        if node.question is None:
            text = short(f"{result.verb.capitalize()} {node.treatment}", 24, 2)
            text += f"\n{node.share:.0%} of visits, {node.agreement:.0%} agree"
        else:
            text = short(node.question, 22, 4)
        fill = "white" if node.question else "#fdeccf"
        box = {"boxstyle": "round,pad=0.35", "facecolor": fill, "edgecolor": GREY}
        axes.text(x, y, text, ha="center", va="center", size=8.5, bbox=box, in_layout=False)
    axes.set(xlim=(-0.45, columns - 0.5), ylim=(len(leaves) - 0.5, -0.5))
    axes.set_axis_off()
    return figure


@styled
@in_float64
def overlap(analysis: AnalysisRecord) -> Figure:
    """How often care and the regime give each treatment, and the weights of those that agree."""
    _require(analysis)
    problem, (labels, given) = analysis._problem, content.shown_treatments(analysis._problem.visits)
    chances = problem.probabilities(analysis.regime)[:, analysis.visits.schema.treatment_order]
    figure, (left, right) = grid(2, 2, max(2.0, 0.5 + 0.24 * len(labels)))
    care = np.bincount(given[given >= 0], minlength=len(labels)) / (given >= 0).sum()
    places = np.arange(len(labels))
    left.barh(places - 0.2, care, 0.4, color=GREY)
    left.barh(places + 0.2, chances[: len(given)].mean(axis=0), 0.4, color=BLUE)
    left.set_yticks(places, [short(label) for label in labels])
    left.set(ylim=(len(labels) - 0.5, -0.5), xlabel="Share of visits")
    figures.as_percent(left.xaxis)
    # The weights behind the value: each patient's, under the regime that never saw them.
    folds = analysis._members[0]._crossed
    judged = held_out(
        problem.decisions, folds.fold, list(map(problem.probabilities, folds.regimes))
    )
    weights = np.asarray(problem.equations.ratio(judged))[np.asarray(problem.decisions.weight) > 0]
    if len(weights := weights[weights > 1e-6]):
        edges = np.geomspace(weights.min() / 1.5, max(weights.max() * 1.5, 10), 31)
        right.hist(weights, edges.tolist(), color=BLUE)
        right.set(xscale="log", yscale="log", ylim=(0.7, None))
        for axis in (right.xaxis, right.yaxis):
            axis.set_major_formatter(lambda value, _: f"{value:,g}")
            axis.set_minor_formatter(lambda value, _: "")
    right.set(xlabel="Weight", ylabel="Visits that agree with the regime")
    figures.legend(figure, ["Current care", "Learned regime"], [GREY, BLUE], "")
    return figure
