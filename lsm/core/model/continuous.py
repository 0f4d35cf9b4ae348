"""Continuous measures that are not normal: heavy tails, and positive values."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from lsm.core.arrays import AnyArray
from lsm.core.model.emissions import (
    AbstractEmission,
    Parameters,
    Position,
    Steps,
    Value,
    Values,
    Weights,
    state_means,
)
from lsm.core.model.family import Family, Support
from lsm.core.model.gaussian import VARIANCE_FLOOR
from lsm.core.model.intervals import LOG_ROOT_2PI
from lsm.core.model.shift import Shift
from lsm.core.model.special import ByState, log_rising, log_tail, stirling_error
from lsm.core.parameters import Fixed
from lsm.schema.variables import Variable

_MOST_FREEDOM = 1000  # No sample tells this from the normal.
Side = Bool[Array, ""]


class AbstractContinuous(Family, AbstractEmission):
    """A level and a spread in each state, measured from the whole sample's.

    So a fit does not depend on the measure's units. The spread has the Gaussian's floor.
    """

    level: Float[AnyArray, " states"]
    log_spread: Float[AnyArray, " states"]
    location: Fixed  # These two hold one number each.
    scale: Fixed
    floor: float = eqx.field(static=True)
    shift: Shift | None = eqx.field(default=None, kw_only=True)

    predictor = "level"

    @classmethod
    def _given(cls, level: Any, spread: Any, *others: Any) -> Self:
        units = Fixed(np.zeros(1)), Fixed(np.ones(1))
        return cls(np.asarray(level, float), np.log(spread), *units, 0.0, *others)

    @classmethod
    def _started(cls, level: Any, spread: Any, location: Any, scale: Any, *others: Any) -> Self:
        units = Fixed(np.array([location])), Fixed(np.array([scale]))
        return cls(level, np.log(spread / scale), *units, VARIANCE_FLOOR, *others)

    @property
    def spread(self) -> Float[Array, "... states"]:
        return self.scale.value * jnp.sqrt(jnp.exp(2 * self.log_spread) + self.floor)

    def prior_sds(self) -> Self:
        wider = {"level": 3.0, "log_spread": 1.5}
        sds: dict[str, Any] = {name: np.full(len(self.level), sd) for name, sd in wider.items()}
        return replace(super().prior_sds(), **sds)


def _moments(values: Values, weights: Weights) -> tuple[ByState, ByState]:
    """Each state's mean and standard deviation."""
    centred = values - values.mean()
    mean, square = state_means(np.column_stack([centred, centred**2]), weights).T
    return mean + values.mean(), np.sqrt(square - mean**2)


class Student(AbstractContinuous):
    """Student's t, with between 1 and 1,000 degrees of freedom in each state."""

    log_freedom: Float[AnyArray, " states"]  # Of those beyond the first, while they are few.

    names, saved_as = ("student",), "Student"
    links: ClassVar[dict[str, str]] = {"scale": "log", "degrees_of_freedom": "log"}

    @classmethod
    def from_parameters(cls, mean: Any, scale: Any, degrees_of_freedom: Any) -> Self:
        inverse = 1 / (np.asarray(degrees_of_freedom) - 1) - 1 / (_MOST_FREEDOM - 1)
        return cls._given(mean, scale, -np.log(np.maximum(inverse, 1e-12)))

    @classmethod
    def start(cls, values: Values, weights: Weights, measure: Variable) -> Self:
        tamed = values.clip(*np.quantile(values, [0.02, 0.98]))
        tamed = tamed if np.ptp(tamed) else values
        (mean, sd), location, scale = _moments(tamed, weights), tamed.mean(), tamed.std()
        return cls._started((mean - location) / scale, sd, location, scale, np.full(len(sd), 2.0))

    @property
    def freedom(self) -> Float[Array, "... states"]:
        return 1 + 1 / (jnp.exp(-self.log_freedom) + 1 / (_MOST_FREEDOM - 1))

    def expectation(self) -> Float[Array, "... states"]:
        return self.location.value + self.scale.value * jnp.asarray(self.level)

    def _log_peak(self) -> Float[Array, " states"]:
        return log_rising(self.freedom / 2, 0.5) - LOG_ROOT_2PI

    def log_density(self, value: Value) -> Float[Array, " states"]:
        score, freedom = (value - self.expectation()) / self.spread, self.freedom
        fall = (freedom + 1) / 2 * jnp.log1p(score**2 / freedom)
        return self._log_peak() - fall - jnp.log(self.spread)

    def log_tail(self, limit: Value, above: Side) -> Float[Array, " states"]:
        # On this scale the density is a power of cosh, whose tails are exponential.
        freedom, root = self.freedom, jnp.sqrt(self.freedom)
        end = jnp.arcsinh((limit - self.expectation()) / (self.spread * root))
        peak = self._log_peak() + jnp.log(root)

        def log_density(y: ByState) -> ByState:
            return peak - freedom * (jnp.logaddexp(y, -y) - np.log(2))

        reach = 1 / (freedom * jnp.tanh(abs(end)) + root / jnp.cosh(end))
        return log_tail(log_density, end, above, reach)

    def parameters(self) -> Parameters:
        return {
            "mean": self.expectation(),
            "scale": self.spread,
            "degrees_of_freedom": self.freedom,
        }

    def input_effects(self, per_unit: Float[Array, "states 1 inputs"]) -> Parameters:
        return super().input_effects(per_unit * self.scale.value[0])

    def treatment_effects(self) -> Float[Array, "1 treatments"]:
        return super().treatment_effects() * self.scale.value[0]

    def prior_means(self) -> Self:
        return replace(super().prior_means(), log_freedom=np.full(len(self.level), 2.5))

    def prior_sds(self) -> Self:
        return replace(super().prior_sds(), log_freedom=np.full(len(self.level), 1.5))

    def draw(self, key: PRNGKeyArray, state: Position) -> Value:
        return self.expectation()[state] + self.spread[state] * jax.random.t(
            key, self.freedom[state]
        )

    def cumulative(self, values: Values) -> Steps:
        mean, spread, freedom = (
            np.asarray(x) for x in (self.expectation(), self.spread, self.freedom)
        )
        chance = scipy.special.stdtr(freedom, (values[:, None] - mean) / spread)
        return chance, chance


