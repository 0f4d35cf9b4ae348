"""The record of all that a report, its summary and its tables show."""

import warnings
from dataclasses import dataclass
from typing import Any

import pandas as pd

from lsm.errors import ResultWarning
from lsm.precision import in_float64
from lsm.procedures.latent.meaning import with_names
from lsm.procedures.results import clinical, overview
from lsm.procedures.results.answer import AnswerSection
from lsm.procedures.results.care import CareSection
from lsm.procedures.results.checks import ChecksSection
from lsm.procedures.results.classes import ClassesSection
from lsm.procedures.results.endings import BreakdownSection
from lsm.procedures.results.flow import FlowSection
from lsm.procedures.results.histories import BeliefsSection, TreatmentsSection
from lsm.procedures.results.methods import MethodsSection
from lsm.procedures.results.model_fit import ModelFitSection
from lsm.procedures.results.moves import MovesSection
from lsm.procedures.results.nudges import NudgeSection
from lsm.procedures.results.posterior import PosteriorSection
from lsm.procedures.results.prognosis import PrognosisSection
from lsm.procedures.results.prompted import PromptedSection
from lsm.procedures.results.relief import ReliefSection
from lsm.procedures.results.section import Extras, Result, Section, Subject
from lsm.procedures.results.sensitivity import SensitivitySection
from lsm.procedures.results.states import StatesSection
from lsm.procedures.results.support import SupportSection
from lsm.procedures.results.tree import TreeSection
from lsm.procedures.results.vocabulary import Vocabulary

# In the order of the page.
SECTIONS: tuple[type[Section], ...] = (
    overview.OverviewSection,
    clinical.BaselineSection,
    AnswerSection,
    ChecksSection,
    overview.CautionsSection,
    clinical.OutcomesSection,
    clinical.SubgroupsSection,
    clinical.HarmSection,
    clinical.RulesSection,
    SensitivitySection,
    BreakdownSection,
    NudgeSection,
    TreeSection,
    StatesSection,
    ClassesSection,
    PromptedSection,
    MovesSection,
    ReliefSection,
    CareSection,
    PrognosisSection,
    TreatmentsSection,
    BeliefsSection,
    SupportSection,
    ModelFitSection,
    PosteriorSection,
    overview.AssumptionsSection,
    FlowSection,
    overview.NotesSection,
    overview.RunSection,
    MethodsSection,
)


@dataclass(frozen=True, eq=False)
class ResultsRecord:
    title: str
    simulated: bool
    individuals: bool  # Whether single patients are plotted.
    large: bool  # Whether the latent model is, so that it is shown in brief and with no intervals.
    names: Vocabulary
    sections: tuple[Section, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        """The result's, and those of a fit's checks."""
        cautions = (each for each in self.sections if isinstance(each, overview.CautionsSection))
        return next(cautions).findings

    def summary(self) -> dict[str, Any]:
        return {key: x for section in self.sections for key, x in section.summary().items()}

    def tables(self) -> dict[str, pd.DataFrame]:
        found = {name: x for section in self.sections for name, x in section.tables().items()}
        return {name: with_names(table, self.names.given) for name, table in found.items()}


@in_float64
def gather(result: Result, extras: Extras | None = None) -> ResultsRecord:
    subject = Subject(result, extras)
    model = "Multi-state model" if subject.names.kind == "observed" else "Latent model"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResultWarning)  # The page shows them.
        sections = tuple(filter(None, (kind.of(subject) for kind in SECTIONS)))
    title = "Treatment regime" if subject.is_analysis else model
    asked = subject.extras
    shown = asked.simulated, asked.individuals, subject.is_large
    return ResultsRecord(title, *shown, subject.names, sections)
