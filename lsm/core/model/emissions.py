"""How one measure depends on the hidden state: the interface, and the discrete families."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Real

from lsm.core.arrays import AnyArray, full_precision
from lsm.core.model.family import Family, Support
from lsm.core.model.shift import Shift
from lsm.core.panel.records import Observations
from lsm.core.parameters import ZERO, contrasts, log_probabilities, to_contrasts
from lsm.errors import InputError
from lsm.schema.variables import Variable, written_family

Value = Real[Array, ""]
Position = Int[ArrayLike, ""]
Values = Real[np.ndarray, " visits"]
Weights = Float[np.ndarray, "visits states"]
Steps = tuple[Float[np.ndarray, "visits states"], Float[np.ndarray, "visits states"]]
Parameters = dict[str, Float[Array, "states ..."]]


class AbstractEmission(eqx.Module):
    """The distribution of one measure in each state. Subclass it to add a family.

    Every floating-point array field is a free parameter. Each must have the states on its first
    axis, take any real value, and be of roughly unit scale.
    """

    # The scale of each parameter's interval: "log" or "logit". Any other has a plain interval.
    links: ClassVar[dict[str, str]] = {}

    @classmethod
    @abstractmethod
    def start(cls, values: Values, weights: Weights, measure: Variable) -> Self:
        """Starting values, from the observed `values` and their weight (visits x states)."""

    @abstractmethod
    def log_density(self, value: Value) -> Float[Array, " states"]:
        """The log density of one observed value in each state."""

    @abstractmethod
    def parameters(self) -> Parameters:
        """The parameters to report, in the measure's units, with the states on the first axis."""

    def draw(self, key: PRNGKeyArray, state: Position) -> Value:
        """One value in one state. Needed only to simulate."""
        raise NotImplementedError(f"{type(self).__name__} needs a `draw` method to be simulated.")

    def cumulative(self, values: Values) -> Steps | None:
        """P(X < value) and P(X <= value), each visits x states. Needed only for residuals."""
        return None

    def log_tail(self, limit: Value, above: Bool[Array, ""]) -> Float[Array, " states"]:
        """The log chance of a value above, or else below, `limit`. Needed only if censored."""
        raise NotImplementedError

    def with_inputs(self, inputs: Float[AnyArray, " inputs"]) -> "AbstractEmission":
        """The distribution at a visit with these inputs. Needed only for a panel that has some."""
        raise InputError(f"{type(self).__name__} needs a `with_inputs` method to take inputs.")

    def input_effects(self, per_unit: Float[Array, "states outputs inputs"]) -> Parameters:
        """What to report of the slopes of a `shift`, for a family that has that field."""
        return {"slope": per_unit}

    def log_densities(self, data: Observations) -> Float[Array, "visits states"]:
        def at_visit(value: Value, inputs: Any, side: Any) -> Float[Array, " states"]:
            shifted = self if inputs is None else self.with_inputs(inputs)
            logs = shifted.log_density(value)
            if side is None:
                return logs
            return jnp.where(side == 0, logs, shifted.log_tail(value, side > 0))

        sides = None if data.censored is None else data.censored[0]
        logs = jax.vmap(at_visit)(jnp.asarray(data.values[:, 0]), data.inputs, sides)
        return jnp.where(data.observed, logs, 0)


def state_means(
    values: Float[np.ndarray, "visits columns"], weights: Weights
) -> Float[np.ndarray, "states columns"]:
    """With one average visit added, so that none starts on a boundary."""
    return (weights.T @ values + values.mean(axis=0)) / (weights.sum(axis=0) + 1)[:, None]


def count_steps(up_to: Any, values: Values) -> Steps:
    """`cumulative` for counts, from their distribution function."""
    counts = values[:, None]
    return up_to(np.maximum(counts - 1, 0)) * (counts > 0), up_to(counts)


def level_steps(chances: Float[np.ndarray, "... states levels"], values: Values) -> Steps:
    """`cumulative` for levels, whose `chances` may differ by visit."""
    levels = np.arange(chances.shape[-1])
    return count_steps(lambda code: (chances * (levels <= code[:, :, None])).sum(axis=-1), values)


