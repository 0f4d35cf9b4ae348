"""The probability that current care gives each treatment, by multinomial logistic regression."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import special

from lsm.core.parameters import contrasts
from lsm.core.regime.state import State

# A normal prior with sd 5, which keeps coefficients finite when a switch never happens.
_RIDGE = 1 / 5**2
_CHUNK = 8192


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
    def fit(cls, state: State, treatment: Any, decided: Any, possible: Any) -> tuple[Self, float]:
        """The model and its loss, by Newton's method with step halving.

        It is in NumPy, with the Hessian in closed form, which many treatments need.
        """
        rows = np.asarray(decided) > 0
        inputs, allowed = _inputs(state, np)[rows], np.asarray(possible)[rows]
        given, coding = np.asarray(treatment)[rows], contrasts(allowed.shape[1])
        live = np.repeat(inputs.any(axis=0), len(coding))
        inputs = inputs[:, inputs.any(axis=0)]

        def evaluate(at: np.ndarray) -> tuple[float, np.ndarray]:
            scores = inputs @ (at.reshape(-1, len(coding)) @ coding)
            logs = special.log_softmax(np.where(allowed, scores, -1e30), axis=1)
            return _RIDGE * at @ at / 2 - logs[np.arange(len(given)), given].sum(), np.exp(logs)

        at = np.zeros(live.sum())
        loss, chances = evaluate(at)
        for _ in range(100):
            errors = chances @ coding.T - coding.T[given]
            slope = _RIDGE * at + (inputs.T @ errors).ravel()
            hessian = _hessian(inputs, chances, coding) + _RIDGE * np.eye(len(at))
            move = np.linalg.solve(hessian, slope)
            for step in 0.5 ** np.arange(20):
                if (trial := evaluate(at - step * move))[0] <= loss + 1e-9:
                    break
            at, (loss, chances) = at - step * move, trial
            if slope @ move <= 1e-9:
                break
        coefficients: Any = np.zeros(len(live))
        curvature: Any = _RIDGE * np.eye(len(live))
        coefficients[live], curvature[np.ix_(live, live)] = at, hessian
        return cls(treatment, decided, possible, coefficients, curvature), float(loss)


def _hessian(inputs: np.ndarray, chances: np.ndarray, coding: np.ndarray) -> np.ndarray:
    total = sum(
        np.kron((inputs.T * chance) @ inputs, np.outer(code, code))
        for chance, code in zip(chances.T, coding.T, strict=True)
    )
    for start in range(0, len(inputs), _CHUNK):
        rows = slice(start, start + _CHUNK)
        means = inputs[rows, :, None] * (chances[rows] @ coding.T)[:, None]
        means = means.reshape(len(means), -1)
        total = total - means.T @ means
    return np.asarray(total)


def _inputs(state: State, xp: Any = jnp) -> Any:
    constant = xp.ones((len(state.belief), 1))
    parts = constant, state.belief, state.features, state.previous, ~state.feasible
    return xp.concatenate(parts, axis=1)
