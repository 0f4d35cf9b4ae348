"""A table on its way from raw cells to typed, sorted columns."""

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lsm import limits
from lsm.core.model.family import support_of
from lsm.data import (
    cells,
    censoring,
    encodings,
    files,
    flow,
    labelling,
    ordinals,
    rows,
    stages,
    wide,
)
from lsm.data.columns import Columns
from lsm.data.labelling import factor_levels
from lsm.data.missing import Missing, blank_codes, blank_unanswered, parse_codes
from lsm.data.names import find_column
from lsm.data.times import read_times
from lsm.data.visits import EVENT_COLUMN, Visits
from lsm.errors import InputError, check_choice, listing
from lsm.findings import Finding
from lsm.schema.labels import Label, label_key, label_order, name_key, tidy
from lsm.schema.ordering import declared_order
from lsm.schema.variables import NO_LIMITS, Codes, Schema, Variable, parse_measure


class Reader:
    """Columns are first given roles. Only those with one decide anything, or cause an error."""

    def __init__(
        self,
        source: files.Source | Visits,
        keys: Sequence[str],
        decimal: str | None,
        encoding: str | None,
        sheet: str | None,
        is_wide: bool | None = False,
        unit: str | None = None,
    ) -> None:
        """With `is_wide` None, the table is wide if it has no time column. `unit` is a model's."""
        check_choice("decimal", decimal, (None, ".", ","))
        self.notes: list[str] = []
        self.before = source if isinstance(source, Visits) else None
        self.warnings = [] if self.before is None else list(self.before.warnings)
        self.choice: list[str] = []  # The note on default measures follows the one on time.
        self.roles: dict[str, str] = {}
        self.marks: set[str] = set()
        self.orders: dict[str, tuple[Label, ...]] = {}  # As given for ordinal measures.
        self.patient, self.time, self.decimal = keys[0], keys[1], decimal
        self.from_file = isinstance(source, str | os.PathLike)
        raw, labels, self.guess, unread, _ = (
            files.Raw(source.table, {})
            if isinstance(source, Visits)
            else files.read_cells(source, keys, self.notes, encoding, sheet)
        )
        self.unread = {name_key(name): reason for name, reason in unread.items()}
        self.value_labels = {name_key(name): each for name, each in labels.items()}
        self.table = columns = Columns(raw)
        censoring.restore(columns, decimal)
        factors = [name for name in columns if isinstance(columns[name].dtype, pd.CategoricalDtype)]
        self.factors = set(map(name_key, factors))
        self.declared = {name_key(name): factor_levels(columns[name]) for name in factors}
        for name in columns:
            if (cleaned := cells.clean(columns[name])) is not columns[name]:
                columns[name] = cleaned
        if (empty := columns.blank_rows(columns)).any():
            self.table = columns.rows(~empty)
        # A table that was read before has lost its death codes, but not which rows they were on.
        self.read_before = self.table.pop(EVENT_COLUMN)
        self.unit: str | None = None  # Of a wide table's times.
        if is_wide or (is_wide is None and name_key(self.time) not in map(name_key, self.table)):
            self._lengthen(unit)
        ids = self.table[self.claim(self.patient, "patient")]
        looks_wide = self.time not in self.table and not ids.dropna().duplicated().any()
        self.claim(self.time, "time", wide.hint(self.table) if looks_wide else "")
        self.flow = (
            source.flow
            if isinstance(source, Visits)
            else flow.brought_up_to_date(flow.attached(source), ids)
        )
        if not len(self.table):
            raise InputError("The table has a header but no visits.")
        self.table = rows.fold_redcap(self.table, self.patient, self.time, self.notes)

    def _lengthen(self, unit: str | None) -> None:
        keys = self.patient, self.time
        self.table, self.unit, sources = wide.lengthen(
            self.table, keys, unit, self.notes, self.warnings
        )
        for stem, names in sources.items():
            key, parts = name_key(stem), [*map(name_key, names)]
            labels = (self.value_labels.get(part, {}).items() for part in parts)
            self.value_labels[key] = {code: text for each in labels for code, text in each}
            if self.factors.issuperset(parts):
                self.factors.add(key)
                self.declared[key] = max((self.declared[part] for part in parts), key=len)

    @property
    def dated(self) -> bool:
        return bool(self.table[self.time].dtype.kind == "M")

    def claim(self, name: str, role: str, fix: str = "") -> str:
        """Give a column its role, under the spelling that the user asked for."""
        if reason := self.unread.get(name_key(name)):
            raise InputError(f"Column {name!r} cannot be the {role}, as {reason}.")
        if self.guess and not "".join(self.table).isascii():
            fix += " If they look garbled, set --encoding."
        found = find_column(name, self.table, f" to use as the {role}", fix)
        if found in self.roles:
            raise InputError(
                f"Column {name!r} is named as the {self.roles[found]} and again as a {role}. "
                "Give it one role."
            )
        if found != name:
            self.table.rename(found, name)
        self.roles[name] = role
        return name

    def blank(self, missing: Missing, fitted: Codes = ()) -> Codes:
        codes = fitted + parse_codes(missing, self.table)
        keys = self.patient, self.time
        notes, warnings = blank_codes(self.table, codes, keys, self.decimal, self.value_labels)
        self.notes += notes
        self.warnings += warnings
        return codes

    def use_value_labels(self, name: str, known: Sequence[Label] = ()) -> None:
        """Swap a column's codes for the file's labels, if each code has one of its own."""
        labels = self.value_labels.get(name_key(name))
        if not labels:
            return
        known = known or self.orders.get(name, ())
        ordered = sorted(labels, key=label_order)
        by_code = {label_key(code): tidy(labels[code]) for code in ordered}
        column = self.table[name]
        codes = set(map(label_key, column.dropna().unique()))
        named = {label_key(by_code[code]) for code in codes if by_code.get(code)}
        # A model that was fitted on the codes goes on reading codes.
        if len(named) == len(codes) and (not known or named & set(map(label_key, known))):
            found = cells.map_cells(column, lambda code: by_code[label_key(code)])
            self.table[name] = pd.Series(found, column.index, object, name)
            self.declared[name_key(name)] = [*by_code.values()]
            self.notes.append(f"{name!r} is read by its value labels.")

    def blank_unanswered(self, variables: Sequence[Variable], spared: Sequence[str]) -> Codes:
        """In every column that has value labels, and is read as a number or has no role."""
        numeric = {each.name: not support_of(each).labels for each in variables}
        numeric = dict.fromkeys((self.patient, *spared), False) | numeric
        found: Codes = ()
        for name in list(self.table):
            if numeric.get(name, True) and (labels := self.value_labels.get(name_key(name))):
                said = self.notes, self.warnings
                found += blank_unanswered(self.table, name, labels, name in self.roles, *said)
        return found

    def measure(self, text: str) -> Variable:
        found = parse_measure(text, list(self.table))
        name = self.claim(found.name, "measure")
        if name == text.strip() and self._by_categories(name):
            return Variable(name, "categorical")
        self.orders[name] = found.levels
        return replace(found, name=name, levels=())

    def covariate(self, text: str) -> Variable:
        name, _, family = text.rpartition(":")
        if text in self.table or family not in ("categorical", "gaussian"):
            name, family = text, ""
        self.claim(name, "covariate")
        if family != "gaussian":
            self.use_value_labels(name)
        if not family:
            factor = self._by_categories(name)
            family = labelling.covariate_family(self.table[name], factor, self.warnings)
        return Variable(name, family)

    def _by_categories(self, name: str) -> bool:
        """For a column that was given no family."""
        factor = name_key(name) in self.factors
        if factor and cells.are_numbers(self.table[name]).any():
            self.notes.append(
                f"{name!r} is a factor, so its numbers are read as categories. If they are "
                f"amounts, name it as '{name}:gaussian'."
            )
        return factor

    def default_measures(self, skipped: Sequence[str]) -> list[Variable]:
        table = self.table
        skipped = [*skipped, *[flow.DOSE] * (self.flow is not None)]
        free = [name for name in table if name not in (*self.roles, *skipped)]
        numeric = [name for name in free if cells.mostly_numbers(table[name])]
        numeric = [
            n for n in numeric if name_key(n) != "treatment" and not rows.is_bookkeeping(table[n])
        ] or numeric
        patient = pd.factorize(table[self.patient])[0]
        # With one visit each, nothing changes within a patient.
        names = [name for name in numeric if _changes(table[name], patient)] or numeric
        fixed = [name for name in numeric if name not in names]
        unused = [name for name in table if name not in (*self.roles, *numeric)]
        factors = [name for name in names if self._by_categories(name)]
        kinds = {
            "Gaussian": [name for name in names if name not in factors],
            "categorical": factors,
        }
        chosen = (f"{kind} measures: {listing(each, 50)}" for kind, each in kinds.items() if each)
        self.choice.append(
            f"No measures were named, so these are {'; and these are '.join(chosen)}."
            + (
                f" Left out, as they never change within a patient: {listing(fixed, 50)}."
                if fixed
                else ""
            )
            + (f" Not measures: {listing(unused)}." if unused else "")
        )
        return [
            Variable(self.claim(name, "measure"), "categorical" if name in factors else "gaussian")
            for name in names
        ]

    def type_columns(
        self, variables: Sequence[Variable], order: str | None, measures: Sequence[str]
    ) -> list[str]:
        """Returns the columns in which two rows must agree to be copies."""
        check_choice("dates", order, (None, "dmy", "mdy", "ymd"))
        self._check_keys()
        table = self.table
        numeric = [self.time, *(v.name for v in variables if not support_of(v).labels)]
        others = sorted(name for name in table if name not in self.roles)
        written = {each.name: table[each.name] for each in variables}
        sides = [name for v in variables for name in self._split_signs(v, v.name in measures)]
        self.marks = cells.decimal_marks(table[name] for name in numeric)
        self._question_points(numeric, others)
        table[self.patient] = cells.labels(table[self.patient], from_file=self.from_file)
        table[self.time] = read_times(
            table[self.time], order, self.decimal, self.marks, self.notes, table[self.patient]
        )
        self.notes += self.choice
        amounts = [*numeric, *(name for name, role in self.roles.items() if role == "end time")]
        self.notes += [
            f"{name!r} is a factor, and is read by what its labels say, not as categories."
            for name in amounts
            if name_key(name) in self.factors
        ]
        for variable in variables:
            self._type(variable, written[variable.name])
        compared = [variable.name for variable in variables] + sides
        for name in others:
            found = cells.to_numbers(table[name], self.decimal, self.marks)
            if np.isfinite(found).sum() == table[name].count():
                table[name] = found
            # A utility may yet read a column of numbers.
            compared += [name] * bool(
                np.isfinite(found).any() and not rows.is_bookkeeping(table[name])
            )
        return compared

    def sort(self, compared: Sequence[str], ties: str) -> None:
        check_choice("ties", ties, ("error", "first", "last"))
        keys = self.patient, self.time
        self.table = rows.sort_visits(self.table, keys, compared, ties, self.warnings)

    def with_levels(self, variables: Sequence[Variable]) -> list[Variable]:
        found = [
            self._with_levels(v) if support_of(v).labels and not v.levels else v for v in variables
        ]
        for place, each in enumerate(found):
            if each.records_state:
                self.table[each.name] = stages.respelled(self.table[each.name], each.levels)
            if (name := censoring.side_column(each.name)) in self.table:
                values, sides = (self.table[n].to_numpy(dtype=float) for n in (each.name, name))
                found[place] = censoring.with_limits(each, values, sides)
                self.notes += [censoring.note(each.name, values, sides)] if sides.any() else []
        return found

    def visits(self, schema: Schema) -> Visits:
        said = tuple(self.notes), tuple(self.warnings)
        found = Visits(self.table.frame(), schema, *said, flow=self.flow)
        if self.before is None:
            return found
        return replace(found, dropped=self.before.dropped, sizes=self.before.sizes)

    def _check_keys(self) -> None:
        if (empty := self.table.blank_rows(self.roles)).any() and not empty.all():
            numbers = listing(self.table.index[empty].tolist())
            self.notes.append(f"Rows {numbers} are blank in every column in use, and are left out.")
            self.table = self.table.rows(~empty)
        for name in self.roles if self.guess else ():
            encodings.check_guess(self.table[name], self.guess)
        for name in (self.patient, self.time):
            if (blank := self.table.blank_rows([name])).any():
                problem = "cannot stand here: every visit needs a patient and a time."
                raise cells.cell_error(
                    self.table[name], blank, f"{problem} Fill it in, or delete the row."
                )

    def _question_points(self, numeric: Sequence[str], others: Sequence[str]) -> None:
        if self.marks or self.decimal:
            return
        unsure = [name for name in numeric if cells.has_ambiguous(self.table[name])]
        if unsure and "," in cells.decimal_marks(self.table[name] for name in others):
            sentence = (
                f"A point in {listing(unsure)} is read as a decimal mark, though other columns "
                "have commas in numbers. If it marks thousands, set --decimal to ','."
            )
            self.warnings.append(Finding("decimal-mark-unclear", sentence, columns=len(unsure)))

    def _split_signs(self, variable: Variable, measure: bool) -> list[str]:
        """Move the signs of censored cells to a column of their own. Returns its name, if so."""
        column, support = self.table[variable.name], support_of(variable)
        if support.labels:
            return []
        bare, sides = censoring.split(column)
        if sides.any() and not (measure and support.continuous):
            problem = (
                "is censored, which only a continuous measure can be, not a count or a covariate. "
                "Put a number in its place, or declare it with --missing."
            )
            raise cells.cell_error(column, sides != 0, problem)
        if not sides.any() and variable.limits == NO_LIMITS:
            return []
        self.table[variable.name] = bare
        self.table[name := censoring.side_column(variable.name)] = sides
        return [name]

    def _type(self, variable: Variable, written: pd.Series) -> None:
        column = self.table[variable.name]
        if variable.records_state:
            return
        if support_of(variable).labels:
            marks = {self.decimal} if self.decimal else self.marks
            column = labelling.resolve_thousands(column, marks, variable.levels)
            self.table[variable.name] = column = cells.labels(column, from_file=self.from_file)
            labelling.compare_spellings(column, marks, self.notes, self.warnings)
            return
        found = cells.to_numbers(column, self.decimal, self.marks)
        if support_of(variable).binary:
            found = cells.with_yes_and_no(column, found)
        if (unread := np.isnan(found) & column.notna().to_numpy()).any():
            # A limit such as <1,500 gets the question about its comma, and any other its own text.
            unsure = cells.has_ambiguous(column[unread])
            column = column if unsure else written
        cells.require_numbers(column, found, "declare it with --missing")
        if column.dtype != np.float64:
            self.table[variable.name] = found

    def _with_levels(self, variable: Variable) -> Variable:
        column = self.table[name := variable.name]
        levels = cells.distinct_labels(
            stages.named_levels(column) if variable.records_state else column
        )
        treatment = self.roles[name] == "treatment"
        if not levels:
            fix = "Name another, or set --no-treatment." if treatment else "Leave it out."
            raise InputError(f"Column {name!r} is blank throughout. {fix}")
        if treatment:
            limits.check(len(levels), limits.TREATMENTS, "treatments", "Group doses into bands.")
        fix = f"Merge some. If they are amounts, name the column as '{name}:gaussian'."
        limits.check(len(levels), limits.LEVELS, f"levels of {name!r}", fix)
        declared = self.declared.get(name_key(name), [])
        variable = replace(variable, levels=levels, declared_order=declared_order(levels, declared))
        if variable.family == "ordinal":
            variable = ordinals.in_order(variable, column, self.orders[name], declared)
            unseen = len(self.orders[name]) > len(levels)
            self.notes.append(
                f"The levels of {name!r}, lowest first, are {listing(variable.levels, 50)}."
                + " No visit has the others, so they are left out." * unseen
            )
        if variable.records_state:
            variable = stages.in_order(variable, declared)
            self.notes.append(f"The states, in order, are {listing(variable.levels)} of {name!r}.")
        return variable


def _changes(column: pd.Series, patient: np.ndarray) -> bool:
    """Whether some patient has two values. The first rows usually tell."""
    return any(
        (column.iloc[:stop].groupby(patient[:stop]).nunique() > 1).any() for stop in (1000, None)
    )
