"""The ways to add up utility over the long run, or up to a horizon, with events and costs."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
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
        horizon: Only the time up to this long after a patient's first visit counts.
        cost: A dict from treatments to what comes off the utility of each decision for them.
    """

    terminal_utility: TerminalUtility = field(default=None, kw_only=True, hash=False, repr=False)
    horizon: Any = field(default=None, kw_only=True, repr=False)
    cost: Any = field(default=None, kw_only=True, hash=False, repr=False)

    def __post_init__(self) -> None:
        given = self.terminal_utility
        for value in given.values() if isinstance(given, Mapping) else [given or 0]:
            if not (isinstance(value, numbers.Real) and math.isfinite(value)):
                raise InputError(f"The terminal utility must be a finite number, not {value!r}.")
        if self.horizon is not None:
            _check_time("horizon", self.horizon)
        if not isinstance(self.cost, Mapping | None):
            raise InputError(f"cost must be a dict from treatments to numbers, not {self.cost!r}.")
        for value in (self.cost or {}).values():
            if not (isinstance(value, numbers.Real) and math.isfinite(value)):
                raise InputError(f"A cost must be a finite number, not {value!r}.")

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
        return repr(self) + self._until(", horizon ")

    def _until(self, words: str = ", up to a horizon of ") -> str:
        return "" if self.horizon is None else f"{words}{self.horizon:g}"

    @property
    def _arrays(self) -> tuple[Float[np.ndarray, ""], Float[np.ndarray, ""]]:
        return np.asarray(float(self.discount)), np.asarray(float(self.rate))

    @property
    def _has_own_worth(self) -> bool:
        return type(self).worth is not Criterion.worth

    @property
    def discounting(self) -> Discounting:
        """As compiled code takes it, but for the costs."""
        limit = None if self.horizon is None else np.asarray(float(self.horizon))
        return Discounting(*self._arrays, self if self._has_own_worth else None, limit)

    def priced(self, treatments: Sequence[Label]) -> Discounting:
        """`discounting`, with the cost of each of these treatments."""
        if not self.cost:
            return self.discounting
        found = {label_key(label): x for label, x in self.cost.items()}
        if len(found) < len(self.cost):
            raise InputError(f"The cost names a treatment twice: {listing(self.cost)}.")
        keys = list(map(label_key, treatments))
        for label in (each for each in self.cost if label_key(each) not in keys):
            raise InputError(
                f"The cost names {label!r}, which is no treatment."
                f"{suggestion(str(label), list(map(str, treatments)))} "
                f"The treatments are {listing(treatments)}."
            )
        return replace(self.discounting, costs=np.array([found.get(k, 0) for k in keys], float))

    @property
    def counts_time(self) -> bool:
        """Whether the length of a gap decides what it is worth."""
        return bool(self.rate) or self._has_own_worth

    @property
    def discounts(self) -> bool:
        """Whether what comes later counts for less, before any horizon."""
        return bool(self.discount < 1 or self.rate * (self.horizon or 1) > 1e-12)

    @property
    def needs_gaps(self) -> bool:
        return self.counts_time or self.horizon is not None

    @property
    def averages(self) -> bool:
        return bool(self.discount == 1 and not self.rate and self.horizon is None)

    def visits_needed(self, neglected: float, for_average: int, gap: float) -> int:
        """How long a simulation must run to leave out only this share of the total weight.

        `gap` is the mean gap. To reach a horizon, it allows for gaps as uneven as exponential ones.
        """
        if self.averages:
            return for_average
        if not self.discount:
            return 1
        decay = math.log(self.discount) + math.expm1(-self.rate * gap)
        needed = math.log(neglected) / decay if decay else math.inf
        if self.horizon is not None:
            mean = self.horizon / gap
            needed = min(needed, 1 + mean + math.sqrt(-2 * math.log(neglected) * mean))
        return math.ceil(needed)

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

    def check_alone(self) -> None:
        """Refuse what has no meaning for any visits."""

    def check(self, events: Sequence[Label]) -> None:
        """Refuse what has no meaning for visits with these terminal events."""
        self.check_alone()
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
                "in. Use a half-life in calendar time (--half-life T), a horizon (--horizon T), or "
                "a discount for each visit (--discount G)."
            )


@dataclass(frozen=True)
class Discounted(Criterion):
    """The expected sum of utilities, each visit counting `discount` (gamma) times the last.

    With a `horizon`, the discount may be 1. A decision counts if it is made before the horizon.
    """

    discount: Any = field()

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.discount, numbers.Real) or not 0 <= float(self.discount) <= 1:
            raise self._refusal()

    def check_alone(self) -> None:
        """A horizon may still be given beside it, so a discount of 1 is not refused at once."""
        if self.averages:
            raise self._refusal()

    def _refusal(self) -> InputError:
        return InputError(
            f"The discount must be at least 0 and below 1, not {self.discount!r}. For no discount, "
            "use --average (lsm.Average()), or a discount of 1 with --horizon T."
        )

    def __str__(self) -> str:
        discounted = f", discounted by {self.discount:g} per visit" * (self.discount < 1)
        return f"total utility{discounted}{self._until()}"

    @property
    def label(self) -> str:
        return f"discounted {self.discount}" + self._until(", horizon ")


@dataclass(frozen=True)
class Average(Criterion):
    """The long-run mean utility per visit."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.horizon is not None:
            raise InputError(
                "A long-run average has no horizon. For the sum over the visits before one, use "
                "--discount 1 (lsm.Discounted(1)) in place of --average."
            )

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
        _check_time("half-life", self.half_life)

    def __str__(self) -> str:
        discounted = f"discounted with a half-life of {self.half_life:g}"
        return f"utility over time, {discounted}{self._until()}"

    @property
    def rate(self) -> float:
        """rho."""
        return math.log(2) / self.half_life

    @property
    def label(self) -> str:
        return f"half-life {self.half_life:g}" + self._until(", horizon ")


@dataclass(frozen=True)
class Horizon(Criterion):
    """Utility as a rate in calendar time, up to `horizon` after a patient's first visit.

    With a utility of one, the value is the restricted mean survival time.
    """

    horizon: Any = field()

    def __post_init__(self) -> None:
        _check_time("horizon", self.horizon)
        super().__post_init__()

    def __str__(self) -> str:
        return f"utility over time{self._until()}"

    @property
    def rate(self) -> float:
        """Any rate makes the utility count by time. This one changes no value's first 12 digits."""
        return 1e-13 / self.horizon

    @property
    def label(self) -> str:
        return self._until("horizon ")


def _check_time(name: str, time: Any) -> None:
    if not isinstance(time, numbers.Real) or not 0 < float(time) < math.inf:
        raise InputError(f"The {name} must be a number above 0, not {time!r}.")
