"""The visits that illness prompts."""

from dataclasses import dataclass
from typing import Self

import pandas as pd

from lsm.procedures.results.section import Section, Subject, parameters


@dataclass(frozen=True, eq=False)
class PromptedSection(Section):
    name = "prompted"
    allowance = "The exception is a visit that is marked as prompted, which the model allows for."
    column: str
    count: int
    rates: pd.DataFrame

    @classmethod
    def of(cls, subject: Subject) -> Self | None:
        if not subject.has_fit or (column := subject.visits.schema.prompted) is None:
            return None
        rates = subject.once(parameters).query("parameter == 'visit_rate'")
        return cls(column, int(subject.visits.prompted_rows().sum()), rates)
