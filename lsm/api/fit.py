"""A fitted latent model, as tables."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import wraps
from pathlib import Path
from typing import Any, Self, TypeVar, cast

import numpy as np
import pandas as pd

from lsm import limits
from lsm.core.chain.dynamics import Dynamics
from lsm.core.chain.filtering import filter_beliefs, log_likelihood
from lsm.core.chain.smoothing import smooth
from lsm.core.chain.viterbi import viterbi
from lsm.data.files import Source
from lsm.data.sites import refuse_posterior
from lsm.data.visits import Visits, with_keys
from lsm.errors import InputError, check_whole, emit
from lsm.precision import in_float64
from lsm.procedures.checks.verdicts import fit_checks
from lsm.procedures.inference.check import check_table
from lsm.procedures.latent.covariates import Start, Values
from lsm.procedures.latent.meaning import beliefs_by, checked_names, matched_names, with_names
from lsm.procedures.latent.posterior import Posterior
from lsm.procedures.latent.record import FittedModel, belief_arrays, state_columns
from lsm.procedures.latent.structure import Structure
from lsm.procedures.prognosis import classes as class_tables
from lsm.procedures.prognosis import cohort, nested, observed, outlook, patients, ratios
from lsm.procedures.prognosis import relief as relief_tables
from lsm.procedures.results.record import gather
from lsm.progress import progress_bar
from lsm.report import page
from lsm.report.folder import check_format, write_folder
from lsm.storage import archive

Method = TypeVar("Method", bound=Callable[..., pd.DataFrame])


def check_draws(parameters: int, chains: int = 4, warmup: int = 300, draws: int = 1000) -> None:
    cells = chains * (warmup + draws) * parameters
    limits.check(cells, limits.CELLS, "drawn numbers", "Take fewer draws.")


def check_sampling(structure: Structure) -> None:
    if structure.constrained:
        raise InputError(
            "The priors are for free parameters, so a fit with --equal or --fix has no posterior."
        )


def naming_states(method: Method) -> Method:
    """Its table gains the states' names, if they were given any."""

    @wraps(method)
    def named(fit: FittedModel, *given: Any, **options: Any) -> pd.DataFrame:
        return with_names(method(fit, *given, **options), fit._given_names)

    return cast(Method, named)


