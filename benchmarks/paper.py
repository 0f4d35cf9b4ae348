"""The paper's published figures, and a picture of ours beside them."""

from itertools import product

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

CRITERIA = {"discounted 0.9": 2, "average": 3}  # The decimals to show.
POLICIES = ("stochastic", "deterministic")
METHODS = [
    f"{model}-{basis}-{policy}"
    for policy, model, basis in product(POLICIES, ("plain", "latent"), ("linear", "quadratic"))
]
COLUMNS = list(product(CRITERIA, (100, 200)))
# Xu, Laber, Staicu and Severus (2020), tables 1 and 2: care, `METHODS` and the optimal regime.
PAPER_VALUES = {
    "markov": [
        [-4.602, -5.978, -5.888, 1.015, 1.037, -5.878, -5.886, 1.213, 1.158, 1.144],
        [-4.622, -5.321, -5.355, 1.106, 1.062, -5.390, -5.422, 1.265, 1.248, 1.285],
        [-0.481, -0.951, -0.954, 0.032, 0.014, -0.892, -0.893, -0.079, -0.085, -0.063],
        [-0.483, -0.881, -0.882, 0.053, 0.051, -0.808, -0.807, -0.066, -0.066, -0.017],
    ],
    "dirichlet": [
        [-2.921, 0.412, 0.399, 3.007, 3.009, 0.478, 0.466, 3.660, 3.657, 3.804],
        [-2.909, 0.420, 0.420, 3.026, 3.024, 0.482, 0.491, 3.671, 3.672, 3.807],
        [-0.343, 0.021, 0.021, 0.262, 0.263, 0.033, 0.031, 0.368, 0.370, 0.418],
        [-0.342, 0.024, 0.024, 0.270, 0.271, 0.033, 0.034, 0.384, 0.384, 0.418],
    ],
}
# Tables 3 and 4: the coverage for `POLICIES`, then their half-widths.
PAPER_INTERVALS = {
    "markov": [
        [0.986, 0.986, 1.378, 1.451],
        [0.988, 0.984, 0.966, 1.010],
        [0.982, 0.980, 0.238, 0.225],
        [0.978, 0.990, 0.175, 0.185],
    ],
    "dirichlet": [
        [0.978, 0.972, 0.315, 0.289],
        [0.974, 0.970, 0.192, 0.181],
        [0.992, 0.986, 0.088, 0.092],
        [0.978, 0.982, 0.071, 0.062],
    ],
}


def plot(values: pd.DataFrame, truth: pd.DataFrame) -> Figure:
    """From `Study.values()` and `Study.truth`."""
    scenarios, places = list(truth.scenario.unique()), np.arange(len(METHODS))
    figure = Figure(figsize=(9, 0.9 + 2.6 * len(scenarios)), layout="constrained")
    grid = figure.subplots(len(scenarios), len(CRITERIA), sharey=True, squeeze=False)
    own = truth.set_index(["scenario", "criterion", "regime"]).follow_up
    legend = {}
    for (scenario, criterion, patients), cell in values.groupby(
        ["scenario", "criterion", "patients"]
    ):
        axes = grid[scenarios.index(scenario), list(CRITERIA).index(criterion)]
        for regime, style, label in ("care", ":", "Current care"), ("best", "--", "Matched"):
            value = own[scenario, criterion, regime]
            legend[label] = axes.axvline(value, color="0.35", linestyle=style, linewidth=1)
        shift, colour = (-0.17, "#0072b2") if patients == 100 else (0.17, "#d55e00")
        rows, marks = cell.set_index("method").loc[METHODS], {"color": colour, "markersize": 4}
        legend[f"{patients} patients"] = axes.errorbar(
            rows.follow_up, places + shift, xerr=rows.follow_up_sd, fmt="o", **marks
        )
        if scenario in PAPER_VALUES:
            theirs = PAPER_VALUES[scenario][COLUMNS.index((criterion, patients))][1:-1]
            (legend[f"The paper, {patients}"],) = axes.plot(theirs, places + shift, "x", **marks)
        axes.set_title(f"{scenario}, {criterion}", fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
    grid[0, 0].set_yticks(places, [method.replace("-", ", ") for method in METHODS])
    grid[0, 0].invert_yaxis()
    figure.supxlabel("True value in simulated cohorts: mean and standard deviation", fontsize=10)
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=3, frameon=False)
    return figure
