"""Who is in the table, when their decisions fall, and how their follow-up ends."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from lsm import limits
from lsm.data import cells, wording
from lsm.data.building.records import COPY, NOT_CHOSEN, SourceTable
from lsm.data.building.specification import Moment, OutcomeKeys, PatientKeys
from lsm.data.building.timeline import snapped
from lsm.data.names import find_column
from lsm.data.rows import check_spellings
from lsm.errors import InputError
from lsm.findings import Finding
from lsm.schema.labels import name_key, patient_key

CENSORED = "censored"


class Roster:
    """The patients of the first table. Each array has a place for each, kept or not."""

    def __init__(self, first: SourceTable) -> None:
        self.ids, self.title = first.ids.dropna().drop_duplicates().to_numpy(), first.title
        check_spellings(self.ids)
        self.keys, self.timeline = pd.Index([*map(patient_key, self.ids)]), first.timeline
        self.kept, self.losses = np.ones(len(self.ids), bool), dict[str, int]()
        self.tables: list[SourceTable] = []
        self.start, self.end = np.full(len(self.ids), -np.inf), np.full(len(self.ids), np.inf)
        self.outcome = np.full(len(self.ids), None)

    def join(self, records: SourceTable) -> None:
        records.match(self.keys, self.title)
        records.leave(~self.kept[records.rows.patient], NOT_CHOSEN)

    def keep(self, patients: Iterable[int], otherwise: str) -> None:
        lost = self.kept & ~np.isin(np.arange(len(self.kept)), np.asarray(patients))
        if lost.any():
            self.losses[f"left out: {otherwise}"] = int(lost.sum())
            self.kept &= ~lost
        if not self.kept.any():
            causes = "; ".join(f"{count:,} {reason}" for reason, count in self.losses.items())
            raise InputError(f"No patient remains ({causes}).")

    def add(self, records: SourceTable, keys: PatientKeys) -> dict[str, Any]:
        """A table of patients. It chooses among them only if it has a condition."""
        self.join(records)
        if keys.where:
            self.keep(records.rows.patient, f"no row of {records.title} has {keys.where}")
        self.tables.append(records)
        found = {str(name): self._own(records, str(name)) for name in keys.columns}
        return {name: self._each(records, values, name) for name, values in found.items()}

    def _own(self, records: SourceTable, name: str) -> Any:
        """Numbers if all the cells are, unless they are a factor's or have labels."""
        rows = records.rows.index
        amounts, labels = (
            read(name, "columns", rows) for read in (records.amounts, records.labels)
        )
        if name_key(name) in records.factors:
            return labels
        if not cells.mostly_numbers(pd.Series(labels, dtype=object)) or amounts.side.any():
            return np.asarray(labels, object)
        records.require_numbers(name, "columns", amounts)
        return amounts.value.to_numpy()

    def _each(self, records: SourceTable, values: Any, name: str) -> Any:
        rows = records.rows[["patient"]].assign(value=values).dropna().drop_duplicates()
        fix = "Keep one with `where`. If it changes with time, make it a measure."
        records.clash(rows, ["patient"], f"give different values of {name!r}. {fix}")
        return rows.set_index("patient").value.reindex(range(len(self.ids)))

    def moments(self, moment: Moment, key: str) -> np.ndarray:
        if not isinstance(moment, str):
            return np.full(len(self.ids), self.timeline.moment(moment, key))
        header = [name for each in self.tables for name in each.header]
        find_column(moment, dict.fromkeys(header), f" for `{key}` among the patients' columns")
        records = next(each for each in self.tables if each.has(moment))
        return self._each(records, records.times(moment, key), moment).to_numpy(float)

    def end_with(self, records: SourceTable, keys: OutcomeKeys) -> None:
        self.join(records)
        rows = records.rows
        rows["event"] = keys.label or records.labels(keys.event, "event", rows.index)
        rows["time"] = records.times(keys.time, "time")
        if not keys.label and (untimed := rows.time.isna() & _are_events(rows.event)).any():
            column = records.column(keys.event, "event", rows.index)
            raise cells.cell_error(column, untimed.to_numpy(), f"has no {keys.time!r}. Fill it in.")
        records.timed(keys.time)
        records.leave(records.rows.duplicated(), COPY)
        if keys.earliest:
            # To be alive on one day does not end follow-up, if a later row says more.
            rows = records.rows
            events = rows.time.where(_are_events(rows.event)).groupby(rows.patient).transform("min")
            end = events.fillna(rows.groupby("patient").time.transform("max"))
            ends = (rows.time == end) & (_are_events(rows.event) | events.isna())
            records.leave(~ends, "left out: another row ends follow-up")
        fix = "Correct them" + ("." if keys.earliest else ", or set earliest = true.")
        records.clash(rows := records.rows, ["patient"], f"give different outcomes. {fix}")
        self.end[rows.patient] = rows.time
        self.outcome[rows.patient] = rows.event.astype(object).fillna(CENSORED)

    def censor(self, times: np.ndarray, outcomes: SourceTable | None) -> None:
        cut = times < self.end
        self.end[cut], self.outcome[cut] = times[cut], CENSORED
        if outcomes is not None:
            outcomes.leave(cut[outcomes.rows.patient], "left out: after the end of follow-up")

    def grid(self, step: float) -> pd.DataFrame:
        self.keep(np.flatnonzero(np.isfinite(self.end)), "follow-up has no end")
        self.keep(np.flatnonzero(self.end > self.start), "follow-up ends by its start")
        patients = np.flatnonzero(self.kept).astype(np.int32)
        counts = np.ceil((self.end - self.start)[patients] / step)
        limits.check(
            int(counts.sum()), limits.ROWS, "decisions", "Lengthen `every`, or set `limit`."
        )
        rows = pd.DataFrame({"patient": patients.repeat(counts.astype(int))})
        rows["time"] = snapped(self.start[rows.patient] + step * rows.groupby("patient").cumcount())
        return rows[rows.time < self.end[rows.patient]]

    def visits(self, records: SourceTable) -> pd.DataFrame:
        records.leave(records.rows.duplicated(), "left out: shares its time with another row")
        records.leave(
            records.rows.time < self.start[records.rows.patient], "left out: before the start"
        )
        rows = records.rows
        late = rows.time > self.end[rows.patient]
        if (odd := late & _are_events(pd.Series(self.outcome))[rows.patient]).any():
            first = rows.index[odd][0]
            patient = rows.patient[first]
            sentence = (
                f"{odd.sum():,} rows of {records.title} are left out, as they follow a terminal "
                f"event: row {records.numbers[first]} is after patient {self.ids[patient]!r} has "
                f"the outcome {self.outcome[patient]!r}. Check both times."
            )
            records.warnings.append(Finding("visits-after-event", sentence, rows=odd.sum()))
        records.leave(late, "left out: after the end of follow-up")
        return records.rows


def _are_events(labels: pd.Series) -> np.ndarray:
    return cells.map_cells(labels, lambda x: not wording.means_no_event(x), False).astype(bool)
