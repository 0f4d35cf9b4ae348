"""A basis that changes with the time left until a horizon."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from lsm.core.arrays import AnyArray, namespace
from lsm.core.parameters import Fixed
from lsm.core.regime.basis import Basis, has_many_states
from lsm.core.regime.state import TIME_LEFT, State

_LAST = 1.5  # How fast the last decision's terms fade, for each earlier gap.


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

    @classmethod
    def of(cls, basis: Basis, horizon: Any, gap: Any, decay: Any) -> Self:
        """`decay` is minus the log of the discount over the usual `gap`."""
        xp = namespace(horizon, gap, decay)
        decay = xp.clip(decay, 1e-12, 3)
        slow = xp.maximum(xp.minimum(horizon / gap, 3 / decay) / 3, 2.5)
        found = gap, xp.stack([1 / slow, slow ** (-1 / 3), decay]), horizon / gap
        return cls(basis, *(Fixed(xp.asarray(each, float)) for each in found))

    def __call__(self, state: State) -> Float[AnyArray, " terms"]:
        gaps, decays = self.gaps_left(state), self.decays.value
        curves = jnp.exp(decays[:2] * (1 - gaps))
        total = jnp.expm1(-decays[2] * gaps) / jnp.expm1(-decays[2] * self.gaps.value)
        terms = jnp.ravel(self.basis(state)).astype(float)
        varying = state.hidden if has_many_states(state) else jnp.append(1.0, terms)
        return jnp.append(terms, jnp.outer(jnp.append(curves, total), varying))

    def gaps_left(self, state: State) -> Float[AnyArray, ""]:
        return jnp.where(state[TIME_LEFT] > 0, state[TIME_LEFT] / self.gap.value, 1)


class Stages(eqx.Module):
    """A policy's terms: apart for the last decision, and with a change on the way there.

    Were they shared, a search would settle the last choice with the others, and never undo it.
    """

    countdown: Countdown

    def __call__(self, state: State) -> Float[AnyArray, " terms"]:
        before = jnp.maximum(self.countdown.gaps_left(state) - 1, 0)
        near, last = jnp.exp(-self.countdown.decays.value[0] * before), jnp.exp(-_LAST * before)
        stages = jnp.stack([1 - last, 2 * (near - last), last])
        return jnp.outer(stages, jnp.append(1.0, self.countdown.basis(state))).ravel()


def without_countdown(basis: Basis) -> Basis:
    return basis.basis if isinstance(basis, Countdown) else basis


def for_policy(basis: Basis) -> Basis:
    return Stages(basis) if isinstance(basis, Countdown) else basis
