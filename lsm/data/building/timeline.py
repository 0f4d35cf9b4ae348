"""One scale for the times of all the tables, and the join that every window is made from."""

import datetime as dt
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lsm.data.times import duration
from lsm.errors import InputError

DAY = 86_400e6  # Dates are counted in microseconds, which a float holds exactly.


def snapped(times: Any) -> np.ndarray:
    """So that three steps of 0.1 end at 0.3, on neither side of a record there."""
    times = np.asarray(times, float)
    return np.where(np.abs(times) < 1e6, times.round(9), times)


def whole(numbers: pd.Series) -> pd.Series:
    return numbers.astype(int) if ((numbers % 1 == 0) & (numbers.abs() < 2**53)).all() else numbers


def rank(rows: pd.DataFrame, patients: Any, times: Any, inclusive: bool) -> np.ndarray:
    """How many of `rows`, in order of patient and time, come before each patient and time."""
    # Complex numbers sort as pairs do. `merge_asof` would sort both tables again for each window.
    known, asked = (
        np.column_stack(pair).astype(float).view(complex).ravel()
        for pair in ((rows.patient, rows.time), (patients, snapped(times)))
    )
    return known.searchsorted(asked, "right" if inclusive else "left")


class Timeline:
    """The first column of times sets the form, which the others must share."""

    def __init__(self) -> None:
        self.form = self.first = ""

    @property
    def dated(self) -> bool:
        return self.form.startswith("dates")

    def place(self, times: pd.Series, form: str, name: str) -> np.ndarray:
        self.form, self.first = self.form or form, self.first or name
        if form != self.form:
            raise InputError(
                f"{name} holds {form}, but {self.first} holds {self.form}. Give every time in "
                "one form."
            )
        if not self.dated:
            return snapped(times)
        return ((times - np.datetime64(0, "s")) / np.timedelta64(1, "us")).to_numpy(float)

    def coarser(self, times: pd.Series, others: pd.Series) -> bool:
        """Whether `times` are bare dates, while some of the `others` have a time of day."""
        times = times[np.isfinite(times)]
        return (
            self.dated and len(times) > 0 and not (times % DAY).any() and bool((others % DAY).any())
        )

    def moment(self, value: Any, key: str) -> float:
        if not self.form:
            self.form, self.first = "dates" if isinstance(value, dt.date) else "numbers", f"`{key}`"
        if isinstance(value, dt.date) != self.dated:
            raise InputError(f"`{key}` is {value}, but {self.first} holds {self.form}.")
        return float(pd.Timestamp(value).value // 1000 if self.dated else value)

    def length(self, value: Any, key: str) -> float:
        plain = isinstance(value, Real)
        found = float(value) if plain else duration(value)
        if not found >= 0:
            raise InputError(
                f"`{key}` must be a length of time such as 7 or '8 hours', not {value!r}."
            )
        if not plain and self.form == "numbers":
            raise InputError(
                f"`{key}` is {value!r}, but {self.first} holds plain numbers. Give it as a number "
                "in their unit."
            )
        return float(np.round(found * DAY)) if self.dated else found

    def written(self, times: Any) -> pd.Series:
        times = pd.Series(np.asarray(times, float))
        times = times.where(np.isfinite(times))
        if self.dated:
            return pd.Series(times.to_numpy().astype("datetime64[us]"))
        return whole(times)