class AbstractPositive(AbstractContinuous):
    """The level is a log, so that a shift is the log of a ratio."""

    effect = "mean_ratio"

    @classmethod
    def support(cls, measure: Variable) -> Support:
        return Support(0, open_below=True)

    @property
    def log_level(self) -> Float[Array, "... states"]:
        return self.location.value + jnp.asarray(self.level)


class Lognormal(AbstractPositive):
    """A positive value whose log is normal."""

    names, saved_as = ("lognormal",), "Lognormal"
    links: ClassVar[dict[str, str]] = dict.fromkeys(
        ("mean", "median", "log_sd", "mean_ratio"), "log"
    )

    @classmethod
    def stabilised(cls, values: Values) -> Values:
        return np.log(values)

    @classmethod
    def from_parameters(cls, median: Any, log_sd: Any) -> Self:
        """`log_sd` is the standard deviation of the log."""
        return cls._given(np.log(median), log_sd)

    @classmethod
    def start(cls, values: Values, weights: Weights, measure: Variable) -> Self:
        mean, sd = _moments(logs := np.log(values), weights)
        return cls._started(mean - logs.mean(), sd, logs.mean(), logs.std())

    def log_density(self, value: Value) -> Float[Array, " states"]:
        score = (jnp.log(value) - self.log_level) / self.spread
        return -(score**2) / 2 - LOG_ROOT_2PI - jnp.log(self.spread) - jnp.log(value)

    def log_tail(self, limit: Value, above: Side) -> Float[Array, " states"]:
        score = (jnp.log(limit) - self.log_level) / self.spread
        return jax.scipy.special.log_ndtr(jnp.where(above, -score, score))

    def expectation(self) -> Float[Array, " states"]:
        return jnp.exp(self.log_level + self.spread**2 / 2)

    def parameters(self) -> Parameters:
        return {
            "mean": self.expectation(),
            "median": jnp.exp(self.log_level),
            "log_sd": self.spread,
        }

    def draw(self, key: PRNGKeyArray, state: Position) -> Value:
        return jnp.exp(self.log_level[state] + self.spread[state] * jax.random.normal(key))

    def cumulative(self, values: Values) -> Steps:
        centred = np.log(values)[:, None] - np.asarray(self.log_level)
        chance = scipy.special.ndtr(centred / np.asarray(self.spread))
        return chance, chance


class Gamma(AbstractPositive):
    """A positive value whose standard deviation is its mean over the root of its shape."""

    names, saved_as = ("gamma",), "Gamma"
    links: ClassVar[dict[str, str]] = dict.fromkeys(("mean", "shape", "mean_ratio"), "log")

    @classmethod
    def stabilised(cls, values: Values) -> Values:
        return np.cbrt(values)

    @classmethod
    def from_parameters(cls, mean: Any, shape: Any) -> Self:
        return cls._given(np.log(mean), 1 / np.sqrt(shape))

    @classmethod
    def start(cls, values: Values, weights: Weights, measure: Variable) -> Self:
        mean, sd = _moments(relative := values / values.mean(), weights)
        return cls._started(np.log(mean), sd / mean, np.log(values.mean()), relative.std())

    @property
    def shape(self) -> Float[Array, "... states"]:
        return self.spread**-2

    def _of_log_ratio(self, y: ByState) -> ByState:
        """The log density of the log of the value over its mean."""
        peak = jnp.log(self.shape) / 2 - LOG_ROOT_2PI - stirling_error(self.shape)
        return peak + self.shape * (y - jnp.expm1(jnp.minimum(y, 50)))

    def log_density(self, value: Value) -> Float[Array, " states"]:
        return self._of_log_ratio(jnp.log(value) - self.log_level) - jnp.log(value)

    def log_tail(self, limit: Value, above: Side) -> Float[Array, " states"]:
        end = jnp.minimum(jnp.log(limit) - self.log_level, 40)
        fall = self.shape * abs(jnp.expm1(end)) + jnp.sqrt(self.shape * jnp.exp(end))
        # The upper tail ends in a cliff, which needs closer nodes.
        return log_tail(self._of_log_ratio, end, above, 1 / jnp.where(end > 0, 4 + 2 * fall, fall))

    def expectation(self) -> Float[Array, " states"]:
        return jnp.exp(self.log_level)

    def parameters(self) -> Parameters:
        return {"mean": self.expectation(), "shape": self.shape}

    def draw(self, key: PRNGKeyArray, state: Position) -> Value:
        shape = self.shape[state]
        drawn = jax.random.gamma(key, shape) * self.expectation()[state] / shape
        return jnp.maximum(drawn, jnp.finfo(drawn.dtype).tiny)  # A small shape underflows.

    def cumulative(self, values: Values) -> Steps:
        shape, log_mean = np.asarray(self.shape), np.asarray(self.log_level)
        chance = scipy.special.gammainc(shape, shape * values[:, None] * np.exp(-log_mean))
        return chance, chance
