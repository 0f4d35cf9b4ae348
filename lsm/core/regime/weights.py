"""Weights (w) that offset the ways in which the recorded gaps are too short.

The pace and closing weights depend on a patient's past alone, so they cannot bias the Bellman
equations. Rows are sorted by patient and time, and `present` is false on padding.
"""

from jaxtyping import Bool, Int, Real

from lsm.core import tuning
from lsm.core.arrays import AnyArray, namespace
from lsm.core.shapes import PerVisit

Times = PerVisit
Patients = Int[AnyArray, " visits"]
Present = Bool[AnyArray, " visits"]
Counts = PerVisit | float  # How many times each row counts: its patient's sampling weight.


def gap_weights(time: Times, patient: Patients, present: Present, counts: Counts = 1.0) -> PerVisit:
    """The default weight of the transition that each visit starts."""
    rows = time, patient, present
    return counts * pace_weights(*rows, counts) * closing_weights(*rows, None, counts)


def pace_weights(
    time: Times, patient: Patients, present: Present, counts: Counts = 1.0
) -> PerVisit:
    """Frequent visitors supply more transitions. This is each one's shrunken mean gap so far."""
    xp, (gaps, later) = namespace(time, patient, present), _gaps(time, patient, present)
    total, none = (counts * later).sum(), ~later.any()
    gaps = xp.minimum(gaps, tuning.LARGEST_GAP * (counts * gaps).sum() / (total + none))
    elapsed = _since_first(xp.cumsum(gaps) * total / ((counts * gaps).sum() + none), patient)
    count = _since_first(xp.arange(len(gaps)), patient)
    return xp.where(count > 0, elapsed + tuning.PRIOR_GAPS, 1) / xp.where(
        count > 0, count + tuning.PRIOR_GAPS, 1
    )


def closing_weights(
    time: Times,
    patient: Patients,
    present: Present,
    visit: Present | None = None,
    counts: Counts = 1.0,
) -> PerVisit:
    """Near the end of follow-up only short gaps are recorded, so those visits fade out.

    The weight is a high power of the share of all gaps that fit in the time left. Follow-up ends at
    the longest time that any patient was seen for, or at the last time in the data. `visit` is
    false on event rows and closing rows, which end no whole gap.
    """
    xp = namespace(time, patient, present)
    gaps, later = _gaps(time, patient, present if visit is None else visit)
    clocks = time, _since_first(time, patient)
    left = xp.minimum(*(xp.where(present, each, -xp.inf).max() - each for each in clocks))
    # The margin keeps rounding from deciding whether an equal gap fits.
    order = xp.argsort(whole := xp.where(later, gaps, xp.inf))
    fitting = xp.searchsorted(whole[order], left * (1 + 1e-6), "right")
    totals = xp.concatenate([xp.zeros(1), xp.cumsum((counts * later)[order])])
    return xp.where(later.any(), totals[fitting] / (totals[-1] + ~later.any()), 1.0) ** tuning.TAPER


def censoring_weights(gap: Times, censored: Present, weight: PerVisit) -> PerVisit:
    """Each whole gap's weight, over its chance of escaping censoring (reverse Kaplan-Meier).

    Censoring cuts off long gaps, and so more of those that end in a visit than in a death.
    """
    xp = namespace(gap, censored, weight)
    order = xp.lexsort((censored, gap))  # At a tie, a gap ends before it is censored.
    ranked = xp.asarray(weight)[order]
    at_risk = xp.cumsum(ranked[::-1])[::-1]
    hazard = ranked * xp.asarray(censored)[order] / xp.where(at_risk > 0, at_risk, 1)
    escapes = xp.cumprod(1 - hazard)[xp.argsort(order)]
    return xp.where(censored, 0, weight / xp.where(escapes > 0, escapes, 1))


def transition_weights(
    time: Times,
    patient: Patients,
    present: Present,
    visit: Present,
    closing: Present,
    paced: bool,
    counts: Counts = 1.0,
) -> PerVisit:
    """`gap_weights` for rows that may be terminal events (not a `visit`) or `closing` rows.

    Only a value for each visit is `paced`. In calendar time, short gaps already count for less.
    """
    xp, (gaps, later) = namespace(time, patient, present), _gaps(time, patient, present)
    weight = counts * closing_weights(time, patient, present, visit, counts) * xp.roll(later, -1)
    weight = weight * (pace_weights(time, patient, visit, counts) if paced else 1)
    return censoring_weights(xp.roll(gaps, -1), xp.roll(closing, -1), weight)


def _gaps(
    time: PerVisit, patient: Int[AnyArray, " visits"], present: Bool[AnyArray, " visits"]
) -> tuple[PerVisit, Bool[AnyArray, " visits"]]:
    """The time since the previous visit, and whether there is one."""
    xp = namespace(time, patient, present)
    later = present & (xp.diff(patient, prepend=-1) == 0)
    return xp.where(later, time - xp.roll(time, 1), 0), later


def _since_first(
    values: Real[AnyArray, " visits"], patient: Int[AnyArray, " visits"]
) -> Real[AnyArray, " visits"]:
    xp = namespace(values, patient)
    return values - xp.asarray(values)[xp.searchsorted(patient, patient)]
