"""The probability that current care gives each treatment, by multinomial logistic regression."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from lsm.core.arrays import AnyArray, constant, namespace, one_hot, while_loop
from lsm.core.parameters import Fixed, contrasts
from lsm.core.regime.state import State

# A normal prior with sd 5, which keeps coefficients finite when a switch never happens.
_RIDGE = 1 / 5**2
_CHUNK = 8192
_MOST_STEPS = 200


def log_softmax_within(scores: AnyArray, allowed: AnyArray) -> AnyArray:
    """Log probabilities over the allowed treatments. The others get an exact zero from `exp`."""
    xp = namespace(scores, allowed)
    scores = xp.where(allowed, scores, -1e30)
    scores = scores - constant(scores.max(axis=-1, keepdims=True))
    return scores - xp.log(xp.exp(scores).sum(axis=-1, keepdims=True))


def taken(by_treatment: AnyArray, treatment: AnyArray) -> AnyArray:
    """Each visit's entry for the treatment that was given, and zero where that is -1."""
    return (by_treatment * one_hot(treatment, by_treatment.shape[-1])).sum(axis=-1)


def _inputs(states: State, restricted: bool, first_apart: bool) -> AnyArray:
    xp, inputs = namespace(states), [states.hidden, states.features, states.previous]
    if first_apart:
        inputs += [(1 - states.previous.sum(axis=-1, keepdims=True)) * each for each in inputs[:2]]
    inputs += [~states.feasible] * restricted
    return xp.concatenate([xp.ones_like(states.belief[..., :1]), *inputs], axis=-1)


def _slopes(coefficients: AnyArray, treatments: int) -> AnyArray:
    return coefficients.reshape(-1, treatments - 1) @ contrasts(treatments)


class Care(eqx.Module):
    """A fitted propensity model, for any state."""

    slopes: Fixed  # inputs x treatments
    restricted: bool = eqx.field(static=True)
    first_apart: bool = eqx.field(static=True, default=False)

    def scores(self, state: State) -> Float[AnyArray, "*visits treatments"]:
        """The log probabilities, up to a constant."""
        return _inputs(state, self.restricted, self.first_apart) @ self.slopes.value


class _Regression(NamedTuple):
    """The penalised log-likelihood, with derivatives in closed form, which many treatments need."""

    inputs: AnyArray
    treatment: AnyArray
    possible: AnyArray
    weight: AnyArray

    def log_probabilities(self, coefficients: AnyArray) -> AnyArray:
        slopes = _slopes(coefficients, self.possible.shape[1])
        return log_softmax_within(self.inputs @ slopes, self.possible)

    def loss(self, coefficients: AnyArray) -> AnyArray:
        terms = taken(self.log_probabilities(coefficients), self.treatment)
        return _RIDGE * coefficients @ coefficients / 2 - self.weight @ terms

    def gradient(self, coefficients: AnyArray) -> AnyArray:
        chances = namespace(self, coefficients).exp(self.log_probabilities(coefficients))
        count = chances.shape[1]
        errors = self.weight[:, None] * (chances - one_hot(self.treatment, count))
        return _RIDGE * coefficients + (self.inputs.T @ errors @ contrasts(count).T).ravel()

    def hessian(self, coefficients: AnyArray) -> AnyArray:
        xp, coding = namespace(self, coefficients), contrasts(self.possible.shape[1])
        chances = xp.exp(self.log_probabilities(coefficients))
        inputs = self.inputs * xp.sqrt(self.weight)[:, None]
        total = _RIDGE * xp.eye(len(coefficients))
        for chance, code in zip(chances.T, coding.T, strict=True):
            total = total + xp.kron((inputs.T * chance[None]) @ inputs, np.outer(code, code))
        for start in range(0, len(inputs), _CHUNK):
            rows = slice(start, start + _CHUNK)
            means = inputs[rows, :, None] * (chances[rows] @ coding.T)[:, None]
            means = means.reshape(len(means), -1)
            total = total - means.T @ means
        return total

    def maximum(self) -> AnyArray:
        """Newton's method, halving any step that does not help."""
        xp = namespace(self)

        def step(search: tuple[Any, ...]) -> tuple[Any, ...]:
            at, length, _, count = search
            slope = self.gradient(at)
            move = xp.linalg.solve(self.hessian(at), slope)
            helps = self.loss(at - length * move) <= self.loss(at) * (1 + tolerance)
            at, length = xp.where(helps, at - length * move, at), xp.where(helps, 1, length / 2)
            return at, length, slope @ move, count + 1

        start = xp.zeros(self.inputs.shape[1] * (self.possible.shape[1] - 1))
        tolerance, one = 100 * xp.finfo(start.dtype).eps, xp.ones(())
        search = start, one, one, xp.zeros((), int)
        return while_loop(lambda s: (s[2] > tolerance**0.66) & (s[3] < _MOST_STEPS), step, search)[
            0
        ]


class Propensity(eqx.Module):
    """P(A | S), linear in the beliefs, measures, covariates, previous and feasible treatments."""

    treatment: Int[AnyArray, " visits"]  # -1 where it is not known.
    possible: Bool[AnyArray, "visits treatments"]
    coefficients: Float[AnyArray, " coefficients"]
    curvature: Float[AnyArray, "coefficients coefficients"]
    restricted: bool = eqx.field(static=True)  # Whether the feasible set is an input.
    first_apart: bool = eqx.field(static=True, default=False)

    @classmethod
    def fit(
        cls,
        states: State,
        treatment: AnyArray,
        possible: AnyArray | None = None,
        first_apart: bool = False,
    ) -> Self:
        """`possible` marks what current care can give at each visit; by default, anything.

        With `first_apart`, a first choice has slopes of its own, as no habit dilutes it.
        """
        xp, restricted = namespace(states, treatment), possible is not None
        possible = xp.ones(states.feasible.shape, bool) if possible is None else possible
        model = cls(treatment, possible, xp.zeros(0), xp.zeros((0, 0)), restricted, first_apart)
        regression = constant(model._regression(states))
        at = regression.maximum()
        model = cls(treatment, possible, at, regression.hessian(at), restricted, first_apart)
        return eqx.tree_at(lambda each: each.coefficients, model, model._refitted(states, 1.0))

    def _regression(self, states: State, weight: Any = 1.0) -> _Regression:
        rows = _inputs(states, self.restricted, self.first_apart)
        return _Regression(rows, self.treatment, self.possible, weight * (self.treatment >= 0))

    def _refitted(self, states: State, weight: Any) -> AnyArray:
        """One Newton step. At the fit it changes only the derivatives, to those of a full refit."""
        slope = self._regression(states, weight).gradient(self.coefficients)
        return self.coefficients - namespace(self, slope).linalg.solve(self.curvature, slope)

    def loss(self, states: State) -> AnyArray:
        """Minus the penalised log-likelihood."""
        return self._regression(states).loss(self.coefficients)

    def log_probabilities(self, states: State) -> Float[AnyArray, "visits treatments"]:
        return self._regression(states).log_probabilities(self.coefficients)

    def care(self, states: State, weight: AnyArray | None = None) -> Care:
        """With `weight`, the model responds to those and to the states, to first order."""
        coefficients = self.coefficients if weight is None else self._refitted(states, weight)
        return Care(
            Fixed(_slopes(coefficients, self.possible.shape[1])), self.restricted, self.first_apart
        )

    def received(self, states: State, weight: AnyArray | None = None) -> Float[AnyArray, " visits"]:
        """The propensity of each treatment given."""
        logs = log_softmax_within(self.care(states, weight).scores(states), self.possible)
        return namespace(logs).exp(taken(logs, self.treatment))
