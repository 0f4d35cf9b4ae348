"""One source table: its cells, and what becomes of each of its rows."""

import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lsm.data import cells, censoring, dates, encodings, files, missing, terminal
from lsm.data.building.specification import MeasureKeys, TableKeys, as_keys, as_list
from lsm.data.building.timeline import Timeline
from lsm.data.columns import Columns
from lsm.data.names import find_column
from lsm.data.times import read_times
from lsm.errors import InputError, listing
from lsm.findings import Finding
from lsm.schema.labels import label_key, name_key, patient_key, plain_label

USED, REUSED = "used", "used at more than one decision"
COPY, NOT_CHOSEN = "left out: repeats another row", "left out: with its patient"
UNIT_COLUMNS = ("unit", "units", "uom", "valueuom")
_TIMES = ("time", "start", "stop", "censor")
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:([T ])\d\d:\d\d(:\d\d)?(\.\d+)?(Z|[+-][\d:]+)?)?")


class SourceTable:
    """`rows` are those still in play, indexed by position, with `patient` as a code.

    Each distinct cell is interpreted once, which is what makes a long table quick.
    """

    def __init__(
        self,
        keys: TableKeys,
        title: str,
        timeline: Timeline,
        warnings: list[str],
        named: Iterable[str | None],
    ) -> None:
        """`named` are the columns that may be read, beside the patient's."""
        if keys.table is None:
            raise InputError("Name its file with `table`.")
        self.keys, self.title, self.timeline, self.warnings = keys, title, timeline, warnings
        self.from_file = isinstance(keys.table, str | os.PathLike)
        filters = terminal.columns_read(keys.where, ()) if keys.where else ()
        wanted = [keys.patient, *filters, *filter(None, named)]
        source: Any = keys.table
        raw = files.read_cells(source, wanted, [], keys.encoding, keys.sheet, records=True)
        self.guess, self.header, self.numbers = (
            raw.guess,
            raw.header or [*raw.cells],
            raw.cells.index,
        )
        self.value_labels = {name_key(name): each for name, each in raw.value_labels.items()}
        self.factors = set(map(name_key, raw.cells.select_dtypes("category")))
        self._raw = {name: column.copy() for name, column in raw.cells.items()}
        self._read: dict[tuple[str, bool], tuple[np.ndarray, pd.Series]] = {}
        self.fates, self.reasons = np.zeros(len(raw.cells), np.int8), [USED]
        if not len(self.fates):
            raise InputError("The table has a header but no rows.")
        del raw
        self.id_codes, ids = self.distinct(keys.patient, "patient")
        self.ids = cells.labels(ids, from_file=self.from_file)
        self.rows = pd.DataFrame({"patient": self.id_codes})
        self.leave(self.ids.isna().to_numpy()[self.id_codes], "left out: has no patient")
        if keys.where:
            self.leave(~self._passes(keys.where, filters), f"left out: fails {keys.where}")

    def has(self, name: str) -> bool:
        return name_key(name) in map(name_key, self.header)

    def distinct(self, name: str, role: str, quick: bool = False) -> tuple[np.ndarray, pd.Series]:
        """Each row's code, and the tidy cells, each under the number of its first row."""
        name = find_column(name, self.header, f" for `{role}`")
        if (key := (name, role == "patient")) not in self._read:
            column = self._raw[name]
            if quick:
                column = self._raw[name] = _typed(column, self.keys.decimal)
            if role in _TIMES and column.dtype.kind == "M":  # Nothing is left to interpret.
                codes, found = np.arange(len(column), dtype=np.int32), column
            else:
                codes = pd.factorize(column, use_na_sentinel=False)[0].astype(np.int32)
                found = cells.clean(written := column[_firsts(codes)])
                if role == "name" and isinstance(self.keys, MeasureKeys):  # Na is sodium.
                    sodium = cells.map_cells(written, name_key) == "na"
                    found = found.mask(sodium, "Na") if sodium.any() else found
            encodings.check_guess(found, self.guess)
            self._read[key] = codes, found if role == "patient" else self._blanked(found, role)
        return self._read[key]

    def _blanked(self, found: pd.Series, role: str) -> pd.Series:
        """A code that is a number spares the times, since there may be a day 99."""
        if not (codes := set(map(label_key, as_list(self.keys.missing)))):
            return found
        numbers = cells.to_numbers(found, self.keys.decimal, set())
        if found.dtype.kind == "M":
            days = pd.to_datetime([*codes], format="%Y-%m-%d", errors="coerce")
            return found.mask(found.dt.tz_localize(None).dt.normalize().isin(days))
        hit = missing.holds_code(found, numbers, codes)
        return cells.blanked(found, hit & np.isnan(numbers) if role in _TIMES else hit)

    def column(self, name: str, role: str, rows: pd.Index) -> pd.Series:
        """These rows' cells, under the numbers that the user knows them by."""
        codes, found = self.distinct(name, role)
        return found.take(codes[rows]).set_axis(self.numbers[rows])

    def labels(self, name: str, role: str, rows: pd.Index) -> pd.Categorical:
        """Each label in its first spelling."""
        codes, found = self.distinct(name, role)
        named = terminal.labelled(found, self.value_labels.get(name_key(name), {}))
        spelled = cells.labels(named, from_file=self.from_file).to_numpy()
        kinds = pd.factorize(cells.map_cells(named, label_key))[0]
        first = spelled[_firsts(kinds)]
        return pd.Categorical.from_codes(kinds[codes[rows]], pd.Index(first, dtype=object))

    def amounts(self, name: str, role: str, rows: pd.Index) -> pd.DataFrame:
        """The `value` of each cell that is a number, its censored `side`, and if it is `known`."""
        codes, found = self.distinct(name, role, quick=True)
        if labels := self.value_labels.get(name_key(name)):
            table, said = Columns(found.to_frame(name)), list[str]()
            missing.blank_unanswered(table, name, labels, True, [], said)
            found = table[name]
            self.warn(said)
        bare, sides = censoring.split(found)
        numbers = cells.to_numbers(bare, self.keys.decimal, set())
        if (text := np.isnan(numbers)).any():
            numbers = numbers.copy()
            numbers[text] = cells.with_yes_and_no(bare[text], numbers[text])
        parts = {"value": numbers, "side": sides.astype(np.int8), "known": found.notna().to_numpy()}
        at = codes[rows]
        return pd.DataFrame({part: each[at] for part, each in parts.items()}, rows)

    def require_numbers(self, name: str, role: str, amounts: pd.DataFrame) -> None:
        if (bad := amounts.known & ~np.isfinite(amounts.value)).any():
            column = self.column(name, role, amounts.index[bad])
            cells.require_numbers(column, amounts.value[bad].to_numpy(), "list it in `missing`")

    def times(self, name: str, role: str) -> np.ndarray:
        """Of the rows in play, with NaN for a blank."""
        codes, found = self.distinct(name, role, quick=True)
        needed = np.zeros(len(found), bool)
        needed[codes[self.rows.index]] = True
        placed, notes = np.full(len(found), np.nan), list[str]()
        if (needed := needed & found.notna().to_numpy()).any():
            known = found[needed]
            times = (
                dates.to_timestamps(known, ())
                if known.dtype.kind == "M"
                else read_times(known, self.keys.dates, self.keys.decimal, set(), notes)
            )
            form = "dates" if times.dtype.kind == "M" else "durations" if notes else "numbers"
            form += " with a time zone" * (form == "dates" and dates.has_zone(known.iloc[0]))
            placed[needed] = self.timeline.place(times, form, f"{name!r} of {self.title}")
        return placed[codes[self.rows.index]]

    def timed(self, name: str, role: str = "time") -> None:
        """Give the rows their `time`, and put them in order."""
        self.rows["time"] = self.times(name, role)
        self.leave(self.rows.time.isna(), "left out: has no time")
        self.rows = self.rows.take(np.lexsort((self.rows.time, self.rows.patient)))

    def in_one_unit(
        self, values: pd.Series, unit: str | None, factors: Mapping | None
    ) -> pd.Series:
        unit = unit or next(filter(self.has, UNIT_COLUMNS), None)
        if unit is None:
            if factors:
                raise InputError("`units` needs a column of units. Name it with `unit`.")
            return values
        units = self.labels(unit, "unit", values.index)
        spellings, known = (
            [*units.categories, ""],
            {label_key(k): x for k, x in (factors or {}).items()},
        )
        if not all(isinstance(x, Real) and float(x) > 0 for x in known.values()):
            raise InputError("`units` must give each unit a positive number to multiply by.")
        codes = units.codes.astype(int) % len(spellings)
        counts = np.bincount(codes, minlength=len(spellings))
        scales = np.array([known.get(label_key(each), np.nan) for each in spellings], float)
        if not known and np.count_nonzero(counts) <= 1:
            return values
        if np.isnan(scales[counts > 0]).any():
            found = ", ".join(
                f"{spellings[code]!r} in {counts[code]:,} rows from row "
                f"{self.numbers[values.index[codes == code].min()]}"
                for code in np.flatnonzero(counts)[:12]
            )
            raise InputError(
                f"The units are mixed: {found}. Give each a number to multiply by, as in "
                'units = { "mg" = 1, "g" = 1000 }.'
            )
        return values * scales[codes]

    def _passes(self, where: str, names: Iterable[str]) -> np.ndarray:
        """The condition is worked out once for each combination of cells."""
        rows = self.rows.index
        codes = pd.DataFrame({name: self.distinct(name, "where")[0][rows] for name in names})
        kinds = codes.groupby([*codes], sort=False).ngroup().to_numpy()
        first = rows[_firsts(kinds)]
        table = Columns(pd.DataFrame({name: self.column(name, "where", first) for name in codes}))

        def numbers(name: str) -> np.ndarray:
            found = cells.to_numbers(table[name], self.keys.decimal, set())
            return cells.require_numbers(table[name], cells.with_yes_and_no(table[name], found))

        passes = terminal.from_expression(where, table, numbers, self.value_labels) == 0
        if not passes.any():
            held = "; ".join(
                f"{n!r} holds {listing(table[n].dropna().unique().tolist())}" for n in table
            )
            raise InputError(f"No row meets `where`: {held}.")
        return passes[kinds]

    def match(self, patients: pd.Index, listed_in: str) -> None:
        """Swap the codes for positions in `patients`, which holds each id's `patient_key`."""
        places = patients.get_indexer(cells.map_cells(self.ids, patient_key))
        self.rows["patient"] = places[self.rows.patient].astype(np.int32)
        self.places, strangers = places, self.rows.patient < 0
        if not strangers.any():
            return
        ids = self.ids.iloc[np.unique(self.id_codes[self.rows.index[strangers]])]
        loose = dict(zip(map(_loosely, patients), patients, strict=True))
        if alike := [each for each in ids if _loosely(each) in loose]:
            raise InputError(
                f"The id {alike[0]!r} is {loose[_loosely(alike[0])]!r} in {listed_in}, if they are "
                f"one patient ({len(alike):,} ids differ so). A spreadsheet drops leading zeros. "
                "Spell each id one way."
            )
        if strangers.all():
            raise InputError(
                f"No id is in {listed_in}: these are {listing(ids, 3)}, and those are "
                f"{listing(patients, 3)}. Check `patient`."
            )
        sentence = (
            f"{strangers.sum():,} rows of {self.title} are left out, as their ids are not in "
            f"{listed_in}: {listing(ids, 6)}."
        )
        figures = {"rows": strangers.sum(), "patients": len(ids)}
        self.warnings.append(Finding("unmatched-ids", sentence, **figures))
        self.leave(strangers, f"left out: its id is not in {listed_in}")

    def question_clock(self, name: str, times: pd.Series, others: pd.Series) -> None:
        """Warn if `times`, from the column `name`, are bare dates and the decisions' are not."""
        if self.timeline.coarser(times, others):
            sentence = (
                f"{name!r} of {self.title} has no time of day, but the decisions do. Each date is "
                "read as the midnight that starts it, which is up to a day early."
            )
            self.warnings.append(Finding("dates-without-clock", sentence, column=name))

    def leave(self, left: Any, reason: str) -> None:
        if (left := np.asarray(left)).any():
            self.mark(self.rows.index[left], reason)
            self.rows = self.rows[~left]

    def mark(self, rows: pd.Index, fate: str) -> None:
        if len(rows):
            self.reasons += [fate] * (fate not in self.reasons)
            self.fates[rows] = self.reasons.index(fate)

    def clash(self, rows: pd.DataFrame, keys: list[str], problem: str) -> None:
        """Refuse rows that share their `keys`."""
        if not (tied := rows[rows.duplicated(keys, keep=False)]).empty:
            first = tied.index[(tied[keys] == tied[keys].iloc[0]).all(axis=1)]
            who = plain_label(self.ids.iloc[self.id_codes[first[0]]])
            others = f" ({len(tied):,} rows clash.)" * (len(tied) > len(first))
            shown = listing(sorted(self.numbers[first].tolist()))
            raise InputError(f"Rows {shown} (patient {who!r}) {problem}{others}")

    def warn(self, findings: Iterable[Any]) -> None:
        for each in findings:
            text = f"In {self.title}: {as_keys(each)}"
            self.warnings.append(partial(Finding, each.code)(text, **each.figures))

    def flow(self, kept: np.ndarray) -> list[tuple[str, str, int, int]]:
        """Rows and patients by fate. `kept` marks the patients in the built table."""
        fates, ids = self.fates.copy(), self.id_codes
        reasons, chosen = [*self.reasons, NOT_CHOSEN], np.append(kept, False)[self.places]
        fates[
            np.isin(fates, [i for i, x in enumerate(reasons) if x.startswith(USED)]) & ~chosen[ids]
        ] = len(reasons) - 1
        named = self.ids.notna().to_numpy()
        counts: dict[str, np.ndarray] = {}
        for code, fate in enumerate(reasons):
            counts[fate] = counts.get(fate, 0) + np.bincount(
                ids[fates == code], minlength=len(named)
            )
        return [
            (self.title, fate, int(each.sum()), int(np.count_nonzero(each[named])))
            for fate, each in sorted(counts.items(), key=lambda pair: not pair[0].startswith(USED))
            if each.any() or fate == USED
        ]


