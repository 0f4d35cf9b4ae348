"""Plots of the tables of prognosis. Each takes the options of the `Fit` method of its name."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lsm.data import visits as table
from lsm.data.files import Source
from lsm.data.visits import Visits
from lsm.errors import InputError
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.prognosis import cohort, outlook, patients, ratios
from lsm.procedures.prognosis.conditions import elapsed
from lsm.report import content, figures
from lsm.report.content import fit_of, short
from lsm.report.figures import BLUE, GREY, grid, styled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Result = FittedModel | AnalysisRecord
_MOST_PANELS, _MOST_ROWS = 36, 80
_MOST_BANDS = 4  # More would hide each other.


def hazard_ratios(result: Result, **options: Any) -> Figure:
    """Each effect on each move, with its interval."""
    return _plot(ratios.hazard_ratios, result, options)


def transition_probabilities(result: Result, **options: Any) -> Figure:
    """The probability of each state over time, from each state."""
    return _plot(outlook.transition_probabilities, result, options)


def survival(result: Result, **options: Any) -> Figure:
    """The probability of no terminal event over time, from each state."""
    return _plot(outlook.survival, result, options)


def cumulative_incidence(result: Result, **options: Any) -> Figure:
    """The probability of each terminal event over time, from each state."""
    return _plot(outlook.cumulative_incidence, result, options)


def time_in_states(result: Result, **options: Any) -> Figure:
    """The expected time in each state, from each state."""
    return _plot(outlook.time_in_states, result, options)


def first_passage_times(result: Result, **options: Any) -> Figure:
    """The expected time until a state is first reached."""
    return _plot(outlook.first_passage_times, result, options)


def next_state_probabilities(result: Result, **options: Any) -> Figure:
    """The probability that each move is the next one from its state."""
    return _plot(outlook.next_state_probabilities, result, options)


def forecast(result: Result, **options: Any) -> Figure:
    """One patient's probability of each state, under each treatment."""
    return _plot(patients.forecast, result, options)


def prevalence(result: Result, **options: Any) -> Figure:
    """The observed share of patients in each state over time, against the model's."""
    return _plot(cohort.prevalence, result, options)


def kaplan_meier(result: Result, **options: Any) -> Figure:
    """The Kaplan-Meier curve, and any Aalen-Johansen curves, against the model's."""
    fit = fit_of(result)
    return _steps(fit, cohort.kaplan_meier(fit, **options), options.get("visits"))


def _plot(method: Callable[..., pd.DataFrame], result: Result, options: dict[str, Any]) -> Figure:
    return DRAWINGS[method.__name__](fit_of(result), method(fit_of(result), **options))


def _probabilities(fit: FittedModel, found: pd.DataFrame) -> Figure:
    across = found["to"].nunique()
    if across > 6:  # Too many panels, so only the chance of being in the same state.
        found, across = found[found["from"] == found["to"]], 4
    return _curves(fit, found, across=across)


@styled
def _curves(
    fit: FittedModel,
    found: pd.DataFrame,
    across: int = 4,
    what: str = "Probability",
    since: str = "",
) -> Figure:
    """A panel for each state or move, with a line for each treatment."""
    groups = list(found.groupby(content.row_names(fit, found), sort=False))[:_MOST_PANELS]
    height = 2.2 if len(groups) <= across else 1.5
    figure, panels = grid(len(groups), across, height, sharex=True, sharey=True)
    for axes, (name, rows) in zip(panels, groups, strict=True):
        lines = _by_treatment(fit, rows)
        for _, colour, line in lines:
            _line(axes, line, colour, band=len(lines) <= _MOST_BANDS)
        axes.set_title(short(name, 24, 2))
    _finish(panels, what, f"Time{since}, in {content.time_unit(fit.visits)}")
    _treatment_legend(figure, fit, found)
    return figure


