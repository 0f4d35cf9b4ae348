"""Plots of the latent model."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from lsm.errors import InputError
from lsm.procedures.results.moves import TypicalMoves
from lsm.procedures.results.states import MeasureByState
from lsm.procedures.results.vocabulary import Vocabulary, short
from lsm.report import figures
from lsm.report.figures import BLUE, GREY, grid, styled


@styled
def states(names: Vocabulary, measures: list[MeasureByState]) -> Figure:
    if not measures:
        raise InputError("The state is this model's only measure, so there is nothing to plot.")
    count = len(names.states)
    figure, panels = grid(len(measures), 5, 0.7 + 0.26 * count, sharey=True)
    for axes, (name, means, ranges) in zip(panels, measures, strict=True):
        for state, colour in enumerate(figures.state_colours(count)):
            axes.plot(means[state], state, "o", color=colour)
            if ranges is not None:
                axes.hlines(state, *ranges[state], color=colour, linewidth=2)
        if ranges is None:
            axes.set_xlim((-0.05, 1.05))
            figures.as_percent(axes.xaxis)
        axes.set_title(short(name, 20, 2))
    panels[0].set_yticks(range(count), [short(name) for name in names.states])
    panels[0].set_ylim((count - 0.5, -0.5))
    return figure


@styled
def transitions(names: Vocabulary, found: TypicalMoves) -> Figure:
    moves, living = found.chances, len(names.states)
    count, ticks = moves.shape[2], [short(name, 14) for name in names.outcomes]
    across = 5 if count <= 5 else 3 if count <= 9 else 2
    figure, panels = grid(len(moves), across, 0.45 + 0.24 * count, sharex=True, sharey=True)
    figure.set_figheight(figure.get_figheight() + 0.7)
    for axes, label, matrix in zip(panels, found.titles, moves, strict=True):
        edges = np.arange(count + 1) - 0.5
        axes.pcolormesh(
            edges, edges[: living + 1], np.sqrt(matrix.clip(0)), cmap="Blues", vmin=0, vmax=1.1
        )
        for (start, end), chance in np.ndenumerate(matrix if count <= 12 else []):
            colour = "white" if chance > 0.45 else "black"
            text = f"{100 * abs(chance):.0f}"
            axes.text(
                end, start, text, color=colour, size=8.5, ha="center", va="center", in_layout=False
            )
        axes.set_title(short(label, 21, 2))
        axes.set_xticks(range(count), ticks, rotation=90 * (count * min(len(moves), across) > 10))
        axes.tick_params(length=0)
        axes.set_frame_on(False)
    panels[0].set_yticks(range(living), ticks[:living])
    panels[0].set_ylim((living - 0.5, -0.5))
    figure.supylabel("State now", size=10)
    figure.supxlabel(f"State after {found.gap:.3g} {names.unit} (%)", size=10)
    return figure


@styled
def departures(names: Vocabulary, found: TypicalMoves) -> Figure:
    """In brief: a panel for moving to any other state, and one for each event."""
    count, titles = len(names.states), ["In another state", *names.events]
    moved = (found.chances[:, :, :count] * (1 - np.eye(count))[None]).sum(axis=2)
    chances = np.dstack([moved, found.chances[:, :, count:]]).T.clip(0, 1)
    figure, panels = grid(
        len(titles), 3 if len(moved) <= 20 else 1, 0.9 + 0.17 * count, sharey=True
    )
    ticks = [short(title, 14) for title in found.titles]
    for axes, title, matrix in zip(panels, titles, chances, strict=True):
        image = axes.imshow(matrix, "Blues", vmin=0, aspect="auto", interpolation="none")
        figures.as_percent(figure.colorbar(image, ax=axes, pad=0.02).ax.yaxis)
        axes.set_xticks(range(len(ticks)), ticks, rotation=90, size=7.5)
        axes.tick_params(length=0)
        axes.set_title(short(title, 21, 2))
    panels[0].set_yticks(range(count), [short(name, 14) for name in names.states])
    which = "Treatment. " * names.treated
    figure.supxlabel(f"{which}The chance after {found.gap:.3g} {names.unit}", size=10)
    return figure


@styled
def residuals(quantiles: dict[str, pd.Series]) -> Figure:
    figure, panels = grid(len(quantiles), 5, 2.0, sharex=True, sharey=True)
    for axes, (name, found) in zip(panels, quantiles.items(), strict=True):
        axes.plot([-3, 3], [-3, 3], color=GREY, linewidth=1, linestyle="--")
        axes.plot(found.index, found, color=BLUE, linewidth=2)
        axes.set_title(short(name, 20, 2))
        axes.set_box_aspect(1)
    figure.supxlabel("Expected if the model is right", size=10)
    panels[0].set_ylabel("Found")
    return figure