def title_of(part: str, table: Any, place: int = 0) -> str:
    """With no folder, since a report is shared."""
    if isinstance(table, str | os.PathLike):
        return f"{part} ({Path(table).name})"
    return f"{part} {place + 1}" if place else part


def _firsts(codes: np.ndarray) -> np.ndarray:
    """Where each code first stands, if they count up from 0 in order of appearance."""
    return np.diff(np.maximum.accumulate(codes), prepend=-1) > 0


def _typed(column: pd.Series, decimal: str | None) -> pd.Series:
    """Text that is all timestamps in one form such as 2024-01-31 08:00, or many plain numbers."""
    first = next((x for x in column.iloc[:1000].dropna() if not isinstance(x, str) or x != "NA"), 0)
    if not isinstance(first, str):
        return column
    with suppress(ValueError, TypeError):
        known = column.mask(column.to_numpy() == "NA")
        if parts := _ISO.fullmatch(first):
            joint, seconds, fraction, zone = parts.groups("")
            form = "%Y-%m-%d" + (joint and f"{joint}%H:%M") + (seconds and ":%S")
            form += (fraction and ".%f") + (zone and "%z")
            return pd.to_datetime(known, format=form, utc=bool(zone), cache=False)
        if len(column) >= files.LONG and decimal != ",":
            return known.astype(float)
    return column


def _loosely(label: Any) -> tuple[str, ...]:
    return tuple(part.lstrip("0") for part in re.findall(r"\d+|[^\W\d_]+", patient_key(label)))
