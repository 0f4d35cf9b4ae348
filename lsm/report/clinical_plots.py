"""Plots of outcomes over time, of subgroups, and of gain against harm."""

import numpy as np
from matplotlib.figure import Figure

from lsm.errors import InputError
from lsm.procedures.results.clinical import HarmSection, OutcomesSection, SubgroupsSection
from lsm.procedures.results.vocabulary import Vocabulary, short
from lsm.report import figures
from lsm.report.figures import BLUE, GREY, grid, styled

_MOST_PANELS = 12
_ORANGE = "#d55e00"


@styled
def outcomes(names: Vocabulary, section: OutcomesSection) -> Figure:
    table, curves = section.table, section.curves
    assert table is not None and curves is not None
    others = [name for name in table.outcome.unique() if not name.startswith("cumulative")]
    shown = [*dict.fromkeys([*section.events, *others])][:_MOST_PANELS]
    figure, panels = grid(len(shown), 3, 2.0)
    own = table.regime.iloc[0]
    for axes, name in zip(panels, shown, strict=True):
        lines, points = (each[each.outcome == name] for each in (curves, table))
        for regime, colour, shift in (("care", GREY, -1), (own, BLUE, 1)):
            line, at = (each[each.regime == regime] for each in (lines, points))
            axes.plot(line.time, line.estimate, color=colour)
            beside = at.time + shift * 0.006 * table.time.max()
            axes.vlines(beside, at.lower, at.upper, color=colour, linewidth=2)
        seen = lines[lines.regime == "observed"]
        axes.plot(seen.time, seen.estimate, color="black", linewidth=1, linestyle="--")
        axes.set_title(short(name[0].upper() + name[1:], 32, 2), loc="left")
        if name in section.events or name.startswith(("use of", "share with")):
            figures.as_percent(axes.yaxis)
    for axes in panels[-panels[0].get_gridspec().ncols :]:  # type: ignore[union-attr]
        axes.set_xlabel(f"Time, in {names.unit}")
    labels = ["Current care", "Learned regime" if own == "learned" else "This regime", "Observed"]
    count = 2 + (curves.regime == "observed").any()
    figures.legend(figure, labels[:count], [GREY, BLUE, "black"][:count], "")
    return figure


@styled
def subgroups(section: SubgroupsSection) -> Figure:
    table, overall = section.table, section.overall
    assert table is not None and overall is not None
    heights = np.arange(len(table)) + 0.5 * (table.subgroup != table.subgroup.shift()).cumsum()
    figure, (axes,) = grid(1, 1, 0.3 * (last := heights.max() + 1.5) + 0.4)
    axes.axvline(0, color=GREY, linewidth=1)
    axes.axvline(overall.estimate, color=GREY, linewidth=1, linestyle=":")
    axes.hlines(heights, table.simultaneous_lower, table.simultaneous_upper, BLUE, linewidth=1)
    axes.hlines(heights, table.lower, table.upper, BLUE, linewidth=2.5)
    fills = np.where(table.warned, "white", BLUE)
    axes.scatter(table.estimate, heights, c=fills, edgecolors=BLUE, zorder=3)
    axes.hlines(last, overall.lower, overall.upper, "black", linewidth=2.5)
    axes.plot(overall.estimate, last, "D", color="black")
    labels = [f"{short(e.subgroup)}: {short(e.group)} ({e.patients:,})" for e in table.itertuples()]
    axes.set_yticks([*heights, last], [*labels, "All patients"])
    axes.set(ylim=(last + 0.6, -0.1), xlabel=f"Gain, in {section.unit}")
    return figure


@styled
def frontier(section: HarmSection) -> Figure:
    if (line := section.frontier) is None:
        raise InputError("A frontier searches afresh at each price, so leave out the regimes.")
    assert section.table is not None and section.gain is not None
    harm, gain = section.table.set_index("regime"), section.gain
    figure, (axes,) = grid(1, 1, 3.0)
    axes.axhline(0, color=GREY, linewidth=1, linestyle=":")
    axes.plot(line.harm, line.gain, color=BLUE)
    axes.hlines(line.gain, line.harm_lower, line.harm_upper, BLUE, alpha=0.35)
    axes.vlines(line.harm, line.gain_lower, line.gain_upper, BLUE, alpha=0.35)
    fills = np.where(line.warned, "white", BLUE)
    axes.scatter(line.harm, line.gain, c=fills, edgecolors=BLUE, zorder=3)
    for name, height, colour in (("care", 0, GREY), ("learned", gain.estimate, _ORANGE)):
        axes.hlines(height, harm.lower[name], harm.upper[name], colour, linewidth=2)
        axes.plot(harm.estimate[name], height, "D", color=colour, zorder=4)
    if "limit" in harm:
        axes.axvline(harm.limit.iloc[0], color="black", linewidth=1, linestyle="--")
        axes.text(harm.limit.iloc[0], 1, " Limit", va="top", transform=axes.get_xaxis_transform())
    axes.set(xlabel=f"Harm: {short(section.source, 70)}", ylabel="Gain")
    axes.set_title(f"In {section.unit}", loc="left")
    labels = "Best at each price", "Learned regime", "Current care"
    figures.legend(figure, labels, [BLUE, _ORANGE, GREY], "")
    return figure
