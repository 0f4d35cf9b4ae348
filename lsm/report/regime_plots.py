"""Plots of a regime and its value."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from lsm.procedures.results.answer import ShownValues
from lsm.procedures.results.endings import BreakdownSection
from lsm.procedures.results.support import SupportSection
from lsm.procedures.results.tree import ShownTree
from lsm.procedures.results.vocabulary import Vocabulary, short
from lsm.report import figures
from lsm.report.figures import BLUE, GREY, grid, styled


@styled
def values(found: ShownValues) -> Figure:
    care = found.estimates["observed_value"]
    rows = {"Current care": care, "Learned regime": found.estimates["value"]}
    rows |= {"Its tree": found.tree} if found.tree else {}
    figure, (axes,) = grid(1, 1, 0.15 + 0.3 * len(rows))
    axes.axvline(care.estimate, color=GREY, linewidth=1, linestyle=":")
    for height, each in enumerate(rows.values()):
        axes.hlines(height, each.lower, each.upper, color=BLUE if height else GREY, linewidth=2.5)
        axes.plot(each.estimate, height, "o", color=BLUE if height else GREY)
    axes.set_yticks(range(len(rows)), list(rows))
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"Value, in {found.short_unit}")
    return figure


@styled
def breakdown(section: BreakdownSection) -> Figure:
    found = section.table.set_index(["part", "of"])
    labels = {part: short(title, 48) for part, title in section.titles.items() if part != "value"}
    labels["survival"] = f"Survival, in discounted {section.unit}"
    labels["quality"] = "Quality: the mean utility"
    figure, panels = grid(len(labels), 2, 0.9, sharey=True)
    for axes, (part, label) in zip(panels, labels.items(), strict=True):
        for height, (name, colour) in enumerate({"care": GREY, "regime": BLUE}.items()):
            row = found.loc[part, name]
            axes.hlines(height, row.lower, row.upper, color=colour, linewidth=2.5)
            axes.plot(row.estimate, height, "o", color=colour)
        axes.set_yticks([0, 1], ["Current care", "Learned regime"])
        axes.set(ylim=(1.5, -0.5), xlabel=label)
    return figure


@styled
def gain_by_odds(found: pd.DataFrame, unit: str) -> Figure:
    figure, (axes,) = grid(1, 1, 2.4)
    axes.axhline(0, color=GREY, linewidth=1, linestyle=":")
    axes.fill_between(found.odds, found.lower, found.upper, color=BLUE, alpha=0.18, linewidth=0)
    axes.plot(found.odds, found.estimate, color=BLUE)
    fills = np.where(found.warned, "white", BLUE)
    axes.scatter(found.odds, found.estimate, c=fills, edgecolors=BLUE, zorder=3)
    axes.set(xscale="log", xlabel="The most that any odds may be multiplied by", ylabel="Gain")
    axes.set_title(f"In {unit}", loc="left")
    axes.set_xticks(found.odds, found.odds.map("{:g}".format))
    axes.minorticks_off()
    return figure


@styled
def tree(result: ShownTree) -> Figure:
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
def overlap(names: Vocabulary, found: SupportSection) -> Figure:
    labels, places = names.treatments, np.arange(len(names.treatments))
    figure, (left, right) = grid(2, 2, max(2.0, 0.5 + 0.24 * len(labels)))
    left.barh(places - 0.2, found.care, 0.4, color=GREY)
    left.barh(places + 0.2, found.regime, 0.4, color=BLUE)
    left.set_yticks(places, [short(label) for label in labels])
    left.set(ylim=(len(labels) - 0.5, -0.5), xlabel="Share of visits")
    figures.as_percent(left.xaxis)
    if found.weights is not None:
        right.stairs(*found.weights, fill=True, color=BLUE)
        right.set(xscale="log", yscale="log", ylim=(0.7, None))
        edges = found.weights[1]
        right.xaxis.set_major_locator(
            LogLocator(subs=(1, 2, 5) if edges[-1] < 200 * edges[0] else (1,))
        )
        for axis in (right.xaxis, right.yaxis):
            axis.set_major_formatter(lambda value, _: f"{value:,g}")
            axis.set_minor_formatter(lambda value, _: "")
    right.set(xlabel="Weight", ylabel="Visits that agree with the regime")
    figures.legend(figure, ["Current care", "Learned regime"], [GREY, BLUE], "")
    return figure
