"""The visits' columns as the sections show them, and their means within groups."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lsm.core.model.family import support_of
from lsm.data import visits as table
from lsm.data.visits import Visits, elapsed
from lsm.procedures.results.section import Subject, recommendations

MOST_MEASURES = 24  # That a plot shows.


class ShownMeasure(NamedTuple):
    name: str
    values: np.ndarray
    yes_or_no: bool


def shown_measures(visits: Visits) -> list[ShownMeasure]:
    """Each measure's values, or each level's indicator."""
    found = []
    for measure in visits.schema.measures:
        if measure.family == "state":  # It would only repeat the states.
            continue
        values = table.values(visits, measure)
        if not measure.levels:
            found.append(ShownMeasure(measure.name, values, support_of(measure).binary))
        for code in measure.level_order[len(measure.levels) == 2 :]:
            indicator = np.where(np.isnan(values), np.nan, values == code)
            found.append(ShownMeasure(f"{measure.name}={measure.levels[code]}", indicator, True))
    return found


def treatment_places(visits: Visits) -> np.ndarray:
    """Each row's treatment, as its place in the order shown; -1 for a blank."""
    return np.append(np.argsort(visits.schema.treatment_order), -1)[table.treatment_codes(visits)]


def group_means(values: np.ndarray, beliefs: np.ndarray) -> np.ndarray:
    """The mean of the recorded values in each group, weighting each visit by its belief."""
    seen = ~np.isnan(values)
    return values[seen] @ beliefs[seen] / np.maximum(beliefs[seen].sum(axis=0), 1e-300)


class TreatmentShares(NamedTuple):
    """Treatments x groups: how often each is given."""

    regime: pd.DataFrame
    care: pd.DataFrame


def choices(subject: Subject, groups: Sequence[str], beliefs: np.ndarray) -> TreatmentShares:
    """`beliefs` has a row for every row of the visits."""
    seen, labels = table.ordinary_visits(subject.visits), subject.names.treatments
    given = treatment_places(subject.visits)[seen]
    chances = subject.once(recommendations).iloc[:, 3 : 3 + len(labels)].to_numpy().T
    recorded = [np.where(given < 0, np.nan, given == place) for place in range(len(labels))]
    left = subject.analysis.settings.criterion.discounting.time_left(elapsed(subject.visits))
    weights = (beliefs if left is None else beliefs * (left > 0)[:, None])[seen]
    return TreatmentShares(
        *(by_treatment(subject, groups, x, weights) for x in (chances, recorded))
    )


def by_treatment(
    subject: Subject,
    groups: Sequence[str],
    columns: np.ndarray | list[np.ndarray],
    beliefs: np.ndarray,
) -> pd.DataFrame:
    labels = pd.Index(subject.names.treatments, name="Treatment")
    return pd.DataFrame([group_means(each, beliefs) for each in columns], labels, list(groups))
