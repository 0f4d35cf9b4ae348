"""How each patient's follow-up ends: in a terminal event, in a closing row, or at a visit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lsm.data import cells, censoring, endings, spells, terminal, watching
from lsm.data.columns import Columns
from lsm.data.names import find_column
from lsm.data.outcomes import Outcomes
from lsm.data.reader import Reader
from lsm.data.times import read_end_times
from lsm.data.visits import CLOSED, CLOSING, EVENT_COLUMN
from lsm.errors import InputError
from lsm.schema.labels import Label, name_key
from lsm.schema.variables import Variable


class FollowUp:
    """Event rows are marked before the measures are typed, and set aside while visits are sorted.

    So a death code is never taken for a value, and a death may share its time with a visit.
    """

    codes: pd.Series  # These two are set by `mark`, if in use.
    own_row: pd.Series

    def __init__(
        self,
        reader: Reader,
        source: str | None,
        end_time: str | None,
        prompted: str | None,
        events: tuple[Label, ...] = (),
        stop: str | None = None,
    ) -> None:
        if stop is not None and end_time is not None:
            raise InputError("With --stop, the last stop ends follow-up. Leave out --end-time.")
        self.stop, end_time = stop, end_time if stop is None else stop
        self.reader, self.source, self.end_time = reader, source, end_time
        self.events, self.fitted, self.prompted = events, bool(events), prompted
        self.columns = () if source is None else terminal.columns_read(source, reader.table)
        if self.columns == (source,):
            reader.claim(self.columns[0], "terminal event")
        if end_time is not None:
            reader.claim(end_time, "end time")
        self.in_use = any(
            each is not None for each in (source, end_time, prompted, reader.read_before)
        )
        self.measures: list[str] = []
        self.said: pd.Series | None = None  # The labels that `source` reads, if in one column.

    def mark(self, measures: Sequence[Variable], others: Sequence[Variable]) -> None:
        """Find each row's event, and blank what an event row seems to record."""
        self.measures, table = [each.name for each in measures], self.reader.table
        if not self.in_use:
            return
        self.columns = tuple(find_column(name, table, " for --terminal") for name in self.columns)
        codes = self._read_before(self._codes())
        if len(self.columns) == 1:
            labels = self.reader.value_labels.get(name_key(self.columns[0]), {})
            self.said = terminal.labelled(table[self.columns[0]], labels)
        # A repeated outcome stands on visits, but a death code leaves no room for a measure.
        coded = [name for name in self.measures if name in self.columns]
        if coded and self.stop is not None:
            raise InputError(
                f"With --stop, the measure {coded[0]!r} holds at the start of a row, so it cannot "
                "mark the event at its stop. Give --terminal a column of its own."
            )
        own_row = (codes >= 0) & (self.end_time is None or bool(coded)) | (codes == CLOSING)
        self.codes, self.own_row = pd.Series(codes, table.index), pd.Series(own_row, table.index)
        if not own_row.any():
            return
        ignored = table.frame([n for n in self.measures if n not in coded])[own_row].notna()
        if count := int(ignored.sum().sum()):
            self.reader.notes.append(
                f"{count:,} measures on {ignored.any(axis=1).sum():,} event rows are ignored."
            )
        for name in (each.name for each in (*measures, *others)):
            table[name] = cells.blanked(table[name], own_row)

    def _codes(self) -> np.ndarray:
        reader, table = self.reader, self.reader.table
        if self.source is None:
            return np.full(len(table), terminal.BLANK)
        if self.columns != (self.source,):
            self.events = self.events or ("died",)
            return terminal.from_expression(self.source, table, self._numbers, reader.value_labels)
        labels = reader.value_labels.get(name_key(self.source), {})
        codes, self.events = terminal.from_column(
            table[self.source], labels, self.events, table[reader.patient]
        )
        return codes

    def _numbers(self, name: str) -> np.ndarray:
        column = self.reader.table[name]
        column = censoring.split(column)[0] if name in self.measures else column
        found = cells.with_yes_and_no(column, cells.to_numbers(column, self.reader.decimal, set()))
        # A measure may hold 2|3, and its other text is questioned later.
        return found if name in self.measures else cells.require_numbers(column, found)

    def _read_before(self, codes: np.ndarray) -> np.ndarray:
        if self.reader.read_before is None:
            return codes
        column = self.reader.read_before.loc[self.reader.table.index]
        before, closed = cells.label_codes(column, self.events), (column == CLOSED).to_numpy()
        if (lost := (before == -2) & ~closed & (codes == terminal.BLANK)).any():
            problem = (
                "is a terminal event that this reading does not have, and would be taken for "
                "censoring. Read the visits with the same --terminal throughout."
            )
            raise cells.cell_error(column, lost, problem)
        codes = np.where((codes == terminal.BLANK) & (before >= 0), before, codes)
        return np.where(closed & (codes < 0) & (self.end_time is None), CLOSING, codes)

    def take_ends(self, written_times: pd.Series, order: str | None) -> pd.DataFrame | None:
        """Leave only visits in the table, and return each patient's event row or closing row."""
        if not self.in_use:
            return None
        reader, table = self.reader, self.reader.table
        unmeasured = pd.Series(table.blank_rows(self.measures), table.index)
        if self.prompted is not None:
            unmeasured &= table[self.prompted] != 1
        if self.end_time is None and self.own_row.any():
            unused = [name for name in table if name not in reader.roles]
            keys = table[reader.patient], table[reader.time]
            reader.warnings += spells.unread_intervals(table, *keys, written_times, unused)
        if self.end_time is None and not (self.own_row.any() or unmeasured.any()):
            # As for a patient in care, whose advice should not wait for pandas.
            self._describe(np.zeros(0, int), table)
            return None
        end_times = self._end_times(written_times, order)
        outcomes = Outcomes(table[reader.patient], table[reader.time], self.codes, self.own_row)
        if end_times is None:
            closes = bool(self.events or self.prompted)
            ends, visits = outcomes.on_own_rows(unmeasured & closes, reader.warnings)
        else:
            ends, visits = outcomes.at_end_times(end_times, unmeasured, reader.warnings)
        if not visits.any():
            raise InputError(f"--terminal {self.source!r} marks every row, so there is no visit.")
        kept = [n for n in table if n in (reader.patient, *self.columns, self.end_time)]
        kept += [name for name, role in reader.roles.items() if role == watching.ROLE]
        rows = table.frame([name for name in kept if name not in self.measures]).loc[ends.index]
        labels = np.array([*self.events, CLOSED, None], dtype=object)
        rows[reader.time], rows[EVENT_COLUMN] = ends["time"], labels[ends["code"]]
        # A row that is copied from a visit needs a number of its own.
        copied = visits.loc[ends.index].to_numpy()
        rows.index = np.where(copied, table.index.max() + copied.cumsum(), ends.index)
        reader.table = table.rows(visits)
        self._describe(ends["code"].to_numpy(), table)
        return rows

    def _end_times(self, written_times: pd.Series, order: str | None) -> pd.Series | None:
        reader, table = self.reader, self.reader.table
        if self.end_time is None:
            return None
        times = table[reader.time]
        table[self.end_time] = read_end_times(
            table[self.end_time], times, written_times, order, reader.decimal
        )
        if self.stop is None:
            return table[self.end_time]
        # An ending that an earlier reading added is no interval.
        rows = times.index
        if reader.read_before is not None:
            rows = rows[reader.read_before.loc[rows].isna()]
        columns = table[reader.patient], times, table[self.stop], self.codes >= 0
        patients, starts, stops, marked = (column.loc[rows] for column in columns)
        found = spells.last_stops(patients, starts, stops, marked, reader.warnings)
        # To live through one interval does not deny the event that ends a later one.
        self.codes = self.codes.mask(self.codes == terminal.NO_EVENT, terminal.BLANK)
        return found.reindex(times.index)

    def append(self, ends: pd.DataFrame | None) -> None:
        """Put each of these rows after its patient's visits."""
        if ends is None:
            if self.in_use:
                self.reader.table[EVENT_COLUMN] = None
            return
        visits = self.reader.table.frame().assign(**{EVENT_COLUMN: None})
        labelled = {name: object for name in visits if visits[name].dtype == object}
        ends = ends.reindex(columns=visits.columns).astype(labelled)
        table = pd.concat([visits, ends]) if len(ends) else visits
        patients = pd.factorize(table[self.reader.patient])[0]
        self.reader.table = Columns(table.iloc[np.argsort(patients, kind="stable")])

    def _describe(self, codes: np.ndarray, table: Columns) -> None:
        reader = self.reader
        if self.events:
            patients, said = table[reader.patient].to_numpy(), None
            followed = set(reader.table[reader.patient].unique())
            counts = np.bincount(codes[codes >= 0], minlength=len(self.events))
            if self.said is not None:
                order = np.argsort(table[reader.time].to_numpy(), kind="stable")
                order = order[[each in followed for each in patients[order]]]
                rows = self.codes.index.get_indexer(table.index[order])
                marked = self.codes.to_numpy()[rows] >= 0
                said = endings.LabelCounts.of(self.said.take(rows), marked, patients[order])
            tally = endings.EventCounts(
                str(self.source), dict(zip(self.events, counts, strict=True)), len(followed), said
            )
            reader.notes += tally.notes()
            reader.warnings += tally.fitted_warnings() if self.fitted else tally.warnings()
        if self.end_time is not None:
            self.reader.notes.append(
                f"{(codes == CLOSING).sum():,} patients have a closing row at {self.end_time!r}."
            )
        elif closed := int((codes == CLOSING).sum()):
            self.reader.notes.append(
                f"{closed:,} patients end in a row that measures nothing: a closing row, at which "
                "they were known to be alive."
            )
