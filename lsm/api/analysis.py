"""A learned regime, with everything needed to use it and to judge it."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module

import numpy as np
import pandas as pd

from lsm import limits
from lsm.api.fit import Fit, state_columns
from lsm.core.bellman.decisions import Decisions
from lsm.core.regime.basis import Basis
from lsm.core.regime.policies import AbstractPolicy
from lsm.core.regime.state import Encoder, State
from lsm.data.files import Source
from lsm.data.reading import conform
from lsm.data.schema import Schema
from lsm.data.unlike import unlike_warnings
from lsm.data.visits import Visits, with_keys
from lsm.errors import InputError, check_whole, emit, with_warnings
from lsm.precision import in_float64
from lsm.procedures.analysis import bayesian
from lsm.procedures.analysis.bootstrap import bootstrap
from lsm.procedures.analysis.cautions import blind_spots, cautions
from lsm.procedures.analysis.comparison import Comparison, Evaluation
from lsm.procedures.analysis.estimators import Valued, cross_fitted_value, fixed_value
from lsm.procedures.analysis.learning import learn
from lsm.procedures.analysis.pooling import worst
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.analysis.settings import Settings
from lsm.procedures.analysis.states import make_states, probabilities_of
from lsm.procedures.analysis.tree import Projection, Tree
from lsm.procedures.inference.crossfit import Folds
from lsm.procedures.inference.intervals import Estimate, Linearised
from lsm.procedures.inference.overlap import Overlap
from lsm.procedures.inference.projection import Region
from lsm.procedures.inference.rubin import pool
from lsm.procedures.latent.estimates import estimates_table
from lsm.procedures.regimes.rules import Regime
from lsm.storage import archive

ESTIMATES = ("value", "observed_value", "gain", "optimal_value")


def _by_treatment(prefix: str, values: np.ndarray, schema: Schema) -> pd.DataFrame:
    order = schema.treatment_order
    return pd.DataFrame({f"{prefix}_{schema.treatments[a]}": values[:, a] for a in order})


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The result of `lsm.analyze`.

    `optimal_value` is the best value in the class searched. Its interval is conservative, and its
    estimate optimistic; `value` is the figure to report for the learned regime.

    For imputed data sets, `imputations` holds each one's analysis, and `visits`, `fit` and
    `decisions` are the first one's. The pooled regime acts on the mean of their beliefs.
    """

    visits: Visits
    fit: Fit | None
    settings: Settings
    _encoder: Encoder
    _basis: Basis
    regime: Regime | AbstractPolicy
    regime_name: str | None  # When it was chosen from `regimes`.
    _learned: Linearised
    _current_care: Linearised
    optimal_value: Estimate
    region: Region | None
    overlap: Overlap
    converged: bool
    warnings: tuple[str, ...]
    _folds: Folds | None = None
    imputations: tuple["Analysis", ...] = ()

    @property
    def value(self) -> Estimate:
        """The learned regime's value, cross-fitted so that the search cannot flatter it."""
        return self._learned.interval(self.settings.level)

    @property
    def observed_value(self) -> Estimate:
        """The value of current care."""
        return self._current_care.interval(self.settings.level)

    @property
    def gain(self) -> Estimate:
        """`value` minus `observed_value`."""
        return (self._learned - self._current_care).interval(self.settings.level)

    @property
    def notes(self) -> tuple[str, ...]:
        """What is worth knowing about the latent model, but is no reason to distrust it."""
        return self.fit.notes if self.fit else ()

    @property
    @in_float64
    def decisions(self) -> Decisions:
        """The analysed decisions as arrays, for the functions in `lsm.core`."""
        return self._problem.decisions

    def __repr__(self) -> str:
        lines = [self._headline(), *(f"Note: {note}" for note in self.notes)]
        return with_warnings("\n".join(lines), self.warnings)

    def _repr_html_(self) -> str:
        return import_module("lsm.report.page").card(self)

    def _headline(self) -> str:
        chosen = "" if self.regime_name is None else f" ({self.regime_name})"
        lines = [
            f"Values are {self.settings.criterion}, with {100 * self.settings.level:g}% intervals.",
            f"  Current care:    {self.observed_value}",
            f"  Learned regime:  {self.value}{chosen}",
            f"  Gain:            {self.gain}",
            f"  Best in class:   {self.optimal_value}",
        ]
        if self.settings.estimator == "model":
            lines.append("The regime's values come from the fitted model, and assume it is right.")
        if self.imputations:
            lines.append(f"Pooled over {len(self.imputations)} imputed data sets.")
        return "\n".join(lines)

    @property
    def _unsupported(self) -> bool:
        return self.overlap.poor and self.settings.estimator != "model"

    @in_float64
    def parameters(self, *, robust: bool = False) -> pd.DataFrame:
        """The latent model's `summary`, pooled by Rubin's rules if there are imputations."""
        if self.fit is None:
            raise InputError("This analysis has no latent model.")
        fits = [(each.fit.model, each.fit.information) for each in self._members if each.fit]
        return estimates_table(fits, self.fit.structure, self.visits.schema, robust)

    @in_float64
    def recommend(self, visits: Source | Visits | None = None) -> pd.DataFrame:
        """For each visit: the recommended treatment, each treatment's probability, the beliefs.

        A patient's latest treatment may be blank. For a stochastic regime `recommended` is the most
        probable treatment; to follow the regime, draw from the probabilities.
        """
        if visits is None:
            return self._recommend(self.visits)[0]
        table, warnings = self._recommend(conform(visits, self.visits.schema))
        emit(warnings)
        return table

    @in_float64
    def _recommend(self, visits: Visits) -> tuple[pd.DataFrame, list[str]]:
        schema, warnings = visits.schema, list(visits.warnings)
        warnings += [] if visits is self.visits else unlike_warnings(visits, self.visits)
        if not self.converged or self._unsupported:
            flaw = "has poor overlap" if self.converged else "did not converge"
            warnings.append(f"The analysis behind these recommendations {flaw}. See its warnings.")
        states = self._states(visits, warnings)
        chances = probabilities_of(self.regime, visits, states, self.settings)[: len(visits)]
        table = _by_treatment("probability", chances, schema)
        table.insert(0, "recommended", [schema.treatments[best] for best in chances.argmax(axis=1)])
        if self.fit is not None:
            table = table.join(state_columns("belief", states.belief))
        return with_keys(visits, table), warnings

    @in_float64
    def evaluate(
        self, regime: Regime | AbstractPolicy, *, estimator: str | None = None
    ) -> Evaluation:
        """The value of a regime that was fixed without looking at these outcomes.

        A regime is one treatment; or a dict of conditions for treatments, tried in order; or a JAX
        function from a state to a treatment's position or to probabilities.
        """
        found = self._evaluation(*self._assess(regime, "this regime", estimator))
        emit(found.warnings)
        return found

    @in_float64
    def revalue(self, estimator: str) -> Evaluation:
        """The learned regime's cross-fitted value by another estimator, as a cross-check."""
        found = self._cross_fitted("the learned regime", estimator, lambda each: each._crossed)
        emit(found.warnings)
        return found

    @in_float64
    def tree(self, *, depth: int = 3) -> Tree:
        """The learned regime as a decision tree with at most `depth` questions on any path."""
        check_whole("depth", depth, 1, limits.TREE_DEPTH)
        found = self._tree(depth)
        emit(each for each in found.warnings if each not in self.warnings)
        return found

    @in_float64
    def _tree(self, depth: int) -> Tree:
        def trees(each: Analysis) -> Folds:
            return Projection(each._problem, depth).by_fold(each._crossed)

        known = self.__dict__.setdefault("_trees", {})
        if depth not in known:
            problem = self._members[0]._problem
            known[depth] = Projection(problem, depth).described(
                problem.probabilities(self.regime),
                self.fit.state_names if self.fit else ("State 1",),
                self._cross_fitted("the tree", None, trees),
            )
        return known[depth]

    @in_float64
    def posterior_value(
        self, regime: Regime | AbstractPolicy | None = None, *, draws: int = 200
    ) -> Estimate:
        """The posterior mean and credible interval of a regime's value in the latent model.

        By default the regime is the learned one. The fit must come from `Fit.sample`.
        """
        problem, regime = self._problem, self.regime if regime is None else regime
        problem.probabilities(regime)  # Refuses a regime that is not one.
        return bayesian.posterior_value(problem, regime, problem.modelled_fit._models(draws))

    @in_float64
    def probability_best(
        self, visits: Source | Visits | None = None, *, draws: int = 100
    ) -> pd.DataFrame:
        """For each visit, the posterior probability that each treatment is the best one to give.

        Each draw is planned afresh. The fit must come from `Fit.sample`.
        """
        visits = self.visits if visits is None else conform(visits, self.visits.schema)
        models = self._problem.modelled_fit._models(draws)
        shares = bayesian.probability_best(self._problem, visits, models)
        return with_keys(visits, _by_treatment("best", shares, visits.schema))

    @in_float64
    def compare(self, regimes: Mapping[str, Regime | AbstractPolicy]) -> Comparison:
        """The joint estimates for named regimes, current care and the learned regime."""
        values = {"observed": self._current_care, "learned": self._learned}
        if not isinstance(regimes, Mapping) or values.keys() & regimes.keys():
            raise InputError("Pass a dict of regimes, under names other than observed and learned.")
        limits.check(len(regimes), limits.REGIMES, "regimes", "Compare fewer.")
        warnings: list[str] = []
        for name, regime in regimes.items():
            values[name], _, found = self._assess(regime, f"the regime {name!r}")
            warnings += found
        emit(warnings)
        return Comparison(values, self.settings.level, self.settings.seed, tuple(warnings))

    @in_float64
    def bootstrap(
        self, replicates: int = 200, *, seed: int = 0, progress: bool | None = None
    ) -> pd.DataFrame:
        """Resample patients, then refit, relearn and revalue. A failed replicate keeps its row."""
        check_whole("replicates", replicates, 1, 10**6)
        check_whole("seed", seed, 0, limits.SEED)
        if self.imputations:
            raise InputError("The bootstrap cannot repeat an imputation. Use one of `imputations`.")
        table = bootstrap(self.visits, self.fit, self.settings, replicates, seed, progress)
        if failed := int((~table.converged).sum()):
            emit([f"{failed} of {replicates} bootstrap replicates failed or did not converge."])
        return table

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        status: pd.DataFrame | None = None,
        individuals: bool = True,
        simulated: bool = False,
    ) -> None:
        """Write one self-contained HTML page.

        Args:
            status: The result of `Fit.mean_beliefs`, to show beside the states.
            individuals: Whether to plot some patients' histories, or show aggregates alone.
            simulated: Label the data as simulated.
        """
        page = import_module("lsm.report.page")
        page.write(self, path, page.Extras(status, individuals, simulated))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `lsm.load` opens. It holds the visits too."""
        archive.write(self, path)

    @property
    def _members(self) -> tuple["Analysis", ...]:
        return self.imputations or (self,)

    def _states(self, visits: Visits, warnings: list[str]) -> State:
        fits = [each.fit for each in self._members]
        return make_states(visits, fits, self._encoder, self.settings, warnings)

    @cached_property
    def _problem(self) -> Problem:
        if self.imputations:
            return self.imputations[0]._problem
        return Problem.build(self.visits, self.fit, self.settings, self._encoder, self._basis)

    @cached_property
    def _crossed(self) -> Folds:
        """Files of format version 1 lack the folds' regimes."""
        return self._folds or learn(self._problem).folds

    def _problem_for(self, estimator: str | None) -> Problem:
        if estimator in (None, self.settings.estimator):
            return self._problem
        return self._problem.under(replace(self.settings, estimator=str(estimator)))

    def _combined(
        self, name: str, estimator: str | None, value: Callable[["Analysis", Problem], Valued]
    ) -> tuple[Linearised, Overlap, list[str]]:
        problems = [each._problem_for(estimator) for each in self._members]
        values, overlaps = zip(*map(value, self._members, problems), strict=True)
        found, overlap = pool(values) if self.imputations else values[0], worst(overlaps)
        return found, overlap, cautions(problems[0], name, found, overlap)

    def _cross_fitted(
        self, name: str, estimator: str | None, folds: Callable[["Analysis"], Folds]
    ) -> Evaluation:
        def value(each: Analysis, problem: Problem) -> Valued:
            return cross_fitted_value(problem, folds(each), each._current_care)

        found, overlap, warnings = self._combined(name, estimator, value)
        if self._members[0]._folds is None:
            warnings.append(
                "This result was saved without its folds' regimes, so they were learned again and "
                "may differ. To compare with `value`, repeat the analysis."
            )
        return self._evaluation(found, overlap, warnings)

    def _evaluation(self, value: Linearised, overlap: Overlap, warnings: list[str]) -> Evaluation:
        level = self.settings.level
        gain = (value - self._current_care).interval(level)
        return Evaluation(value.interval(level), gain, overlap, tuple(warnings))

    def _assess(
        self, regime: Regime | AbstractPolicy, name: str, estimator: str | None = None
    ) -> tuple[Linearised, Overlap, list[str]]:
        value, overlap, warnings = self._combined(
            name, estimator, lambda _, problem: fixed_value(problem, regime)
        )
        warnings += blind_spots(self._problem_for(estimator), regime, name)
        trees = self.__dict__.get("_trees", {}).values()
        if any(regime is learned for learned in (self.regime, *(tree.regime for tree in trees))):
            warnings.append(
                "This regime was learned from these visits, so this estimate is optimistic. "
                "Use `value`."
            )
        return value, overlap, warnings
