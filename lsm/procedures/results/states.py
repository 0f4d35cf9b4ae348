"""What each state looks like."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from lsm.data.visits import ordinary_visits
from lsm.errors import InputError
from lsm.procedures.latent.record import numbered
from lsm.procedures.results.columns import MOST_MEASURES, ShownMeasure, group_means, shown_measures
from lsm.procedures.results.section import PatientTable, Profile, Section, Subject, beliefs


class MeasureByState(NamedTuple):
    name: str
    means: np.ndarray
    ranges: np.ndarray | None  # States x 2: the middle 80% of visits. None for a yes or no.


def measures_by_state(subject: Subject) -> list[MeasureByState]:
    weights = np.ascontiguousarray(subject.once(beliefs).T)
    return [
        MeasureByState(each.name, means, None if each.yes_or_no else _ranges(each.values, weights))
        for each, means in subject.once(_means)[:MOST_MEASURES]
    ]


def _means(subject: Subject) -> list[tuple[ShownMeasure, np.ndarray]]:
    weights = subject.once(beliefs)
    return [(each, group_means(each.values, weights)) for each in shown_measures(subject.visits)]


def _ranges(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted quantiles, with one sort for all the states."""
    seen = ~np.isnan(values)
    distinct, place = np.unique(values[seen], return_inverse=True)
    totals = (np.bincount(place, own[seen] + 1e-300).cumsum() for own in weights)
    return distinct[[each.searchsorted(each[-1] * np.array([0.1, 0.9])) for each in totals]]


def _profile(subject: Subject, title: str, shares: np.ndarray) -> Profile:
    """These shares, and then each measure's mean."""
    measures, rows = subject.once(_means), {title: shares}
    for (name, _, yes_or_no), means in measures:
        rows[f"Visits with {name}" if yes_or_no else f"Mean {name}"] = means
    table = pd.DataFrame(rows, list(subject.names.states)).T
    return Profile(table, (True, *(each.yes_or_no for each, _ in measures)))


@dataclass(frozen=True, eq=False)
class StatesSection(Section):
    name = "states"
    state_names: tuple[str, ...]
    measures: list[MeasureByState]
    profile: Profile
    status: pd.DataFrame | None  # From `Fit.mean_beliefs`.
    shifted: bool

    @classmethod
    def of(cls, subject: Subject) -> Self | None:
        if not subject.has_fit:
            return None
        fit, status = subject.fit, subject.extras.status
        if status is not None and (
            not isinstance(status, pd.DataFrame) or status.shape[1] != 2 * fit.states + 1
        ):
            raise InputError("status must be the result of this fit's mean_beliefs.")
        shares = subject.once(beliefs)[ordinary_visits(subject.visits)].mean(axis=0)
        profile = _profile(subject, "Share of visits", shares)
        measures = measures_by_state(subject)
        return cls(fit.state_names, measures, profile, status, fit.structure.treatment_shift)

    @classmethod
    def for_patient(cls, subject: Subject, advice: pd.DataFrame) -> PatientTable | None:
        if len(subject.names.states) < 2:
            return None
        today = numbered(advice, "belief").to_numpy()[-1]
        return PatientTable(
            "The state today",
            "The rows below the first describe each state, in the analysed visits.",
            _profile(subject, "This patient's probability", today),
        )

    def summary(self) -> dict[str, Any]:
        return {"state_names": list(self.state_names)}
