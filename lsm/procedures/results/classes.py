"""How the hidden classes differ, and how soon they can be told apart."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from lsm.data.visits import Visits, last_visits
from lsm.procedures.latent.record import numbered
from lsm.procedures.prognosis.classes import SURE, class_responses, class_separation
from lsm.procedures.prognosis.large import affordable
from lsm.procedures.results.columns import TreatmentShares, choices
from lsm.procedures.results.section import PatientTable, Profile, Section, Subject, joint_beliefs


@dataclass(frozen=True, eq=False)
class ClassesSection(Section):
    name = "classes"
    shares: np.ndarray
    responses: pd.DataFrame
    separation: pd.DataFrame
    sure: float  # The probability that counts as sure.
    visits_needed: int | None  # Until half of the patients' classes are sure.
    choices: TreatmentShares | None

    @classmethod
    def of(cls, subject: Subject) -> Self | None:
        if not (names := subject.names.classes):
            return None
        memberships = subject.once(joint_beliefs).sum(axis=2)
        separation = class_separation(subject.fit, subject.visits)
        half_sure = separation.visits[separation.sure >= 0.5]
        return cls(
            memberships[last_visits(subject.visits)].mean(axis=0),
            class_responses(affordable(subject.fit)),
            separation,
            SURE,
            int(half_sure.iloc[0]) if len(half_sure) else None,
            choices(subject, names, memberships) if subject.is_analysis else None,
        )

    @classmethod
    def for_patient(cls, subject: Subject, advice: pd.DataFrame) -> PatientTable | None:
        if not (names := subject.names.classes):
            return None
        today = numbered(advice, "class").to_numpy()[-1:]
        return PatientTable(
            "How this patient responds",
            "Patients fall into hidden classes, which respond differently. This is what the "
            "history so far says.",
            Profile(pd.DataFrame(today, ["This patient's probability"], list(names)), (True,)),
        )


def regrouped(
    subject: Subject, visits: Visits, shift: np.ndarray, known: np.ndarray
) -> tuple[list[str], np.ndarray] | None:
    """The classes and their beliefs, if they call for different treatments: that is the message."""
    if not subject.names.classes:
        return None
    memberships = subject.fit.joint_beliefs(visits).sum(axis=2) * known
    if len({*(shift.T @ memberships).argmax(axis=0)}) == 1:
        return None
    return [f"patients who respond like {name}" for name in subject.names.classes], memberships
