"""The probability that current care gives each treatment, by multinomial logistic regression."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int, Real

from lsm.core.arrays import AnyArray, constant, exp, full_precision, namespace, one_hot, while_loop
from lsm.core.parameters import Fixed, contrasts
from lsm.core.regime.state import State
from lsm.core.shapes import PerVisit, Probabilities, Scalar

# A normal prior with sd 5, which keeps coefficients finite when a switch never happens.
_RIDGE = 1 / 5**2
_CHUNK = 8192
_MOST_STEPS = 200
_LARGE, _THINNING = 5e7, 11  # From so many visits x coefficients, a sample finds the start.


def log_softmax_within(
    scores: Float[AnyArray, "*visits treatments"], allowed: Bool[AnyArray, "*visits treatments"]
) -> Float[AnyArray, "*visits treatments"]:
    """Log probabilities over the allowed treatments. The others get an exact zero from `exp`."""
    xp, scores = namespace(scores, allowed), _below_best(scores, allowed)
    return scores - xp.log(exp(scores).sum(axis=-1, keepdims=True))


def softmax_within(
    scores: Float[AnyArray, "*visits treatments"], allowed: Bool[AnyArray, "*visits treatments"]
) -> Float[AnyArray, "*visits treatments"]:
    odds = exp(_below_best(scores, allowed))
    return odds / odds.sum(axis=-1, keepdims=True)


def _below_best(
    scores: Float[AnyArray, "*visits treatments"], allowed: Bool[AnyArray, "*visits treatments"]
) -> Float[AnyArray, "*visits treatments"]:
    xp = namespace(scores, allowed)
    scores = xp.where(allowed, scores, -1e30)
    if xp is np:  # NumPy reduces over a short last axis faster in this order.
        scores = np.asfortranarray(scores)
    return scores - constant(scores.max(axis=-1, keepdims=True))


def taken(
    by_treatment: Real[AnyArray, "*visits treatments"], treatment: Int[AnyArray, "*visits"]
) -> Float[AnyArray, "*visits"]:
    """Each visit's entry for the treatment that was given, and zero where that is -1."""
    return (by_treatment * one_hot(treatment, by_treatment.shape[-1])).sum(axis=-1)


def _inputs(
    states: State, restricted: bool, first_apart: bool
) -> Float[AnyArray, "*visits inputs"]:
    xp, inputs = namespace(states), [states.hidden, states.features, states.previous]
    if first_apart:
        inputs += [(1 - states.previous.sum(axis=-1, keepdims=True)) * each for each in inputs[:2]]
    inputs += [~states.feasible] * restricted
    return xp.concatenate([xp.ones_like(states.belief[..., :1]), *inputs], axis=-1)


def _slopes(
    coefficients: Float[AnyArray, " coefficients"], treatments: int
) -> Float[AnyArray, "inputs treatments"]:
    return coefficients.reshape(-1, treatments - 1) @ contrasts(treatments)


class Care(eqx.Module):
    """A fitted propensity model, for any state."""

    slopes: Fixed  # inputs x treatments
    restricted: bool = eqx.field(static=True)
    first_apart: bool = eqx.field(static=True, default=False)

    def scores(self, state: State) -> Float[AnyArray, "*visits treatments"]:
        """The log probabilities, up to a constant."""
        return _inputs(state, self.restricted, self.first_apart) @ self.slopes.value


class _Iterate(NamedTuple):
    coefficients: Float[AnyArray, " coefficients"]
    logs: Probabilities  # Of each treatment's probability at each visit.


