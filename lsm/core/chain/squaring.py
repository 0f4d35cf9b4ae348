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

# Enough for 1e35 moves in a gap. With too few, the gap is cut short for the slow moves beside them.
MOST_SQUARINGS = 120

Stack = Float[Array, "states states gaps"]
Count = Int[Array, ""]
Batches = Float[Array, "*batch states states gaps"]
Counts = Int[Array, "*batch"]


def square(matrices: Stack, times: Count) -> Stack:
    return _implementation()(times, matrices)


@cache
def _implementation() -> Callable[[Count, Stack], Stack]:
    try:
        bind = _primitive()
        every_rule = jax.vmap(jax.grad(lambda times, matrices: bind(times, matrices).sum(), 1))
        shapes = jax.ShapeDtypeStruct((1,), "int32"), jax.ShapeDtypeStruct((1,) * 4, "float32")
        jax.jit(every_rule).lower(*shapes)
    except Exception:
        return _fixed_loop
    return bind


def _total(terms: Any) -> Float[Array, "..."]:
    """A short sum written out, which fuses into one loop along the gaps."""
    return reduce(jnp.add, terms)


def product(left: Stack, right: Stack) -> Stack:
    """The product of two matrices for each gap."""
    return _total(left[:, k, None] * right[None, k] for k in range(len(left)))


def _once(matrices: Stack) -> Stack:
    states = range(len(matrices))
    # Rounding would otherwise double with each squaring.
    sums = jax.lax.stop_gradient(_total(matrices[:, k, None] for k in states))
    return product(matrices, matrices) * (1 / sums)


def _fixed_loop(times: Count, matrices: Stack) -> Stack:
    def step(done: Count, current: Stack) -> Stack:
        return jnp.where(done < times, _once(current), current)

    return jax.lax.fori_loop(0, MOST_SQUARINGS, jax.checkpoint(step), matrices)


def _derivative(times: Count, matrices: Stack, *directions: Stack) -> Stack:
    if not directions:
        return jax.lax.fori_loop(0, times, lambda _, current: _once(current), matrices)
    *others, last = directions
    return jax.jvp(lambda at: _derivative(times, at, *others), (matrices,), (last,))[1]


def _evaluate(times: Counts, *operands: Batches, in_turn: bool) -> Batches:
    """Leading axes come from `vmap`. On a CPU, wide rows go `in_turn`, so that each stops early.

    On a GPU each pass of such a loop would wait for the host, so there the rows go together.
    """
    shape = operands[0].shape
    rows = times.ravel(), *(each.reshape(-1, *shape[-3:]) for each in operands)
    if in_turn and shape[-1] >= 32:
        return jax.lax.map(lambda row: _derivative(*row), rows).reshape(shape)
    return jax.vmap(_derivative)(*rows).reshape(shape)


def _primitive() -> Callable[..., Batches]:
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    primitive = Primitive("lsm_squarings")

    def jvp(primals: Any, tangents: Any) -> tuple[Batches, Batches]:
        terms = []
        for place, tangent in enumerate(tangents):
            if place and not isinstance(tangent, ad.Zero):
                kept = primals if place == 1 else (*primals[:place], *primals[place + 1 :])
                terms.append(primitive.bind(*kept, tangent))
        result = primitive.bind(*primals)
        return result, _total(terms) if terms else jnp.zeros_like(result)

    def transpose(cotangent: Any, *operands: Any) -> list[Batches | None]:
        flip = partial(jnp.swapaxes, axis1=-3, axis2=-2)
        known = [each for each in operands if not ad.is_undefined_primal(each)]
        found = flip(primitive.bind(*known, flip(ad.instantiate_zeros(cotangent))))
        return [found if ad.is_undefined_primal(each) else None for each in operands]

    def batch(operands: Any, axes: Any) -> tuple[Batches, int]:
        return primitive.bind(*jax.vmap(lambda *each: each, tuple(axes))(*operands)), 0

    primitive.def_impl(jax.jit(partial(_evaluate, in_turn=False)))
    primitive.def_abstract_eval(lambda times, matrices, *directions: matrices)
    for platform in (None, "cpu"):
        evaluate = jax.jit(partial(_evaluate, in_turn=platform == "cpu"))
        mlir.register_lowering(primitive, mlir.lower_fun(evaluate, False), platform)
    ad.primitive_jvps[primitive] = jvp
    ad.primitive_transposes[primitive] = transpose
    batching.primitive_batchers[primitive] = batch
    return primitive.bind
