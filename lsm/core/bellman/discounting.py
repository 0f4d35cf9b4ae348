"""A criterion as arrays, so that the criteria share compiled code, and all that follows from it."""

from typing import Any

import equinox as eqx
from jaxtyping import Bool, Float, Int

from lsm.core.arrays import AnyArray, namespace, take

Number = Float[AnyArray, ""]
Gaps = Float[AnyArray, "*gaps"]
Left = Float[AnyArray, "*#gaps"] | None  # The time until the horizon, or None if there is none.


class Discounting(eqx.Module):
    """A discount (gamma) for each visit, a `rate` (rho) for each unit of time, both or neither."""

    discount: Float[AnyArray, "*criteria"]
    rate: Float[AnyArray, "*criteria"]
    own: Any = eqx.field(static=True, default=None)  # A criterion that has a `worth` of its own.
    limit: Number | None = None  # The criterion's horizon (T).
    costs: Float[AnyArray, " treatments"] | None = None

    @staticmethod
    def of(criterion: Any) -> "Discounting":
        return criterion.discounting

    @property
    def averages(self) -> Bool[AnyArray, "*criteria"]:
        return (self.discount == 1) & (self.rate == 0) & (self.limit is None)

    @property
    def horizon(self) -> Float[AnyArray, "*criteria"]:
        """The value of a utility of one for ever, under a built-in criterion."""
        return namespace(self).where(self.rate > 0, 1 / self._safe_rate, horizon(self.discount))

    @property
    def _safe_rate(self) -> Float[AnyArray, "*criteria"]:
        return namespace(self).where(self.rate > 0, self.rate, 1)

    def cost(self, treatment: Int[AnyArray, "*gaps"]) -> Any:
        """What comes off the utility of each decision."""
        return 0.0 if self.costs is None else take(self.costs, treatment)

    def time_left(self, elapsed: Gaps, left: Left = None) -> Gaps | None:
        """This long after the start, or after a time with so much `left`."""
        if self.limit is None:
            return None
        return time_left(self.limit, elapsed if left is None else self.limit - left + elapsed)

    def within(self, gap: Gaps, left: Left) -> Any:
        """Whether the gap ends by the horizon."""
        after = self.time_left(gap, left)
        return True if after is None else after >= 0

    def onward(self, gap: Gaps, left: Left) -> Gaps:
        """The weight of the value at the next visit, which has none from the horizon on."""
        after = self.time_left(gap, left)
        return self.after(gap) * (True if after is None else after > 0)

    def worth(self, gap: Gaps, left: Left = None) -> Gaps:
        """The value of a utility of one through this gap."""
        if left is not None:
            xp = namespace(self, gap, left)
            return (left > 0) * self.worth(xp.minimum(gap, xp.maximum(left, 0)))
        if self.own is not None:
            return self.own.worth(gap)
        xp = namespace(self, gap)
        return xp.where(self.rate > 0, -xp.expm1(-self.rate * gap) / self._safe_rate, 1)

    def after(self, gap: Gaps, visits: Any = 1) -> Gaps:
        """The discount on what lies this far ahead, in time and in visits."""
        return self.discount**visits * namespace(self, gap).exp(-self.rate * gap)

    def for_ever(self, gap: Gaps) -> Gaps:
        """The value of a utility of one, up to any horizon, if every gap were this long."""
        xp = namespace(self, gap)
        if self.limit is not None:
            whole, decay = xp.floor(self.limit / gap), xp.maximum(self.decay(gap), 1e-30)
            rest = xp.exp(-decay * whole) * self.worth(gap, self.time_left(whole * gap))
            return self.worth(gap) * xp.expm1(-decay * whole) / xp.expm1(-decay) + rest
        lost = 1 - self.discount - self.discount * xp.expm1(-self.rate * gap)
        return xp.where(lost > 0, self.worth(gap) / xp.where(lost > 0, lost, 1), self.horizon)

    def decay(self, gap: Gaps) -> Gaps:
        """Minus the log of the discount over this gap."""
        xp = namespace(self, gap)
        return self.rate * gap - xp.log(xp.maximum(self.discount, 1e-30))


def time_left(limit: Any, elapsed: Gaps) -> Gaps:
    """Rounding must not decide whether a visit at the horizon comes before it."""
    return (limit - elapsed) * (abs(limit - elapsed) > 1e-9 * limit)


def horizon(discount: Gaps | float) -> Gaps:
    """The value of a utility of one at every visit."""
    return 1 / namespace(discount).where(discount < 1, 1 - discount, 1)


def start_weight(discount: Number | float) -> Number:
    """How much a value depends on the state that a patient starts in. An average does not."""
    return namespace(discount).where(discount < 1, 1.0, 0.0)


def restart_chance(discount: Number) -> Number:
    """A tiny chance of starting again, which settles an average that does depend on the start.

    Patients may stay for good in one group: a sex, or a treatment that the regime never changes.
    The average's equations are then singular, and their limit mixes the groups as patients start.
    """
    return (1 - start_weight(discount)) * namespace(discount).finfo(discount.dtype).eps ** 0.45


def occupancy(
    discounting: Discounting, elapsed: Float[AnyArray, "*patients visits"], burn_in: int
) -> Float[AnyArray, "*patients visits"]:
    """The weight of each visit of a history. An average omits the `burn_in`."""
    xp = namespace(discounting, elapsed)
    step = xp.broadcast_to(xp.arange(elapsed.shape[-1]), elapsed.shape)
    return xp.where(discounting.averages, step >= burn_in, discounting.after(elapsed, step))


def total_utility(
    discounting: Discounting,
    reward: Float[AnyArray, "*patients visits"],
    weight: Float[AnyArray, "*patients visits"],
) -> Float[AnyArray, "*patients"]:
    """The weighted sum over each history, or for an average the weighted mean."""
    total = (weight * reward).sum(axis=-1)
    return total / namespace(discounting, total).where(discounting.averages, weight.sum(axis=-1), 1)
