"""The ways to add up utility over the long run, and all that follows from the discount (gamma).

Compiled code takes a criterion as the arrays of `Discounting`, so that the criteria share it.
"""

import math
import numbers
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from lsm.core.arrays import AnyArray, namespace
from lsm.errors import InputError


@dataclass(frozen=True)
class Discounted:
    """The expected sum of utilities, each visit counting `discount` (gamma) times the last."""

    discount: Any
    rate: ClassVar[float] = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.discount, numbers.Real) or not 0 <= float(self.discount) < 1:
            raise InputError(
                f"The discount must be at least 0 and below 1, not {self.discount!r}. "
                "For no discount, use the average criterion."
            )

    def __str__(self) -> str:
        return f"total utility, discounted by {self.discount:g} per visit"

    @property
    def label(self) -> str:
        return f"discounted {self.discount}"

    def visits_needed(self, neglected: float, for_average: int, gap: float) -> int:
        """How long a simulation must run to leave out only this share of the total weight."""
        return math.ceil(math.log(neglected) / math.log(self.discount)) if self.discount else 1


@dataclass(frozen=True)
class Average:
    """The long-run mean utility per visit."""

    discount: ClassVar[float] = 1.0
    rate: ClassVar[float] = 0.0
    label: ClassVar[str] = "average"

    def __str__(self) -> str:
        return "long-run average utility per visit"

    def visits_needed(self, neglected: float, for_average: int, gap: float) -> int:
        return for_average


@dataclass(frozen=True)
class HalfLife:
    """Utility as a rate in calendar time. What lies `half_life` ahead counts half as much.

    The half-life is in the units of the time column, and so is the value: with a utility of one,
    it is the discounted life expectancy.
    """

    half_life: Any
    discount: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.half_life, numbers.Real) or not 0 < float(self.half_life) < math.inf:
            raise InputError(f"The half-life must be a number above 0, not {self.half_life!r}.")

    def __str__(self) -> str:
        return f"utility over time, discounted with a half-life of {self.half_life:g}"

    @property
    def rate(self) -> float:
        """rho."""
        return math.log(2) / self.half_life

    @property
    def label(self) -> str:
        return f"half-life {self.half_life:g}"

    def visits_needed(self, neglected: float, for_average: int, gap: float) -> int:
        """`gap` is the mean gap."""
        return math.ceil(math.log(neglected) / math.expm1(-self.rate * gap))


Criterion: TypeAlias = Discounted | Average | HalfLife


def check_criterion(criterion: Criterion, terminal: bool) -> None:
    if terminal and isinstance(criterion, Average):
        raise InputError(
            "A long-run average has no meaning with a terminal event, which every history ends in. "
            "Use a half-life in calendar time (--half-life T), or a discount for each visit "
            "(--discount G)."
        )


class Discounting(NamedTuple):
    """A discount for each visit, or a `rate` (rho) for each unit of time, or neither."""

    discount: AnyArray
    rate: AnyArray

    @classmethod
    def of(cls, criterion: Criterion) -> Self:
        return cls(np.asarray(float(criterion.discount)), np.asarray(float(criterion.rate)))

    @property
    def averages(self) -> AnyArray:
        return (self.discount == 1) & (self.rate == 0)

    @property
    def horizon(self) -> AnyArray:
        """The value of a utility of one for ever."""
        return namespace(self).where(self.rate > 0, 1 / self._safe_rate, horizon(self.discount))

    @property
    def _safe_rate(self) -> AnyArray:
        return namespace(self).where(self.rate > 0, self.rate, 1)

    def worth(self, gap: AnyArray) -> AnyArray:
        """The value of a utility of one through this gap."""
        xp = namespace(self, gap)
        return xp.where(self.rate > 0, -xp.expm1(-self.rate * gap) / self._safe_rate, 1)

    def after(self, gap: AnyArray, visits: Any = 1) -> AnyArray:
        """The discount on what lies this far ahead, in time and in visits."""
        return self.discount**visits * namespace(self, gap).exp(-self.rate * gap)


def horizon(discount: Any) -> AnyArray:
    """The value of a utility of one at every visit."""
    return 1 / namespace(discount).where(discount < 1, 1 - discount, 1)


def start_weight(discount: Any) -> AnyArray:
    """How much a value depends on the state that a patient starts in. An average does not."""
    return namespace(discount).where(discount < 1, 1.0, 0.0)


def restart_chance(discount: AnyArray) -> AnyArray:
    """A tiny chance of starting again, which settles an average that does depend on the start.

    Patients may stay for good in one group: a sex, or a treatment that the regime never changes.
    The average's equations are then singular, and their limit mixes the groups as patients start.
    """
    return (1 - start_weight(discount)) * namespace(discount).finfo(discount.dtype).eps ** 0.45


def occupancy(discounting: Discounting, elapsed: AnyArray, burn_in: int) -> AnyArray:
    """The weight of each visit of a history, on the last axis. An average omits the `burn_in`."""
    xp = namespace(discounting, elapsed)
    step = xp.broadcast_to(xp.arange(elapsed.shape[-1]), elapsed.shape)
    return xp.where(discounting.averages, step >= burn_in, discounting.after(elapsed, step))


def total_utility(discounting: Discounting, reward: AnyArray, weight: AnyArray) -> AnyArray:
    """Along the last axis: the weighted sum, or for an average the weighted mean."""
    total = (weight * reward).sum(axis=-1)
    return total / namespace(discounting, total).where(discounting.averages, weight.sum(axis=-1), 1)
