"""What it would take to erase the gain: an unrecorded cause of treatment, or worse-off leavers."""

import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from lsm.errors import InputError
from lsm.findings import Finding
from lsm.precision import in_float64
from lsm.procedures.analysis.adversary import Adversary
from lsm.procedures.analysis.dropout import leaving
from lsm.procedures.analysis.lasting import LASTING_ODDS, trace
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.analysis.strengths import recorded_strengths
from lsm.procedures.inference.intervals import Estimate
from lsm.procedures.inference.rubin import pool

FRESH = "fresh"  # The cause that is drawn anew at each visit. Its strength is a bound on the odds.
LASTING = "lasting"  # Care sees the hidden state. Its strength is an odds ratio between states.
ODDS = (1.0, 1.25, 1.5, 2.0, 3.0, 5.0)
SEARCHED = (*ODDS, 10.0, 20.0)
_MOST_ODDS = 100
_UNKNOWN = Estimate(math.nan, math.nan, math.nan)
_Bound = Callable[[float, int], Estimate]  # From the odds, and -1 for the least gain or 1 the most.


class TippingOdds(NamedTuple):
    """The least strengths at which the bounds on the gain reach zero.

    They are infinite if odds of 20 are not enough, and NaN if the bounds give out before that.
    """

    estimate: float
    limit: float  # For the confidence limit. It is 1 if the usual interval holds zero.


class DropoutTipping(NamedTuple):
    """How much lower a leaver's remaining value must be than a like stayer's, to erase the gain.

    A negative number means higher.
    """

    patients: int  # Who left early.
    care_chance: float  # The chances of leaving after each visit, added up as utilities are.
    regime_chance: float
    all_leavers: float
    regime_leavers: float  # If those who leave under current care are no worse.


@dataclass(frozen=True, eq=False, repr=False)
class SensitivityRecord:
    table: pd.DataFrame  # Of `table_row`s.
    tipping_odds: TippingOdds
    recorded: pd.Series
    dropout: DropoutTipping | None
    warnings: tuple[Finding, ...]
    favoured: Any  # With a lasting cause, the treatment whose odds its strength multiplies.


def table_row(cause: str, strength: float, least: Estimate, most: Estimate) -> dict[str, Any]:
    """A cause that gives one gain, and no range, has it as both the least and the most."""
    bounds = {"least_gain": least.estimate, "most_gain": most.estimate}
    return {
        "cause": cause,
        "strength": strength,
        **bounds,
        "lower": least.lower,
        "upper": most.upper,
    }


@in_float64
def sensitivity(
    record: AnalysisRecord,
    odds: float | Sequence[float] = ODDS,
    lasting: bool | Sequence[float] = False,
) -> SensitivityRecord:
    strengths, gain = _checked(odds), record._learned - record._current_care
    adversaries = [Adversary.of(each) for each in record._members]

    @cache
    def bound(strength: float, side: int) -> Estimate:
        """The analysis's own gain, plus the shift in the weighted value."""
        if strength == 1:
            return record.gain
        shifts = [x for each in adversaries if (x := each.shift(strength, side)) and x.finite]
        if len(shifts) < len(adversaries):
            return _UNKNOWN
        shift = pool(shifts) if record.imputations else shifts[0]
        return (gain + shift).interval(record.settings.level)

    sides = (_widening(bound, strengths, side) for side in (-1, 1))
    table = pd.DataFrame(table_row(FRESH, *each) for each in zip(strengths, *sides, strict=True))
    side = -1 if gain.value > 0 else 1
    parts = "estimate", "lower" if side < 0 else "upper"
    tipping = TippingOdds(*(_tipping(bound, side, part) for part in parts))
    recorded = pd.DataFrame(recorded_strengths(each.problem) for each in adversaries).mean()
    found = SensitivityRecord(
        table,
        tipping,
        recorded.sort_values(ascending=False).rename_axis("variable").rename("strength"),
        _dropout(record, adversaries),
        tuple(_warnings(record, table, tipping)),
        None,
    )
    return found if lasting is False else _with_lasting(record, found, lasting)


