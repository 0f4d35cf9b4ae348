"""The Gaussian autoregression that the continuous measures share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from lsm.core.arrays import AnyArray, full_precision
from lsm.core.model.emissions import Parameters, Position, Weights
from lsm.core.model.family import Cells, Family, filled
from lsm.core.model.shift import Shift
from lsm.core.panel.records import Observations
from lsm.core.parameters import Fixed
from lsm.errors import InputError
from lsm.schema.variables import Variable

# Without a floor the likelihood is unbounded: a state can close in on one repeated value.
VARIANCE_FLOOR = 1e-6

Measures = Float[AnyArray, " measures"]
Marks = Bool[AnyArray, " measures"]
Squares = Float[Array, "*patterns measures measures"]


class Gaussian(Family, eqx.Module):
    """In state k the mean is mu_k + Psi_k (x_previous - origin), and the covariance Sigma_k.

    A measure with no earlier value adds nothing to the mean. The free parameters describe
    standardised measures, so that a fit does not depend on their units.
    """

    level: Float[AnyArray, "states measures"]
    lag: Float[AnyArray, "states measures measures"] | None
    log_diagonal: Float[AnyArray, "states measures"]  # Of the covariance's Cholesky factor.
    off_diagonal: Float[AnyArray, "states pairs"] | None
    location: Fixed
    scale: Fixed
    origin: Fixed
    floor: float = eqx.field(static=True)
    shift: Shift | None = None  # Of the standardised measures.

    names, saved_as, predictor = ("gaussian",), "Gaussian", "level"  # Shifts are standardised.
    links: ClassVar[dict[str, str]] = {"sd": "log", "correlation": "atanh"}

    @classmethod
    def from_parameters(cls, intercept: Any, covariance: Any, *, lag: Any = None) -> Self:
        """From mu (states x measures), Sigma and Psi (each states x measures x measures)."""
        intercept, covariance = np.asarray(intercept, float), np.asarray(covariance, float)
        lag = None if lag is None else np.asarray(lag, float)
        square = (*intercept.shape, *intercept.shape[-1:])
        if len(square) != 3 or any(m is not None and m.shape != square for m in (covariance, lag)):
            raise InputError(
                "The intercept must be states x measures, and the covariance and the lag "
                "states x measures x measures."
            )
        if (np.linalg.eigvalsh(covariance) <= 0).any():
            raise InputError("Every state's covariance must be positive definite.")
        zeros = np.zeros(intercept.shape[1])
        return cls._create(intercept, lag, covariance, True, (zeros, zeros + 1, zeros), 0.0)

    @classmethod
    def start(
        cls, data: Observations, weights: Weights, *, lag: bool, full: bool, centre: bool
    ) -> Self:
        """Each state's weighted mean and covariance, and no lag."""
        observed = np.asarray(data.observed)
        masked = np.ma.array(data.values, mask=~observed)
        location, scale = masked.mean(axis=0).data, masked.std(axis=0).data
        standard = ((masked - location) / scale).filled(0)
        totals = weights.T @ observed + 1
        level = weights.T @ standard / totals
        covariances = []
        for mean, weight, total in zip(level, weights.T, totals, strict=True):
            residual = (standard - mean) * observed * np.sqrt(weight[:, None] / total)
            covariances.append(residual.T @ residual + 0.01 * np.eye(len(mean)))
        covariance = np.array(covariances) * (1 if full else np.eye(len(scale)))
        units = location, scale, location * centre
        slopes = np.zeros_like(covariance) if lag else None
        return cls._create(level, slopes, covariance, full, units, VARIANCE_FLOOR)

    @classmethod
    def _create(
        cls, level: Any, lag: Any, covariance: Any, full: bool, units: tuple[Any, ...], floor: float
    ) -> Self:
        factor = np.linalg.cholesky(covariance)
        diagonal = np.diagonal(factor, axis1=1, axis2=2)
        off_diagonal = factor[:, *np.tril_indices(level.shape[1], -1)] if full else None
        location, scale, origin = map(Fixed, units)
        return cls(level, lag, np.log(diagonal), off_diagonal, location, scale, origin, floor)

    @full_precision
    def standard_covariance(self) -> Float[Array, "states measures measures"]:
        identity = jnp.eye(self.level.shape[1])[None]
        factor = identity * jnp.exp(self.log_diagonal)[:, None]
        if self.off_diagonal is not None:
            factor = factor.at[:, *np.tril_indices(factor.shape[1], -1)].set(self.off_diagonal)
        return factor @ factor.mT + self.floor * identity

    def _standardise(
        self, values: Float[AnyArray, "visits measures"]
    ) -> Float[Array, "visits measures"]:
        return jnp.subtract(values, self.location.value[None]) / self.scale.value[None]

    def _regression(
        self,
        previous: Float[AnyArray, "visits measures"],
        has_previous: Bool[AnyArray, "visits measures"],
    ) -> tuple[Float[Array, "visits regressors"], Float[Array, "states measures regressors"]]:
        """Each visit's regressors, and the coefficients that give each state's standard means."""
        ones, level = jnp.ones((len(previous), 1)), jnp.asarray(self.level)[:, :, None]
        if self.lag is None:
            return ones, level
        lagged = self._standardise(jnp.where(has_previous, previous, self.origin.value[None]))
        return jnp.hstack([ones, lagged]), jnp.dstack([level, self.lag])

    @full_precision
    def _standard_means(
        self, previous: Measures, has_previous: Marks
    ) -> Float[Array, "states measures"]:
        inputs, coefficients = self._regression(previous[None], has_previous[None])
        return coefficients @ inputs[0]

    @full_precision
    def log_densities(self, data: Observations) -> Float[Array, "visits states"]:
        """The density of the observed cells, with the missing ones integrated out."""
        identity = jnp.eye(self.level.shape[1])
        inputs, coefficients = self._regression(data.previous, data.has_previous)
        standard = self._standardise(data.values)
        if (shift := self.shift) is not None and data.inputs is not None:
            covariates, treatments = jnp.hsplit(jnp.asarray(data.inputs), [shift.covariates])
            inputs = jnp.hstack([inputs, covariates - shift.mean.value[None]])
            coefficients = jnp.dstack([coefficients, shift.per_unit])
            standard -= 0 if shift.common is None else treatments @ shift.common.T
        # Each state's residuals are one linear map of the measures and their regressors.
        inputs = jnp.hstack([standard, inputs])
        to_residual = jnp.dstack([jnp.tile(identity, (len(self.level), 1, 1)), -coefficients])
        # A missing cell gets unit variance and no correlation, and its residual is zero.
        kept = (data.patterns[:, :, None] & data.patterns[:, None, :])[:, None]
        covariance = jnp.where(kept, self.standard_covariance()[None], identity[None, None])
        factor, whitening = _root_and_inverse(covariance)
        constant = data.patterns @ jnp.log(self.scale.value * np.sqrt(2 * np.pi))
        constant = constant[:, None] + jnp.log(jnp.diagonal(factor, axis1=2, axis2=3)).sum(axis=2)
        if len(data.patterns) == 1:
            white = _apply((whitening[0] * data.patterns[None]) @ to_residual, inputs)
        else:
            residual = _apply(to_residual, inputs) * data.observed.T[None]
            by_visit = whitening[data.pattern] * residual.transpose(2, 0, 1)[:, :, None]
            white, constant = by_visit.sum(axis=3).transpose(1, 2, 0), constant[data.pattern]
        distance = jnp.square(white).sum(axis=1).T
        return jnp.where(data.observed.any(axis=1, keepdims=True), -distance / 2 - constant, 0)

    def _standard_scores(
        self, values: Measures, previous: Measures, has_previous: Marks
    ) -> Float[Array, "states measures"]:
        """How many standard deviations one visit's measures lie above each state's means."""
        variances = jnp.diagonal(self.standard_covariance(), axis1=1, axis2=2)
        residuals = self._standardise(values[None]) - self._standard_means(previous, has_previous)
        return residuals / jnp.sqrt(variances)

    def parameters(self) -> Parameters:
        scale, origin = self.scale.value[None], self.origin.value
        first = self._standard_means(origin, jnp.zeros(origin.shape, bool))
        covariance = self.standard_covariance()
        sd = jnp.sqrt(jnp.diagonal(covariance, axis1=1, axis2=2))
        found = {"intercept": self.location.value[None] + scale * first, "sd": scale * sd}
        if self.lag is not None:
            found["lag"] = self.lag * scale[:, :, None] / scale[:, None, :]
        if self.off_diagonal is not None:
            found["correlation"] = covariance / (sd[:, :, None] * sd[:, None, :])
        return found

    def expectation(self) -> Float[Array, "states measures"]:
        """At a first visit."""
        return self.parameters()["intercept"]

    def input_effects(
        self, per_unit: Float[Array, "states measures inputs"]
    ) -> dict[str, Float[Array, "states measures inputs"]]:
        return super().input_effects(per_unit * self.scale.value[None, :, None])

    def treatment_effects(self) -> Float[Array, "measures treatments"]:
        return super().treatment_effects() * self.scale.value[:, None]

    def prior_sds(self) -> Self:
        wider = {"level": filled(self.level, 3.0), "log_diagonal": filled(self.log_diagonal, 1.5)}
        return replace(filled(self, 1.0), **wider)

    def parameter_cells(
        self, name: str, shape: tuple[int, ...], block: Sequence[Variable]
    ) -> Cells:
        for cell in np.ndindex(shape):
            if name != "correlation" or cell[1] < cell[2]:
                yield cell, block[cell[1]].name, block[cell[2]].name if cell[2:] else None

    def output_name(self, cell: tuple[int, ...], block: Sequence[Variable]) -> str | None:
        assert self.shift is not None
        return block[cell[1]].name if self.shift.acts_on[cell[1]][cell[2]] else None

    @full_precision
    def draw(
        self, key: PRNGKeyArray, state: Position, previous: Measures, has_previous: Marks
    ) -> Float[Array, " measures"]:
        mean = self._standard_means(previous, has_previous)[state]
        factor = jnp.linalg.cholesky(self.standard_covariance())[state]
        standard = mean + factor @ jax.random.normal(key, mean.shape)
        return self.location.value + self.scale.value * standard


def _root_and_inverse(covariance: Squares) -> tuple[Squares, Squares]:
    """The Cholesky factor and its inverse. One measure needs no LAPACK, which is slow to load."""
    if covariance.shape[-1] == 1:
        return jnp.sqrt(covariance), jax.lax.rsqrt(covariance)
    factor = jnp.linalg.cholesky(covariance)
    identity = jnp.broadcast_to(jnp.eye(factor.shape[-1]), factor.shape)
    return factor, solve_triangular(factor, identity, lower=True)


def _apply(
    maps: Float[Array, "states measures inputs"], inputs: Float[Array, "visits inputs"]
) -> Float[Array, "states measures visits"]:
    return (maps.reshape(-1, maps.shape[-1]) @ inputs.T).reshape(*maps.shape[:2], -1)
