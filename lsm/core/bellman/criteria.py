"""The ways to add up utility over the long run, with the value of each terminal event."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jaxtyping import Float

from lsm.core.arrays import AnyArray
from lsm.core.bellman.discounting import Discounting
from lsm.errors import InputError, listing, suggestion
from lsm.schema.labels import Label, label_key

# One value for all events, or one for each label. The key None stands for the events not named.
TerminalUtility: TypeAlias = Any


@dataclass(frozen=True)
class Criterion:
    """How utilities add up. Subclass it, as a frozen dataclass, to add a criterion.

    What follows a gap of length t counts `discount * exp(-rate * t)`, since no other weight keeps a
    regime the best as time passes. A subclass sets either or both, and may override `worth`.

    Args:
        terminal_utility: The value after a terminal event: a number for all, or a dict from
            events to numbers, in which the key None stands for the others. By default zero.
    """

    terminal_utility: TerminalUtility = field(default=None, kw_only=True, hash=False, repr=False)

    def __post_init__(self) -> None:
        given = self.terminal_utility
        for value in given.values() if isinstance(given, Mapping) else [given or 0]:
            if not (isinstance(value, numbers.Real) and math.isfinite(value)):
                raise InputError(f"The terminal utility must be a finite number, not {value!r}.")

    if TYPE_CHECKING:  # A subclass may make each a field, a constant or a property.

        @property
        def discount(self) -> Any: ...

        @property
        def rate(self) -> Any: ...

    else:
        discount = 1.0  # gamma, for each visit.
        rate = 0.0  # rho, for each unit of time.

    def worth(self, gap: Float[AnyArray, "*gaps"]) -> Float[AnyArray, "*gaps"]:
        """The value of a utility of one through a gap: its discounted length, or with no `rate`, 1.

        An override must be a JAX function.
        """
        return Discounting(*self._arrays).worth(gap)

    def __str__(self) -> str:
        return f"total utility under {self.label}"

    @property
    def label(self) -> str:
        """Its name in a study's tables."""
        return repr(self)

    @property
    def _arrays(self) -> tuple[Float[np.ndarray, ""], Float[np.ndarray, ""]]:
        return np.asarray(float(self.discount)), np.asarray(float(self.rate))

    @property
    def _has_own_worth(self) -> bool:
        return type(self).worth is not Criterion.worth

    @property
    def discounting(self) -> Discounting:
        """As compiled code takes it."""
        return Discounting(*self._arrays, self if self._has_own_worth else None)

    @property
    def counts_time(self) -> bool:
        """Whether the length of a gap matters."""
        return bool(self.rate) or self._has_own_worth

    @property
    def averages(self) -> bool:
        return bool(self.discount == 1 and not self.rate)

    def visits_needed(self, neglected: float, for_average: int, gap: float) -> int:
        """How long a simulation must run to leave out only this share of the total weight.

        `gap` is the mean gap.
        """
        if self.averages:
            return for_average
        if not self.discount:
            return 1
        decay = math.log(self.discount) + math.expm1(-self.rate * gap)
        return math.ceil(math.log(neglected) / decay)

    def event_values(self, events: Sequence[Label]) -> Float[np.ndarray, " events"]:
        """The value after each of these events."""
        given = self._given(events)
        return np.array([given.get(label_key(e), given.get(None, 0)) for e in events], float)

    def unvalued(self, events: Sequence[Label]) -> list[Label]:
        """The events that are worth zero for want of a value."""
        given = self._given(events)
        return [each for each in events if not {label_key(each), None} & given.keys()]

    def _given(self, events: Sequence[Label]) -> dict[str | None, float]:
        if not isinstance(given := self.terminal_utility, Mapping):
            return {} if given is None else {None: given}
        found = {None if label is None else label_key(label): x for label, x in given.items()}
        if len(found) < len(given):
            raise InputError(f"The terminal utility names an event twice: {listing(given)}.")
        for label in found.keys() - {None, *map(label_key, events)}:
            raise InputError(
                f"The terminal utility names {label!r}, which is no event."
                f"{suggestion(str(label), list(map(str, events)))} "
                + (f"The events are {listing(events)}." if events else "Name them with --terminal.")
            )
        return found

    def check(self, events: Sequence[Label]) -> None:
        """Refuse what has no meaning for visits with these terminal events."""
        if not (0 <= self.discount <= 1 and 0 <= self.rate < math.inf):
            raise InputError(
                f"{self!r} needs a discount from 0 to 1, and a rate that is not negative."
            )
        if self.averages and self._has_own_worth:
            raise InputError(f"{self!r} has its own `worth`, so it needs a discount or a rate.")
        if any(self._given(events).values()) and not events:
            raise InputError("A terminal utility needs a terminal event. Name it with --terminal.")
        if events and self.averages:
            raise InputError(
                "A long-run average has no meaning with a terminal event, which every history ends "
                "in. Use a half-life in calendar time (--half-life T), or a discount for each "
                "visit (--discount G)."
            )


@dataclass(frozen=True)
class Discounted(Criterion):
    """The expected sum of utilities, each visit counting `discount` (gamma) times the last."""

    discount: Any = field()

    def __post_init__(self) -> None:
        super().__post_init__()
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


@dataclass(frozen=True)
class Average(Criterion):
    """The long-run mean utility per visit."""

    def __str__(self) -> str:
        return "long-run average utility per visit"

    @property
    def label(self) -> str:
        return "average"


@dataclass(frozen=True)
class HalfLife(Criterion):
    """Utility as a rate in calendar time. What lies `half_life` ahead counts half as much.

    The half-life is in the units of the time column, and so is the value: with a utility of one,
    it is the discounted life expectancy.
    """

    half_life: Any

    def __post_init__(self) -> None:
        super().__post_init__()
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
