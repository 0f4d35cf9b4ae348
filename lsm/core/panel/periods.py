"""Piecewise-constant rates: the part of each gap that lies in each period."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from lsm.core.arrays import AnyArray, namespace

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def period_inputs(
    period: Int[AnyArray, " rows"], changes: Sequence[float]
) -> Float[AnyArray, "rows changes"]:
    """An indicator of each period after the first. These follow the rate covariates."""
    return namespace(period).eye(len(changes) + 1)[period, 1:]


def split_gaps(
    start: Float[AnyArray, " gaps"],
    end: Float[AnyArray, " gaps"],
    changes: Sequence[float] | Float[AnyArray, " changes"],
) -> tuple[Float[AnyArray, "gaps periods"], Bool[AnyArray, "gaps periods"]]:
    """Each gap's time in each period, and the periods that it passes through.

    A gap that ends just as the rates change ends under the old rates.
    """
    xp = namespace(start, end, changes)
    edges = xp.concatenate([np.array([-np.inf]), xp.asarray(changes), np.array([np.inf])])[None]
    begins, ends = edges[:, :-1], edges[:, 1:]
    lengths = xp.minimum(end[:, None], ends) - xp.maximum(start[:, None], begins)
    opens = (begins <= start[:, None]) & (start[:, None] < ends)
    return xp.maximum(lengths, 0), opens | (lengths > 0)


def advancing_parts(
    lengths: Float[AnyArray, "gaps periods"],
) -> tuple[Float[AnyArray, "gaps parts"], Float[AnyArray, "gaps parts"]]:
    """Cut each period's time into parts, and give the time into the gap whose rates each takes.

    They are Gauss-Legendre's weights and nodes, so a smooth rate is integrated all but exactly.
    """
    whole, before = lengths[:, :, None], (lengths.cumsum(axis=1) - lengths)[:, :, None]
    shape = len(lengths), lengths.shape[1] * len(_NODES)
    at = before + whole * (_NODES[None, None] + 1) / 2
    return (whole * _WEIGHTS[None, None] / 2).reshape(shape), at.reshape(shape)
