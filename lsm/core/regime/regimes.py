"""Every form of regime, as its probability of each treatment at each visit (pi)."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Bool, Float, Int, Shaped

from lsm.core.arrays import AnyArray, namespace, one_hot, take
from lsm.core.regime.expression import Expression
from lsm.core.regime.policies import AbstractPolicy, policy_probabilities
from lsm.core.regime.propensity import Care, softmax_within
from lsm.core.regime.state import State, at_visits
from lsm.core.shapes import Probabilities


def within_feasible(
    wanted: Shaped[AnyArray, "visits treatments"], feasible: Bool[AnyArray, "visits treatments"]
) -> Probabilities:
    """The probabilities among the feasible treatments. They are all zero if none is wanted."""
    xp = namespace(wanted, feasible)
    wanted = xp.where(feasible.sum(axis=1, keepdims=True) == 1, 1, wanted) * feasible
    total = wanted.sum(axis=1, keepdims=True)
    return wanted / xp.where(total > 0, total, 1)


class AbstractRegime(eqx.Module):
    @abstractmethod
    def wanted(self, states: State) -> Probabilities: ...

    def at_one_visit(self, state: State) -> Float[AnyArray, " treatments"]:
        states = take(state, None)
        return within_feasible(self.wanted(states), states.feasible)[0]


class PolicyRegime(AbstractRegime):
    policy: AbstractPolicy
    stochastic: Bool[AnyArray, "..."]

    def wanted(self, states: State) -> Shaped[AnyArray, "visits ..."]:
        return policy_probabilities(self.policy, states, self.stochastic)


class FunctionRegime(AbstractRegime):
    """From a state to a treatment's position, or to probabilities."""

    function: Callable[[State], Any]

    def wanted(self, states: State) -> Shaped[AnyArray, "visits ..."]:
        found = at_visits(self.function, states)
        if found.ndim == 1 and found.dtype.kind in "biu":
            return one_hot(found.astype(int), states.feasible.shape[1])
        return found


class RuleRegime(AbstractRegime):
    """Gives the first feasible treatment whose condition holds."""

    treatments: tuple[Int[AnyArray, ""], ...]
    conditions: tuple[Expression, ...]

    def wanted(self, states: State) -> Shaped[AnyArray, "visits ..."]:
        xp = namespace(self, states)
        choice = xp.full(len(states.belief), -1)
        for treatment, condition in zip(self.treatments[::-1], self.conditions[::-1], strict=True):
            applies = condition.holds(states) & xp.asarray(states.feasible)[:, treatment]
            choice = xp.where(applies, treatment, choice)
        return one_hot(choice, states.feasible.shape[1])


class CareRegime(AbstractRegime):
    """Current care, by its fitted propensities."""

    care: Care
    unrestricted: Bool[AnyArray, " treatments"]  # Those that it gives even where not feasible.

    def wanted(self, states: State) -> Probabilities:
        return jax.vmap(self.at_one_visit)(states)

    def at_one_visit(self, state: State) -> Float[AnyArray, " treatments"]:
        return softmax_within(self.care.scores(state), state.feasible | self.unrestricted)
