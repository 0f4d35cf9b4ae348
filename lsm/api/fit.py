"""A fitted latent model, as tables."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, Self

import numpy as np
import pandas as pd

from lsm import limits
from lsm.core.chain.filtering import filter_beliefs, log_likelihood
from lsm.core.chain.smoothing import smooth
from lsm.core.chain.viterbi import viterbi
from lsm.core.estimation.information import Information, belief_variances
from lsm.core.model.latent import LatentModel
from lsm.data.files import Source
from lsm.data.reading import conform
from lsm.data.visits import Visits, with_keys
from lsm.errors import InputError, check_whole, emit, listing, with_warnings
from lsm.precision import in_float64
from lsm.procedures.latent.estimates import estimates_table
from lsm.procedures.latent.meaning import beliefs_by, checked_names, matched_names
from lsm.procedures.latent.posterior import Posterior
from lsm.procedures.latent.residuals import pseudo_residuals
from lsm.procedures.latent.structure import Structure
from lsm.progress import progress_bar
from lsm.storage import archive


def state_columns(prefix: str, values: Any) -> pd.DataFrame:
    names = [f"{prefix}_{state + 1}" for state in range(values.shape[1])]
    return pd.DataFrame(np.asarray(values), columns=names)


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `lsm.fit`.

    States are numbered from 1, by increasing mean of the first measure. Methods that take visits
    accept a path, a DataFrame or `Visits`, and default to the visits that were fitted. `warnings`
    are reasons to distrust the fit, the most serious first, and `notes` are harmless.
    """

    visits: Visits
    structure: Structure
    model: LatentModel
    information: Information
    log_likelihood: float
    converged: bool
    warnings: tuple[str, ...]
    settings: dict[str, Any]
    names: tuple[str, ...] = ()
    posterior: Posterior | None = None
    notes: tuple[str, ...] = ()

    @property
    def states(self) -> int:
        return self.model.states

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.names or tuple(f"State {state + 1}" for state in range(self.states))

    @property
    def aic(self) -> float:
        return 2 * len(self.information.observed) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """With the number of visits as the sample size."""
        penalty = len(self.information.observed) * float(np.log(len(self.visits)))
        return penalty - 2 * self.log_likelihood

    def __repr__(self) -> str:
        lines = [self._headline(), *(f"Note: {note}" for note in self.notes)]
        return with_warnings("\n".join(lines), self.warnings)

    def _repr_html_(self) -> str:
        return import_module("lsm.report.page").card(self)

    def _headline(self) -> str:
        return (
            f"Latent model with {self.states} states and {len(self.information.observed)} "
            f"parameters, on {len(self.visits):,} visits of "
            f"{len(self.visits.patients):,} patients\n"
            f"Log-likelihood {self.log_likelihood:,.3f} "
            f"({'converged' if self.converged else 'NOT CONVERGED'})"
            + (f"\nStates: {listing(self.names, 20)}" if self.names else "")
            + (f"\n{self.posterior._headline()}" if self.posterior else "")
        )

    @in_float64
    def summary(self, *, robust: bool = False) -> pd.DataFrame:
        """Every parameter, with its standard error and 95% interval.

        Standard errors come from the observed information, or with `robust` from a sandwich
        clustered by patient. Rates are per unit of the time column, at the mean rate covariates.
        """
        schema = self.visits.schema
        return estimates_table([(self.model, self.information)], self.structure, schema, robust)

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

    @in_float64
    def residuals(self, visits: Source | Visits | None = None, *, seed: int = 0) -> pd.DataFrame:
        """Each measure's one-step pseudo-residual at each visit.

        If the model is right, a measure's residuals are independent and standard normal. Those of
        a discrete measure are randomised, from `seed`.
        """
        visits = self._conform(visits)
        panel = self.structure.panel(visits)
        found = pseudo_residuals(self.model, panel, self.structure.blocks, seed)
        return with_keys(visits, found.iloc[: len(visits)])

    @in_float64
    def mean_beliefs(self, visits: Source | Visits, *, by: str) -> pd.DataFrame:
        """The mean belief at each level of a column, such as a clinician's own assessment.

        A fit keeps no unused column, so pass the visits again. The standard errors are clustered
        by patient, and take the model as known.
        """
        visits = self._conform(visits)
        beliefs = np.asarray(filter_beliefs(self.model, self.structure.panel(visits)))
        return beliefs_by(visits, beliefs[: len(visits)], by)

    def named(self, names: Sequence[str] | pd.DataFrame) -> Self:
        """The same fit with names for its states, which trees, plots and reports then use.

        Pass a name for each state, or the result of `mean_beliefs` to match states to its levels.
        """
        given = matched_names(names) if isinstance(names, pd.DataFrame) else names
        return replace(self, names=checked_names(given, self.states))

    @in_float64
    def sample(
        self,
        *,
        draws: int = 1000,
        warmup: int = 300,
        chains: int = 4,
        seed: int = 0,
        progress: bool | None = None,
    ) -> Self:
        """The same fit with a `posterior`, from NUTS. `draws` and `warmup` are for each chain."""
        from lsm.procedures.latent import sampling  # NumPyro is slow to import.

        check_whole("chains", chains, 1, 100)
        check_whole("warmup", warmup, 20, 10**5)
        check_whole("draws", draws, 10, 10**5)
        check_whole("seed", seed, 0, limits.SEED)
        cells = chains * (warmup + draws) * len(self.information.observed)
        limits.check(cells, limits.CELLS, "drawn numbers", "Take fewer draws.")
        panel, sizes = self.structure.panel(self.visits), (chains, warmup, draws)
        steps = chains * -(-(warmup + draws) // sampling.STEPS_AT_ONCE)
        with progress_bar("Sampling the posterior", steps, progress) as advance:
            found = sampling.run_nuts(self.model, self.information, panel, sizes, seed, advance)
        vectors, relabelled = sampling.align(self.model, panel, found.vectors)
        about = self.model, self.structure, self.visits.schema
        posterior = Posterior(*about, vectors, found.spread, found.diverging, relabelled)
        emit(posterior.warnings)
        stale = self.posterior.warnings if self.posterior else ()
        warnings = (*(each for each in self.warnings if each not in stale), *posterior.warnings)
        return replace(self, posterior=posterior, warnings=warnings)

    @in_float64
    def posterior_beliefs(
        self, visits: Source | Visits | None = None, *, draws: int = 200
    ) -> pd.DataFrame:
        """Each belief's posterior mean and 95% interval."""
        visits, models = self._conform(visits), self._models(draws)
        cells = len(models) * len(visits) * self.states
        limits.check(cells, limits.CELLS, "drawn beliefs", "Use fewer draws or visits.")
        panel = self.structure.panel(visits)
        found = np.array([filter_beliefs(model, panel) for model in models])[:, : len(visits)]
        parts = found.mean(axis=0), *np.quantile(found, [0.025, 0.975], axis=0)
        columns = map(state_columns, ("belief", "lower", "upper"), parts)
        return with_keys(visits, pd.concat(columns, axis=1))

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        status: pd.DataFrame | None = None,
        individuals: bool = True,
        simulated: bool = False,
    ) -> None:
        """Write one self-contained HTML page. The options are those of `Analysis.report`."""
        page = import_module("lsm.report.page")
        page.write(self, path, page.Extras(status, individuals, simulated))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `lsm.load` opens. It holds the visits too."""
        archive.write(self, path)

    def _models(self, draws: int) -> list[LatentModel]:
        if self.posterior is None:
            raise InputError("This fit has no posterior. Use fit.sample(), or --bayes.")
        return self.posterior.models(draws)

    def _conform(self, visits: Source | Visits | None) -> Visits:
        return self.visits if visits is None else conform(visits, self.visits.schema)

    def _rows(self, parameter: str, robust: bool) -> pd.DataFrame:
        table = self.summary(robust=robust)
        rows = table[table.parameter == parameter].drop(columns=["parameter", "by"])
        return rows.rename(columns={"of": "treatment"}).reset_index(drop=True).infer_objects()
