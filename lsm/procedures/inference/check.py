"""The outcome of testing one assumption."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lsm.findings import Finding
from lsm.procedures.inference.intervals import Estimate

FALSE_ALARMS = 0.01  # The chance that any check fails, if every assumption holds.
# How much a failure matters, from the most.
MATTERS = "conclusion", "unknown", "estimate", "little"
_STATUSES = "failed", "passed", "untested"
_COLUMNS = "name", "status", "statistic", "df", "p_value", "change", "matters", "finding", "remedy"


@dataclass(frozen=True)
class Check:
    name: str
    status: str
    finding: str  # A sentence.
    remedy: str = ""
    statistic: float | None = None
    df: int | None = None
    p_value: float | None = None  # For this check alone.
    change: float | None = None  # In the gain, by one step towards a model that would pass.
    matters: str | None = None
    estimate: Estimate | None = None
    warning: Finding | None = None  # If the failure has a code of its own.
    explained_by: str | None = None  # Another check, whose failure could account for this one.

    @property
    def failed(self) -> bool:
        return self.status == "failed"

    def weighed(self, change: float | None, gain: Estimate) -> "Check":
        """A bias of one standard error cuts a coverage of 95% to 83%.

        One step can go only half the way, so the conclusion is in doubt if two would change it.
        """
        if change is None or not np.isfinite(change):
            return replace(self, matters="unknown")
        error = gain.se or 0.0
        overturns = (gain.lower > 0) != (gain.lower + 2 * change > 0)
        matters = "little" if abs(change) < error else "conclusion" if overturns else "estimate"
        return replace(self, change=float(change), matters=matters)

    @property
    def consequence(self) -> str:
        if self.change is None:
            return ""
        how = {
            "conclusion": "which could change the conclusion",
            "estimate": "which is more than its standard error",
            "little": "which is less than its standard error",
        }
        moves = f"Mending it moves this regime's gain by about {self.change:+.3g}"
        return f"{moves}, {how[self.matters or '']}."

    def as_warning(self) -> Finding:
        if self.warning is not None:
            return self.warning
        parts = f"The check {self.name} failed.", self.finding, self.consequence, self.remedy
        figures = {"check": self.name, "p_value": self.p_value, "change": self.change}
        known = {name: each for name, each in figures.items() if each is not None}
        return Finding("check-failed", " ".join(filter(None, parts)), **known)


def holm(p_values: Sequence[float]) -> np.ndarray:
    """Which to reject, with the chance of any false rejection held to `FALSE_ALARMS`."""
    order, rejected = np.argsort(p_values), np.zeros(len(p_values), bool)
    small = np.asarray(p_values)[order] * np.arange(len(order), 0, -1) < FALSE_ALARMS
    rejected[order] = np.logical_and.accumulate(small)
    return rejected


def in_order(checks: Sequence[Check]) -> tuple[Check, ...]:
    """Failures first, led by those that matter most, and then by the clearest."""

    def rank(check: Check) -> tuple[int, int, bool, float]:
        status, matters = _STATUSES.index(check.status), MATTERS.index(check.matters or "unknown")
        return status, matters, bool(check.explained_by), (check.p_value or 0) * check.failed

    return tuple(sorted(checks, key=rank))


def check_table(checks: Sequence[Check]) -> pd.DataFrame:
    table = pd.DataFrame([[getattr(each, name) for name in _COLUMNS] for each in checks])
    kinds = dict.fromkeys(("statistic", "p_value", "change"), float) | {"df": "Int64"}
    return table.set_axis(list(_COLUMNS), axis=1).astype(kinds)
