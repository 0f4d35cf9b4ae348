"""All that one patient's page shows: the history, today's belief, the advice and a forecast."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lsm.data import visits as table
from lsm.data.visits import Visits, elapsed
from lsm.errors import InputError
from lsm.findings import Finding, as_findings
from lsm.precision import in_float64
from lsm.procedures.analysis.advice import recommend
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.latent.record import FittedModel, numbered
from lsm.procedures.prognosis import patients
from lsm.procedures.prognosis.conditions import checked_times
from lsm.procedures.prognosis.large import affordable
from lsm.procedures.results import words
from lsm.procedures.results.columns import ShownMeasure, shown_measures, treatment_places
from lsm.procedures.results.policies import Instruction, wording_of
from lsm.procedures.results.record import SECTIONS
from lsm.procedures.results.section import PatientTable, Profile, Subject
from lsm.procedures.results.vocabulary import Vocabulary
from lsm.schema.labels import Label

_AHEAD, _MOST_MEASURES = 6, 6  # The first counts typical gaps.


@dataclass(frozen=True, eq=False)
class PatientRecord:
    names: Vocabulary
    patient: Label
    when: str
    previous: Label | None
    instruction: Instruction
    chances: Profile | None
    supported: bool
    evidence: list[str]
    findings: tuple[Finding, ...]
    tables: list[PatientTable]
    times: np.ndarray
    treatments: np.ndarray  # Places among those of `names`.
    measures: list[ShownMeasure]
    beliefs: np.ndarray | None
    forecast: pd.DataFrame | None


@in_float64
def gather_patient(
    analysis: AnalysisRecord, visits: Visits, patient: Label | None
) -> PatientRecord:
    history, subject = patients.history_of(visits, patient), Subject(analysis)
    if not table.ordinary_visits(history)[-1]:
        raise InputError(
            f"The last row of patient {history.patients[0]!r} is a terminal event or a closing "
            "row, so there is no decision to advise on."
        )
    advice, warnings = recommend(analysis, history)
    names, wording, today = subject.names, wording_of(analysis), advice.iloc[-1]
    previous = table.previous_treatments(history)[-1]
    chances = {
        title: [today[f"{prefix}_{label}"] for label in names.treatments]
        for title, prefix, _ in wording.columns
    }
    shares = tuple(share for *_, share in wording.columns)
    moves = subject.has_fit and len(names.outcomes) > 1
    return PatientRecord(
        names=names,
        patient=history.patients[0],
        when=_when(advice.iloc[-1, 1], history.schema.time),
        previous=None if previous < 0 else history.schema.treatments[previous],
        instruction=wording.instruction(today),
        chances=Profile(pd.DataFrame(chances, list(names.treatments)).T, shares)
        if shares
        else None,
        supported=words.supported_gain(analysis),
        evidence=words.evidence(analysis),
        findings=as_findings([*warnings, *analysis.warnings]),
        tables=[each for kind in SECTIONS if (each := kind.for_patient(subject, advice))],
        times=elapsed(history),
        treatments=treatment_places(history),
        measures=shown_measures(history)[:_MOST_MEASURES],
        beliefs=numbered(advice, "belief").to_numpy() if len(names.states) > 1 else None,
        forecast=_forecast(subject.fit, history) if moves else None,
    )


def _when(time: Any, column: str) -> str:
    if isinstance(time, pd.Timestamp):
        return f"on {time:%Y-%m-%d}"
    return f"at {column} {time:.6g}"


def _forecast(fit: FittedModel, history: Visits) -> pd.DataFrame:
    gaps = table.gaps(seen := table.only_visits(fit.visits))[~table.first_visits(seen)]
    end = checked_times(None, fit.visits)[-1]
    if len(gaps):
        end = min(float(f"{_AHEAD * np.median(gaps):.1g}"), end)
    return patients.forecast(affordable(fit), history, np.linspace(0, end, 25))
