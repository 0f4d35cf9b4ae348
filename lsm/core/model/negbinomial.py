"""Counts that vary more than Poisson ones."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.special import gammaln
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
    count_steps,
    state_means,
)
from lsm.core.model.family import Family, Support
from lsm.core.model.shift import Shift
from lsm.core.model.special import log_rising
from lsm.core.parameters import ZERO
from lsm.schema.variables import Variable

_LARGEST_SIZE = 1e8  # Poisson counts would take it to infinity.


class NegativeBinomial(Family, AbstractEmission):
    """A count whose variance is mean + mean^2 / size."""

    log_mean: Float[AnyArray, " states"]
    log_size: Float[AnyArray, " states"]  # While the size is far below its cap.
    shift: Shift | None = None

    names, saved_as = ("negbinomial",), "NegativeBinomial"
    predictor, effect = "log_mean", "mean_ratio"
    links: ClassVar[dict[str, str]] = dict.fromkeys(("mean", "size", "mean_ratio"), "log")

    @classmethod
    def support(cls, measure: Variable) -> Support:
        return Support(0, whole=True)

    @classmethod
    def stabilised(cls, values: Values) -> Values:
        return np.log1p(values)

    @classmethod
    def from_parameters(cls, mean: Any, size: Any) -> Self:
        inverse = np.maximum(1 / np.asarray(size) - 1 / _LARGEST_SIZE, 1e-16)
        return cls(np.log(np.maximum(mean, ZERO)), -np.log(inverse))

    @classmethod
    def start(cls, values: Values, weights: Weights, measure: Variable) -> Self:
        mean, square = state_means(np.column_stack([values, values**2]), weights).T
        excess = np.maximum(square - mean**2 - mean, mean / 4)
        return cls.from_parameters(mean, np.maximum(mean**2 / excess, 0.1))

    @property
    def size(self) -> Float[Array, "... states"]:
        return 1 / (jnp.exp(-self.log_size) + 1 / _LARGEST_SIZE)

    def log_density(self, value: Value) -> Float[Array, " states"]:
        """Written so that it tends to the Poisson's without losing digits."""
        ways = log_rising(self.size, 1.0 * value) - gammaln(value + 1)
        fall = (self.size + value) * jnp.log1p(self.expectation() / self.size)
        return ways + value * self.log_mean - fall

    def expectation(self) -> Float[Array, " states"]:
        return jnp.exp(self.log_mean)

    def parameters(self) -> Parameters:
        return {"mean": self.expectation(), "size": self.size}

    def prior_means(self) -> Self:
        return replace(super().prior_means(), log_size=np.full(len(self.log_size), 2.0))

    def prior_sds(self) -> Self:
        return replace(super().prior_sds(), log_size=np.full(len(self.log_size), 2.5))

    def draw(self, key: PRNGKeyArray, state: Position) -> Value:
        (rate_key, count_key), size = jax.random.split(key), self.size[state]
        rate = jax.random.gamma(rate_key, size) * self.expectation()[state] / size
        return jax.random.poisson(count_key, rate)

    def cumulative(self, values: Values) -> Steps:
        size, mean = np.asarray(self.size), np.exp(self.log_mean)
        return count_steps(
            lambda count: scipy.special.betainc(size, count + 1, size / (size + mean)), values
        )
