"""`report.html`, one self-contained page, and the short form that a notebook shows."""

import os
import warnings
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from lsm import __version__
from lsm.data.visits import ordinary_visits
from lsm.errors import InputError, ResultWarning
from lsm.precision import in_float64
from lsm.procedures.analysis.bayesian import posterior_value
from lsm.procedures.analysis.nudges import gain_by_odds
from lsm.procedures.analysis.pooling import pooled_parameters
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.analysis.survival import breakdown
from lsm.procedures.analysis.tree import TreeRecord, regime_tree
from lsm.procedures.inference.intervals import Estimate
from lsm.procedures.latent.record import FittedModel
from lsm.report import content, tables, words
from lsm.report.repeat import python_code
from lsm.storage.files import write_file

# What draws is imported when it is used, since most calls of the library draw nothing.
if TYPE_CHECKING:
    from lsm.report.prognosis import Prognosis

_MARK = b'<meta name="generator" content="lsm">'


class Extras(NamedTuple):
    status: pd.DataFrame | None = None
    individuals: bool = True
    simulated: bool = False
    options: dict[str, Any] | None = None  # The command line's.
    command: str | None = None  # That repeats the run.
    posterior_value: Estimate | None = None
    prognosis: bool | None = None  # By default, for a model that goes beyond the paper's.
    test: pd.DataFrame | None = None  # Of the likelihood ratio.


@cache
def _environment() -> Any:
    import jinja2

    from lsm.report import figures, plots

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lsm.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"address": figures.data_address, "commas": "{:,.0f}".format}
    environment.filters |= {"percent": "{:.0%}".format, "number": tables.number}
    environment.globals |= {"plots": plots, "sketch": figures.sketch, "version": __version__}
    return environment


def fill(template: str, **parts: Any) -> str:
    return _environment().get_template(template).render(parts)


def tree_of(analysis: AnalysisRecord) -> TreeRecord | str:
    """The tree, or why there is none. The rest of a report is still worth having."""
    try:
        return regime_tree(analysis)
    except InputError as error:
        return str(error)


def prognosis_of(result: FittedModel | AnalysisRecord, extras: Extras) -> "Prognosis | None":
    """An analysis has none: its subject is the regime, and it may pool several fits."""
    if isinstance(result, AnalysisRecord):
        return None
    from lsm.report.prognosis import Prognosis, is_multistate

    wanted = is_multistate(result) if extras.prognosis is None else extras.prognosis
    return Prognosis(result) if wanted else None


@in_float64
def render(
    result: FittedModel | AnalysisRecord, extras: Extras, prognosis: "Prognosis | None" = None
) -> str:
    analysis = result if isinstance(result, AnalysisRecord) else None
    fit = result.fit if isinstance(result, AnalysisRecord) else result
    parts: dict[str, Any] = {
        "treated": result.visits.schema.treated,
        "repeat": extras.command or python_code(result, fit),
        "unit": content.time_unit(result.visits),
        "visit_count": ordinary_visits(result.visits).sum(),
        "events": content.event_counts(result.visits),
        "prognosis": prognosis or prognosis_of(result, extras),
    }
    if analysis is not None:
        parts |= _regime_parts(analysis)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResultWarning)  # The page shows them.
        if fit is not None:
            parts |= _model_parts(result, fit, extras)
        return fill(
            "report.html.jinja", result=result, fit=fit, analysis=analysis, extras=extras, **parts
        )


def _regime_parts(analysis: AnalysisRecord) -> dict[str, Any]:
    utility = analysis.settings.utility
    name = getattr(utility, "__name__", type(utility).__name__)
    parts: dict[str, Any] = {"answer": words.answer(analysis), "tree": tree_of(analysis)}
    parts["utility"] = utility if isinstance(utility, str) else f"your own {name}"
    if analysis.visits.schema.events:
        parts["breakdown"] = tables.breakdown(breakdown(analysis))
    if analysis.settings.nudged:
        parts["by_odds"] = tables.by_odds(gain_by_odds(analysis))
        parts |= {
            "changes": words.changes(analysis),
            "changed_share": words.changed_share(analysis),
        }
    return parts


def _model_parts(
    result: FittedModel | AnalysisRecord, fit: FittedModel, extras: Extras
) -> dict[str, Any]:
    beliefs, status = content.beliefs_of(result), extras.status
    if status is not None and (
        not isinstance(status, pd.DataFrame) or status.shape[1] != 2 * fit.states + 1
    ):
        raise InputError("status must be the result of this fit's mean_beliefs.")
    parts: dict[str, Any] = {
        "kind": content.state_kind(fit),
        "measured": bool(content.measure_columns(result.visits)),
        "setting": content.rate_setting(fit),
        "states": tables.states(result, fit, beliefs),
        "status": None if status is None else tables.status(status, fit),
        "diagnostics": tables.diagnostics(result, fit),
        "rates": tables.rates(parameters(result), fit),
    }
    if fit.classes > 1:
        from lsm.report import classes

        parts["classes"] = classes.describe(result)
    if result.visits.schema.prompted is not None:
        parts["visit_rates"] = tables.visit_rates(parameters(result), fit)
    if fit.posterior is not None:
        parts["posterior_rates"] = tables.rates(fit.posterior.summary(), fit)
    if isinstance(result, AnalysisRecord):
        beliefs = beliefs[ordinary_visits(result.visits)]
        parts["choices"] = tables.choices(result, content.state_names(fit), beliefs)
        if fit.posterior is not None:
            try:
                parts["posterior_value"] = extras.posterior_value or posterior_value(
                    result, result.regime
                )
                parts["best"] = tables.best(result, fit, beliefs)
            except InputError as error:
                parts["no_posterior_value"] = str(error)
    return parts


def parameters(result: FittedModel | AnalysisRecord) -> pd.DataFrame:
    return pooled_parameters(result) if isinstance(result, AnalysisRecord) else result.summary()


def write(
    result: FittedModel | AnalysisRecord, path: str | os.PathLike[str], extras: Extras
) -> None:
    save(path, render(result, extras))


def save(path: str | os.PathLike[str], text: str) -> None:
    target = Path(path)
    if target.exists() and not (target.is_file() and is_report(target)):
        raise InputError(f"{target} exists and is not a report. Choose another name.")
    write_file(target, text.encode(errors="backslashreplace"))


def is_report(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return _MARK in file.read(500)
    except OSError:
        return False


def card(result: FittedModel | AnalysisRecord | TreeRecord) -> str:
    parts: dict[str, Any] = {"result": result, "kind": type(result).__name__}
    if isinstance(result, AnalysisRecord):
        parts |= {"verdict": words.verdict(result), "unit": words.value_unit(result)}
    return fill("card.html.jinja", **parts)
