"""Give the columns of a table their roles, and check it."""

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lsm import limits
from lsm.data import cells, dates, files
from lsm.data.missing import Codes, Missing, blank_codes, parse_codes
from lsm.data.names import find_column, name_key, tidy
from lsm.data.ordering import declared_order
from lsm.data.schema import Schema, Variable, parse_measure
from lsm.data.visits import Visits, last_visits, previous_treatments, treatment_codes, values
from lsm.errors import InputError, check_choice, listing


def read_visits(
    source: files.Source,
    *,
    patient: str = "patient",
    time: str = "time",
    treatment: str | None = "treatment",
    measures: Sequence[str] | None = None,
    covariates: Sequence[str] = (),
    exclude: Sequence[str] = (),
    ties: str = "error",
    dates: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    missing: Missing = None,
) -> Visits:
    """Read a table with one row for each visit, from a file or a pandas or Polars frame.

    Args:
        source: A file may be delimited text, Excel, Parquet, Stata, SAS or SPSS.
        measures: What the hidden state explains, each as `COLUMN` or `COLUMN:FAMILY`. By default
            every numeric column with no other role is a Gaussian measure.
        covariates: Columns that regimes may use, but that the hidden state does not explain.
        exclude: Columns to keep out of the default measures, such as a known propensity.
        ties: For different rows with one patient and time: `error`, or keep the `first` or `last`.
        dates: `dmy`, `mdy` or `ymd`, where the dates themselves do not settle it.
        decimal: `.` or `,`, where the numbers themselves do not settle it.
        encoding: The file's encoding, if it is not UTF-8, UTF-16 or cp1252.
        sheet: The sheet of a workbook, if several have the named columns.
    """
    keys = patient, time, treatment
    reader = _Reader(source, keys, ties, dates, decimal, encoding, sheet, missing)
    held = [reader.claim(name, "covariate") for name in _names(covariates)]
    if measures is None:
        chosen = reader.default_measures([*held, *map(reader.find, _names(exclude))])
    else:
        parsed = [parse_measure(text, list(reader.table)) for text in _names(measures)]
        chosen = [replace(each, name=reader.claim(each.name, "measure")) for each in parsed]
    if not chosen:
        raise InputError("There is no measure. Name a column of the table with --measure.")
    limits.check(len(chosen), limits.MEASURES, "measures", "Choose some with --measure.")
    for name in (treatment, *held, *(each.name for each in chosen if each.family == "categorical")):
        reader.use_value_labels(name or "")
    families = ["gaussian" if reader.is_numeric(name) else "categorical" for name in held]
    variables = reader.settle([*chosen, *map(Variable, held, families)])
    treatments = cells.distinct_labels(reader.table[treatment]) if treatment else ("none",)
    if not treatments:
        raise InputError(f"Column {treatment!r} is blank throughout. Name the treatment column.")
    limits.check(len(treatments), limits.TREATMENTS, "treatments", "Group doses into bands.")
    schema = Schema(
        patient,
        time,
        treatment,
        treatments,
        measures=tuple(variables[: len(chosen)]),
        covariates=tuple(variables[len(chosen) :]),
        dated=reader.dated,
        measures_inferred=measures is None,
        ties=ties,
        missing=reader.codes,
        declared_order=declared_order(treatments, reader.levels.get(name_key(treatment), ())),
    )
    return reader.finish(schema)


def conform(
    source: files.Source | Visits,
    schema: Schema,
    *,
    ties: str | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    missing: Missing = None,
) -> Visits:
    """Read visits with the columns, treatments and levels that a model was fitted on."""
    if isinstance(source, Visits) and source.schema == schema and missing is None:
        return source
    keys = schema.patient, schema.time, schema.treatment
    reader = _Reader(
        source, keys, ties or schema.ties, dates, decimal, encoding, sheet, missing, schema.missing
    )
    if reader.dated != schema.dated:
        had, has = ("dates", "numbers") if schema.dated else ("numbers", "dates")
        raise InputError(
            f"Column {schema.time!r} holds {has}, but the model was fitted on {had}. "
            "Give the times in the same form."
        )
    for variable in schema.variables:
        reader.claim(variable.name, "measure or covariate")
        if variable.levels:
            reader.use_value_labels(variable.name, variable.levels)
    reader.use_value_labels(schema.treatment or "", schema.treatments)
    reader.settle(schema.variables)
    return reader.finish(schema)


def _names(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]