def _with_lasting(
    record: AnalysisRecord, found: SensitivityRecord, odds: bool | Sequence[float]
) -> SensitivityRecord:
    """The usual interval moves with the estimate. Imputed data sets' changes are averaged."""
    strengths = _checked(LASTING_ODDS if odds is True else odds, 1 / _MOST_ODDS)
    traces, gain = [trace(each, strengths) for each in record._members], record.gain
    moved = (
        Estimate(gain.estimate + x, gain.lower + x, gain.upper + x)
        for x in np.mean([each.change for each in traces], axis=0)
    )
    rows = pd.DataFrame(table_row(LASTING, s, x, x) for s, x in zip(strengths, moved, strict=True))
    rows["log_likelihood"] = np.mean([each.log_likelihood for each in traces], axis=0)
    message = (
        "A refit for a lasting cause did not converge, so its gain may be off. Use strengths "
        "nearer to 1, or fewer states."
    )
    unsure = [Finding("lasting-unconverged", message)] * (not all(x.converged for x in traces))
    table, warnings = pd.concat([found.table, rows], ignore_index=True), (*found.warnings, *unsure)
    return replace(found, table=table, warnings=warnings, favoured=traces[0].favoured)


def _checked(odds: Any, least: float = 1) -> list[float]:
    given = list(odds) if np.iterable(odds) and not isinstance(odds, str) else [odds]
    if not given or not all(
        isinstance(x, numbers.Real) and least <= float(x) <= _MOST_ODDS for x in given
    ):
        raise InputError(f"The odds must be numbers from {least:g} to {_MOST_ODDS}, not {odds!r}.")
    return sorted({1.0, *map(float, given)})


def _widening(bound: _Bound, strengths: Sequence[float], side: int) -> Iterator[Estimate]:
    """True bounds widen with the strength, so none is believed from the first that does not."""
    usual = last = bound(1.0, side).estimate
    for strength in strengths:
        found = _UNKNOWN if math.isnan(last) else bound(strength, side)
        if side * (found.estimate - last) < -0.03 * abs(last - usual) - 1e-6 * abs(usual):
            found = _UNKNOWN
        last = found.estimate
        yield found


def _tipping(bound: _Bound, side: int, part: str) -> float:
    def past_zero(found: Estimate) -> float:
        return side * getattr(found, part)

    if past_zero(bound(1.0, side)) >= 0:
        return 1.0
    steps = zip(pairwise((1.0, *SEARCHED)), _widening(bound, SEARCHED, side), strict=True)
    for between, found in steps:
        if not past_zero(found) < 0:
            try:
                return scipy.optimize.brentq(
                    lambda odds: past_zero(bound(odds, side)), *between, rtol=2e-3
                )
            except ValueError:  # It met a bound that is not known.
                return math.nan
    return math.inf


def _dropout(record: AnalysisRecord, adversaries: list[Adversary]) -> DropoutTipping | None:
    """A loss of D on leaving lowers a value by D times its shares of the chances of leaving."""
    chances = []
    for member, each in zip(record._members, adversaries, strict=True):
        if (found := leaving(member._problem.recorded, member._problem.decisions.states)) is None:
            return None
        chance = np.zeros(len(each.problem.decisions.weight))
        chance[: len(found.chance)] = found.chance * ~each.problem.endings.terminal
        care = np.asarray(each.problem.care_values.shares) @ chance
        chances.append((found.left.sum(), care, each.plain.shares @ chance[each.rows]))
    patients, care, regime = np.mean(chances, axis=0).tolist()
    gain = record.gain.estimate
    losses = (gain / x if abs(x) > 1e-6 * care else math.inf for x in (regime - care, regime))
    return DropoutTipping(round(patients), care, regime, *losses)


def _warnings(
    record: AnalysisRecord, table: pd.DataFrame, tipping: TippingOdds
) -> Iterator[Finding]:
    if record.overlap.poor:
        yield Finding(
            "sensitivity-unsupported",
            "The bounds for an unrecorded cause rest on importance weights, whatever estimated the "
            f"gain, and here {'; '.join(record.overlap.problems())}. The bounds and the tipping "
            "points may be far off. A nudge (--policy nudge) stays closer to current care.",
            effective_sample_size=record.overlap.effective_sample_size,
        )
    if table.isna().any(axis=None) or np.isnan(tipping).any():
        yield Finding(
            "sensitivity-unsolved",
            "The robust Bellman equations have no stable solution for the stronger unrecorded "
            "causes, so what depends on those is left blank. Do not read a blank as a gain that "
            "survives. A simpler basis or value model may help.",
        )
