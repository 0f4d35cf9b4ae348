"""The picture of how many patients it takes."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from lsm.report.figures import GREY, grid, styled


@styled
def plot_power(table: pd.DataFrame) -> Figure:
    figure, (power, width) = grid(2, 2, 2.8, sharex=True)
    for names, rows in table.sort_values("patients").groupby(["criterion", "method"]):
        (line,) = power.plot(rows.patients, rows.power, "o-", label=", ".join(names))
        power.vlines(rows.patients, rows.lower, rows.upper, color=line.get_color())
        width.plot(rows.patients, rows.width, "o-", color=line.get_color())
    power.axhline(0.8, color=GREY, linestyle=":", linewidth=1)
    power.yaxis.set_major_formatter(PercentFormatter(1))
    power.set(ylim=(0, 1.02), title="Simulated cohorts that show a gain")
    width.set(ylim=(0, None), title="Median width of the gain's interval")
    for axes in (power, width):
        axes.set(xlabel="Patients", xticks=table.patients.unique())
    power.legend()
    return figure
