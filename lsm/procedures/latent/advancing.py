"""Rate covariates that advance with time, as age does: their pace, and finding them unasked."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lsm.data import visits as table
from lsm.data.names import find_column
from lsm.data.visits import Visits
from lsm.errors import InputError
from lsm.findings import Finding
from lsm.procedures.latent.covariates import as_list

Paces = tuple[tuple[str, float], ...]
_DAYS = np.array([1 / 1440, 1 / 24, 1, 7, 365.25 / 12, 365.25])  # In each usual unit of time.
_UNIT_RATIOS = np.outer(_DAYS, 1 / _DAYS).ravel()
_FEWEST_ROWS = 10


class _Trend(NamedTuple):
    pace: float
    steady: bool  # Whether time explains its changes, but for rounding to whole numbers.


def _trend(visits: Visits, name: str) -> _Trend | None:
    """Within patients. None if it has no trend there."""
    values = table.numbers(visits, name)
    rows = pd.DataFrame({"value": values, "time": visits.times()})[~np.isnan(values)]
    patient = table.patient_codes(visits)[rows.index]
    value, time = (rows - rows.groupby(patient).transform("mean")).to_numpy().T
    freedom = len(rows) - len(np.unique(patient))
    if freedom < _FEWEST_ROWS or not rows.value.groupby(patient).diff().abs().max() * (time @ time):
        return None
    pace = value @ time / (time @ time)
    left = np.square(value - pace * time).sum()
    # Rounding leaves a variance of 1/12, and never turns a step against the trend.
    steps = rows.value.groupby(patient).diff().dropna() * pace
    rounded = (rows.value % 1 == 0).all() and left < freedom / 10 and (steps < 0).mean() < 0.01
    slack = max(4 * np.sqrt(left / freedom / (time @ time)), 1e-3 * abs(pace))
    nearest = np.sign(pace) * _UNIT_RATIOS[abs(_UNIT_RATIOS - abs(pace)).argmin()]
    usual = abs(nearest - pace) < min(slack, 0.2 * abs(pace))
    steady = left < 0.02 * (value @ value) or (rounded and usual and left < 0.7 * (value @ value))
    return _Trend(float(nearest if usual else pace), bool(steady))


def read_paces(given: Any, visits: Visits, on_rates: Sequence[str]) -> Paces:
    """From `age`, whose pace the data show, or `age: 0.5`, or a mapping."""
    entries = [f"{k}: {v}" for k, v in given.items()] if isinstance(given, Mapping) else given
    labelled = {each.name for each in visits.schema.covariates if each.levels}
    found = {}
    for text in map(str, as_list(entries)):
        name, _, number = text.rpartition(":") if ":" in text else (text, "", "")
        if not on_rates:
            raise InputError(f"Only a rate covariate can advance. Add --rate-covariate {name}.")
        name = find_column(name.strip(), on_rates, " among the rate covariates")
        if name in labelled:
            raise InputError(f"{name!r} holds labels, so it cannot advance with time.")
        found[name] = _pace(visits, name, number.strip())
    return tuple(found.items())


def _pace(visits: Visits, name: str, written: str) -> float:
    trend = _trend(visits, name)
    if not written:
        if trend is None or not trend.steady:
            raise InputError(
                f"{name!r} does not rise steadily with time, so give its rise in a unit of time, "
                f"as in '{name}: 1'. If it is the value at entry, leave it blank in the later rows."
            )
        return trend.pace
    top, _, bottom = written.partition("/")
    with np.errstate(all="ignore"):
        pace = float(np.divide(*pd.to_numeric([top, bottom or "1"], errors="coerce")))
    if not np.isfinite(pace) or not pace:
        raise InputError(f"The pace of {name!r} must be a number other than 0, not {written!r}.")
    if trend is not None and trend.steady and not 0.8 < trend.pace / pace < 1.25:
        raise InputError(
            f"{name!r} rises by {trend.pace:.4g} in a unit of time, not by {pace:.4g}. Check the "
            "units, or leave out the pace."
        )
    values, patient = pd.Series(table.numbers(visits, name)), table.patient_codes(visits)
    times = pd.Series(visits.times()).where(values.notna()).groupby(patient)
    if (
        trend is None
        and values.groupby(patient).nunique().max() < 2
        and (abs(pace) * (times.max() - times.min()).max() > 1)
    ):
        raise InputError(
            f"{name!r} never changes within a patient, so each row would set it back. If it is "
            "the value at entry, leave it blank in the later rows."
        )
    return pace


def advanced(visits: Visits, paces: Paces) -> Visits:
    """Each blank takes the patient's last value, and what it has risen by since."""
    filled = {}
    for name, pace in paces:
        values, rise = table.numbers(visits, name), pace * visits.times()
        filled[name] = np.where(
            np.isnan(values), table.carry_forward(visits, values - rise) + rise, values
        )
    return replace(visits, table=visits.table.assign(**filled)) if filled else visits


def advancing_notes(paces: Paces) -> list[str]:
    return [
        f"{name!r} advances by {pace:.6g} in a unit of time: within gaps, and from its starting "
        "value in every curve, forecast and plan."
        for name, pace in paces
    ]


def still_warnings(visits: Visits, on_rates: Sequence[str], paces: Paces) -> Iterator[Finding]:
    for each in visits.schema.covariates:
        if each.name not in on_rates or each.name in dict(paces) or each.levels:
            continue
        if (trend := _trend(visits, each.name)) and trend.steady:
            yield Finding(
                "covariate-advances",
                f"{each.name!r} changes by {trend.pace:.4g} in each unit of time, but the model "
                "holds it still between visits and in every forecast, survival curve and plan. "
                f"Let it advance, with --advancing {each.name}.",
                covariate=each.name,
                pace=trend.pace,
            )
