"""Plots of the tables of prognosis."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from lsm.errors import InputError
from lsm.procedures.results.prognosis import SurvivalCheck
from lsm.procedures.results.vocabulary import Vocabulary, effect_names, short
from lsm.report import figures
from lsm.report.figures import BLUE, GREY, grid, styled

_MOST_PANELS, _MOST_ROWS = 36, 80
_MOST_BANDS = 4  # More would hide each other.


def _probabilities(names: Vocabulary, found: pd.DataFrame) -> Figure:
    across = found["to"].nunique()
    if across > 6:  # Too many panels, so only the chance of being in the same state.
        found, across = found[found["from"] == found["to"]], 4
    return _curves(names, found, across=across)


@styled
def _curves(
    names: Vocabulary,
    found: pd.DataFrame,
    across: int = 4,
    what: str = "Probability",
    since: str = "",
) -> Figure:
    """A panel for each state or move, with a line for each treatment."""
    groups = list(found.groupby(names.rows(found), sort=False))[:_MOST_PANELS]
    height = 2.2 if len(groups) <= across else 1.5
    figure, panels = grid(len(groups), across, height, sharex=True, sharey=True)
    for axes, (name, rows) in zip(panels, groups, strict=True):
        lines = _by_treatment(names, rows)
        for _, colour, line in lines:
            _line(axes, line, colour, band=len(lines) <= _MOST_BANDS)
        axes.set_title(short(name, 24, 2))
    _finish(panels, what, f"Time{since}, in {names.unit}")
    _treatment_legend(figure, names, found)
    return figure


@styled
def _dot_chart(names: Vocabulary, found: pd.DataFrame, title: str) -> Figure:
    """A row for each pair of states, with a dot for each treatment."""
    if found.empty:
        raise InputError("This model has no such move to plot.")
    pairs = names.rows(found)
    rows, lines = pairs.unique().tolist()[:_MOST_ROWS], _by_treatment(names, found)
    figure, (axes,) = grid(1, 1, 0.4 + len(rows) * (0.14 + 0.07 * min(len(lines), 6)))
    for index, (_, colour, line) in enumerate(lines):
        line = line[pairs[line.index].isin(rows)]
        offset = 0.7 * ((index + 0.5) / len(lines) - 0.5)
        _dots(axes, line, pairs[line.index].map(rows.index).to_numpy() + offset, colour)
    _name_rows(axes, rows)
    axes.set(xlabel=title.format(names.unit), xlim=(0, None))
    _treatment_legend(figure, names, found)
    return figure


@styled
def _forest(names: Vocabulary, found: pd.DataFrame) -> Figure:
    if found.empty:
        raise InputError("This model has no treatment, covariate or change that acts on a rate.")
    groups = list(found.groupby(effect_names(found), sort=False))[:_MOST_PANELS]
    moves = names.rows(found)
    rows = moves.unique().tolist()[:_MOST_ROWS]
    figure, panels = grid(len(groups), 3, 0.6 + 0.22 * len(rows), sharey=True)
    for axes, (name, effect) in zip(panels, groups, strict=True):
        effect = effect[moves[effect.index].isin(rows)]
        # An effect that runs to zero or infinity would squash the others, so it sits at the edge.
        widest = np.abs(np.log(effect[["lower", "upper"]].dropna().to_numpy())).max(initial=0)
        reach = np.exp(min(1.15 * widest or 1, 20))
        effect = effect.assign(estimate=effect.estimate.clip(1 / reach, reach))
        axes.axvline(1, color=GREY, linewidth=1, linestyle="--")
        _dots(axes, effect, moves[effect.index].map(rows.index).to_numpy(), BLUE)
        axes.set(xscale="log", xlim=(1 / reach, reach), title=short(name, 30, 2))
        wide = LogLocator(subs=(1, 2, 5) if reach < 12 else (1,), numticks=6)
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5]) if reach < 2.2 else wide)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    _name_rows(panels[0], rows)
    figure.supxlabel("Hazard ratio", size=10)
    return figure


@styled
def _shares(names: Vocabulary, found: pd.DataFrame) -> Figure:
    groups = list(found.groupby(names.rows(found), sort=False))
    figure, panels = grid(len(groups), 4, 2.0, sharex=True, sharey=True)
    for axes, (name, rows) in zip(panels, groups, strict=True):
        _line(axes, rows, BLUE, label="Model")
        axes.plot(rows.time, rows.observed, ".", color="0.1", markersize=3.5, label="Observed")
        axes.set_title(short(name, 20, 2))
    _finish_comparison(figure, panels, names.unit, "Share of patients")
    return figure


@styled
def _steps(names: Vocabulary, check: SurvivalCheck) -> Figure:
    found, times, observed, steps = check
    groups = list(found.groupby("outcome", sort=False))
    figure, panels = grid(len(groups), 3, 2.6, sharex=True, sharey=True)
    for axes, (name, rows), curve in zip(panels, groups, observed.T, strict=False):
        rows = rows.sort_values("time")
        _line(axes, rows, BLUE, label="Model")
        style = "steps-post" if steps else "default"
        axes.plot(times, curve, drawstyle=style, color="0.1", linewidth=1, label="Observed")
        limits = rows[["observed_lower", "observed_upper"]]
        axes.plot(rows.time, limits, color="0.1", linewidth=0.7, linestyle=":")
        axes.set_title("Survival" if axes is panels[0] else f"Incidence of {short(name)}")
    _finish_comparison(figure, panels, names.unit, "Share of patients")
    return figure


def _by_treatment(names: Vocabulary, found: pd.DataFrame) -> list[tuple[Any, Any, pd.DataFrame]]:
    if "treatment" not in found:
        return [(None, BLUE, found)]
    labels = names.treatments
    pairs = zip(labels, figures.treatment_colours(len(labels)), strict=True)
    lines = [(label, colour, found[found.treatment == label]) for label, colour in pairs]
    return [line for line in lines if len(line[2])]


def _treatment_legend(figure: Figure, names: Vocabulary, found: pd.DataFrame) -> None:
    if "treatment" in found:
        labels, colours, _ = map(list, zip(*_by_treatment(names, found), strict=True))
        figures.legend(figure, labels, colours, "Treatment", hatched=False)


def _line(axes: Axes, rows: pd.DataFrame, colour: Any, band: bool = True, label: str = "") -> None:
    """Dashed where there is no interval, which a bare line would pass off as a narrow one."""
    rows = rows.sort_values("time")
    style = "-" if rows.identified.all() else "--"
    marker = "o" if len(rows) == 1 else ""
    axes.plot(rows.time, rows.estimate, color=colour, linestyle=style, marker=marker, label=label)
    if band:
        axes.fill_between(rows.time, rows.lower, rows.upper, color=colour, alpha=0.2, linewidth=0)


def _dots(axes: Axes, rows: pd.DataFrame, heights: np.ndarray, colour: Any) -> None:
    """Hollow where there is no interval."""
    known, estimate = rows.se.notna().to_numpy(), rows.estimate.to_numpy()
    axes.hlines(heights[known], rows.lower[known], rows.upper[known], color=colour)
    for chosen, fill in ((known, colour), (~known & np.isfinite(estimate), "white")):
        look = {"color": colour, "markerfacecolor": fill, "markersize": 4.5, "clip_on": False}
        axes.plot(estimate[chosen], heights[chosen], "o", in_layout=False, **look)
    for height in heights[np.isinf(estimate)]:
        axes.text(
            1, height, "\u221e", color=colour, va="center", transform=axes.get_yaxis_transform()
        )


def _name_rows(axes: Axes, names: list[str]) -> None:
    axes.set_yticks(range(len(names)), [short(name, 44) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)


def _finish(panels: list[Axes], what: str, time: str) -> None:
    rows, across = panels[0].get_gridspec().get_geometry()  # type: ignore[union-attr]
    panels[0].set_ylim(0, min(1.02, panels[0].get_ylim()[1]))
    figures.as_percent(panels[0].yaxis)
    # One label for each axis, beside the middle panel or between the middle two.
    panels[(rows - 1) // 2 * across].set_ylabel(what, y=0.5 * (rows % 2))
    last = panels[(rows - 1) * across :]
    last[len(last) // 2].set_xlabel(time, x=0.5 * (len(last) % 2))
    for axes in panels[-across:]:
        axes.tick_params(labelbottom=True)


def _finish_comparison(figure: Figure, panels: list[Axes], unit: str, what: str) -> None:
    _finish(panels, what, f"Time since the first visit, in {unit}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.set_figheight(figure.get_figheight() + 0.4)


# How to draw each table.
DRAWINGS: dict[str, Callable[[Vocabulary, Any], Figure]] = {
    "hazard_ratios": _forest,
    "transition_probabilities": _probabilities,
    "survival": partial(_curves, what="Survival"),
    "cumulative_incidence": partial(_curves, what="Cumulative incidence"),
    "time_in_states": partial(_dot_chart, title="Expected time, in {}"),
    "first_passage_times": partial(_dot_chart, title="Expected time until first reached, in {}"),
    "next_state_probabilities": partial(_dot_chart, title="Probability of being the next move"),
    "forecast": partial(_curves, across=5, since=" since the last row"),
    "prevalence": _shares,
    "kaplan_meier": _steps,
}
