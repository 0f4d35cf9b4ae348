"""What a section of the results is, and what it is made from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from lsm.errors import InputError
from lsm.procedures.analysis.advice import recommend
from lsm.procedures.analysis.pooling import pooled_parameters
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.prognosis.large import is_large
from lsm.procedures.results.vocabulary import Vocabulary

Result: TypeAlias = FittedModel | AnalysisRecord
T = TypeVar("T")


class Extras(NamedTuple):
    """What the user asks of a report, beyond the result."""

    status: pd.DataFrame | None = None
    individuals: bool = True
    simulated: bool = False
    options: dict[str, Any] | None = None  # The command line's.
    command: str | None = None  # That repeats the run.
    prognosis: bool | None = None  # By default, for a model that goes beyond the paper's.
    test: pd.DataFrame | None = None  # Of the likelihood ratio.


class Subject:
    """A result while its sections are being made. It holds the work that they share."""

    def __init__(self, result: Result, extras: Extras | None = None) -> None:
        self.result, self.visits, self.extras = result, result.visits, extras or Extras()
        self.is_analysis = isinstance(result, AnalysisRecord)
        self._fit = result.fit if isinstance(result, AnalysisRecord) else result
        self.has_fit = self._fit is not None
        # Such a model's intervals take minutes, and its usual plots and tables are too big to read.
        self.is_large = self._fit is not None and is_large(self._fit)
        self.names = Vocabulary.of(self.visits, self._fit)
        self._done: dict[Any, Any] = {}

    @property
    def fit(self) -> FittedModel:
        if self._fit is None:
            raise InputError("This needs a latent model: pass a fit, or an analysis that has one.")
        return self._fit

    @property
    def fits(self) -> list[FittedModel]:
        """One for each imputed data set, or else just `fit`."""
        members = self.analysis.imputations if self.is_analysis else ()
        return [each.fit for each in members if each.fit] or [self.fit]

    @property
    def analysis(self) -> AnalysisRecord:
        if not isinstance(self.result, AnalysisRecord):
            raise InputError(f"Pass the result of lsm.analyze, not a {type(self.result).__name__}.")
        return self.result

    def once(self, work: "Callable[[Subject], T]") -> T:
        if work not in self._done:
            self._done[work] = work(self)
        return self._done[work]


class Profile(NamedTuple):
    """Numbers with a column for each state, class or treatment."""

    table: pd.DataFrame
    shares: tuple[bool, ...]  # Whether each row is of shares, to be shown as percentages.


class PatientTable(NamedTuple):
    heading: str
    text: str
    profile: Profile


@dataclass(frozen=True, eq=False)
class Section:
    """One part of the page, with its keys of `summary.json` and its tables."""

    name: ClassVar[str]  # Of its template.
    allowance: ClassVar[str] = ""  # An assumption that it relaxes, as a sentence.

    @classmethod
    def of(cls, subject: Subject) -> Self | None:
        """None if the result has no such part."""
        raise NotImplementedError

    @classmethod
    def for_patient(cls, subject: Subject, advice: pd.DataFrame) -> PatientTable | None:
        """Its part of one patient's page, from that patient's rows of `recommend`."""
        return None

    def summary(self) -> dict[str, Any]:
        return {}

    def tables(self) -> dict[str, pd.DataFrame]:
        """To be saved as CSV, under these names."""
        return {}


def joint_beliefs(subject: Subject) -> np.ndarray:
    return subject.fit.joint_beliefs(subject.visits)


def beliefs(subject: Subject) -> np.ndarray:
    return subject.once(joint_beliefs).sum(axis=1)


def parameters(subject: Subject) -> pd.DataFrame:
    if subject.is_large:
        found = [fit.summary(errors=False) for fit in subject.fits]
        return found[0].assign(estimate=np.mean([each.estimate for each in found], axis=0))
    return pooled_parameters(subject.analysis) if subject.is_analysis else subject.fit.summary()


def recommendations(subject: Subject) -> pd.DataFrame:
    return recommend(subject.analysis, subject.visits)[0]
