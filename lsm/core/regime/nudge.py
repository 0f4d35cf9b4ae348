"""Regimes that tilt the odds of current care by a bounded factor."""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lsm.core.arrays import AnyArray, namespace
from lsm.core.parameters import Fixed
from lsm.core.regime.policies import AbstractPolicy
from lsm.core.regime.propensity import Care, Propensity, softmax_within
from lsm.core.regime.regimes import AbstractRegime
from lsm.core.regime.state import State


class Nudge(AbstractPolicy):
    """pi(a | s) is proportional to care's probability of a, times `odds` to a power from 0 to 1.

    A policy favours each treatment by how far its score is above the mean, and any other regime
    favours what it gives. With `action_values`, the scores are those, and the best set is favoured.
    """

    towards: AbstractPolicy | AbstractRegime
    care: Care
    odds: Fixed
    action_values: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(
        cls, towards: AbstractPolicy | AbstractRegime, care: Propensity, states: State, odds: Any
    ) -> Self:
        """`states` are those that `care` was fitted to."""
        return cls(towards, care.care(states), Fixed(namespace(odds).asarray(odds, float)))

    def with_odds(self, odds: float) -> Self:
        return replace(self, odds=Fixed(np.asarray(float(odds))))

    def usual(self, state: State) -> Float[AnyArray, " treatments"]:
        """Care's probabilities, among the feasible treatments."""
        return softmax_within(self.care.scores(state), state.feasible)

    def favoured(self, state: State) -> Float[AnyArray, " treatments"]:
        if isinstance(self.towards, AbstractRegime):
            return self.towards.at_one_visit(state)
        if self.action_values:
            return worth_favouring(self.towards.scores(state), self.usual(state), self.odds.value)
        scores = self.towards.scores(state)
        return jax.nn.sigmoid(2 * (scores - scores @ state.feasible / state.feasible.sum()))

    def factors(self, state: State) -> Float[AnyArray, " treatments"]:
        """What multiplies each of care's probabilities, before they are made to sum to one."""
        return self.odds.value ** self.favoured(state)

    def scores(self, state: State) -> Float[AnyArray, " treatments"]:
        return self.care.scores(state) + jnp.log(self.odds.value) * self.favoured(state)


def tilted(
    probabilities: Float[AnyArray, "*#rows treatments"],
    factors: Float[AnyArray, "*#rows treatments"],
) -> Float[AnyArray, "*rows treatments"]:
    """Probabilities on the last axis, each times its factor, and summing to one again."""
    product = probabilities * factors
    total = product.sum(axis=-1, keepdims=True)
    return product / namespace(total).where(total > 0, total, 1)


def worth_favouring(
    values: Float[AnyArray, " treatments"], usual: Float[AnyArray, " treatments"], odds: Any
) -> Float[AnyArray, " treatments"]:
    """The best nudge for these action values: it favours all that exceed some threshold."""
    sets = 1.0 * (values[None] > values[:, None])
    return sets[(tilted(usual[None], odds**sets) @ values).argmax()]
