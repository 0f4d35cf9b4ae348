"""A learned regime, with everything needed to use it and to judge it."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from lsm import archive, limits
from lsm.analysis.bootstrap import bootstrap
from lsm.analysis.comparison import Comparison, Evaluation
from lsm.analysis.problem import Problem, make_states, probabilities_of
from lsm.analysis.settings import Settings
from lsm.data.files import Source
from lsm.data.reading import conform
from lsm.data.visits import Visits, with_keys
from lsm.errors import InputError, check_whole, emit, with_warnings
from lsm.inference.intervals import Estimate, Linearised
from lsm.inference.overlap import Overlap
from lsm.inference.projection import Region
from lsm.latent.fitted import Fit, state_columns
from lsm.precision import in_float64
from lsm.regimes.basis import Basis
from lsm.regimes.decisions import Decisions
from lsm.regimes.policies import AbstractPolicy
from lsm.regimes.rules import Regime
from lsm.regimes.state import Encoder


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The result of `lsm.analyze`.

    `optimal_value` is the best value in the class searched. Its interval is conservative, and its
    estimate optimistic; `value` is the figure to report for the learned regime.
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
    @in_float64
    def decisions(self) -> Decisions:
        """The analysed decisions as arrays, for the functions in `lsm.core`."""
        return self._problem.decisions

    def __repr__(self) -> str:
        return with_warnings(self._headline(), self.warnings)

    def _headline(self) -> str:
        chosen = "" if self.regime_name is None else f" ({self.regime_name})"
        lines = [
            f"Values are {self.settings.criterion}, with {100 * self.settings.level:g}% intervals.",
            f"  Current care:    {self.observed_value}",
            f"  Learned regime:  {self.value}{chosen}",
            f"  Gain:            {self.gain}",
            f"  Best in class:   {self.optimal_value}",
        ]
        return "\n".join(lines)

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
        if not self.converged or self.overlap.poor:
            flaw = "has poor overlap" if self.converged else "did not converge"
            warnings.append(f"The analysis behind these recommendations {flaw}. See its warnings.")
        states = make_states(visits, self.fit, self._encoder, self.settings, warnings)
        chances = probabilities_of(self.regime, visits, states, self.settings)[: len(visits)]
        table = pd.DataFrame(chances, columns=[f"probability_{t}" for t in schema.treatments])
        table.insert(0, "recommended", [schema.treatments[best] for best in chances.argmax(axis=1)])
        if self.fit is not None:
            table = table.join(state_columns("belief", states.belief))
        return with_keys(visits, table), warnings

    @in_float64
    def evaluate(self, regime: Regime | AbstractPolicy) -> Evaluation:
        """The value of a regime that was fixed without looking at these outcomes.

        A regime is one treatment; or a dict of conditions for treatments, tried in order; or a JAX
        function from a state to a treatment's position or to probabilities.
        """
        value, overlap, warnings = self._assess(regime, "this regime")
        emit(warnings)
        level = self.settings.level
        gain = (value - self._current_care).interval(level)
        return Evaluation(value.interval(level), gain, overlap, tuple(warnings))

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
        table = bootstrap(self.visits, self.fit, self.settings, replicates, seed, progress)
        if failed := int((~table.converged).sum()):
            emit([f"{failed} of {replicates} bootstrap replicates failed or did not converge."])
        return table

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `lsm.load` opens. It holds the visits too."""
        archive.write(self, path)

    @cached_property
    def _problem(self) -> Problem:
        inputs = self.visits, self.fit, self.settings, self._encoder
        states = make_states(self.visits, self.fit, self._encoder, self.settings, [])
        return Problem.build(*inputs, self._basis, states, [])

    def _assess(
        self, regime: Regime | AbstractPolicy, name: str
    ) -> tuple[Linearised, Overlap, list[str]]:
        problem = self._problem
        probabilities = problem.probabilities(regime)
        value = problem.value(probabilities, problem.slope(regime))
        overlap = problem.overlap(probabilities)
        warnings = overlap.warnings(name) + problem.range_warnings(name, value.value)
        warnings += problem.blind_spots(regime, name)
        if regime is self.regime:
            warnings.append(
                "This regime was learned from these visits, so this estimate is optimistic. "
                "Use `value`."
            )
        return value, overlap, warnings
