"""Special functions that keep their digits at large shapes, and have every derivative."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, Bool, Float

from lsm.core.arrays import AnyArray
from lsm.core.model.intervals import LOG_ROOT_2PI

ByState = Float[AnyArray, " states"]

# The trapezium rule, after a change of variable that suits a tail that falls exponentially.
_GRID = np.arange(-22, 39) / 7
_NODES = np.exp(_GRID - np.exp(-_GRID))
_LOG_WEIGHTS = np.log(_NODES * (1 + np.exp(-_GRID)) / 7)


def stirling_error(x: Float[AnyArray, "*shape"]) -> Float[Array, "*shape"]:
    """What Stirling's formula leaves out of log Gamma(x)."""
    small, inverse = jnp.minimum(x, 20), 1 / jnp.maximum(x, 10)
    direct = gammaln(small) - (small - 0.5) * jnp.log(small) + small - LOG_ROOT_2PI
    series = jnp.polyval(np.array([-1 / 1680, 1 / 1260, -1 / 360, 1 / 12]), inverse**2) * inverse
    return jnp.where(x < 15, direct, series)


def log_rising(x: ByState, count: Float[AnyArray, ""] | float) -> Float[Array, " states"]:
    """The log of Gamma(x + count) / (Gamma(x) x^count), which falls to zero as x grows."""
    errors = stirling_error(x + count) - stirling_error(x)
    return (x + count - 0.5) * jnp.log1p(count / x) - count + errors


def log_tail(
    log_density: Callable[[ByState], ByState],
    end: ByState,
    above: Bool[AnyArray, ""],
    reach: ByState,
) -> Float[Array, " states"]:
    """The log chance of lying above or below `end`, for a log-concave density with its mode at 0.

    JAX's incomplete gamma and beta functions lack the derivatives in their shapes. `reach` is about
    how far beyond `end`, away from the mode, the density falls by a factor of e.
    """
    reach, upwards = jax.lax.stop_gradient(reach), end > 0
    points = end[None] + jnp.where(upwards, reach, -reach)[None] * _NODES[:, None]
    outer = logsumexp(jax.vmap(log_density)(points) + _LOG_WEIGHTS[:, None], axis=0) + jnp.log(
        reach
    )
    return jnp.where(upwards == above, outer, jnp.log(-jnp.expm1(jnp.minimum(outer, -1e-7))))
