"""A study's picture."""

import pandas as pd
from matplotlib.figure import Figure

from lsm.errors import InputError

_COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7"
_LINES = {"care": (":", "current care"), "best": ("--", "best regime")}


def plot_values(rows: pd.DataFrame, truth: pd.DataFrame) -> Figure:
    if rows.long_run.isna().all():
        raise InputError("The study has no finished replicate to plot.")
    scenarios, criteria, methods, sizes = (
        list(rows[key].unique()) for key in ("scenario", "criterion", "method", "patients")
    )
    size = 2.2 + 3.6 * len(criteria), 0.9 + len(scenarios) * (0.8 + 0.26 * len(methods))
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(len(scenarios), len(criteria), sharey=True, squeeze=False)
    legend = {}
    for (scenario, criterion), cell in rows.groupby(["scenario", "criterion"]):
        axes = grid[scenarios.index(scenario), criteria.index(criterion)]
        own = truth[(truth.scenario == scenario) & (truth.criterion == criterion)]
        for regime, value in zip(own.regime, own.long_run, strict=True):
            style, label = _LINES[regime]
            legend[label] = axes.axvline(value, color="0.35", linestyle=style, linewidth=1)
        for (method, patients), values in cell.groupby(["method", "patients"]).long_run:
            rank = sizes.index(patients)
            height = methods.index(method) + 0.7 * ((rank + 0.5) / len(sizes) - 0.5)
            colour = _COLOURS[rank % len(_COLOURS)]
            axes.hlines(height, *values.quantile([0.025, 0.975]), color=colour, linewidth=1.5)
            (dot,) = axes.plot(values.mean(), height, "o", color=colour, markersize=4)
            legend[f"{patients} patients"] = dot
        axes.set_title(f"{scenario}, {criterion}", fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
    grid[0, 0].set_yticks(range(len(methods)), methods)
    grid[0, 0].set_ylim(len(methods) - 0.5, -0.5)
    figure.supxlabel("True long-run value: mean and middle 95% of simulated cohorts", fontsize=10)
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=4, frameon=False)
    return figure
