"""Rubin's rules, for estimates from m imputed data sets, which lie along the first axis.

The pooled estimate is their mean. Its variance is their mean variance, plus (1 + 1/m) B, where B
is the variance between them.
"""

import math
from typing import Any

from jaxtyping import Float

from lsm.core.arrays import AnyArray, namespace


def between_terms(
    estimates: Float[AnyArray, "imputations *each"],
) -> Float[AnyArray, "imputations *each"]:
    """A term for each imputation. Their squares sum to (1 + 1/m) B, which is zero for m = 1."""
    count, deviations = len(estimates), estimates - estimates.mean(axis=0, keepdims=True)
    return deviations * math.sqrt((1 + 1 / count) / max(count - 1, 1))


def pooled_freedom(
    share: Any, imputations: int, complete: Any = math.inf
) -> Float[AnyArray, "..."]:
    """The degrees of freedom, when (1 + 1/m) B is this share of the variance.

    Rubin's are combined with the `complete` data's as Satterthwaite would.
    """
    xp = namespace(share, complete)
    inverse = share**2 / max(imputations - 1, 1) + (1 - share) ** 2 / complete
    return xp.where(inverse > 0, 1 / xp.where(inverse > 0, inverse, 1), math.inf)
