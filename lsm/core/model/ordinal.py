"""Ordered categories, by cumulative logits."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from lsm.core.arrays import AnyArray
from lsm.core.model.emissions import (
    AbstractEmission,
    Parameters,
    Position,
    Steps,
    Value,
    Values,
    Weights,
    level_steps,
    state_means,
)
from lsm.core.model.family import Family, Support
from lsm.core.model.shift import Shift
from lsm.schema.variables import Variable


class Ordinal(Family, AbstractEmission):
    """The log odds of a level above each cut fall from cut to cut. Each state has its own.

    A shift adds one amount to them all: proportional odds. Levels are coded by their rank.
    """

    logit: Float[AnyArray, " states"]  # The mean of those log odds.
    log_gaps: Float[AnyArray, "states gaps"]  # Between them.
    shift: Shift | None = None

    names, saved_as = ("ordinal",), "Ordinal"
    predictor, effect, prior_sd = "logit", "odds_ratio", 2.5
    links: ClassVar[dict[str, str]] = {"probability": "logit", "odds_ratio": "log"}

    @classmethod
    def support(cls, measure: Variable) -> Support:
        return Support(labels=True)

    def mismatch(self, measure: Variable) -> str | None:
        extra = len(measure.levels) > self.log_gaps.shape[1] + 2
        return f"{measure.name!r} has more levels than its emission" if extra else None

    @classmethod
    def from_parameters(cls, probabilities: Any) -> Self:
        """From states x levels, lowest first."""
        chances = np.maximum(probabilities, 1e-12)
        above = chances[:, :0:-1].cumsum(axis=1)[:, ::-1]
        logits = np.log(above / chances[:, :-1].cumsum(axis=1))
        return cls(logits.mean(axis=1), np.log(-np.diff(logits)))

    @classmethod
    def start(cls, values: Values, weights: Weights, measure: Variable) -> Self:
        indicators = np.eye(len(measure.levels))[values.astype(int)]
        return cls.from_parameters(state_means(indicators, weights) + 1e-6)

    def _log_chances(self) -> Float[Array, "... states levels"]:
        """Each is a product, so a rare level loses no digits to a difference."""

        def padded(x: Float[Array, "... _"], before: int, after: int) -> Float[Array, "... _"]:
            return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(before, after)])

        gaps = jnp.exp(self.log_gaps)
        cuts = padded(gaps, 1, 0).cumsum(axis=-1)
        logits = self.logit[..., None] + cuts.mean(axis=-1, keepdims=True) - cuts
        above, below = jax.nn.log_sigmoid(logits), jax.nn.log_sigmoid(-logits)
        return padded(above, 1, 0) + padded(below, 0, 1) + padded(jnp.log(-jnp.expm1(-gaps)), 1, 1)

    def log_density(self, value: Value) -> Float[Array, " states"]:
        return self._log_chances().at[:, value.astype(int)].get(mode="fill")

    def expectation(self) -> Float[Array, "... states levels"]:
        return jnp.exp(self._log_chances())

    def parameters(self) -> Parameters:
        return {"probability": self.expectation()}

    def prior_sds(self) -> Self:
        return replace(super().prior_sds(), log_gaps=np.full(self.log_gaps.shape, 1.5))

    def draw(self, key: PRNGKeyArray, state: Position) -> Value:
        return jax.random.categorical(key, self._log_chances()[state])

    def cumulative(self, values: Values) -> Steps:
        return level_steps(np.asarray(self.expectation()), values)
