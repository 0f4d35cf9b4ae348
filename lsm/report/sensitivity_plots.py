"""The gain against the strength of an unrecorded cause."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lsm.procedures.results.sensitivity import FRESH, STRENGTHS, SensitivitySection
from lsm.procedures.results.vocabulary import short
from lsm.report.figures import BLUE, GREY, grid, styled


@styled
def sensitivity(section: SensitivitySection) -> Figure:
    """A panel for each cause."""
    assert section.found is not None
    causes = section.found.table.groupby("cause", sort=False)
    figure, panels = grid(len(causes), 1, 2.6)
    for axes, (cause, rows) in zip(panels, causes, strict=True):
        axes.axhline(0, color=GREY, linewidth=1, linestyle=":")
        for least, most in (("lower", "upper"), ("least_gain", "most_gain")):
            axes.fill_between(rows.strength, rows[least], rows[most], color=BLUE, alpha=0.16, lw=0)
        axes.plot(rows.strength, rows[["least_gain", "most_gain"]], ".-", color=BLUE)
        axes.set(
            xlabel=STRENGTHS[cause].format(section.found.favoured), ylabel="Gain", xscale="log"
        )
        axes.set_xticks(rows.strength, rows.strength.map("{:g}".format))
        axes.minorticks_off()
        if cause == FRESH:
            _odds(axes, rows.strength, section.found.tipping_odds.estimate, section.found.recorded)
    panels[0].set_title(f"In {section.unit}", loc="left")
    return figure


def _odds(axes: Axes, odds: pd.Series, tipping: float, recorded: pd.Series) -> None:
    if tipping <= odds.max():
        axes.plot(tipping, 0, "o", color=BLUE, markerfacecolor="white")
    for place, (name, strength) in enumerate(recorded[recorded <= odds.max()][:3].items()):
        axes.axvline(strength, color=GREY, linewidth=0.8, linestyle="--")
        align = "left" if strength**2 < odds.max() else "right"
        text, across = f" {short(name, 24)} ", axes.get_xaxis_transform()
        axes.text(strength, 0.94 - 0.08 * place, text, ha=align, size=8.5, transform=across)
