"""The forward recursion on probabilities, rescaled at each step. It is the fast one.

It needs a chain in which every state can follow every other, so that no prediction is zero.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from lsm.core.arrays import AnyArray, exp

Matrices = Float[Array, "steps lanes states states"]
ByState = Float[Array, "steps lanes states"]
ByStep = Float[Array, "steps lanes"]
Inputs = tuple[Matrices, ByState]
Now = Float[Array, "lanes states"]  # At one step,
Slices = tuple[Float[Array, "lanes ..."], ...]  # as are these.


def predict(
    belief: Float[AnyArray, "*rows states"], matrix: Float[AnyArray, "*#rows states states"]
) -> Float[AnyArray, "*rows states"]:
    """The belief after a gap, before the visit's measures."""
    return (belief[..., :, None] * matrix).sum(axis=-2)


def floored(predicted: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
    """About 1e-138 more, which keeps two derivatives finite when a rate runs to zero."""
    return predicted + float(jnp.finfo(predicted.dtype).tiny) ** 0.45


def scaled_filter(matrices: Matrices, log_densities: ByState) -> tuple[ByState, ByStep]:
    """Each step's belief, and its log density given the earlier steps."""
    largest = jax.lax.stop_gradient(log_densities.max(axis=-1, keepdims=True))
    joints = _joints(matrices, jnp.where(largest == -jnp.inf, 0, log_densities - largest))
    totals = joints.sum(axis=-1, keepdims=True)
    return joints / totals, (jnp.log(totals) + largest)[..., 0]


def tabled_filter(
    table: Float[Array, "matrices states states"],
    index: Int[Array, "steps lanes"],
    log_densities: ByState,
) -> tuple[ByState, ByStep]:
    """`scaled_filter` for many states. No derivative holds a matrix for every visit."""
    largest = jax.lax.stop_gradient(log_densities.max(axis=-1, keepdims=True))
    densities = exp(jnp.where(largest == -jnp.inf, 0, log_densities - largest))
    predicted = jax.checkpoint(lambda belief, table, own: predict(belief, table[own]))

    def step(belief: Now, inputs: tuple[Any, Now]) -> tuple[Now, Slices]:
        joint = floored(predicted(belief, table, inputs[0])) * inputs[1]
        total = joint.sum(axis=-1, keepdims=True)
        return (belief := joint / total), (belief, total)

    uniform = jnp.full_like(densities[0], 1 / densities.shape[-1])
    beliefs, totals = jax.lax.scan(step, uniform, (index, densities))[1]
    return beliefs, (jnp.log(totals) + largest)[..., 0]


@jax.custom_jvp
def _joints(matrices: Matrices, log_densities: ByState) -> ByState:
    """At each step, the predicted belief times the densities."""

    def step(belief: Now, inputs: Slices) -> tuple[Now, Now]:
        joint = floored(predict(belief, inputs[0])) * inputs[1]
        return joint / joint.sum(axis=-1, keepdims=True), joint

    densities = exp(log_densities)
    uniform = jnp.full_like(densities[0], 1 / densities.shape[-1])
    return jax.lax.scan(step, uniform, (matrices, densities))[1]


@_joints.defjvp
def _joints_jvp(primals: Inputs, tangents: Inputs) -> tuple[ByState, ByState]:
    """Only the recursion stays in the loop, where autodiff would store every intermediate."""
    (matrices, log_densities), (by_matrices, by_log_densities) = primals, tangents
    joints, densities = _joints(matrices, log_densities), exp(log_densities)
    scales = 1 / joints.sum(axis=-1, keepdims=True)
    beliefs = joints * scales
    earlier = jnp.roll(beliefs, 1, axis=0).at[0].set(1 / densities.shape[-1])
    direct = predict(earlier, by_matrices) * densities + joints * by_log_densities

    def step(change: Now, inputs: Slices) -> tuple[Now, Now]:
        matrix, density, belief, scale, own = inputs
        joint = predict(change, matrix) * density + own
        return (joint - belief * joint.sum(axis=-1, keepdims=True)) * scale, joint

    steps = matrices, densities, beliefs, scales, direct
    return joints, jax.lax.scan(step, jnp.zeros_like(direct[0]), steps)[1]
