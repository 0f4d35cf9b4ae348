"""A second outcome: its amount under a regime, what it trades against, and a limit on it.

The regimes on the frontier are the best for the utility less a price times the harm. The best
regime within a limit draws, at each visit, between two neighbours on that frontier.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from lsm.core.regime.utility import Priced, Utility
from lsm.data import formulas
from lsm.errors import InputError
from lsm.findings import Finding
from lsm.procedures.analysis.estimators import Weighted, estimator_of
from lsm.procedures.analysis.learning import Learned, learn
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.inference.crossfit import Folds
from lsm.procedures.inference.intervals import Linearised

_DEAREST = 20  # The highest price, in the utility's standard deviations for one of the harm's.
_REFINEMENTS = 2  # Of the two prices between which the limit falls.


class Trade(NamedTuple):
    """The regimes that the folds learn at one price, and their cross-fitted value and harm."""

    price: float
    folds: Folds
    value: Linearised
    harm: Linearised
    converged: bool
    doubtful: bool  # Whether the data support its value poorly.


def harm_problem(problem: Problem, harm: str) -> Problem:
    """The same patients, with the harm in the utility's place. Costs and events count for none."""
    criterion = replace(problem.settings.criterion, cost=None, terminal_utility=None)
    settings = replace(problem.settings, utility=harm, criterion=criterion, terminal_utility=None)
    try:
        found = Problem.build(
            problem.recorded, problem.fit, settings, problem.encoder, problem.basis
        )
    except InputError as error:
        raise InputError(f"For the harm, which is read as a utility is: {error}") from None
    return replace(found, source=problem.source)


def assurance(harm: Linearised, limit: float) -> float:
    """The one-sided confidence level at which the harm's upper bound is the limit."""
    margin = (limit - harm.value) / max(harm.variance**0.5, 1e-300)
    return float(scipy.special.stdtr(harm.degrees_of_freedom, margin))


