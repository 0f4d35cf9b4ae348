"""How one measure depends on the hidden state: the interface, and the discrete families."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from lsm.core.arrays import AnyArray
from lsm.core.model.shift import Shift
from lsm.core.panel.records import Observations
from lsm.core.parameters import ZERO, contrasts, log_probabilities, to_contrasts
from lsm.errors import InputError
from lsm.schema.variables import Variable


class AbstractEmission(eqx.Module):
    """The distribution of one measure in each state. Subclass it to add a family.

    Every floating-point array field is a free parameter. Each must have the states on its first
    axis, take any real value, and be of roughly unit scale.
    """

    # The scale of each parameter's interval: "log" or "logit". Any other has a plain interval.
    links: ClassVar[dict[str, str]] = {}

    @classmethod
    @abstractmethod
    def start(cls, values: np.ndarray, weights: np.ndarray, measure: Variable) -> Self:
        """Starting values, from the observed `values` and their weight (visits x states)."""

    @abstractmethod
    def log_density(self, value: Float[Array, ""]) -> Float[Array, " states"]:
        """The log density of one observed value in each state."""

    @abstractmethod
    def parameters(self) -> dict[str, Array]:
        """The parameters to report, in the measure's units, with the states on the first axis."""

    def draw(self, key: PRNGKeyArray, state: Array) -> Array:
        """One value in one state. Needed only to simulate."""
        raise NotImplementedError(f"{type(self).__name__} needs a `draw` method to be simulated.")

    def cumulative(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """P(X < value) and P(X <= value), each visits x states. Needed only for residuals."""
        return None

    def with_inputs(self, inputs: Float[Array, " inputs"]) -> "AbstractEmission":
        """The distribution at a visit with these inputs. Needed only for a panel that has some."""
        raise InputError(f"{type(self).__name__} needs a `with_inputs` method to take inputs.")

    def input_effects(self, per_unit: Float[Array, "states outputs inputs"]) -> dict[str, Array]:
        """What to report of the slopes of a `shift`, for a family that has that field."""
        return {"slope": per_unit}

    def log_densities(self, data: Observations) -> Float[Array, "visits states"]:
        def at_visit(value: Array, inputs: Any) -> Array:
            return (self if inputs is None else self.with_inputs(inputs)).log_density(value)

        logs = jax.vmap(at_visit)(jnp.asarray(data.values[:, 0]), data.inputs)
        return jnp.where(data.observed, logs, 0)


def _mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each state's mean, with one average visit added so that none starts on a boundary."""
    return (weights.T @ values + values.mean(axis=0)) / (weights.sum(axis=0) + 1)[:, None]


def _steps(up_to: Any, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    counts = values[:, None]
    return up_to(np.maximum(counts - 1, 0)) * (counts > 0), up_to(counts)


def level_steps(chances: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`cumulative` for levels, whose `chances` are [visits x] states x levels."""
    levels = np.arange(chances.shape[-1])
    return _steps(lambda code: (chances * (levels <= code[:, :, None])).sum(axis=-1), values)


def log_or_impossible(chances: Array) -> Array:
    """The log, with finite derivatives where a zero gives minus infinity."""
    impossible = chances <= 10 * ZERO
    return jnp.where(impossible, -jnp.inf, jnp.log(jnp.where(impossible, 1, chances)))


class Binomial(AbstractEmission):
    """Successes in a fixed number of trials. One trial is the Bernoulli family."""

    logit: Float[AnyArray, " states"]
    trials: int = eqx.field(static=True)
    shift: Shift | None = None
    links: ClassVar[dict[str, str]] = {"probability": "logit", "odds_ratio": "log"}

    @classmethod
    def from_parameters(cls, probability: Any, *, trials: int = 1) -> Self:
        probability = np.clip(probability, ZERO, 1 - 1e-16)
        return cls(np.log(probability) - np.log1p(-probability), trials)

    @classmethod
    def start(cls, values: np.ndarray, weights: np.ndarray, measure: Variable) -> Self:
        mean = _mean(values[:, None], weights)[:, 0]
        return cls.from_parameters(mean / measure.trials, trials=measure.trials)

    def log_density(self, value: Array) -> Array:
        failures = self.trials - value
        ways = gammaln(self.trials + 1.0) - gammaln(value + 1) - gammaln(failures + 1)
        return ways - value * jax.nn.softplus(-self.logit) - failures * jax.nn.softplus(self.logit)

    def parameters(self) -> dict[str, Array]:
        return {"probability": jax.nn.sigmoid(self.logit)}

    def with_inputs(self, inputs: Float[AnyArray, " inputs"]) -> Self:
        assert self.shift is not None
        return replace(self, logit=self.logit + self.shift(inputs)[:, 0], shift=None)

    def input_effects(self, per_unit: Array) -> dict[str, Array]:
        return {"odds_ratio": jnp.exp(per_unit)}

    def draw(self, key: PRNGKeyArray, state: Array) -> Array:
        return jax.random.binomial(key, self.trials, jax.nn.sigmoid(self.logit)[state])

    def cumulative(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chance = scipy.special.expit(np.asarray(self.logit))
        return _steps(lambda count: scipy.special.bdtr(count, self.trials, chance), values)


class Poisson(AbstractEmission):
    """A count with no upper limit."""

    log_mean: Float[AnyArray, " states"]
    shift: Shift | None = None
    links: ClassVar[dict[str, str]] = {"mean": "log", "mean_ratio": "log"}

    @classmethod
    def from_parameters(cls, mean: Any) -> Self:
        return cls(np.log(np.maximum(mean, ZERO)))

    @classmethod
    def start(cls, values: np.ndarray, weights: np.ndarray, measure: Variable) -> Self:
        return cls.from_parameters(_mean(values[:, None], weights)[:, 0])

    def log_density(self, value: Array) -> Array:
        return value * self.log_mean - jnp.exp(self.log_mean) - gammaln(value + 1)

    def parameters(self) -> dict[str, Array]:
        return {"mean": jnp.exp(self.log_mean)}

    def with_inputs(self, inputs: Float[AnyArray, " inputs"]) -> Self:
        assert self.shift is not None
        return replace(self, log_mean=self.log_mean + self.shift(inputs)[:, 0], shift=None)

    def input_effects(self, per_unit: Array) -> dict[str, Array]:
        return {"mean_ratio": jnp.exp(per_unit)}

    def draw(self, key: PRNGKeyArray, state: Array) -> Array:
        return jax.random.poisson(key, jnp.exp(self.log_mean)[state])

    def cumulative(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _steps(lambda count: scipy.special.pdtr(count, np.exp(self.log_mean)), values)


class Categorical(AbstractEmission):
    """One of several labels, coded by position."""

    logits: Float[AnyArray, "states contrasts"]
    shift: Shift | None = None
    links: ClassVar[dict[str, str]] = {"probability": "logit", "odds_ratio": "log"}

    @classmethod
    def from_parameters(cls, probabilities: Any) -> Self:
        return cls(to_contrasts(probabilities))

    @classmethod
    def start(cls, values: np.ndarray, weights: np.ndarray, measure: Variable) -> Self:
        indicators = np.eye(len(measure.levels))[values.astype(int)]
        return cls.from_parameters(_mean(indicators, weights) + 1e-6)

    def log_density(self, value: Array) -> Array:
        logs = log_probabilities(self.logits)
        logs = jnp.where(logs < np.log(ZERO) + 1, -jnp.inf, logs)
        return logs.at[:, value.astype(int)].get(mode="fill")  # NaN for a level that it lacks.

    def parameters(self) -> dict[str, Array]:
        return {"probability": jnp.exp(log_probabilities(self.logits))}

    def with_inputs(self, inputs: Float[AnyArray, " inputs"]) -> Self:
        assert self.shift is not None
        return replace(self, logits=self.logits + self.shift(inputs), shift=None)

    def input_effects(self, per_unit: Array) -> dict[str, Array]:
        """Of each level against the first."""
        basis = contrasts(self.logits.shape[1] + 1)
        return {"odds_ratio": jnp.exp(jnp.einsum("cl,sci->sli", basis - basis[:, :1], per_unit))}

    def draw(self, key: PRNGKeyArray, state: Array) -> Array:
        return jax.random.categorical(key, log_probabilities(self.logits)[state])

    def cumulative(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return level_steps(np.asarray(self.parameters()["probability"]), values)


FAMILIES: dict[str, type[AbstractEmission]] = {
    "bernoulli": Binomial,
    "binomial": Binomial,
    "poisson": Poisson,
    "categorical": Categorical,
}