class _Reader:
    """A table on its way from raw cells to typed, sorted columns."""

    def __init__(
        self,
        source: files.Source | Visits,
        keys: tuple[str, str, str | None],
        ties: str,
        order: str | None,
        decimal: str | None,
        encoding: str | None,
        sheet: str | None,
        missing: Missing,
        codes: Codes = (),
    ) -> None:
        check_choice("ties", ties, ("error", "first", "last"))
        check_choice("dates", order, (None, "dmy", "mdy", "ymd"))
        check_choice("decimal", decimal, (None, ".", ","))
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.roles: dict[str, str] = {}
        self.keys, self.ties, self.decimal = keys, ties, decimal
        self.from_file = isinstance(source, str | os.PathLike)
        if isinstance(source, Visits):
            raw, labels = files.Raw(source.table, {})
            self.warnings = list(source.warnings)
        else:
            raw, labels = files.read_cells(
                source, [*filter(None, keys)], self.notes, encoding, sheet
            )
        self.value_labels = {name_key(name): each for name, each in labels.items()}
        self.table = pd.DataFrame({name: cells.clean(raw[name]) for name in raw}).dropna(how="all")
        for name, role in zip(keys, ("patient", "time", "treatment"), strict=True):
            if name is not None:
                self.claim(name, role)
        self.levels = {name_key(n): _factor_levels(raw[n]) for n in raw}
        self.codes = codes + parse_codes(missing, self.table)
        notes, warnings = blank_codes(self.table, self.codes, keys[:2], decimal, self.value_labels)
        self.notes += notes
        self.warnings += warnings
        if self.table.empty:
            raise InputError("The table has a header but no visits.")
        self.marks = cells.decimal_marks(self.table[name] for name in self.table)
        self._read_keys(order)

    def find(self, name: str) -> str:
        return find_column(name, self.table)

    def claim(self, name: str, role: str) -> str:
        """Give a column its role, under the spelling that the user asked for."""
        fix = " If there is no treatment, set --no-treatment (treatment=None)."
        found = find_column(name, self.table, f" to use as the {role}", fix * (role == "treatment"))
        if found in self.roles:
            raise InputError(
                f"Column {name!r} is named as the {self.roles[found]} and again as a {role}. "
                "Give it one role."
            )
        self.table = self.table.rename(columns={found: name})
        self.roles[name] = role
        return name

    def use_value_labels(self, name: str, known: Sequence[cells.Label] = ()) -> None:
        """Swap a column's codes for the file's labels, if each code has one of its own."""
        labels = self.value_labels.get(name_key(name))
        if not labels:
            return
        by_code = {cells.label_key(code): tidy(label) for code, label in labels.items()}
        column = self.table[name]
        codes = set(map(cells.label_key, column.dropna().unique()))
        named = {cells.label_key(by_code[code]) for code in codes if by_code.get(code)}
        # A model that was fitted on the codes goes on reading codes.
        if len(named) == len(codes) and (not known or named & set(map(cells.label_key, known))):
            found = cells.map_cells(column, lambda code: by_code[cells.label_key(code)])
            self.table[name] = pd.Series(found, column.index, dtype=object)
            self.levels[name_key(name)] = [
                labels[code] for code in sorted(labels, key=cells.label_order)
            ]
            self.notes.append(f"{name!r} is read by its value labels.")

    def numbers(self, name: str) -> np.ndarray:
        return cells.to_numbers(self.table[name], self.decimal, self.marks)

    def is_numeric(self, name: str) -> bool:
        """Mostly numbers. One typo must raise an error, not turn the column into labels."""
        column = self.table[name]
        found = np.zeros(len(column), bool)
        # Either decimal mark will do here. Cells such as 1,500 are questioned later.
        for mark in ".,":
            found |= np.isfinite(cells.to_numbers(column, mark, set()))
            if np.count_nonzero(found) > column.count() / 2:
                return True
        return False

    def default_measures(self, skipped: list[str]) -> list[Variable]:
        free = [name for name in self.table if name not in (*self.roles, *skipped)]
        names = [name for name in free if self.is_numeric(name)]
        unused = [name for name in self.table if name not in (*self.roles, *names)]
        self.notes.append(
            f"No measures were named, so these are Gaussian measures: {listing(names, 50)}."
            + (f" Not measures: {listing(unused)}." if unused else "")
        )
        return [Variable(name) for name in names]

    def settle(self, variables: Sequence[Variable]) -> list[Variable]:
        """Type every column and sort the rows. Returns the variables with their levels."""
        categorical = [v.name for v in variables if v.family == "categorical"]
        for name in self.table.columns.difference([*filter(None, self.keys)]):
            column = self.table[name]
            if name in categorical:
                self.table[name] = cells.labels(column, from_file=self.from_file)
                continue
            found = self.numbers(name)
            if name in (variable.name for variable in variables):
                self.table[name] = cells.require_numbers(column, found)
            elif np.isfinite(found).sum() == column.count():
                self.table[name] = found
        self._sort()
        return [self._with_levels(v) if v.name in categorical else v for v in variables]

    def finish(self, schema: Schema) -> Visits:
        visits = Visits(self.table, schema)
        for variable in schema.variables:
            if blanks := int(np.isnan(values(visits, variable)).sum()):
                self.notes.append(f"{variable.name!r} is blank at {blanks:,} visits.")
        for labels in (schema.treatments, *(variable.levels for variable in schema.variables)):
            stems = [cells.label_key(label).strip(".,;:!?'\" ") for label in labels]
            if alike := [a for a, stem in zip(labels, stems, strict=True) if stems.count(stem) > 1]:
                self.warnings.append(f"{listing(alike)} count as different labels. Is that a typo?")
        blank = treatment_codes(visits) < 0
        if count := int((blank & ~last_visits(visits)).sum()):
            unknown = int((blank & ~last_visits(visits) & (previous_treatments(visits) < 0)).sum())
            self.warnings.append(
                f"The treatment is blank at {int(blank.sum()):,} visits, {count:,} of them before "
                "a patient's last. They are not used as decisions, and the last known treatment "
                "continues in the latent model."
                + (f" For {unknown:,} with none known, average rates apply." if unknown else "")
            )
        return Visits(self.table, schema, tuple(self.notes), tuple(dict.fromkeys(self.warnings)))

    def _with_levels(self, variable: Variable) -> Variable:
        levels = variable.levels or cells.distinct_labels(self.table[variable.name])
        if not levels:
            raise InputError(f"Column {variable.name!r} is blank throughout. Leave it out.")
        limits.check(len(levels), limits.LEVELS, f"levels of {variable.name!r}", "Merge some.")
        return replace(
            variable,
            levels=levels,
            declared_order=declared_order(levels, self.levels.get(name_key(variable.name), ())),
        )

    def _read_keys(self, order: str | None) -> None:
        patient, time, treatment = self.keys
        for name in (patient, time):
            if (blank := self.table[name].isna().to_numpy()).any():
                problem = "cannot stand here: every visit needs a patient and a time."
                raise cells.cell_error(self.table[name], blank, problem)
        column = self.table[time]
        if pd.api.types.is_timedelta64_dtype(column.infer_objects()):
            self.table[time] = column = pd.to_timedelta(column) / pd.Timedelta(days=1)
            self.notes.append(f"{time!r} holds durations, so time is measured in days.")
        self.dated = not self.is_numeric(time) and dates.looks_like_dates(column)
        if self.dated:
            self.table[time] = dates.to_timestamps(column, order)
            self.notes.append(f"{time!r} holds dates, so time is measured in days.")
        else:
            self.table[time] = cells.require_numbers(column, self.numbers(time))
            if (self.table[time] % 1 == 0).all() and _packed_dates(self.table[time]):
                raise InputError(
                    f"Column {time!r} looks like dates written as 20240131, whose differences are "
                    "not days. Write them as 2024-01-31, or give the time since a first visit."
                )
        for name in filter(None, (patient, treatment)):
            self.table[name] = cells.labels(self.table[name], from_file=self.from_file)
        spellings = pd.Series(self.table[patient].unique())
        if (alike := spellings.map(cells.label_key).duplicated(keep=False)).any():
            similar = listing(sorted(spellings[alike], key=cells.label_order), 6)
            raise InputError(
                f"The patients {similar} differ only in how they are spelled. "
                "Spell one patient one way, or tell them apart."
            )

    def _sort(self) -> None:
        patient, time, treatment = self.keys
        codes = cells.label_codes(self.table[patient], cells.distinct_labels(self.table[patient]))
        table = self.table.iloc[np.lexsort((self.table[time].to_numpy(), codes))]
        if table.duplicated([patient, time]).any():
            keyed = table.assign(
                **{treatment: cells.map_cells(table[treatment], cells.label_key)}
                if treatment
                else {}
            )
            copies = keyed.duplicated(keep="last" if self.ties == "last" else "first")
            table = self._drop(table, copies, "repeat another row exactly")
        tied = table[table.duplicated([patient, time], keep=False)]
        if len(tied) and self.ties == "error":
            who, when = tied.iloc[0][[patient, time]]
            rows = tied.index[(tied[patient] == who) & (tied[time] == when)].tolist()
            raise InputError(
                f"Rows {listing(rows)} differ but are all for patient {who!r} at time {when} "
                f"({len(tied):,} rows are tied). Correct them, or set --ties to first or last."
            )
        if len(tied):
            extra = table.duplicated([patient, time], keep=self.ties)
            table = self._drop(table, extra, f"share a patient and time with the {self.ties} row")
        self.table = table

    def _drop(self, table: pd.DataFrame, rows: pd.Series, reason: str) -> pd.DataFrame:
        if rows.any():
            numbers = listing(sorted(table.index[rows].tolist()))
            self.warnings.append(f"Rows left out because they {reason}: {numbers}.")
        return table[~rows]


def _factor_levels(column: pd.Series) -> list[object]:
    """Levels in alphabetical order were not chosen by anyone, unless the factor is ordered."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return []
    levels = list(column.cat.categories)
    by_default = levels in (sorted(levels, key=str), sorted(levels, key=name_key))
    return [] if by_default and not column.cat.ordered else levels


def _packed_dates(times: pd.Series) -> bool:
    plausible = times.between(19000101, 21001231) & (times // 100 % 100).between(1, 12)
    return bool((plausible & (times % 100).between(1, 31)).all())
