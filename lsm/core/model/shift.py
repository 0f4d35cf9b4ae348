"""What shifts an emission's mean on its link scale: covariates by state, and the treatment."""

from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from lsm.core.arrays import AnyArray, full_precision
from lsm.core.parameters import Fixed, Mask, as_mask, scatter


class Shift(eqx.Module):
    """What a visit's inputs add to each of an emission's linear predictors (its outputs).

    The inputs are the covariates, and then, with `common`, an indicator of each treatment: the one
    given at the visit before. A first visit has none.
    """

    slopes: Float[AnyArray, "states free"]  # For standardised covariates, where `acts_on` marks.
    mean: Fixed
    scale: Fixed
    acts_on: Mask = eqx.field(static=True)  # outputs x covariates
    common: Float[AnyArray, "outputs treatments"] | None = None  # The same in every state.

    @classmethod
    def from_slopes(cls, slopes: Any) -> Self:
        """From states x inputs, or from states x outputs x inputs."""
        slopes = np.asarray(slopes, float)
        inputs, flat = slopes.shape[-1], slopes.reshape(len(slopes), -1)
        acts_on = as_mask(np.ones((flat.shape[1] // inputs, inputs)))
        return cls(flat, Fixed(np.zeros(inputs)), Fixed(np.ones(inputs)), acts_on)

    @classmethod
    def from_treatments(cls, shifts: Any, states: int) -> Self:
        """From each treatment's shift, or from outputs x treatments, with no covariates."""
        common, none = np.atleast_2d(np.asarray(shifts, float)), Fixed(np.zeros(0))
        return cls(np.zeros((states, 0)), none, none, ((),) * len(common), common)

    @property
    def covariates(self) -> int:
        return len(self.mean.value)

    @property
    def inputs(self) -> int:
        return self.covariates + (0 if self.common is None else self.common.shape[1])

    @property
    def per_unit(self) -> Float[AnyArray, "states outputs covariates"]:
        return scatter(self.slopes, self.acts_on) / self.scale.value[None, None]

    @full_precision
    def __call__(self, inputs: Float[AnyArray, " inputs"]) -> Float[AnyArray, "states outputs"]:
        found = self.per_unit @ (inputs[: self.covariates] - self.mean.value)
        if self.common is None:
            return found
        return found + (self.common @ inputs[self.covariates :])[None]
