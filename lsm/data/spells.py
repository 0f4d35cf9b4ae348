"""Rows that are (time, stop] intervals, as R's survival package has them."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from lsm.data import cells
from lsm.data.columns import Columns
from lsm.errors import listing
from lsm.findings import Finding
from lsm.schema.labels import plain_label


def last_stops(
    patients: pd.Series, starts: pd.Series, stops: pd.Series, marked: pd.Series, warnings: list[str]
) -> pd.Series:
    """Each patient's end of follow-up, on their last interval, if the intervals make a history."""
    spells = pd.DataFrame({"who": pd.factorize(patients)[0], "start": starts, "stop": stops})
    spells = spells.sort_values(["who", "start", "stop"])
    distinct = spells.drop_duplicates()
    # A copy of a row has the same next row.
    following = distinct.groupby("who").start.shift(-1)
    following = following.iloc[(~spells.duplicated()).cumsum() - 1].set_axis(spells.index)
    following = following.reindex(starts.index)
    slack = pd.Timedelta(0) if starts.dtype.kind == "M" else 1e-9 * starts.abs().max()
    after = "ends in a terminal event, but a later row follows. Mark only the last interval."
    for bad, problem in (
        (
            stops <= starts,
            f"is not after the row's {starts.name!r}. Correct it, or delete the row.",
        ),
        (stops > following + slack, "is after the start of the next row. Rows must not overlap."),
        (marked & following.notna(), after),
    ):
        if bad.any():
            raise cells.cell_error(stops, bad.to_numpy(), problem, patients)
    if (apart := stops < following - slack).any():
        sentence = (
            f"The intervals of the patients {listing(map(plain_label, patients[apart].unique()))} "
            "have gaps between them. Each gap counts as time at risk, on the treatment before it. "
            "That understates the rates of events if one in a gap would have gone unrecorded."
        )
        warnings.append(Finding("gaps-between-intervals", sentence, gaps=apart.sum()))
    return stops.where(following.isna())


def unread_intervals(
    table: Columns, patients: pd.Series, times: pd.Series, written: pd.Series, unused: Iterable[str]
) -> list[str]:
    """Warn of a full column that always holds the next row's time, or the one before's."""
    codes = pd.factorize(patients)[0]
    order = np.lexsort((times.to_numpy(), codes))
    same = np.diff(codes[order]) == 0
    earlier, later = order[:-1][same], order[1:][same]
    for name in unused if len(earlier) >= 10 else ():
        other = table[name].to_numpy()
        own = (times if other.dtype.kind in "fM" else written).to_numpy()
        if other.dtype.kind != own.dtype.kind or pd.isna(other).any():
            continue
        for start, stop, meet in (
            (times.name, name, other[earlier] == own[later]),
            (name, times.name, own[earlier] == other[later]),
        ):
            if meet.mean() > 0.9 and (other != own).all():
                sentence = (
                    f"The rows look like intervals from {start!r} to {stop!r}, but are read as "
                    f"moments. If they are intervals, set --time {start} --stop {stop}."
                )
                return [Finding("looks-like-intervals", sentence, start=start, stop=stop)]
    return []
