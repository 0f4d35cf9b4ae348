"""Several regimes' values, estimated jointly."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import pandas as pd

from lsm.errors import InputError, emit, listing, with_warnings
from lsm.precision import in_float64
from lsm.procedures.inference.intervals import Estimate, Linearised, joint_covariance, simultaneous


@dataclass(frozen=True, eq=False)
class Comparison:
    """Several regimes' values, estimated jointly. `observed` and `learned` are always there."""

    _values: dict[str, Linearised]
    _level: float
    _seed: int
    _warnings: Mapping[str, Sequence[str]]  # Of each named regime.

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(each for own in self._warnings.values() for each in own)

    def __repr__(self) -> str:
        return with_warnings(self.values().to_string(), self.warnings)

    def values(self) -> pd.DataFrame:
        """Each value, with its own interval and with intervals that hold for all at once.

        The table's `attrs["warnings"]` has each regime's warnings.
        """
        return self._table(self._values)

    @in_float64
    def gains(self, baseline: str = "observed") -> pd.DataFrame:
        """The same for each other regime's gain over `baseline`. It repeats their warnings."""
        base = self._find(baseline)
        emit(self.warnings)
        return self._table({k: v - base for k, v in self._values.items() if k != baseline})

    def covariance(self) -> pd.DataFrame:
        names = list(self._values)
        return pd.DataFrame(joint_covariance(list(self._values.values())), names, names)

    @in_float64
    def contrast(self, weights: Mapping[str, float]) -> Estimate:
        """A weighted sum of values, such as `{"high": 1, "low": -1}`."""
        if not weights:
            raise InputError("A contrast needs a weight for at least one regime.")
        terms = (self._find(name) * float(weight) for name, weight in weights.items())
        found = reduce(add, terms).interval(self._level)
        emit(each for name in weights for each in self._warnings.get(name, ()))
        return found

    def _find(self, name: str) -> Linearised:
        if name not in self._values:
            raise InputError(f"There is no regime {name!r}. They are {listing(self._values)}.")
        return self._values[name]

    def _table(self, values: dict[str, Linearised]) -> pd.DataFrame:
        joint = simultaneous(list(values.values()), self._level, self._seed)
        table = pd.DataFrame([each.interval(self._level) for each in values.values()], list(values))
        table.attrs["warnings"] = {name: tuple(own) for name, own in self._warnings.items() if own}
        return table.assign(
            simultaneous_lower=[each.lower for each in joint],
            simultaneous_upper=[each.upper for each in joint],
        )
