"""Parametric classes of regimes."""

from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Shaped

from lsm.core.arrays import AnyArray, full_precision
from lsm.core.parameters import Fixed, contrasts
from lsm.core.regime.basis import Basis
from lsm.core.regime.propensity import softmax_within
from lsm.core.regime.state import State, expand
from lsm.core.shapes import Probabilities


class AbstractPolicy(eqx.Module):
    """A class of regimes, indexed by its floating-point arrays (xi). Subclass it to add one.

    A deterministic regime gives the feasible treatment with the highest score, and a stochastic
    one draws from the softmax of the scores. The search starts at the instance that you pass and
    shrinks towards it, so its parameters and scores should vary on roughly the unit scale.
    """

    @abstractmethod
    def scores(self, state: State) -> Float[AnyArray, " treatments"]: ...


class LinearPolicy(AbstractPolicy):
    """Scores that are linear in a basis, and in the previous treatment if `sticky`.

    With a `floor`, each feasible treatment gets that probability, and the softmax shares the rest.
    """

    coefficients: Float[AnyArray, "terms contrasts"]
    basis: Basis
    sticky: bool = eqx.field(static=True)
    floor: float = eqx.field(static=True, default=0.0)

    @classmethod
    def indifferent(cls, basis: Basis, states: State, sticky: bool = False) -> Self:
        """The regime that prefers no treatment, as the start of a search."""
        treatments = states.feasible.shape[1]
        terms = np.prod(eqx.filter_eval_shape(expand, basis, states).shape[1:], dtype=int)
        return cls(np.zeros((1 + terms + sticky * treatments, treatments - 1)), basis, sticky)

    def scores(self, state: State) -> Float[AnyArray, " treatments"]:
        terms = jnp.append(1.0, self.basis(state))
        if self.sticky:
            terms = jnp.append(terms, state.previous)
        scores = terms @ (self.coefficients @ contrasts(self.coefficients.shape[1] + 1))
        if not self.floor:
            return scores
        chances = softmax_within(scores, state.feasible)
        return jnp.log(with_floor(chances, state.feasible, self.floor) + 1e-30)


class MixedPolicy(AbstractPolicy):
    """At each visit, follows one of the `policies`, drawn afresh by their `shares`."""

    policies: tuple[AbstractPolicy, ...]
    shares: Fixed
    stochastic: bool = eqx.field(static=True)  # Whether they themselves are.

    def scores(self, state: State) -> Float[AnyArray, " treatments"]:
        def chances(policy: AbstractPolicy) -> Float[AnyArray, " treatments"]:
            scores = policy.scores(state)
            if self.stochastic or isinstance(policy, MixedPolicy):
                return softmax_within(scores, state.feasible)
            best = jnp.where(state.feasible, scores, -jnp.inf).argmax()
            return jax.nn.one_hot(best, len(scores), dtype=scores.dtype)

        return jnp.log(self.shares.value @ jnp.stack(list(map(chances, self.policies))) + 1e-30)


def with_floor(
    chances: Float[AnyArray, "*visits treatments"],
    feasible: Bool[AnyArray, "*visits treatments"],
    floor: Shaped[ArrayLike, ""],
) -> Float[AnyArray, "*visits treatments"]:
    """Mix probabilities, on the last axis, with an even choice among the feasible treatments."""
    return floor * feasible + (1 - floor * feasible.sum(axis=-1, keepdims=True)) * chances


def floor_apart(
    policy: AbstractPolicy, stochastic: Any
) -> tuple[AbstractPolicy, Float[np.ndarray, ""]]:
    """A linear policy's floor as an array, for `with_floor`. Both kinds then share one program."""
    if type(policy) is not LinearPolicy:
        return policy, np.zeros(())
    return replace(policy, floor=0.0), np.asarray(policy.floor * stochastic, float)


def soft_probabilities(
    policy: AbstractPolicy, states: State, sharpness: Shaped[ArrayLike, ""] = 1.0
) -> Probabilities:
    scores = jax.vmap(policy.scores)(states)
    return softmax_within(scores * sharpness, states.feasible)


@eqx.filter_jit
@full_precision
def policy_probabilities(
    policy: AbstractPolicy, states: State, stochastic: Shaped[ArrayLike, "..."]
) -> Probabilities:
    """The regime's probability of each treatment at each visit (pi)."""
    scores = jnp.asarray(jax.vmap(policy.scores)(states), float)

    def best() -> Probabilities:
        allowed = jnp.where(states.feasible, scores, -jnp.inf)
        return jax.nn.one_hot(allowed.argmax(axis=1), scores.shape[1], dtype=scores.dtype)

    soft = partial(softmax_within, scores, states.feasible)
    if jnp.ndim(stochastic):
        return jnp.where(stochastic, soft(), best())
    return jax.lax.cond(stochastic, soft, best)
