"""The probability that current care gives each treatment, by multinomial logistic regression."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lsm.compiling import compiled
from lsm.parameters import contrasts
from lsm.regimes.state import State

# A normal prior with sd 5, which keeps coefficients finite when a switch never happens.
_RIDGE = 1 / 5**2


def log_softmax_within(scores: Array, allowed: Array) -> Array:
    """Log probabilities over the allowed treatments. The others get an exact zero from `exp`."""
    return jax.nn.log_softmax(jnp.where(allowed, scores, -1e30))


def taken(by_treatment: Array, treatment: Array) -> Array:
    """Each visit's entry for the treatment that was given."""
    return (by_treatment * jax.nn.one_hot(treatment, by_treatment.shape[-1])).sum(axis=-1)


class Propensity(eqx.Module):
    """P(A | S), linear in the beliefs, measures, covariates, previous and feasible treatments."""

    treatment: Int[Array, " visits"]
    decided: Float[Array, " visits"]  # One where the treatment is known.
    possible: Bool[Array, "visits treatments"]
    coefficients: Float[Array, " coefficients"]
    curvature: Float[Array, "coefficients coefficients"]

    def log_probabilities(self, state: State, coefficients: Array | None = None) -> Array:
        inputs = _inputs(state)
        matrix = self.coefficients if coefficients is None else coefficients
        slopes = matrix.reshape(inputs.shape[1], -1) @ contrasts(self.possible.shape[1])
        return log_softmax_within(inputs @ slopes, self.possible)

    def loss(self, coefficients: Array, state: State, weight: Array) -> Array:
        terms = taken(self.log_probabilities(state, coefficients), self.treatment)
        return _RIDGE * coefficients @ coefficients / 2 - (weight * self.decided) @ terms

    def received(self, state: State, weight: Array | None) -> Array:
        """The propensity of each treatment given.

        With `weight`, one Newton step refits the model to these states and weights. At the fitted
        ones that changes nothing but the derivatives, which become those of a full refit.
        """
        coefficients = self.coefficients
        if weight is not None:
            slope = jax.grad(self.loss)(coefficients, state, weight)
            coefficients = coefficients - jnp.linalg.solve(self.curvature, slope)
        log_received = taken(self.log_probabilities(state, coefficients), self.treatment)
        return jnp.exp(jnp.where(self.decided > 0, log_received, 0))

    @classmethod
    @compiled
    def fit(
        cls, state: State, treatment: Array, decided: Array, possible: Array
    ) -> tuple[Self, Array]:
        """The model and its loss, by Newton's method with step halving."""
        size = _inputs(state).shape[1] * (possible.shape[1] - 1)
        blank = cls(treatment, decided, possible, jnp.zeros(size), jnp.eye(size))

        def loss(coefficients: Array) -> Array:
            return blank.loss(coefficients, state, jnp.ones_like(decided))

        def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            coefficients, _, _, count = carry
            slope, along = jax.linearize(jax.grad(loss), coefficients)
            curvature = jax.lax.map(along, jnp.eye(size))
            move = jnp.linalg.solve(curvature, slope)
            trials = coefficients[None] - 0.5 ** jnp.arange(8)[:, None] * move[None]
            return trials[jax.lax.map(loss, trials).argmin()], curvature, slope @ move, count + 1

        def unfinished(carry: tuple[Array, ...]) -> Array:
            return (carry[2] > 1e-9) & (carry[3] < 100)

        first: tuple[Array, ...] = (
            blank.coefficients,
            blank.curvature,
            jnp.full((), jnp.inf),
            jnp.array(0),
        )
        coefficients, curvature, _, _ = jax.lax.while_loop(unfinished, step, first)
        return cls(treatment, decided, possible, coefficients, curvature), loss(coefficients)


def _inputs(state: State) -> Array:
    constant = jnp.ones((len(state.belief), 1))
    parts = constant, state.belief, state.features, state.previous, ~state.feasible
    return jnp.concatenate(parts, axis=1)
