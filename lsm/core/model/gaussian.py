"""The Gaussian autoregression that the continuous measures share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from lsm.core.arrays import AnyArray, full_precision
from lsm.core.model.emissions import Parameters, Position, Weights
from lsm.core.model.family import Cells, Family, filled
from lsm.core.model.intervals import FAR, independent, sequential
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
Table = Float[AnyArray, "visits measures"]
Places = Int[np.ndarray, " places"]
Extras = dict[str, Any]


class NormalCells(NamedTuple):
    """Each cell on the normal scale: from so far `below` its value, to so far `above` it."""

    values: Table
    below: Table
    above: Table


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
        cls,
        data: Observations,
        weights: Weights,
        *,
        lag: bool,
        full: bool,
        centre: bool,
        block: Sequence[Variable] = (),
    ) -> Self:
        """Each state's weighted mean and covariance, and no lag."""
        location, scale, extras = cls._units(data, block)
        level = np.zeros((weights.shape[1], len(scale)))
        covariance = np.tile(np.eye(len(scale)), (len(level), 1, 1))
        slopes, units = 0 * covariance if lag else None, (location, scale, location * centre)
        blank = cls._create(level, slopes, covariance, full, units, VARIANCE_FLOOR, **extras)
        return blank.restarted(data, weights)

    @classmethod
    def _units(cls, data: Observations, block: Sequence[Variable]) -> tuple[Any, Any, Extras]:
        """Each measure's mean and standard deviation, and any other fields that the data fix."""
        masked = np.ma.array(data.values, mask=~np.asarray(data.observed))
        return masked.mean(axis=0).data, masked.std(axis=0).data, {}

    def restarted(self, data: Observations, weights: Weights) -> Self:
        """Another `start` on the same data, which keeps the units."""
        observed, values = np.asarray(data.observed), self.linked(np.asarray(data.values))
        standard = np.where(observed, (values - self.location.value) / self.scale.value, 0)
        totals = weights.T @ observed + 1
        level = weights.T @ standard / totals
        covariances = []
        for mean, weight, total in zip(level, weights.T, totals, strict=True):
            residual = (standard - mean) * observed * np.sqrt(weight[:, None] / total)
            covariances.append(residual.T @ residual + 0.01 * np.eye(len(mean)))
        full = self.off_diagonal is not None
        factor = _factor(np.array(covariances) * (1 if full else np.eye(level.shape[1])), full)
        return replace(self, level=level, log_diagonal=factor[0], off_diagonal=factor[1])

    @classmethod
    def _create(
        cls,
        level: Any,
        lag: Any,
        covariance: Any,
        full: bool,
        units: tuple[Any, ...],
        floor: float,
        **extras: Any,
    ) -> Self:
        location, scale, origin = map(Fixed, units)
        return cls(level, lag, *_factor(covariance, full), location, scale, origin, floor, **extras)

    @full_precision
    def standard_covariance(self) -> Float[Array, "states measures measures"]:
        identity = jnp.eye(self.level.shape[1])[None]
        factor = identity * jnp.exp(self.log_diagonal)[:, None]
        if self.off_diagonal is not None:
            factor = factor.at[:, *np.tril_indices(factor.shape[1], -1)].set(self.off_diagonal)
        return factor @ factor.mT + self.floor * identity

    def linked(self, values: Table) -> Table:
        """On the scale where they are normal."""
        return values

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
        lagged = jnp.where(has_previous, self.linked(previous), self.origin.value[None])
        return jnp.hstack([ones, self._standardise(lagged)]), jnp.dstack([level, self.lag])

    @full_precision
    def _standard_means(
        self, previous: Measures, has_previous: Marks
    ) -> Float[Array, "states measures"]:
        inputs, coefficients = self._regression(previous[None], has_previous[None])
        return coefficients @ inputs[0]

    def log_densities(self, data: Observations) -> Float[Array, "visits states"]:
        """The density of the observed cells, with the missing ones integrated out."""
        if data.censored is None:
            return self._log_normal(data, data.values)
        places = np.flatnonzero([each is not None for each in data.censored])
        return self._log_intervals(data, self.intervals(data), places)

    def intervals(self, data: Observations) -> NormalCells:
        sides = data.sides
        return NormalCells(data.values, FAR * (sides < 0), FAR * (sides > 0))

    def _residual_map(
        self, data: Observations, values: Table
    ) -> tuple[Float[Array, "states measures inputs"], Float[Array, "visits inputs"]]:
        """Each state's standard residuals are one linear map of the values and their regressors."""
        inputs, coefficients = self._regression(data.previous, data.has_previous)
        standard = self._standardise(values)
        if (shift := self.shift) is not None and data.inputs is not None:
            covariates, treatments = jnp.split(data.inputs, [shift.covariates], axis=1)
            inputs = jnp.hstack([inputs, covariates - shift.mean.value[None]])
            coefficients = jnp.dstack([coefficients, shift.per_unit])
            standard -= 0 if shift.common is None else treatments @ shift.common.T
        identity = jnp.tile(jnp.eye(self.level.shape[1]), (len(self.level), 1, 1))
        return jnp.dstack([identity, -coefficients]), jnp.hstack([standard, inputs])

    def _whitening(
        self, patterns: Bool[AnyArray, "patterns measures"]
    ) -> tuple[Float[Array, "patterns states measures measures"], Float[Array, "patterns states"]]:
        """What makes each pattern's residuals standard normal, and the density's log divisor."""
        # A missing cell gets unit variance and no correlation, and its residual is zero.
        kept = (patterns[:, :, None] & patterns[:, None, :])[:, None]
        identity = jnp.eye(self.level.shape[1])[None, None]
        factor, inverse = _root_and_inverse(
            jnp.where(kept, self.standard_covariance()[None], identity)
        )
        constant = patterns @ jnp.log(self.scale.value * np.sqrt(2 * np.pi))
        constant = constant[:, None] + jnp.log(jnp.diagonal(factor, axis1=2, axis2=3)).sum(axis=2)
        return inverse * patterns[:, None, None], constant

    @full_precision
    def _log_normal(
        self, data: Observations, values: Table, noise: Table | None = None
    ) -> Float[Array, "visits states"]:
        """The log density of `values`, or its mean if they have errors of variance `noise`."""
        to_residual, inputs = self._residual_map(data, values)
        whitening, constant = self._whitening(data.patterns)
        precision = jnp.square(whitening).sum(axis=2) / self.scale.value[None, None] ** 2
        if len(data.patterns) == 1:
            distance = _squared_norms(whitening[0] @ to_residual, inputs)
            distance += 0 if noise is None else noise @ precision[0].T
        else:
            white = _by_visit(whitening[data.pattern], _apply(to_residual, inputs))
            distance, constant = jnp.square(white).sum(axis=2), constant[data.pattern]
            distance += 0 if noise is None else (noise[:, None] * precision[data.pattern]).sum(2)
        return jnp.where(data.observed.any(axis=1, keepdims=True), -distance / 2 - constant, 0)

    @full_precision
    def _log_intervals(
        self, data: Observations, cells: NormalCells, places: Places, any_exact: bool = True
    ) -> Float[Array, "visits states"]:
        """Where the measures at `places` may be intervals: the others, and these given those."""
        residuals = _apply(*self._residual_map(data, cells.values))
        whole, scale = self.standard_covariance(), self.scale.value[None]
        residual, covariance = residuals[:, places], whole[None, :, places[:, None], places[None]]
        logs: Any = 0
        if (others := ~np.isin(np.arange(scale.size), places)).any():
            whitening, constant = self._whitening(data.patterns & others[None])
            pattern = data.pattern if len(data.patterns) > 1 else np.zeros(1, int)
            white = _by_visit(whitening[pattern], residuals)
            logs = -jnp.square(white).sum(axis=2) / 2 - constant[pattern]
            loadings = whitening @ whole[None, :, :, places]
            residual -= (loadings[pattern] * white[..., None]).sum(axis=2).transpose(1, 2, 0)
            covariance = (covariance - loadings.mT @ loadings)[pattern]
        exact = data.observed & (cells.below + cells.above == 0)
        logs -= (exact * jnp.log(scale))[:, places].sum(axis=1, keepdims=True)
        by_cell = cells.below / scale, cells.above / scale, data.observed
        below, above, observed = (each.T[places, None] for each in by_cell)
        residual, covariance = residual.swapaxes(0, 1), covariance.transpose(2, 3, 1, 0)
        if len(places) == 1 or self.off_diagonal is None:
            variance = covariance[*np.diag_indices(len(places))]
            logs += independent(residual, variance, below, above, observed).T
        else:
            logs += sequential(residual, covariance, below, above, observed, any_exact).T
        return jnp.where(data.observed.any(axis=1, keepdims=True), logs, 0)

    @full_precision
    def standard_scores(self, data: Observations) -> Float[Array, "2 visits states measures"]:
        """How many standard deviations each end of a cell lies above each state's mean."""
        cells = self.intervals(data)
        residuals = _apply(*self._residual_map(data, cells.values)).transpose(2, 0, 1)
        reach = jnp.stack([-cells.below, cells.above]) / self.scale.value[None, None]
        variances = jnp.diagonal(self.standard_covariance(), axis1=1, axis2=2)
        return (residuals[None] + reach[:, :, None]) / jnp.sqrt(variances)[None, None]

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


