"""The names and the data that the report's words, tables and plots share."""

import textwrap

import numpy as np
import pandas as pd

from lsm.data import visits as table
from lsm.data.visits import Visits
from lsm.errors import InputError
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.prognosis.conditions import ALIVE, outcomes
from lsm.schema.labels import Label


def short(label: object, width: int = 24, lines: int = 1) -> str:
    text = "".join(char if char.isprintable() else " " for char in str(label))
    parts = textwrap.wrap(text, width) or [""]
    return "\n".join(parts[:lines]) + "\u2026" * (len(parts) > lines)


def state_names(fit: FittedModel) -> list[str]:
    measure, names = fit.visits.schema.state_measure, list(fit.state_names)
    if measure is not None and all(name.lstrip("-").isdecimal() for name in names):
        return [f"{measure.name} {name}" for name in names]  # A bare number reads as a value.
    return names


def outcome_names(fit: FittedModel) -> list[str]:
    return [*state_names(fit), *map(str, outcomes(fit)[fit.states :])]


def row_names(fit: FittedModel, found: pd.DataFrame) -> pd.Series:
    """The state or the pair of states that each row of a table is about, in words."""
    names = {ALIVE: "Alive", **dict(zip(outcomes(fit), outcome_names(fit), strict=True))}
    parts = {
        column: found[column].map(lambda label: names.get(label, str(label)))
        for column in found.columns.intersection(["from", "to", "event", "state"])
    }
    start, within = parts.pop("from", None), class_prefixes(found)
    if start is None:
        return within + parts["state"]
    if "state" in parts:
        return within + "From " + start + ": " + parts["state"]
    return within + (start + " \u2192 " + parts.popitem()[1] if parts else "From " + start)


def class_prefixes(found: pd.DataFrame) -> pd.Series | str:
    return found["class"].map("Class {}. ".format) if "class" in found else ""


def panel_titles(fit: FittedModel, treatments: list[Label]) -> list[str]:
    """For a panel for each class and treatment."""
    shown = list(map(str, treatments)) if fit.visits.schema.treated else [""]
    return [", ".join(filter(None, (c, a))) for c in fit.class_names or [""] for a in shown]


def move_positions(rows: pd.DataFrame, fit: FittedModel) -> list[tuple[int, int]]:
    """Among the states and events, for rows of `Fit.summary` that are about moves."""
    ends = outcomes(fit)
    return [(ends.index(row.state), ends.index(row.to)) for row in rows.itertuples()]


def effect_names(ratios: pd.DataFrame) -> pd.Series:
    """What each row of the hazard ratios compares."""
    against = ratios.reference.map(lambda label: "" if label is None else f" vs {label}")
    return ratios.variable.map(str) + ": " + ratios.value.map(str) + against


def fit_of(result: FittedModel | AnalysisRecord) -> FittedModel:
    fit = result.fit if isinstance(result, AnalysisRecord) else result
    if not isinstance(fit, FittedModel):
        raise InputError("This needs a latent model: pass a fit, or an analysis that has one.")
    return fit


def beliefs_of(result: FittedModel | AnalysisRecord) -> np.ndarray:
    return fit_of(result).joint_beliefs(result.visits).sum(axis=1)


def measure_columns(visits: Visits) -> dict[str, tuple[np.ndarray, bool]]:
    """Each measure's values, or each level's indicator, and whether they are yes or no."""
    found = {}
    for measure in visits.schema.measures:
        if measure.family == "state":  # It would only repeat the states.
            continue
        values = table.values(visits, measure)
        if not measure.levels:
            found[measure.name] = values, measure.family == "bernoulli"
        for code in measure.level_order[len(measure.levels) == 2 :]:
            indicator = np.where(np.isnan(values), np.nan, values == code)
            found[f"{measure.name}={measure.levels[code]}"] = indicator, True
    return found


def shown_treatments(visits: Visits) -> tuple[list[Label], np.ndarray]:
    """The labels in the order to show them, and each visit's place among them; -1 for a blank."""
    order = visits.schema.treatment_order
    places = np.append(np.argsort(order), -1)[table.treatment_codes(visits)]
    return [visits.schema.treatments[position] for position in order], places


def time_unit(visits: Visits) -> str:
    name = "day" if visits.schema.dated else visits.schema.time.casefold().removesuffix("s")
    if name in ("minute", "hour", "day", "week", "month", "year"):
        return f"{name}s"
    return f"units of \u201c{short(visits.schema.time)}\u201d"


def state_kind(fit: FittedModel) -> str:
    measure = fit.visits.schema.state_measure
    return "hidden" if measure is None else "observed" if measure.family == "state" else "true"


def rate_setting(fit: FittedModel) -> str:
    """Where the rates of `Fit.summary` hold, if they differ elsewhere."""
    parts = ["at the mean covariates"] * bool(fit.structure.rate_covariates)
    return " and ".join(
        parts + ["before the rates first change"] * bool(fit.structure.rate_changes)
    )


def event_counts(visits: Visits) -> dict[str, int]:
    codes = visits.event_codes()
    return {str(label): int((codes == e).sum()) for e, label in enumerate(visits.schema.events)}


def sample_rows(visits: Visits, count: int) -> list[np.ndarray]:
    """The rows of patients who span the lengths of history, the longest first."""
    codes = table.patient_codes(visits)
    lengths = np.bincount(codes)
    ranked = np.argsort(-lengths, kind="stable")[: max((lengths > 2).sum(), 1)]
    picks = np.unique(((np.arange(count) + 0.5) * len(ranked) / count).astype(int))
    return [np.flatnonzero(codes == patient) for patient in ranked[picks]]
