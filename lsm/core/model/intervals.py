"""The chance that normal variables lie in intervals, as rounded and censored cells do."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float

from lsm.core.arrays import AnyArray, namespace

FAR = 1e10  # Stands for an infinite end, whose derivatives would not be finite.
LOG_ROOT_2PI = float(np.log(2 * np.pi) / 2)
_TAIL = 12.0  # Standard deviations, beyond which no mass counts.
_NARROW = 0.02  # Below this a series is exact to 1e-10, and a difference of tails loses digits.


class Truncated(NamedTuple):
    """A standard normal variable, given that it lies in an interval."""

    log_chance: Any
    mean: Any
    variance: Any


def _log_ndtr(x: Float[AnyArray, "*cells"]) -> Float[AnyArray, "*cells"]:
    """JAX's default series is too short for a variance far out in a tail."""
    return jax.scipy.special.log_ndtr(x, series_order=5)


def truncated(
    value: Float[AnyArray, "*#cells"],
    below: Float[AnyArray, "*#cells"],
    above: Float[AnyArray, "*#cells"],
) -> Truncated:
    """From `value - below` to `value + above`. An interval of no width gives the density."""
    xp = namespace(value, below, above)
    log_ndtr: Any = scipy.special.log_ndtr if xp is np else _log_ndtr
    width, middle = below + above, value + (above - below) / 2
    narrow = width * (1 + xp.abs(middle)) < _NARROW
    # By symmetry, work in the lower tail, where small chances keep their digits.
    flip = middle > 0
    low = xp.where(narrow, -1, xp.where(flip, -value - above, value - below))
    high = xp.where(narrow, 0, xp.where(flip, below - value, value + above))
    low, high = xp.maximum(low, xp.minimum(high, 0) - _TAIL), xp.minimum(high, _TAIL)
    log_high = log_ndtr(high)
    log_chance = log_high + xp.log(-xp.expm1(xp.minimum(log_ndtr(low) - log_high, -1e-9)))
    at_low, at_high = (
        xp.exp(xp.minimum(-(end**2) / 2 - LOG_ROOT_2PI - log_chance, 20)) for end in (low, high)
    )
    mean = xp.clip(at_low - at_high, low, high)
    variance = xp.clip(1 + (low - mean) * at_low - (high - mean) * at_high, 0, 1)

    width, middle = xp.where(narrow, width, 0), xp.where(narrow, middle, 0)
    log_density = -(middle**2) / 2 - LOG_ROOT_2PI + width**2 * (middle**2 - 1) / 24
    return Truncated(
        xp.where(narrow, log_density + xp.log(xp.where(width > 0, width, 1)), log_chance),
        xp.where(narrow, middle * (1 - width**2 / 12), xp.where(flip, -mean, mean)),
        xp.where(narrow, width**2 / 12, variance),
    )


def independent(
    residual: Float[Array, "cells states visits"],
    variance: Float[Array, "cells states #visits"],
    below: Float[AnyArray, "cells 1 visits"],
    above: Float[AnyArray, "cells 1 visits"],
    observed: Bool[AnyArray, "cells 1 visits"],
) -> Float[Array, "states visits"]:
    """The log chance of uncorrelated cells, each an interval about its residual, or exact."""
    unit = jax.lax.rsqrt(variance)
    logs = truncated(residual * unit, below * unit, above * unit).log_chance
    return jnp.where(observed, logs + jnp.where(below + above > 0, 0, jnp.log(unit)), 0).sum(axis=0)


def sequential(
    residual: Float[Array, "cells states visits"],
    covariance: Float[Array, "cells cells states #visits"],
    below: Float[AnyArray, "cells 1 visits"],
    above: Float[AnyArray, "cells 1 visits"],
    observed: Bool[AnyArray, "cells 1 visits"],
    any_exact: bool,
) -> Float[Array, "states visits"]:
    """The same for correlated cells, by Mendell and Elston's approximation.

    Given each interval in turn, the later cells are taken to be normal with the moments that they
    then have. Exact cells come first, so a visit with only one interval has no error.
    """

    def given(carry: Any, cell: Any, exact: bool) -> tuple[Any, Array]:
        (residual, covariance), (place, below, above, counts) = carry, cell
        unit = jax.lax.rsqrt(jnp.where(counts, covariance[place, place], 1))
        score = residual[place] * unit
        if exact:
            found = Truncated(jnp.log(unit) - score**2 / 2 - LOG_ROOT_2PI, score, 0 * score)
        else:
            found = truncated(score, below * unit, above * unit)
        loading = covariance[place] * (unit * counts)[None]
        explained = loading[:, None] * (loading * (1 - found.variance)[None])[None]
        carry = residual - loading * found.mean[None], covariance - explained
        return carry, jnp.where(counts, found.log_chance, 0)

    carry = residual, jnp.broadcast_to(covariance, (len(residual), *residual.shape))
    total, wide = jnp.zeros(residual.shape[1:]), below + above > 0
    for exact in (True, False)[not any_exact :]:
        cells = jnp.arange(len(residual)), below, above, observed & (wide != exact)
        # A loop compiles once, and recomputing a step takes less memory than keeping it.
        carry, logs = jax.lax.scan(jax.checkpoint(partial(given, exact=exact)), carry, cells)
        total += logs.sum(axis=0)
    return total
