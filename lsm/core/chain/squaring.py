"""Square stochastic matrices a varying number of times, with derivatives of every order.

JAX has no reverse derivative for a while loop, and a loop of fixed length pays for squarings that
are seldom needed. So this is a primitive: the n-th derivative of f(X) = X^(2^s) in n directions.
Its own derivative is the same primitive with one more direction. So is its transpose, because
trace(G D^n f(X)[E1, ..., En]) is symmetric in G and the E's.
"""

from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Int

_PRIMITIVE = Primitive("lsm_squarings")


def square(
    matrices: Float[Array, "states states gaps"], times: Int[Array, ""]
) -> Float[Array, "states states gaps"]:
    return _PRIMITIVE.bind(times, matrices)


def _total(terms: Any) -> Array:
    """A short sum written out, which fuses into one loop along the gaps."""
    return reduce(jnp.add, terms)


def _loop(times: Array, matrices: Array) -> Array:
    states = range(len(matrices))

    def once(_: Array, current: Array) -> Array:
        # Rounding would otherwise double with each squaring.
        sums = jax.lax.stop_gradient(_total(current[:, k, None] for k in states))
        return _total(current[:, k, None] * current[None, k] for k in states) * (1 / sums)

    return jax.lax.fori_loop(0, times, once, matrices)


def _derivative(times: Array, matrices: Array, *directions: Array) -> Array:
    if not directions:
        return _loop(times, matrices)
    *others, last = directions
    return jax.jvp(lambda at: _derivative(times, at, *others), (matrices,), (last,))[1]


@jax.jit
def _evaluate(times: Array, *operands: Array) -> Array:
    """Leading axes come from `vmap`. Wide rows of gaps go in turn, so that each stops early."""
    shape = operands[0].shape
    rows = times.ravel(), *(each.reshape(-1, *shape[-3:]) for each in operands)
    if shape[-1] < 32:
        return jax.vmap(_derivative)(*rows).reshape(shape)
    return jax.lax.map(lambda row: _derivative(*row), rows).reshape(shape)


def _jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    terms = []
    for place, tangent in enumerate(tangents):
        if place and not isinstance(tangent, ad.Zero):
            kept = primals if place == 1 else (*primals[:place], *primals[place + 1 :])
            terms.append(_PRIMITIVE.bind(*kept, tangent))
    result = _PRIMITIVE.bind(*primals)
    return result, _total(terms) if terms else jnp.zeros_like(result)


def _transpose(cotangent: Any, *operands: Any) -> list[Array | None]:
    flip = partial(jnp.swapaxes, axis1=-3, axis2=-2)
    known = [each for each in operands if not ad.is_undefined_primal(each)]
    found = flip(_PRIMITIVE.bind(*known, flip(ad.instantiate_zeros(cotangent))))
    return [found if ad.is_undefined_primal(each) else None for each in operands]


def _batch(operands: Any, axes: Any) -> tuple[Array, int]:
    return _PRIMITIVE.bind(*jax.vmap(lambda *each: each, tuple(axes))(*operands)), 0


_PRIMITIVE.def_impl(_evaluate)
_PRIMITIVE.def_abstract_eval(lambda times, matrices, *directions: matrices)
mlir.register_lowering(_PRIMITIVE, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_jvps[_PRIMITIVE] = _jvp
ad.primitive_transposes[_PRIMITIVE] = _transpose
batching.primitive_batchers[_PRIMITIVE] = _batch
