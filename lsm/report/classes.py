"""The report's account of hidden classes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from lsm.data import visits as table
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.prognosis import classes
from lsm.report import content, figures, tables
from lsm.report.content import fit_of, short
from lsm.report.figures import BLUE, GREY, HATCHED, grid, styled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Result = FittedModel | AnalysisRecord


@styled
def class_responses(result: Result, **options: Any) -> Figure:
    """The share of time that each hidden class would spend in each state, under each treatment."""
    fit = fit_of(result)
    found, fills = classes.class_responses(fit, **options), figures.outcome_colours(fit)
    labels = found.treatment.unique() if "treatment" in found else [""]
    shares = found.estimate.to_numpy().reshape(fit.classes, len(labels), -1)
    figure, panels = grid(fit.classes, 3, 0.5 + 0.3 * len(labels), sharey=True)
    for axes, name, own in zip(panels, fit.class_names, shares, strict=True):
        bars = own.T, own.cumsum(axis=1).T, fills, figures.hatches(len(fills))
        for width, end, fill, hatch in zip(*bars, strict=True):
            axes.barh(range(len(own)), width, left=end - width, color=fill, hatch=hatch, **HATCHED)
        axes.set(title=name, xlim=(0, 1), xlabel="Share of time")
        figures.as_percent(axes.xaxis)
    panels[0].set_yticks(range(len(labels)), list(map(short, labels)))
    panels[0].set(ylim=(len(labels) - 0.5, -0.5), ylabel="Treatment" * ("treatment" in found))
    figures.legend(figure, content.outcome_names(fit), fills, "")
    return figure


@styled
def class_separation(result: Result) -> Figure:
    """How sure the model is of a patient's hidden class, by the number of visits so far."""
    found = classes.class_separation(fit_of(result), result.visits)
    figure, (axes,) = grid(1, 1, 2.0)
    axes.plot(found.visits, found.certainty, color=BLUE, label="Likeliest class is right")
    axes.plot(found.visits, found.sure, "--", color=GREY, label=f"At least {classes.SURE:.0%} sure")
    axes.set(xlabel="Visits so far", ylabel="Share of patients", ylim=(0, 1.02))
    axes.locator_params("x", integer=True)
    figures.as_percent(axes.yaxis)
    axes.legend(loc="lower right")
    return figure


def describe(result: Result) -> dict[str, Any]:
    fit = fit_of(result)
    responses, separation = (
        classes.class_responses(fit),
        classes.class_separation(fit, result.visits),
    )
    half_sure, last = separation.visits[separation.sure >= 0.5], separation.iloc[-1]
    joint = fit.joint_beliefs(result.visits)
    parts = {
        "shares": joint[table.last_visits(result.visits)].sum(axis=2).mean(axis=0),
        "horizon": responses.horizon.iloc[0],
        "responses": tables.with_intervals(
            responses, content.row_names(fit, responses), responses.get("treatment", "Share")
        ),
        "visits_needed": int(half_sure.iloc[0]) if len(half_sure) else None,
        "last": last,
        "choices": None,
    }
    if isinstance(result, AnalysisRecord):
        memberships = joint[table.ordinary_visits(result.visits)].sum(axis=2)
        parts["choices"] = tables.choices(result, fit.class_names, memberships)
    return parts
