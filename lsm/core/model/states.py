"""A measure that records the state itself: exactly, or with misclassification."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from lsm.core.arrays import AnyArray, full_precision, one_hot
from lsm.core.model.emissions import (
    AbstractEmission,
    Parameters,
    Position,
    Steps,
    Value,
    Values,
    Weights,
    level_steps,
    log_or_impossible,
)
from lsm.core.model.family import Cells, Family, Support, filled
from lsm.core.model.shift import Shift
from lsm.core.panel.records import Observations
from lsm.core.parameters import Mask, as_mask, scatter
from lsm.errors import InputError
from lsm.schema.variables import Variable


class AbstractRecordedState(Family, AbstractEmission):
    """State k is level k of the measure, so the states cannot be renumbered."""

    @property
    @abstractmethod
    def matrix(self) -> Float[Array, "... states states"]:
        """The probability of recording the column's state, in the row's true state."""

    @classmethod
    def support(cls, measure: Variable) -> Support:
        return Support(labels=True)

    def mismatch(self, measure: Variable) -> str | None:
        levels, states = len(measure.levels), len(self.matrix)
        wrong = levels not in (0, states)
        return f"{measure.name!r} has {levels} levels for {states} states" if wrong else None

    def expectation(self) -> Float[Array, "states states"]:
        return self.matrix

    @full_precision
    def log_density(self, value: Value) -> Float[Array, " states"]:
        return log_or_impossible(self.matrix @ one_hot(value.astype(int), len(self.matrix)))

    @full_precision
    def log_densities(self, data: Observations) -> Float[Array, "visits states"]:
        """A record that names several states has the sum of their probabilities."""
        named = one_hot(jnp.asarray(data.values[:, 0]).astype(int), len(self.matrix))
        sets = jnp.where(data.observed, named, 1 if data.sets is None else data.sets)
        if data.inputs is None:
            chances = sets @ self.matrix.T
        else:
            chances = jax.vmap(lambda at, each: self.with_inputs(at).matrix @ each)(
                data.inputs, sets
            )
        if data.certain is not None:
            chances = jnp.where(data.certain[:, None], sets, chances)
        return log_or_impossible(chances)

    def draw(self, key: PRNGKeyArray, state: Position) -> Value:
        return jax.random.categorical(key, jnp.log(self.matrix[state]))

    def cumulative(self, values: Values) -> Steps:
        return level_steps(np.asarray(self.matrix), values)


class Observed(AbstractRecordedState):
    """The state is seen exactly. The likelihood is then conditional on the first visit's state."""

    states: int = eqx.field(static=True)

    names, saved_as, shift = ("state",), "Observed", None

    def with_inputs(self, inputs: Float[AnyArray, " inputs"]) -> Self:
        raise InputError("A state that is seen exactly takes no inputs.")

    @classmethod
    def start(cls, values: Values, weights: Weights, measure: Variable) -> Self:
        return cls(weights.shape[1])

    @property
    def matrix(self) -> Float[Array, "states states"]:
        return jnp.eye(self.states)

    def parameters(self) -> Parameters:
        return {}


class Misclassified(AbstractRecordedState):
    """The state is recorded with error: a multinomial logit against the right record."""

    logits: Float[AnyArray, "*visits errors"]  # For the cells of `errors`, row by row.
    errors: Mask = eqx.field(static=True)  # true states x recorded states
    shift: Shift | None = None  # With a row for each error, in place of each state.

    names, saved_as = ("misclassified",), "Misclassified"
    predictor, effect = "logits", "odds_ratio"
    # Odds of an error against the right record: a median of 0.08, and 95% of the mass below one.
    prior_mean, prior_sd = -2.5, 1.5
    links: ClassVar[dict[str, str]] = {"probability": "logit", "odds_ratio": "log"}

    @classmethod
    def from_parameters(cls, probabilities: Any) -> Self:
        """From true states x recorded states. A zero is an error that cannot happen."""
        matrix = np.asarray(probabilities, float)
        square = matrix.ndim == 2 and len(matrix) == matrix.shape[1] and (matrix >= 0).all()
        if not (square and matrix.diagonal().all() and np.allclose(matrix.sum(axis=1), 1)):
            raise InputError(
                "Misclassification probabilities must be states x states, with rows that sum to "
                "one and no zero on the diagonal."
            )
        errors = (matrix > 0) & ~np.eye(len(matrix), dtype=bool)
        return cls(np.log((matrix / matrix.diagonal()[:, None])[errors]), as_mask(errors))

    @classmethod
    def start(cls, values: Values, weights: Weights, measure: Variable) -> Self:
        counts = weights.T @ np.eye(weights.shape[1])[values.astype(int)] + 1
        return cls.from_parameters(counts / counts.sum(axis=1, keepdims=True))

    @property
    def matrix(self) -> Float[Array, "... states states"]:
        possible = np.array(self.errors) | np.eye(len(self.errors), dtype=bool)
        logits = scatter(jnp.asarray(self.logits), self.errors)
        return jax.nn.softmax(jnp.where(np.broadcast_to(possible, logits.shape), logits, -jnp.inf))

    def prior_means(self) -> Self:
        return replace(super().prior_means(), logits=filled(self.logits, self.prior_mean))

    def parameters(self) -> Parameters:
        return {"probability": self.matrix}

    def parameter_cells(
        self, name: str, shape: tuple[int, ...], block: Sequence[Variable]
    ) -> Cells:
        for (state, level), of, by in super().parameter_cells(name, shape, block):
            if state == level or self.errors[state][level]:
                yield (state, level), of, by

    def input_effects(
        self, per_unit: Float[Array, "errors 1 inputs"]
    ) -> dict[str, Float[Array, "states states inputs"]]:
        """The odds ratio of each error, by true state and recorded state."""
        return super().input_effects(scatter(per_unit[:, 0].T, self.errors).transpose(1, 2, 0))

    def output_name(self, cell: tuple[int, ...], block: Sequence[Variable]) -> str | None:
        state, level, _ = cell
        return f"{block[0].name}={block[0].levels[level]}" if self.errors[state][level] else None
