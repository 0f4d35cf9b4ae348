"""Plots of patients over time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lsm.data import visits as table
from lsm.data.visits import Visits
from lsm.errors import InputError, check_whole
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.prognosis.conditions import FEWEST_PATIENTS, elapsed
from lsm.report import content, figures
from lsm.report.figures import HATCHED, grid, styled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_POINTS, _MOST_MEASURES = 200, 6


@styled
def histories(result: Visits | FittedModel | AnalysisRecord, *, patients: int = 20) -> Figure:
    """The treatments of some patients over time. With `patients=0`, their shares in everyone."""
    check_whole("patients", patients, 0, 200)
    visits = result if isinstance(result, Visits) else result.visits
    if not visits.schema.treated:
        raise InputError("These visits have no treatment, so there are no histories to plot.")
    labels, given = content.shown_treatments(visits)
    fills = figures.treatment_colours(len(labels))
    if (given[~table.last_visits(visits)] < 0).any():
        labels, fills = [*labels, "not recorded"], [*fills, "#dddddd"]
    chosen = content.sample_rows(visits, patients) if patients else []
    figure, (axes,) = grid(1, 1, 0.5 + 0.17 * len(chosen) if patients else 2.2)
    if patients:
        times, hatches = elapsed(visits), figures.hatches(len(fills))
        for height, rows in enumerate(chosen):
            spans = np.column_stack([times[rows[:-1]], np.diff(times[rows])])
            for code in np.unique(given[rows[:-1]]):
                look = {"facecolor": fills[code], "hatch": hatches[code], **HATCHED}
                axes.broken_barh(spans[given[rows[:-1]] == code], (height - 0.35, 0.7), **look)
            _mark_rows(axes, visits, rows, times, (height - 0.35, height + 0.35), 0.5)
        axes.set(yticks=[], ylim=(len(chosen) - 0.4, -0.6), ylabel="Patients")
        axes.set_xlabel(f"Time since the first visit, in {content.time_unit(visits)}")
    else:
        shares = pd.DataFrame(np.eye(len(labels))[given])
        known = (given >= 0) | ~table.last_visits(visits)
        _stack_by_visit(axes, visits, shares[known], fills)
    figures.legend(figure, labels, fills, "Treatment")
    return figure


@styled
def beliefs(result: FittedModel | AnalysisRecord, *, patients: int = 6) -> Figure:
    """The probability of each state at some patients' visits. With `patients=0`, its mean."""
    check_whole("patients", patients, 0, 60)
    fit, visits, found = content.fit_of(result), result.visits, content.beliefs_of(result)
    fills = figures.state_colours(fit.states)
    chosen = content.sample_rows(visits, patients) if patients else []
    figure, panels = grid(len(chosen) or 1, 3, 1.3 if patients else 2.2, sharey=True)
    if patients:
        times = elapsed(visits)
        for axes, rows in zip(panels, chosen, strict=True):
            _stack(axes, times[rows], found[rows], fills)
            _mark_rows(axes, visits, rows, times, (0, 0.07), 0.7)
            axes.margins(0)
        figures.as_percent(panels[0].yaxis)
        middle = panels[-2] if len(panels) % 3 == 0 else panels[-1]
        middle.set_xlabel(f"Time since the first visit, in {content.time_unit(visits)}")
    else:
        _stack_by_visit(panels[0], visits, pd.DataFrame(found), fills)
    figures.legend(
        figure, content.state_names(fit), fills, f"{content.state_kind(fit).title()} state"
    )
    return figure


@styled
def one_patient(visits: Visits, belief: np.ndarray | None, states: list[str]) -> Figure:
    """The treatments, each measure, and any beliefs, on one time axis."""
    measures, times = (
        list(content.measure_columns(visits).items())[:_MOST_MEASURES],
        elapsed(visits),
    )
    labels, given = content.shown_treatments(visits)
    figure, panels = grid(1 + len(measures) + (belief is not None), 1, 0.95, sharex=True)
    panels[0].step(times, np.where(given < 0, np.nan, given), "o-", where="post", color="0.2")
    used = np.unique(given[given >= 0])
    panels[0].set_yticks(used, [content.short(labels[each]) for each in used])
    panels[0].set(ylim=(-0.5, len(labels) - 0.5), ylabel="Treatment")
    for axes, (name, (values, yes_or_no)) in zip(panels[1:], measures, strict=False):
        axes.plot(times, values, "o" if yes_or_no else "o-", color=figures.BLUE)
        axes.set_ylabel(content.short(name, 12, 2))
        if yes_or_no:
            axes.set(ylim=(-0.3, 1.3), yticks=[0, 1], yticklabels=["no", "yes"])
    if belief is not None:
        fills, width = (
            figures.state_colours(len(states)),
            0.7 * np.diff(times).min(initial=times[-1] / 12 or 1),
        )
        for shares, top, fill, hatch in zip(
            belief.T, belief.cumsum(axis=1).T, fills, figures.hatches(len(fills)), strict=True
        ):
            panels[-1].bar(times, shares, width, top - shares, color=fill, hatch=hatch, **HATCHED)
        panels[-1].set(ylabel="Belief", ylim=(0, 1))
        figures.as_percent(panels[-1].yaxis)
        figures.legend(figure, states, fills, "")
    panels[-1].set_xlabel(f"Time since the first visit, in {content.time_unit(visits)}")
    figure.align_ylabels()
    return figure


def _mark_rows(
    axes: Axes,
    visits: Visits,
    rows: np.ndarray,
    times: np.ndarray,
    span: tuple[float, float],
    width: float,
) -> None:
    """A tick for each of a patient's visits, and a cross for a terminal event."""
    codes = visits.event_codes()[rows]
    axes.vlines(times[rows[codes == table.VISIT]], *span, color="0.1", linewidth=width)
    if codes[-1] >= 0:
        look: dict[str, Any] = {"color": "black", "markeredgecolor": "white", "clip_on": False}
        axes.plot(times[rows[-1]], np.mean(span), "X", markersize=8, zorder=4, **look)


def _stack(axes: Axes, places: np.ndarray, shares: np.ndarray, fills: list[Any]) -> None:
    axes.stackplot(places, shares.T, colors=fills, hatch=figures.hatches(len(fills)), **HATCHED)


def _stack_by_visit(axes: Axes, visits: Visits, shares: pd.DataFrame, fills: list[Any]) -> None:
    codes = table.patient_codes(visits)
    shares = shares[table.ordinary_visits(visits)[shares.index]]
    number = (np.arange(len(codes)) - np.searchsorted(codes, codes) + 1)[shares.index]
    groups = shares.groupby(number)
    means = groups.mean()[groups.size() >= FEWEST_PATIENTS]
    if len(means):
        means = means.iloc[:: -(-len(means) // _MOST_POINTS)]
        _stack(axes, means.index.to_numpy(), means.to_numpy(), fills)
    axes.margins(0)
    axes.locator_params("x", integer=True)
    axes.set(xlabel="Visit number", ylabel="Share of patients", ylim=(0, 1))
    figures.as_percent(axes.yaxis)
