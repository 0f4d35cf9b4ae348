"""Treatments and beliefs over time: in some patients, or on average."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from lsm.data import visits as table
from lsm.data.visits import Visits, elapsed
from lsm.errors import InputError, check_whole
from lsm.procedures.latent.record import numbered
from lsm.procedures.prognosis.conditions import FEWEST_PATIENTS
from lsm.procedures.results.columns import treatment_places
from lsm.procedures.results.section import Section, Subject, beliefs, recommendations

_MOST_POINTS = 200


class Track(NamedTuple):
    """One patient's rows."""

    times: np.ndarray
    values: np.ndarray
    visited: np.ndarray  # Whether each row is a visit.
    ended: bool  # In a terminal event.


def _tracks(visits: Visits, values: np.ndarray, count: int) -> list[Track]:
    """Of patients who span the lengths of history, the longest first."""
    codes, times, events = table.patient_codes(visits), elapsed(visits), visits.event_codes()
    lengths = np.bincount(codes)
    ranked = np.argsort(-lengths, kind="stable")[: max((lengths > 2).sum(), 1)]
    picks = np.unique(((np.arange(count) + 0.5) * len(ranked) / count).astype(int))
    return [
        Track(times[rows], values[rows], events[rows] == table.VISIT, events[rows[-1]] >= 0)
        for rows in (np.flatnonzero(codes == patient) for patient in ranked[picks])
    ]


def _by_visit(visits: Visits, shares: pd.DataFrame) -> pd.DataFrame:
    """The means at each patient's first visit, second visit, and so on."""
    codes = table.patient_codes(visits)
    shares = shares[table.ordinary_visits(visits)[shares.index]]
    number = (np.arange(len(codes)) - np.searchsorted(codes, codes) + 1)[shares.index]
    groups = shares.groupby(number)
    means = groups.mean()[groups.size() >= FEWEST_PATIENTS]
    return means.iloc[:: max(-(-len(means) // _MOST_POINTS), 1)]


def belief_histories(subject: Subject, patients: int) -> list[Track] | pd.DataFrame:
    check_whole("patients", patients, 0, 60)
    visits, found = subject.visits, subject.once(beliefs)
    return _tracks(visits, found, patients) if patients else _by_visit(visits, pd.DataFrame(found))


@dataclass(frozen=True, eq=False)
class TreatmentsSection(Section):
    name = "treatments"
    histories: list[Track] | pd.DataFrame
    has_blanks: bool  # They then come after the treatments.

    @classmethod
    def of(cls, subject: Subject) -> Self | None:
        patients = 20 * subject.extras.individuals
        return cls.among(subject.visits, patients) if subject.names.treated else None

    @classmethod
    def among(cls, visits: Visits, patients: int) -> Self:
        check_whole("patients", patients, 0, 200)
        if not visits.schema.treated:
            raise InputError("These visits have no treatment, so there are no histories to plot.")
        given, earlier = treatment_places(visits), ~table.last_visits(visits)
        has_blanks = bool((given[earlier] < 0).any())
        if patients:
            return cls(_tracks(visits, given, patients), has_blanks)
        shares = pd.DataFrame(np.eye(len(visits.schema.treatments) + has_blanks)[given])
        return cls(_by_visit(visits, shares[(given >= 0) | earlier]), has_blanks)


@dataclass(frozen=True, eq=False)
class BeliefsSection(Section):
    name = "beliefs"
    histories: list[Track] | pd.DataFrame
    table: pd.DataFrame
    interval_events: bool

    @classmethod
    def of(cls, subject: Subject) -> Self | None:
        if not subject.has_fit:
            return None
        if subject.is_analysis:  # The regime's own, which pool any imputations.
            advice = subject.once(recommendations)
            columns = (numbered(advice, prefix) for prefix in ("belief", "class"))
            found = pd.concat([advice.iloc[:, :2], *columns], axis=1)
        else:
            found = subject.fit.beliefs()
        histories = belief_histories(subject, 6 * subject.extras.individuals)
        return cls(histories, found, subject.visits.schema.event_times == "interval")

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"beliefs": self.table}