def log_or_impossible(chances: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The log, with finite derivatives where a zero gives minus infinity."""
    impossible = chances <= 10 * ZERO
    return jnp.where(impossible, -jnp.inf, jnp.log(jnp.where(impossible, 1, chances)))


class Binomial(Family, AbstractEmission):
    """Successes in a fixed number of trials. One trial is the Bernoulli family."""

    logit: Float[AnyArray, " states"]
    trials: int = eqx.field(static=True)
    shift: Shift | None = None

    names, saved_as = ("binomial", "bernoulli"), "Binomial"
    predictor, effect, prior_sd = "logit", "odds_ratio", 2.5
    links: ClassVar[dict[str, str]] = {"probability": "logit", "odds_ratio": "log"}

    @classmethod
    def support(cls, measure: Variable) -> Support:
        return Support(0, measure.trials, whole=True)

    @property
    def written(self) -> str:
        return written_family("binomial", self.trials)

    @classmethod
    def from_parameters(cls, probability: Any, *, trials: int = 1) -> Self:
        probability = np.clip(probability, ZERO, 1 - 1e-16)
        return cls(np.log(probability) - np.log1p(-probability), trials)

    @classmethod
    def start(cls, values: Values, weights: Weights, measure: Variable) -> Self:
        mean = state_means(values[:, None], weights)[:, 0]
        return cls.from_parameters(mean / measure.trials, trials=measure.trials)

    def log_density(self, value: Value) -> Float[Array, " states"]:
        failures = self.trials - value
        if self.trials == 1:  # The gamma functions would take longer than all the rest.
            ways = jnp.where(value * failures < 0, -jnp.inf, 0)
        else:
            ways = gammaln(self.trials + 1.0) - gammaln(value + 1) - gammaln(failures + 1)
        return ways + value * self.logit - self.trials * jax.nn.softplus(self.logit)

    def parameters(self) -> Parameters:
        return {"probability": jax.nn.sigmoid(self.logit)}

    def expectation(self) -> Float[Array, " states"]:
        return self.trials * jax.nn.sigmoid(self.logit)

    def draw(self, key: PRNGKeyArray, state: Position) -> Value:
        return jax.random.binomial(key, self.trials, jax.nn.sigmoid(self.logit)[state])

    def cumulative(self, values: Values) -> Steps:
        chance = scipy.special.expit(np.asarray(self.logit))
        return count_steps(lambda count: scipy.special.bdtr(count, self.trials, chance), values)


class Poisson(Family, AbstractEmission):
    """A count with no upper limit."""

    log_mean: Float[AnyArray, " states"]
    shift: Shift | None = None

    names, saved_as = ("poisson",), "Poisson"
    predictor, effect = "log_mean", "mean_ratio"
    links: ClassVar[dict[str, str]] = {"mean": "log", "mean_ratio": "log"}

    @classmethod
    def support(cls, measure: Variable) -> Support:
        return Support(0, whole=True)

    @classmethod
    def stabilised(cls, values: Values) -> Values:
        return np.sqrt(values)

    @classmethod
    def from_parameters(cls, mean: Any) -> Self:
        return cls(np.log(np.maximum(mean, ZERO)))

    @classmethod
    def start(cls, values: Values, weights: Weights, measure: Variable) -> Self:
        return cls.from_parameters(state_means(values[:, None], weights)[:, 0])

    def log_density(self, value: Value) -> Float[Array, " states"]:
        return value * self.log_mean - self.expectation() - gammaln(value + 1)

    def parameters(self) -> Parameters:
        return {"mean": self.expectation()}

    def expectation(self) -> Float[Array, " states"]:
        return jnp.exp(self.log_mean)

    def draw(self, key: PRNGKeyArray, state: Position) -> Value:
        return jax.random.poisson(key, self.expectation()[state])

    def cumulative(self, values: Values) -> Steps:
        return count_steps(lambda count: scipy.special.pdtr(count, np.exp(self.log_mean)), values)


class Categorical(Family, AbstractEmission):
    """One of several labels, coded by position."""

    logits: Float[AnyArray, "states contrasts"]
    shift: Shift | None = None

    names, saved_as = ("categorical",), "Categorical"
    predictor, effect, prior_sd = "logits", "odds_ratio", 2.5
    links: ClassVar[dict[str, str]] = {"probability": "logit", "odds_ratio": "log"}

    @classmethod
    def support(cls, measure: Variable) -> Support:
        return Support(labels=True)

    def mismatch(self, measure: Variable) -> str | None:
        extra = len(measure.levels) > self.logits.shape[1] + 1
        return f"{measure.name!r} has more levels than its emission" if extra else None

    @classmethod
    def from_parameters(cls, probabilities: Any) -> Self:
        return cls(to_contrasts(probabilities))

    @classmethod
    def start(cls, values: Values, weights: Weights, measure: Variable) -> Self:
        indicators = np.eye(len(measure.levels))[values.astype(int)]
        return cls.from_parameters(state_means(indicators, weights) + 1e-6)

    def log_density(self, value: Value) -> Float[Array, " states"]:
        logs = log_probabilities(self.logits)
        logs = jnp.where(logs < np.log(ZERO) + 1, -jnp.inf, logs)
        return logs.at[:, value.astype(int)].get(mode="fill")  # NaN for a level that it lacks.

    def parameters(self) -> Parameters:
        return {"probability": self.expectation()}

    def expectation(self) -> Float[Array, "... states levels"]:
        return jnp.exp(log_probabilities(self.logits))

    @full_precision
    def input_effects(
        self, per_unit: Float[Array, "states contrasts inputs"]
    ) -> dict[str, Float[Array, "states levels inputs"]]:
        """Of each level against the first."""
        basis = contrasts(self.logits.shape[1] + 1)
        return super().input_effects(jnp.einsum("cl,sci->sli", basis - basis[:, :1], per_unit))

    @full_precision
    def treatment_effects(self) -> Float[Array, "reported treatments"]:
        """Of each later level's log odds against the first."""
        basis = contrasts(self.logits.shape[1] + 1)
        return (basis - basis[:, :1]).T[1:] @ super().treatment_effects()

    def treatment_outputs(self, block: Sequence[Variable]) -> list[str]:
        return block[0].regressors

    def output_name(self, cell: tuple[int, ...], block: Sequence[Variable]) -> str | None:
        return f"{block[0].name}={block[0].levels[cell[1]]}" if cell[1] else None

    def draw(self, key: PRNGKeyArray, state: Position) -> Value:
        return jax.random.categorical(key, log_probabilities(self.logits)[state])

    def cumulative(self, values: Values) -> Steps:
        return level_steps(np.asarray(self.expectation()), values)
