"""Plots of the latent model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import special
from scipy.linalg import expm

from lsm.data import visits as table
from lsm.errors import InputError
from lsm.procedures.analysis.pooling import pooled_parameters
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.latent.estimates import labelled_rows
from lsm.procedures.latent.record import FittedModel
from lsm.report import content, figures
from lsm.report.content import fit_of, short
from lsm.report.figures import BLUE, GREY, grid, styled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 24


@styled
def states(result: FittedModel | AnalysisRecord) -> Figure:
    """Each measure in each state: its mean, and the range of the middle 80% of visits."""
    fit, beliefs = fit_of(result), content.beliefs_of(result)
    shown = list(content.measure_columns(result.visits).items())[:_MOST_PANELS]
    if not shown:
        raise InputError("The state is this model's only measure, so there is nothing to plot.")
    figure, panels = grid(len(shown), 5, 0.7 + 0.26 * fit.states, sharey=True)
    for axes, (name, (values, yes_or_no)) in zip(panels, shown, strict=True):
        seen = ~np.isnan(values)
        for state, colour in enumerate(figures.state_colours(fit.states)):
            weights = beliefs[seen, state] + 1e-300
            axes.plot(np.average(values[seen], weights=weights), state, "o", color=colour)
            if not yes_or_no:
                ends = np.quantile(values[seen], [0.1, 0.9], weights=weights, method="inverted_cdf")
                axes.hlines(state, *ends, color=colour, linewidth=2)
        if yes_or_no:
            axes.set_xlim((-0.05, 1.05))
            figures.as_percent(axes.xaxis)
        axes.set_title(short(name, 20, 2))
    panels[0].set_yticks(range(fit.states), [short(name) for name in content.state_names(fit)])
    panels[0].set_ylim((fit.states - 0.5, -0.5))
    return figure


def typical_moves(result: FittedModel | AnalysisRecord) -> tuple[float, np.ndarray]:
    """The median gap, and the transition matrix over it of each class and treatment, in order."""
    fit, gaps = fit_of(result), table.gaps(result.visits)
    between = (gaps > 0) & table.ordinary_visits(result.visits)
    gap, known = (
        float(np.median(gaps[between if between.any() else gaps > 0])),
        result.visits.schema,
    )
    rows = pooled_parameters(result) if isinstance(result, AnalysisRecord) else fit.summary()
    rows, size = rows[rows.parameter == "rate"], fit.states + len(known.events)
    rates = np.zeros((fit.classes, len(known.treatments), size, size))
    for row, move in zip(labelled_rows(rows), content.move_positions(rows, fit), strict=True):
        position = known.treatment_index(row.of) if known.treated else 0
        rates[(row.group or 1) - 1, known.treatment_order.index(position), *move] = row.estimate
    moves = rates.reshape(-1, size, size)
    generators = moves - np.eye(size) * moves.sum(axis=2, keepdims=True)
    return gap, expm(gap * generators)[:, : fit.states]


@styled
def transitions(result: FittedModel | AnalysisRecord) -> Figure:
    """Under each treatment, the chance in percent of each state or event after a typical gap."""
    fit, (gap, moves) = fit_of(result), typical_moves(result)
    count, names = moves.shape[2], [short(name, 14) for name in content.outcome_names(fit)]
    across = 5 if count <= 5 else 3 if count <= 9 else 2
    figure, panels = grid(len(moves), across, 0.45 + 0.24 * count, sharex=True, sharey=True)
    figure.set_figheight(figure.get_figheight() + 0.7)
    labels = content.panel_titles(fit, content.shown_treatments(result.visits)[0])
    for axes, label, matrix in zip(panels, labels, moves, strict=True):
        edges = np.arange(count + 1) - 0.5
        axes.pcolormesh(
            edges, edges[: fit.states + 1], np.sqrt(matrix.clip(0)), cmap="Blues", vmin=0, vmax=1.1
        )
        for (start, end), chance in np.ndenumerate(matrix if count <= 12 else []):
            colour = "white" if chance > 0.45 else "black"
            text = f"{100 * abs(chance):.0f}"
            axes.text(
                end, start, text, color=colour, size=8.5, ha="center", va="center", in_layout=False
            )
        axes.set_title(short(label, 21, 2))
        axes.set_xticks(range(count), names, rotation=90 * (count * min(len(moves), across) > 10))
        axes.tick_params(length=0)
        axes.set_frame_on(False)
    panels[0].set_yticks(range(fit.states), names[: fit.states])
    panels[0].set_ylim((fit.states - 0.5, -0.5))
    figure.supylabel("State now", size=10)
    figure.supxlabel(f"State after {gap:.3g} {content.time_unit(result.visits)} (%)", size=10)
    return figure


@styled
def residuals(result: FittedModel | AnalysisRecord) -> Figure:
    """Each measure's pseudo-residuals against the normal quantiles that they should follow."""
    found = fit_of(result).residuals(result.visits).iloc[:, 2 : 2 + _MOST_PANELS]
    figure, panels = grid(found.shape[1], 5, 2.0, sharex=True, sharey=True)
    for axes, (name, column) in zip(panels, found.items(), strict=True):
        values = column.dropna()
        reach = min(-special.ndtri(2 / max(len(values), 5)), 3)
        normal = np.linspace(-reach, reach, 61)
        axes.plot([-3, 3], [-3, 3], color=GREY, linewidth=1, linestyle="--")
        axes.plot(normal, values.quantile(special.ndtr(normal)), color=BLUE, linewidth=2)
        axes.set_title(short(name, 20, 2))
        axes.set_box_aspect(1)
    figure.supxlabel("Expected if the model is right", size=10)
    panels[0].set_ylabel("Found")
    return figure
