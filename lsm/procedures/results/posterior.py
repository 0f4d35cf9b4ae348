"""The Bayesian fit, and what it says of the regime."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import pandas as pd

from lsm.data.visits import ordinary_visits
from lsm.errors import InputError
from lsm.procedures.analysis.bayesian import posterior_value, probability_best
from lsm.procedures.inference.intervals import Estimate
from lsm.procedures.results.columns import by_treatment
from lsm.procedures.results.section import Section, Subject, beliefs


@dataclass(frozen=True, eq=False)
class PosteriorSection(Section):
    name = "posterior"
    headline: str
    table: pd.DataFrame
    divergences: int
    value: Estimate | None = None
    best: pd.DataFrame | None = None  # Treatments x states: the chance of being the best.
    no_value: str | None = None  # Why an analysis has none.

    @classmethod
    def of(cls, subject: Subject) -> Self | None:
        if not subject.has_fit or (posterior := subject.fit.posterior) is None:
            return None
        found = cls(posterior._headline(), posterior.summary(), posterior.divergences)
        if not subject.is_analysis:
            return found
        analysis, weights = subject.analysis, subject.once(beliefs)[ordinary_visits(subject.visits)]
        try:
            found = replace(found, value=posterior_value(analysis, analysis.regime))
            votes = probability_best(analysis, subject.visits).iloc[:, 2:].to_numpy().T
        except InputError as error:
            return replace(found, no_value=str(error))
        return replace(found, best=by_treatment(subject, subject.names.states, votes, weights))

    def summary(self) -> dict[str, Any]:
        found = {
            "largest_r_hat": float(self.table.r_hat.max()),
            "least_effective_size": float(self.table.ess.min()),
            "divergences": self.divergences,
            "value": self.value and asdict(self.value),
        }
        return {"posterior": found}

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"posterior": self.table}
