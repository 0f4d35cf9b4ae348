"""A learned regime, with everything needed to use it and to judge it."""

import os
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Self

import pandas as pd

from lsm import limits
from lsm.api.comparison import Comparison
from lsm.api.fit import Fit
from lsm.api.validation import Validation
from lsm.core.bellman.decisions import Decisions
from lsm.core.regime.nudge import Nudge
from lsm.data.files import Source
from lsm.data.groups import baseline_table
from lsm.data.reading import conform
from lsm.data.visits import Visits
from lsm.errors import InputError, check_whole, emit, with_warnings
from lsm.findings import Finding
from lsm.precision import in_float64
from lsm.procedures.analysis import advice, bayesian, nudges
from lsm.procedures.analysis.bootstrap import bootstrap
from lsm.procedures.analysis.evaluation import Evaluation, assess_fixed, assess_learned
from lsm.procedures.analysis.pooling import pooled_parameters
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.analysis.sensitivity import ODDS, SensitivityRecord, sensitivity
from lsm.procedures.analysis.settings import check_odds
from lsm.procedures.analysis.survival import breakdown
from lsm.procedures.analysis.tree import TreeRecord, regime_tree
from lsm.procedures.checks.analysis import analysis_checks
from lsm.procedures.clinical import harms
from lsm.procedures.clinical.outcomes import outcomes
from lsm.procedures.clinical.rules import against_rules
from lsm.procedures.clinical.subgroups import subgroups
from lsm.procedures.clinical.validation import validate
from lsm.procedures.inference.check import check_table
from lsm.procedures.inference.intervals import Estimate
from lsm.procedures.latent.covariates import as_list
from lsm.procedures.latent.meaning import with_names
from lsm.procedures.prognosis.conditions import Times
from lsm.procedures.regimes.origin import Origin, fingerprints, with_origin
from lsm.procedures.regimes.rules import Regime, translate
from lsm.procedures.results.record import gather
from lsm.procedures.results.sensitivity import sentences
from lsm.procedures.results.vocabulary import number
from lsm.procedures.results.words import value_unit
from lsm.report import page
from lsm.report import patient as patient_page
from lsm.report.folder import check_format, write_folder
from lsm.schema.labels import Label
from lsm.storage import archive


class Tree(TreeRecord):
    """The result of `Analysis.tree`. `regime` is a function of a state, like any other regime.

    `agreement` is how often it gives the learned regime's treatment, where there is a choice.
    `value` is cross-fitted, like the learned regime's. `kept` is its share of the regime's gain,
    or None if that is not clear of zero.
    """

    def __repr__(self) -> str:
        figures = f"Agreement {self.agreement:.0%}\nValue {self.value}\nGain {self.gain}"
        figures += f"\nShare of the regime's gain {self.kept}" if self.kept else ""
        return with_warnings(f"{self.text()}\n{figures}", self.warnings)

    def _repr_html_(self) -> str:
        return page.card(self)


@dataclass(frozen=True, eq=False, repr=False)
class SensitivityResult(SensitivityRecord):
    """The result of `Analysis.sensitivity`.

    `table` has a row for each `cause` and `strength`: the `least_gain` and `most_gain` that it
    allows, the `lower` confidence limit of the one and the `upper` of the other. `tipping_odds`
    has the strengths at which the `estimate` and the confidence `limit` reach zero, and `recorded`
    the strength of each recorded variable. `dropout` says how much worse those who left early
    would have to be, and is None if few did.
    """

    sentences: tuple[str, ...]

    def __repr__(self) -> str:
        table = self.table.to_string(index=False, float_format=number)
        return with_warnings(
            "\n".join([textwrap.fill(" ".join(self.sentences), 100), table]), self.warnings
        )


Sensitivity = SensitivityResult  # The core has a class of this name, for derivatives.


