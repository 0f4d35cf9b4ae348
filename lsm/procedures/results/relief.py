"""Each treatment's relief of the measures, apart from its effect on the illness."""

from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from lsm.procedures.inference.intervals import Estimate
from lsm.procedures.inference.rubin import pool_intervals
from lsm.procedures.prognosis.large import affordable
from lsm.procedures.prognosis.relief import relief
from lsm.procedures.results.section import Section, Subject

_FIGURES = ["estimate", "lower", "upper", "se"]


@dataclass(frozen=True, eq=False)
class ReliefSection(Section):
    name = "relief"
    table: pd.DataFrame  # Of `Fit.relief`.
    lagged: bool

    @classmethod
    def of(cls, subject: Subject) -> Self | None:
        if not subject.has_fit or not subject.fit.structure.treatment_shift:
            return None
        found = _pooled([relief(affordable(fit)) for fit in subject.fits])
        lags = (getattr(emission, "lag", None) for emission in subject.fit.model.emissions)
        return cls(found, any(lag is not None for lag in lags))

    def summary(self) -> dict[str, Any]:
        return {"relief": self.table.to_dict("records")}

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"relief": self.table}


def _pooled(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Over imputed data sets."""
    if len(tables) == 1:
        return tables[0]
    rows = zip(*(each[_FIGURES].to_numpy() for each in tables), strict=True)
    pooled = [pool_intervals([Estimate(*each) for each in row], 0.95) for row in rows]
    figures = pd.DataFrame(pooled, dtype=float)
    identified = pd.concat([each.identified for each in tables], axis=1).all(axis=1)
    return tables[0].assign(**{name: figures[name] for name in _FIGURES}, identified=identified)
