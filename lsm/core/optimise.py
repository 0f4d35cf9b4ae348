"""A jittable L-BFGS minimiser, for the likelihood and for the search over regimes.

Optax supplies the search direction. Its own line searches trace the objective three times, and
compiling is most of the cost of a small fit, so this loop calls the objective in one place.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from lsm.core.arrays import full_precision
from lsm.core.parameters import Vector

Scalar = Float[Array, ""]
Count = Int[Array, ""]

_MEMORY = 30
_LINE_SEARCH_TRIES = 25
_SMALL_GAINS = 3


class Minimum(NamedTuple):
    point: Vector
    value: Scalar
    gradient: Vector
    evaluations: Count
    converged: Bool[Array, ""]  # The predicted gain fell below the tolerance.


class _Line(NamedTuple):
    """A bracket on the step along one direction."""

    direction: Vector
    step: Scalar
    low: Scalar
    high: Scalar
    tries: Count


class _Descent(NamedTuple):
    best: Minimum
    line: _Line
    memory: Any
    small_gains: Count


@full_precision
def minimise(
    objective: Callable[[Vector], Scalar],
    start: Vector,
    evaluations: Int[ArrayLike, ""],
    tolerance: Real[ArrayLike, ""],
    futile: Callable[[Minimum], Any] | None = None,
) -> Minimum:
    """Minimise from `start`, in at most `evaluations` calls of the value and its gradient.

    It also ends at the first point from which going on is `futile`.
    """
    return descend(jax.value_and_grad(objective), start, evaluations, tolerance, futile)


@full_precision
def descend(
    value_and_gradient: Callable[[Vector], tuple[Scalar, Vector]],
    start: Vector,
    evaluations: Int[ArrayLike, ""],
    tolerance: Real[ArrayLike, ""],
    futile: Callable[[Minimum], Any] | None = None,
) -> Minimum:
    """`minimise`, for an objective that supplies its own gradient."""
    import optax  # Slow to import, and a saved result needs none of it.

    lbfgs = optax.scale_by_lbfgs(memory_size=_MEMORY)
    zero, count = jnp.zeros((), start.dtype), jnp.zeros((), int)

    def line_along(direction: Vector) -> _Line:
        return _Line(direction, zero + 1, zero, zero + jnp.inf, count)

    def advance(search: _Descent) -> _Descent:
        best, line = search.best, search.line
        best = best._replace(evaluations=best.evaluations + 1)
        point = best.point + line.step * line.direction
        value, gradient = value_and_gradient(point)
        slope = best.gradient @ line.direction
        # Wolfe's two conditions. The second keeps the curvature estimate positive definite.
        lower = (value <= best.value + 1e-4 * line.step * slope) & jnp.isfinite(gradient).all()
        flatter = gradient @ line.direction >= 0.9 * slope

        uphill, memory = lbfgs.update(gradient, search.memory, point)
        gain = gradient @ uphill / 2
        small_gains = jnp.where(gain < tolerance, search.small_gains + 1, 0)
        converged = (small_gains >= _SMALL_GAINS) | (jnp.abs(gain) < 1e-4 * tolerance)
        moved = Minimum(point, value, gradient, best.evaluations, converged)
        accepted = _Descent(moved, line_along(-uphill), memory, small_gains)

        low = jnp.where(lower, line.step, line.low)
        high = jnp.where(lower, line.high, line.step)
        step = jnp.where(jnp.isinf(high), 3 * line.step, low + (high - low) / 3)
        retry = search._replace(
            best=best, line=_Line(line.direction, step, low, high, line.tries + 1)
        )
        return jax.tree.map(lambda a, b: jnp.where(lower & flatter, a, b), accepted, retry)

    def unfinished(search: _Descent) -> Bool[Array, ""]:
        stalled = search.line.tries >= _LINE_SEARCH_TRIES
        if futile is not None:
            stalled |= futile(search.best) & (search.best.evaluations > 0)
        return ~search.best.converged & ~stalled & (search.best.evaluations < evaluations)

    # With no direction and an infinite value, the first pass evaluates and accepts the start.
    still = jnp.zeros_like(start)
    unknown = Minimum(start, zero + jnp.inf, still, count, jnp.zeros((), bool))
    first = _Descent(unknown, line_along(still), lbfgs.init(start), count)
    return jax.lax.while_loop(unfinished, advance, first).best