class _Regression(NamedTuple):
    """The penalised log-likelihood, with derivatives in closed form, which many treatments need."""

    inputs: Float[AnyArray, "visits inputs"]
    given: Probabilities  # An indicator of each treatment.
    possible: Bool[AnyArray, "visits treatments"]
    weight: PerVisit

    def at(self, coefficients: Float[AnyArray, " coefficients"]) -> _Iterate:
        slopes = _slopes(coefficients, self.possible.shape[1])
        return _Iterate(coefficients, log_softmax_within(self.inputs @ slopes, self.possible))

    def loss(self, point: _Iterate) -> Scalar:
        coefficients, terms = point.coefficients, (point.logs * self.given).T @ self.weight
        return _RIDGE * coefficients @ coefficients / 2 - terms.sum()

    def gradient(self, point: _Iterate) -> Float[AnyArray, " coefficients"]:
        errors = self.weight[:, None] * (namespace(self, point).exp(point.logs) - self.given)
        slopes = self.inputs.T @ errors @ contrasts(errors.shape[1]).T
        return _RIDGE * point.coefficients + slopes.ravel()

    def hessian(self, point: _Iterate) -> Float[AnyArray, "coefficients coefficients"]:
        xp, coding = namespace(self, point), contrasts(self.possible.shape[1])
        chances = xp.exp(point.logs)
        inputs = self.inputs * xp.sqrt(self.weight)[:, None]
        total = _RIDGE * xp.eye(len(point.coefficients))
        for chance, code in zip(chances.T, coding.T, strict=True):
            total = total + xp.kron((inputs.T * chance[None]) @ inputs, np.outer(code, code))
        for start in range(0, len(inputs), _CHUNK):
            rows = slice(start, start + _CHUNK)
            means = inputs[rows, :, None] * (chances[rows] @ coding.T)[:, None]
            means = means.reshape(len(means), -1)
            total = total - means.T @ means
        return total

    def maximum(self) -> _Iterate:
        """Newton's method, halving any step that does not help."""
        xp = namespace(self)

        def step(search: tuple[Any, ...]) -> tuple[Any, ...]:
            at, length, _, count = search
            slope = self.gradient(at)
            move = xp.linalg.solve(self.hessian(at), slope)
            trial = self.at(at.coefficients - length * move)
            helps = self.loss(trial) <= self.loss(at) * (1 + tolerance)
            at = _Iterate(*(xp.where(helps, *both) for both in zip(trial, at, strict=True)))
            return at, xp.where(helps, 1, length / 2), slope @ move, count + 1

        def unfinished(search: tuple[Any, ...]) -> Bool[AnyArray, ""]:
            return (search[2] > tolerance**0.66) & (search[3] < _MOST_STEPS)

        start = xp.zeros(self.inputs.shape[1] * (self.possible.shape[1] - 1))
        if xp is np and len(self.weight) * len(start) > _LARGE:
            start = _Regression(*(each[::_THINNING] for each in self)).maximum().coefficients
        tolerance, one = 100 * xp.finfo(start.dtype).eps, xp.ones(())
        return while_loop(unfinished, step, (self.at(start), one, one, xp.zeros((), int)))[0]


class Propensity(eqx.Module):
    """P(A | S), linear in the beliefs, measures, covariates, previous and feasible treatments."""

    treatment: Int[AnyArray, " visits"]  # -1 where it is not known.
    possible: Bool[AnyArray, "visits treatments"]
    coefficients: Float[AnyArray, " coefficients"]
    curvature: Float[AnyArray, "coefficients coefficients"]
    restricted: bool = eqx.field(static=True)  # Whether the feasible set is an input.
    first_apart: bool = eqx.field(static=True, default=False)
    weight: PerVisit | None = None  # The sampling weight of each visit's patient.

    @classmethod
    @full_precision
    def fit(
        cls,
        states: State,
        treatment: Int[AnyArray, " visits"],
        possible: Bool[AnyArray, "visits treatments"] | None = None,
        first_apart: bool = False,
        weight: PerVisit | None = None,
    ) -> Self:
        """`possible` marks what current care can give at each visit; by default, anything.

        With `first_apart`, a first choice has slopes of its own, as no habit dilutes it.
        """
        xp, restricted = namespace(states, treatment), possible is not None
        possible = xp.ones(states.feasible.shape, bool) if possible is None else possible
        blank = xp.zeros(0), xp.zeros((0, 0))
        model = cls(treatment, possible, *blank, restricted, first_apart, weight)
        regression = constant(model._regression(states))
        at = regression.maximum()
        model = replace(model, coefficients=at.coefficients, curvature=regression.hessian(at))
        return eqx.tree_at(lambda each: each.coefficients, model, model._refitted(states, 1.0))

    def _regression(self, states: State, weight: Any = 1.0) -> _Regression:
        rows = _inputs(states, self.restricted, self.first_apart)
        given = one_hot(self.treatment, self.possible.shape[1])
        weight = weight if self.weight is None else weight * self.weight
        return _Regression(rows, given, self.possible, weight * (self.treatment >= 0))

    def _refitted(self, states: State, weight: Any) -> Float[AnyArray, " coefficients"]:
        """One Newton step. At the fit it changes only the derivatives, to those of a full refit."""
        regression = self._regression(states, weight)
        slope = regression.gradient(regression.at(self.coefficients))
        return self.coefficients - namespace(self, slope).linalg.solve(self.curvature, slope)

    def loss(self, states: State) -> Scalar:
        """Minus the penalised log-likelihood."""
        regression = self._regression(states)
        return regression.loss(regression.at(self.coefficients))

    def log_probabilities(self, states: State) -> Probabilities:
        return self._regression(states).at(self.coefficients).logs

    def care(self, states: State, weight: PerVisit | None = None) -> Care:
        """With `weight`, the model responds to those and to the states, to first order."""
        coefficients = self.coefficients if weight is None else self._refitted(states, weight)
        return Care(
            Fixed(_slopes(coefficients, self.possible.shape[1])), self.restricted, self.first_apart
        )

    def received(self, states: State, weight: PerVisit | None = None) -> PerVisit:
        """The propensity of each treatment given."""
        logs = log_softmax_within(self.care(states, weight).scores(states), self.possible)
        return namespace(logs).exp(taken(logs, self.treatment))
