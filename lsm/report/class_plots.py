"""Plots of the hidden classes."""

import pandas as pd
from matplotlib.figure import Figure

from lsm.procedures.results.vocabulary import Vocabulary, short
from lsm.report import figures
from lsm.report.figures import BLUE, GREY, HATCHED, grid, styled


@styled
def class_responses(names: Vocabulary, found: pd.DataFrame) -> Figure:
    fills = figures.outcome_colours(names)
    labels = found.treatment.unique() if "treatment" in found else [""]
    shares = found.estimate.to_numpy().reshape(len(names.classes), len(labels), -1)
    figure, panels = grid(len(names.classes), 3, 0.5 + 0.3 * len(labels), sharey=True)
    for axes, name, own in zip(panels, names.classes, shares, strict=True):
        bars = own.T, own.cumsum(axis=1).T, fills, figures.hatches(len(fills))
        for width, end, fill, hatch in zip(*bars, strict=True):
            axes.barh(range(len(own)), width, left=end - width, color=fill, hatch=hatch, **HATCHED)
        axes.set(title=name, xlim=(0, 1), xlabel="Share of time")
        figures.as_percent(axes.xaxis)
    panels[0].set_yticks(range(len(labels)), list(map(short, labels)))
    panels[0].set(ylim=(len(labels) - 0.5, -0.5), ylabel="Treatment" * ("treatment" in found))
    figures.legend(figure, names.outcomes, fills, "")
    return figure


@styled
def class_separation(found: pd.DataFrame, sure: float) -> Figure:
    figure, (axes,) = grid(1, 1, 2.0)
    axes.plot(found.visits, found.certainty, color=BLUE, label="Likeliest class is right")
    axes.plot(found.visits, found.sure, "--", color=GREY, label=f"At least {sure:.0%} sure")
    axes.set(xlabel="Visits so far", ylabel="Share of patients", ylim=(0, 1.02))
    axes.locator_params("x", integer=True)
    figures.as_percent(axes.yaxis)
    axes.legend(loc="lower right")
    return figure
