"""The two ways to add up utility over the long run."""

import numbers
from dataclasses import dataclass
from typing import ClassVar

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


@dataclass(frozen=True)
class Average:
    """The long-run mean utility per visit."""

    discount: ClassVar[float] = 1.0

    def __str__(self) -> str:
        return "long-run average utility per visit"


Criterion = Discounted | Average
