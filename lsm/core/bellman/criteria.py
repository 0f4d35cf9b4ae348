"""The ways to add up utility over the long run, and all that follows from the discount (gamma).

Compiled code takes the discount as an array, with 1 for the average, so both criteria share it.
"""

import math
import numbers
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

from lsm.core.arrays import AnyArray, namespace
from lsm.errors import InputError


@dataclass(frozen=True)
class Discounted:
    """The expected sum of utilities, each visit counting `discount` (gamma) times the last."""

    discount: float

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

    def visits_needed(self, neglected: float, for_average: int) -> int:
        """How long a simulation must run to leave out only this share of the total weight."""
        return math.ceil(math.log(neglected) / math.log(self.discount)) if self.discount else 1


@dataclass(frozen=True)
class Average:
    """The long-run mean utility per visit."""

    discount: ClassVar[float] = 1.0
    label: ClassVar[str] = "average"

    def __str__(self) -> str:
        return "long-run average utility per visit"

    def visits_needed(self, neglected: float, for_average: int) -> int:
        return for_average


Criterion: TypeAlias = Discounted | Average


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


def occupancy(discount: AnyArray, step: AnyArray, burn_in: int) -> AnyArray:
    """The weight of each step of a simulated history. An average leaves out the `burn_in`."""
    return namespace(discount, step).where(discount < 1, discount**step, step >= burn_in)


def total_utility(discount: AnyArray, utility: AnyArray, weight: AnyArray) -> AnyArray:
    """Along the last axis: the weighted sum, or for an average the weighted mean."""
    total = (weight * utility).sum(axis=-1)
    return total / namespace(discount, total).where(discount < 1, 1, weight.sum(axis=-1))
