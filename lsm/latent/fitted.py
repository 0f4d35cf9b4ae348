"""A fitted latent model, as tables."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lsm import archive
from lsm.data.files import Source
from lsm.data.reading import conform
from lsm.data.visits import Visits, with_keys
from lsm.errors import with_warnings
from lsm.latent.estimates import estimates_table
from lsm.latent.filtering import filter_beliefs, log_likelihood
from lsm.latent.information import Information, belief_variances
from lsm.latent.model import LatentModel
from lsm.latent.smoothing import smooth
from lsm.latent.structure import Structure
from lsm.latent.viterbi import viterbi
from lsm.precision import in_float64


def state_columns(prefix: str, values: Any) -> pd.DataFrame:
    names = [f"{prefix}_{state + 1}" for state in range(values.shape[1])]
    return pd.DataFrame(np.asarray(values), columns=names)


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `lsm.fit`.

    States are numbered from 1, by increasing mean of the first measure. Methods that take visits
    accept a path, a DataFrame or `Visits`, and default to the visits that were fitted.
    """

    visits: Visits
    structure: Structure
    model: LatentModel
    information: Information
    log_likelihood: float
    converged: bool
    warnings: tuple[str, ...]
    settings: dict[str, Any]

    @property
    def states(self) -> int:
        return self.model.states

    def __repr__(self) -> str:
        return with_warnings(self._headline(), self.warnings)

    def _headline(self) -> str:
        return (
            f"Latent model with {self.states} states and {len(self.information.observed)} "
            f"parameters, on {len(self.visits):,} visits of "
            f"{len(self.visits.patients):,} patients\n"
            f"Log-likelihood {self.log_likelihood:,.3f} "
            f"({'converged' if self.converged else 'NOT CONVERGED'})"
        )

    @in_float64
    def summary(self, *, robust: bool = False) -> pd.DataFrame:
        """Every parameter, with its standard error and 95% interval.

        Standard errors come from the observed information, or with `robust` from a sandwich
        clustered by patient. Rates are per unit of the time column, at the mean rate covariates.
        """
        schema = self.visits.schema
        return estimates_table(self.model, self.information, self.structure, schema, robust)

    def rates(self, *, robust: bool = False) -> pd.DataFrame:
        """The rate of each allowed move under each treatment."""
        return self._rows("rate", robust).rename(columns={"state": "from"})

    def sojourn_times(self, *, robust: bool = False) -> pd.DataFrame:
        """The mean time in each state that can be left, under each treatment."""
        return self._rows("sojourn", robust).drop(columns="to")

    @in_float64
    def beliefs(
        self, visits: Source | Visits | None = None, *, se: bool = False, robust: bool = False
    ) -> pd.DataFrame:
        """The probability of each state at each visit, given that visit and the earlier ones."""
        visits = self._conform(visits)
        panel = self.structure.panel(visits)
        columns = [state_columns("belief", filter_beliefs(self.model, panel))]
        if se:
            root: Any = self.information.covariance_root(robust)
            columns.append(state_columns("se", np.sqrt(belief_variances(self.model, panel, root))))
        return with_keys(visits, pd.concat(columns, axis=1).iloc[: len(visits)])

    @in_float64
    def history(self, visits: Source | Visits | None = None) -> pd.DataFrame:
        """The states in hindsight: the Viterbi path, and the smoothed probabilities."""
        visits = self._conform(visits)
        panel = self.structure.panel(visits)
        columns = state_columns("smoothed", smooth(self.model, panel))
        columns.insert(0, "viterbi", np.asarray(viterbi(self.model, panel)) + 1)
        return with_keys(visits, columns.iloc[: len(visits)])

    @in_float64
    def score(self, visits: Source | Visits) -> float:
        """The log-likelihood of other visits under this model."""
        return float(log_likelihood(self.model, self.structure.panel(self._conform(visits))))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `lsm.load` opens. It holds the visits too."""
        archive.write(self, path)

    def _conform(self, visits: Source | Visits | None) -> Visits:
        return self.visits if visits is None else conform(visits, self.visits.schema)

    def _rows(self, parameter: str, robust: bool) -> pd.DataFrame:
        table = self.summary(robust=robust)
        rows = table[table.parameter == parameter].drop(columns=["parameter", "by"])
        return rows.rename(columns={"of": "treatment"}).reset_index(drop=True).infer_objects()