class Analysis(AnalysisRecord):
    """The result of `lsm.analyze`.

    `optimal_value` is the best value in the class searched. Its interval is conservative, and its
    estimate optimistic; `value` is the figure to report for the learned regime.

    For imputed data sets, `imputations` holds each one's analysis, and `visits`, `fit` and
    `decisions` are the first one's. The pooled regime acts on the mean of their beliefs.
    """

    fit: Fit | None

    @classmethod
    def _of(cls, record: AnalysisRecord) -> Self:
        """The same record as this class, with its arrays if they are at hand."""
        fit, origin = record.fit, Origin(record.settings.stochastic, fingerprints(record.visits))
        parts = {field.name: getattr(record, field.name) for field in fields(record)}
        parts["fit"] = fit if isinstance(fit, Fit | None) else Fit.of(fit)
        parts["regime"] = with_origin(record.regime, origin)
        parts["imputations"] = tuple(map(cls._of, record.imputations))
        return cls(**parts, _built=vars(record).get("_problem"))

    @property
    @in_float64
    def decisions(self) -> Decisions:
        """The analysed decisions as arrays, for the functions in `lsm.core`."""
        return self._problem.decisions

    def __repr__(self) -> str:
        lines = [self._headline(), *(f"Note: {note}" for note in self.notes)]
        return with_warnings("\n".join(lines), self.warnings)

    def _repr_html_(self) -> str:
        return page.card(self)

    def _headline(self) -> str:
        chosen = "" if self.regime_name is None else f" ({self.regime_name})"
        lines = [
            f"Values are {value_unit(self)}, with {100 * self.settings.level:g}% intervals.",
            f"  Current care:    {self.observed_value}",
            f"  Learned regime:  {self.value}{chosen}",
            f"  Gain:            {self.gain}",
            f"  Best in class:   {self.optimal_value}",
            *self.settings.policy_kind.remarks(),
        ]
        if self.settings.model_based:
            lines.append("The gain comes from the fitted model, and assumes that it is right.")
        if failed := [each.name for each in self._checks if each.failed]:
            lines.append(f"Checks that failed: {', '.join(failed)}.")
        if self.imputations:
            lines.append(f"Pooled over {len(self.imputations)} imputed data sets.")
        return "\n".join(lines)

    def checks(self) -> pd.DataFrame:
        """Tests of the assumptions. Failures come first, led by those that matter most.

        `status` is `passed`, `failed` or `untested`, with a 1% chance of a false alarm over them
        all. `change` is how far the gain would move, roughly, if a failure were mended. It
        `matters` to the `conclusion`, to the `estimate`, `little`, or to an `unknown` degree.
        """
        return check_table(analysis_checks(self))

    def parameters(self, *, robust: bool = False) -> pd.DataFrame:
        """The latent model's `summary`, pooled by Rubin's rules if there are imputations."""
        return with_names(
            pooled_parameters(self, robust), self.fit._given_names if self.fit else {}
        )

    @in_float64
    def recommend(self, visits: Source | Visits | None = None) -> pd.DataFrame:
        """For each visit: the recommended treatment, each treatment's probability, the beliefs.

        A patient's latest treatment may be blank. For a stochastic regime `recommended` is the most
        probable treatment; to follow the regime, draw from the probabilities. A nudge adds the
        treatment that it is `nudged_towards`, `care`'s probabilities, and the `factor` on each.
        Hidden classes add the probability of each. An event row or a closing row gets no advice.
        Under a horizon, the time left runs from the patient's first visit in the table. A visit
        past it gets the advice of a last decision, and a warning.
        """
        table, warnings = advice.recommend(self, self._conform(visits))
        emit(() if visits is None else warnings)
        return table

    @in_float64
    def evaluate(self, regime: Regime, *, estimator: str | None = None) -> Evaluation:
        """The value of a regime that was fixed without looking at these outcomes.

        A regime is one treatment; or an expression that gives one; or a dict of conditions for
        treatments, tried in order; or a JAX function from a state to a treatment's position or to
        probabilities; or a policy. A policy is deterministic or stochastic as it was learned, or
        if it was not, as this analysis is.
        """
        found = assess_fixed(self, regime, "this regime", estimator)
        emit(found.warnings)
        return found.against_care(self)

    @in_float64
    def revalue(self, estimator: str) -> Evaluation:
        """The learned regime's cross-fitted value by another estimator, as a cross-check."""
        found = assess_learned(self, lambda each: each._crossed, "the learned regime", estimator)
        emit(found.warnings)
        return found.against_care(self)

    @in_float64
    def tree(self, *, depth: int = 3, columns: str | Sequence[str] | None = None) -> Tree:
        """The learned regime as a decision tree with at most `depth` questions on any path.

        It asks only about `columns`, if those or the analysis's `tree_columns` are given.
        """
        check_whole("depth", depth, 1, limits.TREE_DEPTH)
        found = Tree(**vars(regime_tree(self, depth, columns and as_list(columns))))
        emit(each for each in found.warnings if each not in self.warnings)
        return found

    def baseline(self) -> pd.DataFrame:
        """The patients at their first visits, and their follow-up: a paper's first table."""
        return baseline_table(self.visits)

    def outcomes(self, times: Times = None, *, regime: Regime | None = None) -> pd.DataFrame:
        """Survival and other outcomes at `times` after the first visit, from the latent model.

        The column `regime` is `learned` (or `regime`, for one that is given), `care` or
        `difference`. Measures and treatments are among those still alive. The
        `number_needed_to_treat` is for one more patient to be alive, or spared an event.
        """
        found = outcomes(self, times, regime)
        emit(each for each in found.warnings if each not in self.warnings)
        return found.table

    def subgroups(self, by: str | Sequence[str] | None = None) -> pd.DataFrame:
        """The gain in each group of a column or an expression at the first visit.

        `p_value` tests that its groups gain alike. The simultaneous intervals hold for all rows at
        once. By default they are the `subgroups` given to `lsm.analyze`.
        """
        table, warnings = subgroups(self, by)
        emit(warnings)
        return table

    def harm(self, expression: str | None = None) -> pd.DataFrame:
        """A second outcome under the regime and under care: by default the analysis's `harm`.

        With a `harm_limit`, `assurance` is the confidence that the harm is within it.
        """
        return harms.harm(self, expression)

    def frontier(self, expression: str | None = None) -> pd.DataFrame:
        """The gain and the harm of the best regimes for the utility less a `price` times the harm.

        Each row takes as long as the analysis's own search. The data support a `warned` one poorly.
        """
        return harms.frontier(self, expression)

    def rules(self, rules: Mapping[str, Regime] | None = None) -> pd.DataFrame:
        """Each rule's `value`, its `gain` over care, and the learned regime's `lead` over it.

        By default they are the `rules` given to `lsm.analyze`.
        """
        table, warnings = against_rules(self, rules)
        emit(warnings)
        return table

    def validate(self, visits: Source | Visits, *, estimator: str | None = None) -> Validation:
        """Value the regime on a new cohort, from which neither it nor its model learns anything.

        The `estimator` is `weighted` or `doubly-robust`. A nudge tilts that cohort's own care.
        """
        found = Validation(**vars(validate(self, self._conform(visits), estimator)))
        emit(found.warnings)
        return found

    def breakdown(self) -> pd.DataFrame:
        """With a terminal event: the value, and the survival and quality that make it up.

        `survival` is the discounted time (or number of visits) before the event, and `quality` the
        mean utility in that time. Each is given for current care and the regime, with the gain.
        Events that compete, or that have a value, each get their discounted chance too.
        Costs come off the quality alone, and everything stops at any horizon.
        """
        return breakdown(self)

    def gain_by_odds(self, odds: Sequence[float] = nudges.ODDS) -> pd.DataFrame:
        """The learned nudge's cross-fitted gain at each bound, with a simultaneous band.

        `changed` is the share of visits at which the treatment would differ from current care's,
        and `warned` marks a bound that the data support poorly.
        """
        return nudges.gain_by_odds(self, odds)

    def sensitivity(
        self, odds: float | Sequence[float] = ODDS, *, lasting: bool | Sequence[float] = False
    ) -> Sensitivity:
        """How strong an unrecorded cause, or how much worse the leavers, would erase the gain.

        The gain is bounded for a cause that is fresh at each visit, and that multiplies or divides
        the odds of any treatment by at most each of `odds`. Odds of 1 give `gain` itself.

        With `lasting`, or a list of odds ratios for it, the gain is also traced for care that sees
        the hidden state. That refits the latent model for each, and adds its `log_likelihood`.
        """
        found = sensitivity(self, odds, lasting)
        emit(found.warnings)
        return Sensitivity(**vars(found), sentences=sentences(self, found))

    @in_float64
    def nudge(self, towards: Regime, *, odds: float = 4.0) -> Nudge:
        """Current care, nudged towards what a regime gives. Pass it to `evaluate` or `compare`."""
        check_odds(odds)
        problem = self._problem
        problem.probabilities(towards)  # Refuses a regime that is not one.
        states = problem.decisions.states.belief.shape[1]
        return problem.nudge(translate(towards, problem.visits, states, False), odds)

    def posterior_value(self, regime: Regime | None = None, *, draws: int = 200) -> Estimate:
        """The posterior mean and credible interval of a regime's value in the latent model.

        By default the regime is the learned one. The fit must come from `Fit.sample`.
        """
        return bayesian.posterior_value(self, self.regime if regime is None else regime, draws)

    def probability_best(
        self, visits: Source | Visits | None = None, *, draws: int = 100
    ) -> pd.DataFrame:
        """For each visit, the posterior probability that each treatment is the best one to give.

        Each draw is planned afresh. The fit must come from `Fit.sample`.
        """
        return bayesian.probability_best(self, self._conform(visits), draws)

    @in_float64
    def compare(self, regimes: Mapping[str, Regime]) -> Comparison:
        """The joint estimates for named regimes, current care and the learned regime."""
        values = {"observed": self._current_care, "learned": self._learned}
        if not isinstance(regimes, Mapping) or values.keys() & regimes.keys():
            raise InputError("Pass a dict of regimes, under names other than observed and learned.")
        limits.check(len(regimes), limits.REGIMES, "regimes", "Compare fewer.")
        warnings: dict[str, Sequence[str]] = {}
        for name, regime in regimes.items():
            values[name], _, warnings[name] = assess_fixed(self, regime, f"the regime {name!r}")
        found = Comparison(values, self.settings.level, self.settings.seed, warnings)
        emit(found.warnings)
        return found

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
            message = f"{failed} of {replicates} bootstrap replicates failed or did not converge."
            emit([Finding("bootstrap-failures", message, failed=failed)])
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
        page.write(self, path, page.Extras(status, individuals, simulated))

    def export(self, folder: str | os.PathLike[str], plots: str = "svg") -> None:
        """Write the report, with each table as CSV and each plot as `svg` or `pdf`."""
        write_folder(Path(folder), self, gather(self), export=check_format(plots))

    def patient_report(
        self,
        path: str | os.PathLike[str],
        visits: Source | Visits | None = None,
        *,
        patient: Label | None = None,
    ) -> None:
        """Write a page for one patient: the history, the belief, the advice and a forecast.

        `patient` picks one from visits that hold several. The advice is for the latest visit.
        """
        patient_page.write(self, path, self._conform(visits), patient)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `lsm.load` opens. It holds the visits too."""
        archive.write(self, path)

    def _conform(self, visits: Source | Visits | None) -> Visits:
        return self.visits if visits is None else conform(visits, self.visits.schema)
