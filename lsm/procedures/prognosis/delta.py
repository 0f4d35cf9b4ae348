"""The delta method: carry derivatives through the core's formulas, and turn them into intervals."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
import scipy
from jaxtyping import Array, Float

from lsm.compiling import compiled, unoptimised
from lsm.core.estimation.information import Curvature
from lsm.core.parameters import to_vector
from lsm.errors import InputError
from lsm.procedures.latent.estimates import interval
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.prognosis.large import WithoutErrors

_DIRECTIONS = 16  # At once. A fixed number lets models of any size share a compiled program.
WIDE = 500  # With more derivatives than these, padding takes memory, and optimising saves time.
ROUNDING = 1e-12


def directions(fit: FittedModel) -> int:
    """How many derivatives each quantity has."""
    return 0 if isinstance(fit, WithoutErrors) else fit.parameter_count


@dataclass(frozen=True)
class Differentiated:
    """Some quantities, with their derivatives in the model's free parameters."""

    value: Float[np.ndarray, "*shape"]
    slope: Float[np.ndarray, "*shape parameters"]

    @classmethod
    def parameters(cls, fit: FittedModel) -> Self:
        vector = np.asarray(to_vector(fit.model), float)
        return cls(vector, np.eye(len(vector), directions(fit)))

    @classmethod
    def joined(cls, parts: Sequence[Self], axis: int = 0) -> Self:
        values, slopes = [part.value for part in parts], [part.slope for part in parts]
        return cls(np.concatenate(values, axis), np.concatenate(slopes, axis))

    def __getitem__(self, index: Any) -> Self:
        return self.map(lambda array: array[index])

    def map(self, linear: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Apply a linear function of the leading axes."""
        return type(self)(np.asarray(linear(self.value)), linear(self.slope))


def _along(function: Callable[..., Array], values: Any, tangents: Any, constants: Any) -> Any:
    def one(tangent: Any) -> tuple[Array, Array]:
        return jax.jvp(lambda *given: function(*given, *constants), values, tangent)

    return jax.vmap(one, -1, (None, -1))(tangents)


def propagate(
    function: Callable[..., Array], inputs: Sequence[Differentiated], *constants: Any
) -> Differentiated:
    """`function(*inputs, *constants)`, by the chain rule."""
    size, values = inputs[0].slope.shape[-1], tuple(each.value for each in inputs)
    if not size:
        value = np.asarray(unoptimised(function)(*values, *constants))
        return Differentiated(value, np.zeros((*value.shape, 0)))
    moved = np.any([each.slope.any(axis=tuple(range(each.value.ndim))) for each in inputs], axis=0)
    active, parts = np.flatnonzero(moved) if moved.any() else np.arange(1), []
    along = (compiled if size > WIDE else unoptimised)(_along)
    for batch in np.resize(active, (-(-len(active) // _DIRECTIONS), _DIRECTIONS)):
        tangents = tuple(each.slope[..., batch] for each in inputs)
        value, part = along(function, values, tangents, constants)
        parts.append(np.asarray(part))
    slope = np.zeros((*value.shape, size))
    slope[..., active] = np.concatenate(parts, axis=-1)[..., : len(active)]
    return Differentiated(np.asarray(value), slope)


@dataclass(frozen=True)
class Intervals:
    """How a fit's uncertainty becomes the last columns of a table."""

    information: Curvature
    robust: bool
    level: float

    def __post_init__(self) -> None:
        if not (isinstance(self.level, numbers.Real) and 0 < self.level < 1):
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {self.level!r}.")

    def bounds(
        self, estimate: np.ndarray, error: np.ndarray, scale: str, most: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """On a `logit` scale they stay between 0 and `most`."""
        reach = scipy.special.stdtrit(self.information.freedom, 0.5 + self.level / 2) * error
        lower, upper = most * interval(scale, estimate / most, reach / most)
        return lower, upper

    def table(
        self,
        labels: pd.DataFrame,
        found: Differentiated,
        scale: str,
        *,
        most: float = 1.0,
        derived: bool = True,
    ) -> pd.DataFrame:
        """A row for each quantity. One that is not `derived` is a parameter of the model itself."""
        estimate = found.value.ravel()
        slope = found.slope.reshape(len(estimate), found.slope.shape[-1])
        if scale == "logit":  # At the top of the range, all that is left of a slope is rounding.
            estimate = np.where(estimate > most * (1 - ROUNDING), most, estimate)
            slope = slope * (estimate < most)[:, None]
        error, identified = np.full(len(slope), np.nan), np.ones(len(slope), bool)
        if slope.shape[-1]:
            error = np.linalg.norm(slope @ self.information.covariance_root(self.robust), axis=1)
            identified = self.information.identifies(slope)
            if derived:
                identified &= self.information.boundary_errors(slope) <= error
        error = np.where(identified & np.isfinite(estimate), error, np.nan)
        lower, upper = self.bounds(estimate, error, scale, most)
        return labels.assign(
            estimate=estimate, se=error, lower=lower, upper=upper, identified=identified
        )


def crossed(axes: dict[str, Sequence[Any] | np.ndarray]) -> pd.DataFrame:
    """Labels for the cells of an array with these axes, in order."""
    places = np.indices([len(axis) for axis in axes.values()]).reshape(len(axes), -1)
    columns = zip(axes.items(), places, strict=True)
    cells = {name: np.array(axis, object)[at] for (name, axis), at in columns}
    return pd.DataFrame(cells, dtype=object).infer_objects()
