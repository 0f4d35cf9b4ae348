"""Warnings that new visits are unlike those that a regime was learned from."""

from typing import NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np
import scipy

from lsm.core.model.family import support_of
from lsm.data import visits as table
from lsm.data.visits import Visits
from lsm.errors import listing
from lsm.findings import Finding


class _Usual(NamedTuple):
    """The analysed values of one column."""

    least: float
    most: float
    middle: float  # The range of the middle 90%.
    sizes: np.ndarray  # Absolute values, sorted and without zeros.

    @classmethod
    def of(cls, values: np.ndarray) -> Self | None:
        if not len(seen := values[~np.isnan(values)]):
            return None
        middle = float(np.ptp(np.percentile(seen, [5, 95])))
        return cls(seen.min(), seen.max(), middle, np.sort(np.abs(seen[seen != 0])))


# So that a call's cost does not grow with the analysed cohort.
_usual: WeakKeyDictionary[Visits, dict[str, _Usual | None]] = WeakKeyDictionary()


def _compared(visits: Visits) -> dict[str, np.ndarray]:
    visits, schema = table.only_visits(visits), visits.schema
    numeric = (each for each in schema.variables if support_of(each).unbounded)
    gaps = np.where(table.first_visits(visits), np.nan, table.gaps(visits))
    found = {repr(each.name): table.values(visits, each) for each in numeric}
    return found | {f"The gap in {schema.time!r} since the last visit": gaps}


def unlike_warnings(new: Visits, analysed: Visits) -> list[str]:
    """For each measure, covariate or gap that is far out of range, or on another scale."""
    if analysed not in _usual:
        _usual[analysed] = {name: _Usual.of(each) for name, each in _compared(analysed).items()}
    warnings: list[str] = []
    new = table.only_visits(new)
    for name, values in _compared(new).items():
        if (usual := _usual[analysed][name]) is None:
            continue
        if ratio := _other_scale(values, usual.sizes, table.patient_codes(new)):
            rows = np.abs(values) > 0
            way = "larger" if ratio > 1 else "smaller"
            how = f"typically {max(ratio, 1 / ratio):,.0f} times {way} than in"
        elif (rows := _far_out(values, usual)).any():
            how = f"{values[rows][0]:.4g}, far outside the range of"
        else:
            continue
        sentence = (
            f"{name} is {how} the analysed visits ({usual.least:.4g} to {usual.most:.4g}). "
            f"Check rows {listing(sorted(new.table.index[rows].tolist()))} for other units, typos "
            "and missing-value codes. Until then, do not rely on these patients' recommendations."
        )
        figures = {"rows": rows.sum(), "least": usual.least, "most": usual.most}
        warnings.append(Finding("unlike-analysed-visits", sentence, **figures))
    return warnings


def _far_out(values: np.ndarray, usual: _Usual) -> np.ndarray:
    least, most = usual.least, usual.most
    span = most - least
    # A skewed measure's next record can be several times its last.
    margin = span * max(span / max(usual.middle, span / 8, 1e-300), 1.5)
    shrunk = (values > 0) & (values < min(least / 10, least - span / 10))
    return (values > most + margin) | (values < least - margin) | shrunk


def _median(ordered: np.ndarray) -> float:
    return (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def _other_scale(values: np.ndarray, usual: np.ndarray, patient: np.ndarray) -> float | None:
    """The ratio of the median sizes, if it is large and more than chance would give."""
    known = np.abs(values) > 0
    if not known.any() or len(usual) < 20:
        return None
    typical = _median(np.sort(np.abs(values[known])))
    patients = int(np.count_nonzero(np.bincount(patient[known])))
    ratio = float(typical / _median(usual))
    if max(ratio, 1 / ratio) <= (5 if patients >= 10 else 20):
        return None
    share = np.mean(usual >= typical if ratio > 1 else usual <= typical)
    # A sign test, in which a patient's visits count as three at most.
    trials = min(int(known.sum()), 3 * patients)
    return ratio if scipy.special.bdtrc((trials - 1) // 2, trials, share) < 1e-4 else None
