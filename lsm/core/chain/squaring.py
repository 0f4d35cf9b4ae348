"""Square stochastic matrices a varying number of times, with derivatives of every order.

JAX has no reverse derivative for a while loop, and a loop of fixed length pays for squarings that
are seldom needed. So this is a primitive: the n-th derivative of f(X) = X^(2^s) in n directions.
Its own derivative is the same primitive with one more direction. So is its transpose, because
trace(G D^n f(X)[E1, ..., En]) is symmetric in G and the E's.

Primitives rest on parts of JAX that change. If this one stops working, the fixed loop takes over.
"""

from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

MOST_SQUARINGS = 64  # By then any chain that float64 can describe has reached its limit.


def square(
    matrices: Float[Array, "states states gaps"], times: Int[Array, ""]
) -> Float[Array, "states states gaps"]:
    return _implementation()(times, matrices)


@cache
def _implementation() -> Callable[[Array, Array], Array]:
    try:
        bind = _primitive()
        every_rule = jax.vmap(jax.grad(lambda times, matrices: bind(times, matrices).sum(), 1))
        shapes = jax.ShapeDtypeStruct((1,), "int32"), jax.ShapeDtypeStruct((1,) * 4, "float32")
        jax.jit(every_rule).lower(*shapes)
    except Exception:
        return _fixed_loop
    return bind


def _total(terms: Any) -> Array:
    """A short sum written out, which fuses into one loop along the gaps."""
    return reduce(jnp.add, terms)


def product(left: Array, right: Array) -> Float[Array, "states states gaps"]:
    """The product of two matrices for each gap."""
    return _total(left[:, k, None] * right[None, k] for k in range(len(left)))


def _once(matrices: Array) -> Array:
    states = range(len(matrices))
    # Rounding would otherwise double with each squaring.
    sums = jax.lax.stop_gradient(_total(matrices[:, k, None] for k in states))
    return product(matrices, matrices) * (1 / sums)


def _fixed_loop(times: Array, matrices: Array) -> Array:
    def step(done: Array, current: Array) -> Array:
        return jnp.where(done < times, _once(current), current)

    return jax.lax.fori_loop(0, MOST_SQUARINGS, jax.checkpoint(step), matrices)


def _derivative(times: Array, matrices: Array, *directions: Array) -> Array:
    if not directions:
        return jax.lax.fori_loop(0, times, lambda _, current: _once(current), matrices)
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


def _primitive() -> Callable[..., Array]:
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    primitive = Primitive("lsm_squarings")

    def jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
        terms = []
        for place, tangent in enumerate(tangents):
            if place and not isinstance(tangent, ad.Zero):
                kept = primals if place == 1 else (*primals[:place], *primals[place + 1 :])
                terms.append(primitive.bind(*kept, tangent))
        result = primitive.bind(*primals)
        return result, _total(terms) if terms else jnp.zeros_like(result)

    def transpose(cotangent: Any, *operands: Any) -> list[Array | None]:
        flip = partial(jnp.swapaxes, axis1=-3, axis2=-2)
        known = [each for each in operands if not ad.is_undefined_primal(each)]
        found = flip(primitive.bind(*known, flip(ad.instantiate_zeros(cotangent))))
        return [found if ad.is_undefined_primal(each) else None for each in operands]

    def batch(operands: Any, axes: Any) -> tuple[Array, int]:
        return primitive.bind(*jax.vmap(lambda *each: each, tuple(axes))(*operands)), 0

    primitive.def_impl(_evaluate)
    primitive.def_abstract_eval(lambda times, matrices, *directions: matrices)
    mlir.register_lowering(primitive, mlir.lower_fun(_evaluate, multiple_results=False))
    ad.primitive_jvps[primitive] = jvp
    ad.primitive_transposes[primitive] = transpose
    batching.primitive_batchers[primitive] = batch
    return primitive.bind
