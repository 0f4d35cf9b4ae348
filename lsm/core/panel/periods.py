"""Piecewise-constant rates: the part of each gap that lies in each period."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from lsm.core.arrays import AnyArray, namespace


def period_inputs(
    period: Int[AnyArray, " rows"], changes: Sequence[float]
) -> Float[AnyArray, "rows changes"]:
    """An indicator of each period after the first. These follow the rate covariates."""
    return namespace(period).eye(len(changes) + 1)[period, 1:]


def split_gaps(
    start: Float[AnyArray, " gaps"], end: Float[AnyArray, " gaps"], changes: Sequence[float]
) -> tuple[Float[AnyArray, "gaps periods"], Bool[AnyArray, "gaps periods"]]:
    """Each gap's time in each period, and the periods that it passes through.

    A gap that ends just as the rates change ends under the old rates.
    """
    xp, edges = namespace(start, end), np.array([[-np.inf, *changes, np.inf]])
    begins, ends = edges[:, :-1], edges[:, 1:]
    lengths = xp.minimum(end[:, None], ends) - xp.maximum(start[:, None], begins)
    opens = (begins <= start[:, None]) & (start[:, None] < ends)
    return xp.maximum(lengths, 0), opens | (lengths > 0)