def _factor(covariance: Any, full: bool) -> tuple[Any, Any]:
    """The free parameters of each covariance."""
    factor = np.linalg.cholesky(covariance)
    off_diagonal = factor[:, *np.tril_indices(factor.shape[1], -1)] if full else None
    return np.log(np.diagonal(factor, axis1=1, axis2=2)), off_diagonal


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


def _by_visit(
    maps: Float[Array, "#visits states measures measures"],
    residuals: Float[Array, "states measures visits"],
) -> Float[Array, "visits states measures"]:
    return (maps * residuals.transpose(2, 0, 1)[:, :, None]).sum(axis=3)


def _squared_norms(
    maps: Float[Array, "states measures inputs"], inputs: Float[Array, "visits inputs"]
) -> Float[Array, "visits states"]:
    """With many states, the products of a visit's inputs are fewer than its residuals.

    Their sum cancels, which float32 has too few digits for.
    """
    states, measures, width = maps.shape
    if measures == 1 or width**2 > states * measures or inputs.dtype != np.float64:
        return jnp.square(_apply(maps, inputs)).sum(axis=1).T
    products = jnp.hstack([inputs[:, k:] * inputs[:, k, None] for k in range(width)])
    row, column = np.triu_indices(width)
    return products @ ((maps.mT @ maps)[:, row, column] * (2 - (row == column))[None]).T