@dataclass(frozen=True, eq=False)
class Frontier:
    problem: Problem
    source: str
    groups: np.ndarray | None = None  # Of patients who must share a fold.

    @cached_property
    def harmed(self) -> Problem:
        return harm_problem(self.problem, self.source)

    @cached_property
    def estimators(self) -> tuple[Weighted, Weighted]:
        return estimator_of(self.problem), estimator_of(self.harmed)

    def harm(self, folds: Folds) -> Linearised:
        return self.estimators[1].cross_fitted(folds, self.estimators[1].care()).value

    def at(self, price: float, folds: Folds | None = None) -> Trade:
        """`folds` are those that were learned at this price, if they are at hand."""
        if (key := (self.source, price)) not in self.problem.trades:
            converged = True
            if folds is None:
                learned = learn(self._priced(price), groups=self.groups)
                folds, converged = learned.folds, not learned.unconverged
            value, overlap = (own := self.estimators[0]).cross_fitted(folds, own.care())
            doubtful = bool(own.unsupported(overlap, "")) or not converged
            found = Trade(price, folds, value, self.harm(folds), converged, doubtful)
            self.problem.trades[key] = found
        return self.problem.trades[key]

    def between(self, cheap: Trade, dear: Trade) -> Trade:
        """At the price that makes the two equally good, unless noise puts that outside theirs."""
        saved = cheap.harm.value - dear.harm.value
        price = (cheap.value.value - dear.value.value) / saved if saved > 0 else np.nan
        if not 1.05 * cheap.price < price < dear.price / 1.05:
            price = (cheap.price * dear.price) ** 0.5 or dear.price / 8
        return self.at(float(price))

    def trades(self) -> list[Trade]:
        """From the best regime to the least harmful."""
        spreads = [each.utilities.std() for each in (self.problem, self.harmed)]
        if not spreads[1] > 0:
            raise InputError("The harm is the same at every visit, so nothing trades against it.")
        # An event's value may be all that varies.
        scale = max(spreads[0], np.ptp(self.problem.value_range) / 4 / self._horizon)
        ends = self.at(0.0), self.at(float(_DEAREST * scale / spreads[1]))
        middle = self.between(*ends)
        return [
            ends[0],
            self.between(ends[0], middle),
            middle,
            self.between(middle, ends[1]),
            ends[1],
        ]

    @property
    def _horizon(self) -> float:
        """The value of a utility of one."""
        gap = np.asarray(self.problem.endings.gap_quantile(0.5))
        return float(self.problem.decisions.discounting.for_ever(gap))

    def within(self, limit: float, best: Learned) -> Learned:
        """The harm's upper confidence bound must meet the limit."""
        level = self.problem.settings.level

        def excess(harm: Linearised) -> float:
            return harm.interval(max(2 * level - 1, 0.0)).upper - limit

        if excess(self.at(0.0, best.folds).harm) <= 0:
            return best
        trades = self.trades()
        pairs = [pair for pair in pairwise(trades) if excess(pair[1].harm) <= 0]
        if not pairs:
            least = min(trades, key=lambda each: excess(each.harm))
            unmet = Finding(
                "harm-limit-unmet",
                f"No regime was found whose harm is surely within {limit:g}. This one is the "
                f"least harmful, at {least.harm.interval(level)}. Raise the limit, or use more "
                "patients.",
                limit=limit,
                harm=least.harm.value,
            )
            return self._mixed(best, least, least, 1.0)._replace(warnings=(unmet,))
        cheap, dear = pairs[0]
        for _ in range(_REFINEMENTS):
            middle = self.between(cheap, dear)
            cheap, dear = (cheap, middle) if excess(middle.harm) <= 0 else (middle, dear)

        def excess_at(share: float) -> float:
            if share in (0, 1):
                return excess((cheap, dear)[int(share)].harm)
            return excess(self.harm(self._mixed(best, cheap, dear, share).folds))

        share = scipy.optimize.brentq(excess_at, 0, 1, xtol=2e-3)
        return self._mixed(best, cheap, dear, min(share + 2e-3, 1.0))

    def _mixed(self, best: Learned, cheap: Trade, dear: Trade, share: float) -> Learned:
        """The regime mixes the folds' own, since it is their harm that was measured."""
        kind, pairs = self.problem.settings.policy_kind, (cheap.folds.regimes, dear.folds.regimes)
        shares = np.array([1 - share, share])
        folds = tuple(kind.mixed(each, shares) for each in zip(*pairs, strict=True))
        regime = kind.mixed([*pairs[0], *pairs[1]], shares.repeat(len(folds)) / len(folds))
        return best._replace(
            mixed=regime,
            folds=replace(cheap.folds, regimes=folds),
            folds_converged=cheap.converged and dear.converged,
        )

    def _priced(self, price: float) -> Problem:
        """For the search alone, on the transitions that have both outcomes."""
        problem, cost = self.problem, np.asarray(price)
        ours, theirs = problem.decisions, self.harmed.decisions
        rows, one, other = np.arange(len(ours.weight)), ours.utility, theirs.utility
        both = (one.rows == rows) & (other.rows == rows)
        columns, rows = one.columns | other.columns, np.where(both, rows, both.argmax())
        utility = Utility(Priced(one.rule, other.rule, cost), columns, one.treatment, rows)
        if (timing := ours.timing) is not None and theirs.timing is not None:
            blanks = [each.blank for each in (timing, theirs.timing) if each.blank is not None]
            timing = timing._replace(
                reads_next=np.asarray(timing.reads_next | theirs.timing.reads_next),
                blank=np.any(blanks, axis=0) if blanks else None,
            )
        weight = np.minimum(ours.weight, theirs.weight)
        decisions = replace(ours, utility=utility, timing=timing, weight=weight)
        settings = problem.settings
        if settings.method == "planning":
            visits, states = problem.visits, ours.states.belief.shape[1]
            own, harm = (
                formulas.for_simulation(each, visits, states) if isinstance(each, str) else each
                for each in (settings.utility, self.source)
            )
            settings = replace(settings, utility=Priced(own, harm, cost))
        return replace(problem, settings=settings, decisions=decisions)


def limited(best: Learned, groups: np.ndarray | None = None) -> Learned:
    """Within the limit on the harm, if there is one."""
    settings = best.problem.settings
    if settings.harm is None or settings.harm_limit is None:
        return best
    return Frontier(best.problem, settings.harm, groups).within(settings.harm_limit, best)