class Fit(FittedModel):
    """The result of `lsm.fit`.

    States are numbered from 1, by increasing mean of the first measure. A recorded state keeps
    its labels, and columns such as `belief_1` count its levels. Hidden classes are numbered from 1,
    the largest first, and tables about rates then have a row for each. Methods that take visits
    accept a path, a DataFrame or `Visits`, and default to the visits that were fitted. `warnings`
    are reasons to distrust the fit, the most serious first, and `notes` are harmless.
    """

    summary = naming_states(FittedModel.summary)
    # What people read from a multi-state model. Each procedure takes the fit first.
    hazard_ratios = naming_states(ratios.hazard_ratios)
    relief = relief_tables.relief
    transition_probabilities = naming_states(outlook.transition_probabilities)
    survival = naming_states(outlook.survival)
    cumulative_incidence = naming_states(outlook.cumulative_incidence)
    time_in_states = naming_states(outlook.time_in_states)
    first_passage_times = naming_states(outlook.first_passage_times)
    passage_probabilities = naming_states(outlook.passage_probabilities)
    observed_moves = naming_states(observed.observed_moves)
    next_state_probabilities = naming_states(outlook.next_state_probabilities)
    prevalence = naming_states(cohort.prevalence)
    kaplan_meier = cohort.kaplan_meier
    forecast = naming_states(patients.forecast)
    class_responses = naming_states(class_tables.class_responses)
    class_separation = class_tables.class_separation
    likelihood_ratio_test = nested.likelihood_ratio_test

    def _repr_html_(self) -> str:
        return page.card(self)

    def checks(self) -> pd.DataFrame:
        """Tests of the model's assumptions, failures first: those of `Analysis.checks` that need
        no regime. Together they have a 1% chance of a false alarm.
        """
        return check_table(fit_checks(self))

    @naming_states
    def rates(
        self, *, robust: bool = False, covariates: Values = None, start: Start = None
    ) -> pd.DataFrame:
        """The rate of each allowed move under each treatment. The options are `summary`'s."""
        return self._rows("rate", robust, covariates, start).rename(columns={"state": "from"})

    @naming_states
    def sojourn_times(
        self, *, robust: bool = False, covariates: Values = None, start: Start = None
    ) -> pd.DataFrame:
        """The mean time in each state that can be left, if the same `rates` held for good."""
        return self._rows("sojourn", robust, covariates, start).drop(columns="to")

    @naming_states
    @in_float64
    def history(self, visits: Source | Visits | None = None) -> pd.DataFrame:
        """The states in hindsight: the Viterbi path, and the smoothed probabilities.

        On the row of a terminal event, they are those of the living state just before the event.
        """
        visits = self._conform(visits)
        panel = self.panel_of(visits)
        dynamics = Dynamics(self.model)
        states, groups = dynamics.decoded(np.asarray(viterbi(self.model, panel)))
        labels = pd.Series(self.structure.targets[: self.states]).to_numpy()
        path = {"viterbi": labels[states]} | {f"viterbi_{k}": each for k, each in groups.items()}
        joint = dynamics.joint(np.asarray(smooth(self.model, panel)))
        columns = pd.DataFrame(path | belief_arrays("smoothed", joint, self.model))
        return with_keys(visits, columns.iloc[: len(visits)])

    @in_float64
    def score(self, visits: Source | Visits) -> float:
        """The log-likelihood of other visits under this model."""
        return float(log_likelihood(self.model, self.panel_of(visits)))

    @in_float64
    def mean_beliefs(self, visits: Source | Visits, *, by: str) -> pd.DataFrame:
        """The mean belief at each level of a column, such as a clinician's own assessment.

        A fit keeps no unused column, so pass the visits again. The standard errors are clustered
        by patient, and take the model as known.
        """
        visits = self._conform(visits)
        return beliefs_by(visits, self.joint_beliefs(visits).sum(axis=1), by)

    def named(self, names: Sequence[str] | pd.DataFrame) -> Self:
        """The same fit with names for its states, which tables, trees, plots and reports then use.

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

        refuse_posterior(self.visits.schema)
        check_sampling(self.structure)
        check_whole("chains", chains, 1, 100)
        check_whole("warmup", warmup, 20, 10**5)
        check_whole("draws", draws, 10, 10**5)
        check_whole("seed", seed, 0, limits.SEED)
        check_draws(self.parameter_count, chains, warmup, draws)
        panel, sizes = self.panel, (chains, warmup, draws)
        steps = chains * -(-(warmup + draws) // sampling.STEPS_AT_ONCE)
        with progress_bar("Sampling the posterior", steps, progress) as advance:
            found = sampling.run_nuts(self.model, self.information, panel, sizes, seed, advance)
        vectors, relabelled = sampling.align(self.model, panel, found.vectors)
        about = self.model, self.structure, self.visits.schema
        posterior = Posterior(
            *about,
            vectors,
            found.spread,
            found.diverging,
            relabelled,
            found.energy,
            found.steps,
            self.visits,
        )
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
        cells = len(models) * len(visits) * self.model.hidden_size
        limits.check(cells, limits.CELLS, "drawn beliefs", "Use fewer draws or visits.")
        panel = self.panel_of(visits)
        found = np.array([filter_beliefs(model, panel) for model in models])[:, : len(visits)]
        found = Dynamics(self.model).of_states(found)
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
        prognosis: bool | None = None,
        against: FittedModel | None = None,
    ) -> None:
        """Write one self-contained HTML page. The first options are those of `Analysis.report`.

        `prognosis` adds hazard ratios, curves and expected times. By default they are there if the
        model goes beyond the paper's. `against` adds the likelihood-ratio test with a nested fit.
        """
        test = None if against is None else self.likelihood_ratio_test(against)
        extras = page.Extras(status, individuals, simulated, prognosis=prognosis, test=test)
        page.write(self, path, extras)

    def export(self, folder: str | os.PathLike[str], plots: str = "svg") -> None:
        """Write the report, with each table as CSV and each plot as `svg` or `pdf`."""
        write_folder(Path(folder), self, gather(self), export=check_format(plots))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `lsm.load` opens. It holds the visits too."""
        archive.write(self, path)

    def _rows(self, parameter: str, robust: bool, covariates: Values, start: Start) -> pd.DataFrame:
        table = super().summary(robust=robust, covariates=covariates, start=start)
        rows = table[table.parameter == parameter].drop(columns=["parameter", "by"])
        rows = rows if self.visits.schema.treated else rows.drop(columns="of")
        return rows.rename(columns={"of": "treatment"}).reset_index(drop=True).infer_objects()
