"""How well the latent model fits."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from lsm.data.visits import patient_codes
from lsm.procedures.latent.residuals import residual_checks
from lsm.procedures.prognosis.patients import rows_of
from lsm.procedures.results.columns import MOST_MEASURES
from lsm.procedures.results.prognosis import SurvivalCheck, cohort_checks
from lsm.procedures.results.section import Section, Subject

_MOST_ROWS = 30_000  # For a large model. A sample of this size shows any flaw that is marked.


class CheckedResiduals(NamedTuple):
    quantiles: dict[str, pd.Series]  # For each measure, by the normal's.
    checks: pd.DataFrame


def checked_residuals(subject: Subject) -> CheckedResiduals:
    visits, codes = subject.visits, patient_codes(subject.visits)
    if subject.is_large and len(visits) > _MOST_ROWS:
        chosen = np.random.default_rng(0).random(codes[-1] + 1) < _MOST_ROWS / len(visits)
        visits = rows_of(visits, chosen[codes])
    found, quantiles = subject.fit.residuals(visits), {}
    for name, column in found.iloc[:, 2 : 2 + MOST_MEASURES].items():
        reach = min(-special.ndtri(2 / max(column.count(), 5)), 3)
        normal = np.linspace(-reach, reach, 61)
        quantiles[name] = column.quantile(special.ndtr(normal)).set_axis(normal)
    return CheckedResiduals(quantiles, residual_checks(found).dropna(subset="mean"))


@dataclass(frozen=True, eq=False)
class ModelFitSection(Section):
    name = "model_fit"
    prevalence: pd.DataFrame | None
    survival: SurvivalCheck | None
    residuals: CheckedResiduals
    figures: dict[str, float]
    converged: bool
    interval_events: bool
    test: pd.DataFrame | None  # Of the likelihood ratio.

    @classmethod
    def of(cls, subject: Subject) -> Self | None:
        if not subject.has_fit:
            return None
        fit, residuals = subject.fit, subject.once(checked_residuals)
        figures = {name: getattr(fit, name) for name in ("log_likelihood", "aic", "bic")}
        figures = {"parameters": fit.parameter_count, **figures}
        checks, interval = cohort_checks(subject), fit.visits.schema.event_times == "interval"
        return cls(*checks, residuals, figures, fit.converged, interval, subject.extras.test)

    def summary(self) -> dict[str, Any]:
        return self.figures

    def tables(self) -> dict[str, pd.DataFrame]:
        found = {} if self.prevalence is None else {"prevalence": self.prevalence}
        return found | ({"kaplan_meier": self.survival.table} if self.survival else {})
