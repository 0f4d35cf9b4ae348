"""The report's tables, as text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lsm.data.visits import only_visits, ordinary_visits
from lsm.procedures.analysis.advice import recommend
from lsm.procedures.analysis.bayesian import probability_best
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.inference.intervals import Estimate
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.latent.residuals import residual_checks
from lsm.report.content import (
    class_prefixes,
    measure_columns,
    move_positions,
    outcome_names,
    shown_treatments,
    state_names,
)

_FLAWS = (
    "poor fit: wrong shape, and errors persist",
    "poor fit: wrong shape",
    "poor fit: errors persist between visits",
)


def number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"


def by_state(values: np.ndarray, beliefs: np.ndarray) -> np.ndarray:
    """The mean of the recorded values in each state, weighting each visit by its belief."""
    seen = ~np.isnan(values)
    return values[seen] @ beliefs[seen] / np.maximum(beliefs[seen].sum(axis=0), 1e-300)


def states(
    result: FittedModel | AnalysisRecord, fit: FittedModel, beliefs: np.ndarray
) -> pd.DataFrame:
    shares = beliefs[ordinary_visits(result.visits)].mean(axis=0)
    rows = {"Share of visits": [f"{share:.0%}" for share in shares]}
    for name, (values, yes_or_no) in measure_columns(result.visits).items():
        means = by_state(values, beliefs)
        if yes_or_no:
            rows[f"Visits with {name}"] = [f"{mean:.0%}" for mean in means]
        else:
            rows[f"Mean {name}"] = [number(mean) for mean in means]
    return pd.DataFrame(rows, state_names(fit)).T


def choices(analysis: AnalysisRecord, names: Sequence[str], beliefs: np.ndarray) -> pd.DataFrame:
    treatments, given = shown_treatments(only_visits(analysis.visits))
    chances = recommend(analysis, analysis.visits)[0].iloc[:, 3 : 3 + len(treatments)].to_numpy()
    rows = {}
    for code, label in enumerate(treatments):
        regime = by_state(chances[:, code], beliefs)
        care = by_state(np.where(given < 0, np.nan, given == code), beliefs)
        rows[label] = [f"{a:.0%} ({b:.0%})" for a, b in zip(regime, care, strict=True)]
    return pd.DataFrame(rows, list(names)).T.rename_axis("Treatment")


def best(analysis: AnalysisRecord, fit: FittedModel, beliefs: np.ndarray) -> pd.DataFrame:
    shares = probability_best(analysis, analysis.visits).iloc[:, 2:].to_numpy()
    rows = [[f"{mean:.0%}" for mean in by_state(each, beliefs)] for each in shares.T]
    treatments = pd.Index(shown_treatments(analysis.visits)[0], name="Treatment")
    return pd.DataFrame(rows, treatments, state_names(fit))


def breakdown(found: pd.DataFrame) -> pd.DataFrame:
    columns = found["of"].map({"care": "Current care", "regime": "Learned regime", "gain": "Gain"})
    return (
        _estimates(found)
        .groupby([found.part.str.title(), columns], sort=False)
        .first()
        .unstack(sort=False)
        .rename_axis(None)
    )


def by_odds(found: pd.DataFrame) -> pd.DataFrame:
    gains = _estimates(found).where(found.odds > 1, "0")
    shown = {"Gain": gains, "Visits at which care changes": found.changed.map("{:.1%}".format)}
    return pd.DataFrame(shown).set_axis(found.odds.map("{:g}".format).rename("Odds"))


def _estimates(found: pd.DataFrame) -> pd.Series:
    return found.apply(lambda row: str(Estimate(row.estimate, row.lower, row.upper)), axis=1)


def status(means: pd.DataFrame, fit: FittedModel) -> pd.DataFrame:
    shares = means.filter(regex="^belief_").set_axis(state_names(fit), axis=1).map("{:.0%}".format)
    return pd.concat([means.visits.map("{:,}".format).rename("Visits"), shares], axis=1)


def with_intervals(found: pd.DataFrame, rows: pd.Series, columns: pd.Series | str) -> pd.DataFrame:
    """Each estimate and its interval, in the row and the column that are named for it."""
    cells: dict[Any, dict[str, str]] = {}
    for row in found.assign(row=rows, column=columns).itertuples():
        known = np.isfinite(row.lower)
        interval = f"{number(row.lower)} to {number(row.upper)}" if known else "no interval"
        text = "infinite" if np.isinf(row.estimate) else f"{number(row.estimate)} ({interval})"
        cells.setdefault(row.column, {})[row.row] = text
    return pd.DataFrame(cells).reindex(rows.unique()).fillna("")


def rates(parameters: pd.DataFrame, fit: FittedModel) -> pd.DataFrame:
    """From the estimates, or from a posterior's summary."""
    found = parameters[parameters.parameter == "rate"].rename(columns={"median": "estimate"})
    names = outcome_names(fit)
    moves = [f"{names[start]} \u2192 {names[end]}" for start, end in move_positions(found, fit)]
    columns = found["of"] if fit.visits.schema.treated else "Rate"
    rows = class_prefixes(found) + pd.Series(moves, found.index, object)
    return with_intervals(found, rows, columns)


def visit_rates(parameters: pd.DataFrame, fit: FittedModel) -> pd.DataFrame:
    found = parameters[parameters.parameter == "visit_rate"]
    return with_intervals(
        found, pd.Series("Rate", found.index), pd.Series(state_names(fit), found.index)
    )


def diagnostics(result: FittedModel | AnalysisRecord, fit: FittedModel) -> pd.DataFrame:
    found = residual_checks(fit.residuals(result.visits)).dropna(subset="mean")
    figures = found[["mean", "sd", "autocorrelation"]].map("{:.2f}".format)
    figures.columns = ["Mean (ideally 0)", "Spread (1)", "Link to the last visit's (0)"]
    verdict = np.select(
        [found.misshapen & found.linked, found.misshapen, found.linked], _FLAWS, "fits"
    )
    return figures.assign(Verdict=verdict).rename_axis("Measure")
