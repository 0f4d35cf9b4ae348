"""Warnings that new visits are unlike those that a regime was learned from."""

import numpy as np
from scipy.special import bdtrc

from lsm.data import visits as table
from lsm.data.visits import Visits
from lsm.errors import listing


def unlike_warnings(new: Visits, analysed: Visits) -> list[str]:
    """For each measure, covariate or gap that is far out of range, or on another scale."""
    compared = {
        repr(each.name): [table.values(visits, each) for visits in (new, analysed)]
        for each in analysed.schema.variables
        if each.family in ("gaussian", "poisson")
    }
    compared[f"The gap in {analysed.schema.time!r} since the last visit"] = [
        np.where(table.first_visits(visits), np.nan, table.gaps(visits))
        for visits in (new, analysed)
    ]
    warnings = []
    for name, (values, fitted) in compared.items():
        if not len(fitted := fitted[~np.isnan(fitted)]):
            continue
        if ratio := _other_scale(values, fitted, table.patient_codes(new)):
            rows = np.abs(values) > 0
            way = "larger" if ratio > 1 else "smaller"
            how = f"typically {max(ratio, 1 / ratio):,.0f} times {way} than in"
        elif (rows := _far_out(values, fitted)).any():
            how = f"{values[rows][0]:.4g}, far outside the range of"
        else:
            continue
        warnings.append(
            f"{name} is {how} the analysed visits ({fitted.min():.4g} to {fitted.max():.4g}). "
            f"Check rows {listing(sorted(new.table.index[rows].tolist()))} for other units, typos "
            "and missing-value codes. Until then, do not rely on these patients' recommendations."
        )
    return warnings


def _far_out(values: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    least, most = fitted.min(), fitted.max()
    span = most - least
    # A skewed measure's next record can be several times its last.
    skew = span / max(float(np.ptp(np.percentile(fitted, [5, 95]))), span / 8, 1e-300)
    margin = span * max(skew, 1.5)
    shrunk = (values > 0) & (values < min(least / 10, least - span / 10))
    return (values > most + margin) | (values < least - margin) | shrunk


def _other_scale(values: np.ndarray, fitted: np.ndarray, patient: np.ndarray) -> float | None:
    """The ratio of the median sizes, if it is large and more than chance would give."""
    known = np.abs(values) > 0
    sizes, usual = np.abs(values[known]), np.abs(fitted[fitted != 0])
    if not len(sizes) or len(usual) < 20:
        return None
    ratio, patients = float(np.median(sizes) / np.median(usual)), len(np.unique(patient[known]))
    share = np.mean(usual >= np.median(sizes) if ratio > 1 else usual <= np.median(sizes))
    # A sign test, in which a patient's visits count as three at most.
    trials = min(len(sizes), 3 * patients)
    chance = bdtrc((trials - 1) // 2, trials, share)
    return (
        ratio if max(ratio, 1 / ratio) > (5 if patients >= 10 else 20) and chance < 1e-4 else None
    )