@styled
def _dot_chart(fit: FittedModel, found: pd.DataFrame, title: str) -> Figure:
    """A row for each pair of states, with a dot for each treatment."""
    if found.empty:
        raise InputError("This model has no such move to plot.")
    names = content.row_names(fit, found)
    rows, lines = names.unique().tolist()[:_MOST_ROWS], _by_treatment(fit, found)
    figure, (axes,) = grid(1, 1, 0.4 + len(rows) * (0.14 + 0.07 * min(len(lines), 6)))
    for index, (_, colour, line) in enumerate(lines):
        line = line[names[line.index].isin(rows)]
        offset = 0.7 * ((index + 0.5) / len(lines) - 0.5)
        _dots(axes, line, names[line.index].map(rows.index).to_numpy() + offset, colour)
    _name_rows(axes, rows)
    axes.set(xlabel=title.format(content.time_unit(fit.visits)), xlim=(0, None))
    _treatment_legend(figure, fit, found)
    return figure


@styled
def _forest(fit: FittedModel, found: pd.DataFrame) -> Figure:
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

    if found.empty:
        raise InputError("This model has no treatment, covariate or change that acts on a rate.")
    groups = list(found.groupby(content.effect_names(found), sort=False))[:_MOST_PANELS]
    moves = content.row_names(fit, found)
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
def _shares(fit: FittedModel, found: pd.DataFrame) -> Figure:
    groups = list(found.groupby(content.row_names(fit, found), sort=False))
    figure, panels = grid(len(groups), 4, 2.0, sharex=True, sharey=True)
    for axes, (name, rows) in zip(panels, groups, strict=True):
        _line(axes, rows, BLUE, label="Model")
        axes.plot(rows.time, rows.observed, ".", color="0.1", markersize=3.5, label="Observed")
        axes.set_title(short(name, 20, 2))
    _finish_comparison(figure, panels, fit.visits, "Share of patients")
    return figure


@styled
def _steps(fit: FittedModel, found: pd.DataFrame, source: Source | Visits | None = None) -> Figure:
    visits = fit._conform(source)
    groups, end = list(found.groupby("outcome", sort=False)), found.time.max()
    times = np.union1d(elapsed(visits)[table.last_visits(visits)].clip(max=end), [0, end])
    observed = cohort.observed_curves(visits, times)[0]
    figure, panels = grid(len(groups), 3, 2.6, sharex=True, sharey=True)
    for axes, (name, rows), curve in zip(panels, groups, observed.T, strict=False):
        rows = rows.sort_values("time")
        _line(axes, rows, BLUE, label="Model")
        axes.step(times, curve, where="post", color="0.1", linewidth=1, label="Observed")
        limits = rows[["observed_lower", "observed_upper"]]
        axes.plot(rows.time, limits, color="0.1", linewidth=0.7, linestyle=":")
        axes.set_title("Survival" if axes is panels[0] else f"Incidence of {short(name)}")
    _finish_comparison(figure, panels, visits, "Share of patients")
    return figure


def _by_treatment(fit: FittedModel, found: pd.DataFrame) -> list[tuple[Any, Any, pd.DataFrame]]:
    if "treatment" not in found:
        return [(None, BLUE, found)]
    labels = content.shown_treatments(fit.visits)[0]
    pairs = zip(labels, figures.treatment_colours(len(labels)), strict=True)
    lines = [(label, colour, found[found.treatment == label]) for label, colour in pairs]
    return [line for line in lines if len(line[2])]


def _treatment_legend(figure: Figure, fit: FittedModel, found: pd.DataFrame) -> None:
    if "treatment" in found:
        labels, colours, _ = map(list, zip(*_by_treatment(fit, found), strict=True))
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


def _finish_comparison(figure: Figure, panels: list[Axes], visits: Visits, what: str) -> None:
    _finish(panels, what, f"Time since the first visit, in {content.time_unit(visits)}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.set_figheight(figure.get_figheight() + 0.4)


# How to draw each table.
DRAWINGS: dict[str, Callable[[FittedModel, pd.DataFrame], Figure]] = {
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
