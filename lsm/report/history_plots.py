"""Plots of patients over time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lsm.procedures.results.histories import Track, TreatmentsSection
from lsm.procedures.results.patient import PatientRecord
from lsm.procedures.results.vocabulary import Vocabulary, short
from lsm.report import figures
from lsm.report.figures import BLUE, HATCHED, grid, styled


@styled
def histories(names: Vocabulary, found: TreatmentsSection) -> Figure:
    labels = [*names.treatments, *["not recorded"] * found.has_blanks]
    fills = figures.treatment_colours(len(names.treatments)) + ["#dddddd"] * found.has_blanks
    if isinstance(tracks := found.histories, pd.DataFrame):
        figure = _by_visit(tracks, fills)
    else:
        figure, (axes,) = grid(1, 1, 0.5 + 0.17 * len(tracks))
        hatches = figures.hatches(len(fills))
        for height, track in enumerate(tracks):
            spans, given = np.c_[track.times[:-1], np.diff(track.times)], track.values[:-1]
            for code in np.unique(given):
                look = {"facecolor": fills[code], "hatch": hatches[code], **HATCHED}
                axes.broken_barh(spans[given == code], (height - 0.35, 0.7), **look)
            _mark_rows(axes, track, (height - 0.35, height + 0.35), 0.5)
        axes.set(yticks=[], ylim=(len(tracks) - 0.4, -0.6), ylabel="Patients")
        axes.set_xlabel(f"Time since the first visit, in {names.unit}")
    figures.legend(figure, labels, fills, "Treatment")
    return figure


@styled
def beliefs(names: Vocabulary, tracks: list[Track] | pd.DataFrame) -> Figure:
    fills = figures.state_colours(len(names.states))
    if isinstance(tracks, pd.DataFrame):
        figure = _by_visit(tracks, fills)
    else:
        figure, panels = grid(len(tracks), 3, 1.3, sharey=True)
        for axes, track in zip(panels, tracks, strict=True):
            _stack(axes, track.times, track.values, fills)
            _mark_rows(axes, track, (0, 0.07), 0.7)
            axes.margins(0)
        figures.as_percent(panels[0].yaxis)
        middle = panels[-2] if len(panels) % 3 == 0 else panels[-1]
        middle.set_xlabel(f"Time since the first visit, in {names.unit}")
    figures.legend(figure, names.states, fills, f"{names.kind.title()} state")
    return figure


@styled
def one_patient(names: Vocabulary, found: PatientRecord) -> Figure:
    """The treatments, each measure, and any beliefs, on one time axis."""
    measures, times, belief, states = found.measures, found.times, found.beliefs, names.states
    labels, given = names.treatments, found.treatments
    figure, panels = grid(1 + len(measures) + (belief is not None), 1, 0.95, sharex=True)
    panels[0].step(times, np.where(given < 0, np.nan, given), "o-", where="post", color="0.2")
    used = np.unique(given[given >= 0])
    panels[0].set_yticks(used, [short(labels[each]) for each in used])
    panels[0].set(ylim=(-0.5, len(labels) - 0.5), ylabel="Treatment")
    for axes, (name, values, yes_or_no) in zip(panels[1:], measures, strict=False):
        axes.plot(times, values, "o" if yes_or_no else "o-", color=BLUE)
        axes.set_ylabel(short(name, 12, 2))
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
    panels[-1].set_xlabel(f"Time since the first visit, in {names.unit}")
    figure.align_ylabels()
    return figure


def _mark_rows(axes: Axes, track: Track, span: tuple[float, float], width: float) -> None:
    """A tick for each of a patient's visits, and a cross for a terminal event."""
    axes.vlines(track.times[track.visited], *span, color="0.1", linewidth=width)
    if track.ended:
        look: dict[str, Any] = {"color": "black", "markeredgecolor": "white", "clip_on": False}
        axes.plot(track.times[-1], np.mean(span), "X", markersize=8, zorder=4, **look)


def _stack(axes: Axes, places: np.ndarray, shares: np.ndarray, fills: list[Any]) -> None:
    axes.stackplot(places, shares.T, colors=fills, hatch=figures.hatches(len(fills)), **HATCHED)


def _by_visit(means: pd.DataFrame, fills: list[Any]) -> Figure:
    figure, (axes,) = grid(1, 1, 2.2)
    if len(means):
        _stack(axes, means.index.to_numpy(), means.to_numpy(), fills)
    axes.margins(0)
    axes.locator_params("x", integer=True)
    axes.set(xlabel="Visit number", ylabel="Share of patients", ylim=(0, 1))
    figures.as_percent(axes.yaxis)
    return figure
