"""Normal measures without the shift of the treatment in force, for starting values."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lsm.core.model.gaussian import Gaussian
from lsm.core.model.latent import Emission
from lsm.core.panel.records import Observations


def less_means(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    return values - pd.DataFrame(values).groupby(groups).transform("mean").to_numpy()


def unshifted(emission: Gaussian, data: Observations) -> np.ndarray:
    """Visits x measures, on the scale of `level`. A blank is zero."""
    linked = np.asarray(emission.linked(np.asarray(data.values)))
    values = (linked - emission.location.value) / emission.scale.value
    if (shift := emission.shift) is not None and shift.common is not None:
        values -= np.asarray(data.inputs)[:, shift.covariates :] @ shift.common.T
    return values * np.asarray(data.observed)


def with_crude_shift(emission: Emission, data: Observations, weights: np.ndarray) -> Emission:
    """Each treatment starts at its visits' mean, or a state could start by standing for it."""
    shift = emission.shift if isinstance(emission, Gaussian) else None
    if not isinstance(emission, Gaussian) or shift is None or shift.common is None:
        return emission
    values, seen = unshifted(emission, data), np.asarray(data.observed, float)
    given = np.asarray(data.inputs)[:, shift.covariates :]
    groups = np.column_stack([1 - given.sum(axis=1), given])
    means = values.T @ groups / (seen.T @ groups + 1)
    emission = replace(emission, shift=replace(shift, common=means[:, 1:] - means[:, :1]))
    rows = len(weights)
    totals = weights.T @ unshifted(emission, data)[:rows] + means[:, 0]
    return replace(emission, level=totals / (weights.T @ seen[:rows] + 1))
