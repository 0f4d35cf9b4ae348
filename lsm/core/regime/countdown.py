"""A basis that changes with the time left until a horizon."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from lsm.core.arrays import AnyArray, namespace
from lsm.core.parameters import Fixed
from lsm.core.regime.basis import Basis, has_many_states
from lsm.core.regime.state import TIME_LEFT, State


class Countdown(eqx.Module):
    """A basis, and its products with a few curves in the time left.

    A value rises from zero in proportion to the time left, and levels off as a sum of exponentials.
    So two curves are exponentials, which fade far from the horizon. The last is the value of a
    utility of one, so that a constant added to the utility is fitted exactly.
    Past the horizon, the terms are those of a last decision, with one usual gap left.
    """

    basis: Basis
    gap: Fixed  # The usual one.
    decays: Fixed  # Of each curve, over such a gap.
    gaps: Fixed  # How many of them the horizon holds.
    valuing: bool = eqx.field(static=True, default=True)  # A policy does without the last curve.

    @classmethod
    def of(cls, basis: Basis, horizon: Any, gap: Any, decay: Any) -> Self:
        """`decay` is minus the log of the discount over the usual `gap`."""
        xp = namespace(horizon, gap, decay)
        decay = xp.clip(decay, 1e-12, 3)
        slow = xp.maximum(xp.minimum(horizon / gap, 3 / decay) / 3, 2.5)
        found = gap, xp.stack([1 / slow, slow ** (-1 / 3), decay]), horizon / gap
        return cls(basis, *(Fixed(xp.asarray(each, float)) for each in found))

    def __call__(self, state: State) -> Float[AnyArray, " terms"]:
        left, decays = state[TIME_LEFT], self.decays.value
        gaps = jnp.where(left > 0, left / self.gap.value, 1)
        curves = jnp.exp(decays[:2] * (1 - gaps))
        if self.valuing:
            total = jnp.expm1(-decays[2] * gaps) / jnp.expm1(-decays[2] * self.gaps.value)
            curves = jnp.append(curves, total)
        terms = jnp.ravel(self.basis(state)).astype(float)
        varying = state.hidden if has_many_states(state) else jnp.append(1.0, terms)
        return jnp.append(terms, jnp.outer(curves, varying))


def without_countdown(basis: Basis) -> Basis:
    return basis.basis if isinstance(basis, Countdown) else basis


def for_policy(basis: Basis) -> Basis:
    if not isinstance(basis, Countdown):
        return basis
    return Countdown(basis.basis, basis.gap, basis.decays, basis.gaps, valuing=False)
