"""Covariates on an emission: a linear shift of its mean, on the link scale, by state."""

from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from lsm.core.arrays import AnyArray, full_precision
from lsm.core.parameters import Fixed, Mask, as_mask, scatter


class Shift(eqx.Module):
    """What a visit's inputs add to each of an emission's linear predictors (its outputs)."""

    slopes: Float[AnyArray, "states free"]  # For standardised inputs, where `acts_on` marks.
    mean: Fixed
    scale: Fixed
    acts_on: Mask = eqx.field(static=True)  # outputs x inputs

    @classmethod
    def from_slopes(cls, slopes: Any) -> Self:
        """From states x inputs, or from states x outputs x inputs."""
        slopes = np.asarray(slopes, float)
        inputs, flat = slopes.shape[-1], slopes.reshape(len(slopes), -1)
        acts_on = as_mask(np.ones((flat.shape[1] // inputs, inputs)))
        return cls(flat, Fixed(np.zeros(inputs)), Fixed(np.ones(inputs)), acts_on)

    @property
    def per_unit(self) -> Float[AnyArray, "states outputs inputs"]:
        return scatter(self.slopes, self.acts_on) / self.scale.value[None, None]

    @full_precision
    def __call__(self, inputs: Float[AnyArray, " inputs"]) -> Float[AnyArray, "states outputs"]:
        return self.per_unit @ (inputs - self.mean.value)
