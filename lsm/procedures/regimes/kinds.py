"""The kinds of regime: deterministic, stochastic, or a nudge to current care.

Each alone knows how it is searched for, pooled, imitated by a tree and put into words.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from lsm.compiling import compiled
from lsm.core.arrays import one_hot
from lsm.core.bellman.improve import PolicySearch
from lsm.core.parameters import Fixed, from_vector, to_vector
from lsm.core.planning.regime import Planned
from lsm.core.regime.nudge import Nudge
from lsm.core.regime.policies import AbstractPolicy, MixedPolicy
from lsm.core.regime.propensity import Propensity
from lsm.core.regime.regimes import AbstractRegime, FunctionRegime
from lsm.core.regime.state import State, at_visits
from lsm.procedures.regimes import search as climbs
from lsm.procedures.regimes.search import Optimum, Pilot, Random


@dataclass(frozen=True)
class Deterministic:
    """Gives the feasible treatment with the highest score. The others change what they need to."""

    floor: float = 0.0
    follows_care: ClassVar[bool] = False  # Whether it moves with the estimated propensities.
    verb: ClassVar[str] = "give"
    overlap_remedy: ClassVar[str] = "Stay close to current care with --policy nudge"

    def learn(self, search: PolicySearch, rng: Random, pilot: Pilot = None) -> Optimum:
        return climbs.sharpened(search, rng, pilot)

    def relearn(
        self, search: PolicySearch, rng: Random, whole: Optimum, pilot: Pilot = None
    ) -> Optimum:
        """Without a fold. `whole` is the regime of all the patients."""
        return self.learn(search, rng, pilot)

    def regime(self, towards: Any, care: Propensity, states: State) -> Any:
        """The regime that follows this policy or tree. `care` was fitted to these `states`."""
        return towards

    def scorer(self, regime: Any) -> Any:
        """The inverse of `regime`."""
        return regime

    def mean(self, regimes: Sequence[Any], shares: np.ndarray | None = None) -> Any:
        if any(isinstance(each, MixedPolicy) for each in regimes):
            return self.mixed(regimes, np.full(len(regimes), 1 / len(regimes)))
        return from_vector(regimes[0], np.average([to_vector(e) for e in regimes], 0, shares))

    def mixed(self, regimes: Sequence[Any], shares: np.ndarray) -> Any:
        """A regime whose outcomes lie between theirs, by these shares."""
        return MixedPolicy(tuple(regimes), Fixed(shares), self.floor > 0)

    def imitated(self, regime: Any, probabilities: Callable[[Any], np.ndarray]) -> np.ndarray:
        """Visits x treatments: what a tree should give."""
        return probabilities(regime)

    def advice(self, regime: Any, states: State, chances: np.ndarray) -> dict[str, np.ndarray]:
        """Further columns of advice: a number for each treatment, or a treatment's position."""
        return {}

    def remarks(self) -> list[str]:
        return []


@dataclass(frozen=True)
class Stochastic(Deterministic):
    """Draws from the softmax of the scores, and keeps every feasible treatment above `floor`."""

    def learn(self, search: PolicySearch, rng: Random, pilot: Pilot = None) -> Optimum:
        return climbs.above_floor(search, rng, self.floor, pilot)

    def relearn(
        self, search: PolicySearch, rng: Random, whole: Optimum, pilot: Pilot = None
    ) -> Optimum:
        return climbs.from_starts(search, rng, whole.penalty, pilot)


@dataclass(frozen=True)
class Nudged(Deterministic):
    """Changes the odds of current care by a factor of `odds` at most."""

    odds: float = 4.0
    follows_care: ClassVar[bool] = True
    verb: ClassVar[str] = "nudge towards"
    overlap_remedy: ClassVar[str] = "Lower --odds"

    def learn(self, search: PolicySearch, rng: Random, pilot: Pilot = None) -> Optimum:
        """It is smooth and stays near care, so one climb from no nudge is enough."""
        return climbs.from_centre(search, pilot)

    def regime(self, towards: Any, care: Propensity, states: State) -> Nudge:
        if not isinstance(towards, AbstractPolicy | AbstractRegime):
            towards = FunctionRegime(towards)
        nudge = Nudge.of(towards, care, states, self.odds)
        return replace(nudge, action_values=isinstance(towards, Planned))

    def scorer(self, regime: Any) -> Any:
        return regime.towards

    def mean(self, regimes: Sequence[Any], shares: np.ndarray | None = None) -> Nudge:
        slopes = Fixed(np.mean([each.care.slopes.value for each in regimes], axis=0))
        return replace(super().mean(regimes, shares), care=replace(regimes[0].care, slopes=slopes))

    def mixed(self, regimes: Sequence[Any], shares: np.ndarray) -> Nudge:
        """It must stay a nudge."""
        return self.mean(regimes, shares)

    def imitated(self, regime: Any, probabilities: Callable[[Any], np.ndarray]) -> np.ndarray:
        shift = probabilities(regime) - probabilities(regime.with_odds(1))
        return one_hot(directions(shift), shift.shape[1])

    def advice(self, regime: Any, states: State, chances: np.ndarray) -> dict[str, np.ndarray]:
        usual, factors = (
            np.asarray(compiled(at_visits)(each, states)) for each in (regime.usual, regime.factors)
        )
        return {"nudged_towards": directions(chances - usual), "care": usual, "factor": factors}

    def remarks(self) -> list[str]:
        return [f"The regime nudges the odds of care by up to {self.odds:g}."]


def directions(shift: np.ndarray) -> np.ndarray:
    """The treatment whose probability rises most at each visit, and -1 where none does."""
    return np.where(shift.max(axis=1) > 1e-12, shift.argmax(axis=1), -1)
