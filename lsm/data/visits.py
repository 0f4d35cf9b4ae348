"""A checked table of visits, sorted by patient and time."""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lsm.core.arrays import one_hot
from lsm.core.model.family import support_of
from lsm.core.panel.layout import Layout
from lsm.core.panel.units import Units
from lsm.data import cells, censoring, stages, watching
from lsm.data.names import find_column
from lsm.errors import InputError, listing, with_warnings
from lsm.schema.labels import Label, name_key, patient_key
from lsm.schema.variables import Schema, Variable

VISIT, CLOSING = -1, -2  # The `event_codes` of rows that are no event.
# A column that reading adds: an event's label, or `CLOSED` on a closing row.
EVENT_COLUMN, CLOSED = "(event)", "(end of follow-up)"


@dataclass(frozen=True, eq=False, repr=False)
class Visits:
    """Visits from `read_visits`.

    `table` has a row for each visit, indexed by its row number in the source. A patient's last
    row may instead be a terminal event or a closing row; those made from `end_time` are numbered on
    from the source's last. `notes` say how the source was understood, and `warnings` what was
    missing from it or left out. `dropped` names the columns that a fit or an analysis did not keep.

    For a table from `build_visits`, `flow` says what became of each source row and patient.

    A censored cell, such as `<0.5`, holds its limit, and an added column holds its side.

    No array that is worked out from `table` is stored, so an edit to it is always seen.
    """

    table: pd.DataFrame
    schema: Schema
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()
    checksum: int | None = None  # Of the columns in use, when they were checked.
    sizes: Mapping[str, int] | None = None  # Of padded arrays, so that cohorts share compiled code.
    flow: pd.DataFrame | None = None

    def __len__(self) -> int:
        return len(self.table.index)

    def __repr__(self) -> str:
        lines = [
            f"{ordinary_visits(self).sum():,} visits of {len(self.patients):,} patients",
            f"Treatments: {listing(self.schema.treatments)}",
            "Measures: " + ", ".join(f"{m.name} ({m.family})" for m in self.schema.measures),
        ]
        return with_warnings("\n".join([*lines, *self.notes]), self.warnings)

    @property
    def patients(self) -> list[Label]:
        return self.table[self.schema.patient][first_visits(self)].tolist()

    def event_codes(self) -> np.ndarray:
        """Each row's position in `schema.events`: -1 for a visit and -2 for a closing row."""
        if EVENT_COLUMN not in self.table.columns:
            return np.full(len(self), VISIT)
        # `label_codes` gives -1 for a blank, and -2 for `CLOSED`.
        return cells.label_codes(self.table[EVENT_COLUMN], self.schema.events)

    def state_sets(self) -> np.ndarray:
        """Rows by levels of the state measure: which the row allows. A blank allows them all."""
        if (measure := self.schema.state_measure) is None:
            raise InputError("No measure records the state. Name one as COLUMN:state.")
        patients = self.table[self.schema.patient]
        return stages.level_sets(self.table[measure.name], measure.levels, patients)

    def certain_rows(self) -> np.ndarray:
        """Whether each row's recorded state is known to be right."""
        if self.schema.certain is None:
            return np.zeros(len(self), bool)
        return self.table[self.schema.certain].to_numpy(dtype=float) == 1

    def prompted_rows(self) -> np.ndarray:
        """Whether illness prompted each row's visit. A first one ends no gap, so is not marked."""
        if self.schema.prompted is None:
            return np.zeros(len(self), bool)
        return (self.table[self.schema.prompted].to_numpy(dtype=float) == 1) & ~first_visits(self)

    def watched_gaps(self) -> np.ndarray:
        """The gap before each row: 0 if not watched, 1 if it had no move, 2 if one ends it."""
        if not self.schema.exact_times:
            return np.zeros(len(self), int)
        return watching.watched_gaps(self.table, self.schema, first_visits(self), self.state_sets())

    def times(self) -> np.ndarray:
        """Each row's time. Dates count days from 1970."""
        return numbers(self, self.schema.time)

    def units(self) -> Units | None:
        """Each patient's site and weight, or None if neither was named."""
        if not self.schema.sampling:
            return None
        first = first_visits(self)
        own = replace(self, table=self.table.loc[first, list({*self.schema.sampling})])
        site, weight = np.arange(len(own)), np.ones(len(own))
        if self.schema.cluster is not None:
            site = pd.factorize(site_keys(own))[0]
        if self.schema.weights is not None:
            weight = numbers(own, self.schema.weights)
        return Units(site, weight / weight.mean())

    def arrays(self, layout: Layout) -> dict[str, np.ndarray]:
        """Plain numbers with a row for each visit, for `lsm.core.make_panel`."""
        first, elapsed = first_visits(self), gaps(self)
        _require_order(self, first, elapsed)
        found = {
            "patient": np.cumsum(first) - 1,
            "gaps": elapsed,
            "times": self.times(),
            "event": self.event_codes(),
            "prompted": self.prompted_rows(),
            "treatment": treatment_codes(self),
            "measures": np.column_stack([values(self, measure) for measure in layout.measures]),
            "covariates": carried(self, layout.rate_covariates, ~np.roll(first, -1), "the rates"),
            "initial": carried(self, layout.initial_covariates, first, "the first state's chances"),
        }
        if units := self.units():
            found |= {name: each[found["patient"]] for name, each in units._asdict().items()}
        if layout.exact_times:
            found["watched"] = self.watched_gaps()
        for measure in layout.measures:
            if (sides := censoring.sides_of(self.table, measure.name)) is not None:
                found[f"censored {measure.name}"] = sides
        for k, block in enumerate(layout.blocks):
            if block[0].records_state:
                found |= {f"sets {k}": self.state_sets(), f"certain {k}": self.certain_rows()}
            shifts, treatments = layout.covariates_of(k), layout.shifting_treatments(k)
            if shifts or treatments:
                inputs = carried(self, shifts, measured(self, block), "the measures")
                in_force = one_hot(previous_treatments(self), treatments)
                found[f"inputs {k}"] = np.hstack([inputs, in_force])
        if layout.care_reads:
            read = [x for v in layout.care_reads for x in numeric_columns(self, v).values()]
            previous = one_hot(previous_treatments(self), len(layout.treatments))
            found["care"] = np.hstack([carry_forward(self, np.column_stack(read)), previous])
        return found


def _require_order(visits: Visits, first: np.ndarray, elapsed: np.ndarray) -> None:
    """An edit may put a row before an earlier one, or apart from its patient's others."""
    bad, patients = ~(elapsed >= 0), visits.table[visits.schema.patient]
    bad[first] = pd.factorize(np.asarray(patients.array)[first])[0] != np.arange(first.sum())
    if bad.any():
        problem = "is out of order. After such an edit, use lsm.read_visits(visits.table, ...)."
        raise cells.cell_error(visits.table[visits.schema.time], bad, problem, patients)


def _in_use(schema: Schema) -> list[str]:
    """The schema's columns, and those that reading may add."""
    sides = (censoring.side_column(measure.name) for measure in schema.measures)
    return [*schema.columns, *schema.sampling, EVENT_COLUMN, *sides]


def same_cells(one: Visits, other: Visits) -> bool:
    """In the columns of the first one's schema, and in which of those cells are censored."""
    if len(one) != len(other):
        return False
    sides = (censoring.side_column(measure.name) for measure in one.schema.measures)
    added = [name for name in sides if name in one.table or name in other.table]
    ours, theirs = (each.table.reindex(columns=added).fillna(0) for each in (one, other))
    columns = one.schema.columns
    return bool(one.table[columns].equals(other.table[columns]) and ours.equals(theirs))


def checksum(visits: Visits) -> int:
    """It changes when a column in use is edited."""
    total = 0
    for name in (name for name in _in_use(visits.schema) if name in visits.table.columns):
        if (found := np.asarray(visits.table[name].array)).dtype == object:
            found, labels = pd.factorize(found)
            total = zlib.crc32(repr(labels.tolist()).encode(), total)
        total = zlib.crc32(found.tobytes(), total)
    return total


def require_visits(visits: object) -> None:
    if not isinstance(visits, Visits):
        raise InputError(f"Pass the result of lsm.read_visits, not a {type(visits).__name__}.")


def restricted(visits: Visits, also: Iterable[str] = ()) -> Visits:
    """Without the columns that nothing reads, which may identify patients."""
    kept = {*_in_use(visits.schema), *also}
    table = visits.table[[name for name in visits.table if name in kept]]
    dropped = (*visits.dropped, *(name for name in visits.table if name not in kept))
    return replace(visits, table=table, dropped=dropped)


def column_name(visits: Visits, name: str, role: str = "") -> str:
    """The column called `name`, in whatever letter case the table has it."""
    if name in visits.table.columns:
        return name
    if name_key(name) in {*map(name_key, visits.dropped)} - {*map(name_key, visits.table)}:
        raise InputError(
            f"There is no column {name!r}{role}, because a fit or an analysis keeps no column that "
            "it did not use. Pass the visits as they were read by lsm.read_visits, not fit.visits."
        )
    return find_column(name, visits.table, role)


def patient_codes(visits: Visits) -> np.ndarray:
    return np.cumsum(first_visits(visits)) - 1


def elapsed(visits: Visits) -> np.ndarray:
    """The time since each patient's first visit, rounded so that equal times tie."""
    times = visits.times()
    since = times - times[first_visits(visits)][patient_codes(visits)]
    return since.round(12 - int(np.log10(abs(times).max() or 1)))


def site_keys(visits: Visits) -> np.ndarray:
    """Each row's site, or else its patient. An event row or a closing row may have none."""
    return cells.map_cells(
        visits.table[visits.schema.cluster or visits.schema.patient], patient_key
    )


def row_weights(visits: Visits) -> np.ndarray:
    """The sampling weight of each row's patient, which is one if there are none."""
    units = visits.units()
    return (
        np.ones(len(visits)) if units is None else np.asarray(units.weight)[patient_codes(visits)]
    )


def event_codes(visits: Visits) -> np.ndarray:
    return visits.event_codes()


def ordinary_visits(visits: Visits) -> np.ndarray:
    """The rows that are neither a terminal event nor a closing row."""
    return visits.event_codes() == VISIT


def only_visits(visits: Visits) -> Visits:
    """Without the event rows and closing rows."""
    kept = ordinary_visits(visits)
    return visits if kept.all() else replace(visits, table=visits.table[kept])


def first_visits(visits: Visits) -> np.ndarray:
    ids, first = np.asarray(visits.table[visits.schema.patient].array), np.ones(len(visits), bool)
    first[1:] = ids[1:] != ids[:-1]
    return first


def last_visits(visits: Visits) -> np.ndarray:
    first = first_visits(visits)
    return np.concatenate([first[1:], first[:1]])


def gaps(visits: Visits) -> np.ndarray:
    """Time since the previous visit (in days, for dates), and zero at a first visit."""
    time = visits.table[visits.schema.time]
    if visits.schema.dated:
        elapsed = (time.diff() / np.timedelta64(1, "D")).to_numpy(dtype=float)
    else:
        elapsed = np.diff(np.concatenate([[0], time.to_numpy(dtype=float)]))
    return np.where(first_visits(visits), 0.0, elapsed)


def treatment_codes(visits: Visits) -> np.ndarray:
    """The position of each visit's treatment in the schema, and -1 for a blank."""
    if visits.schema.treatment is None:
        return np.zeros(len(visits), int)
    column, known = visits.table[visits.schema.treatment], visits.schema.treatments
    return _codes(column, known, "treatments")


def previous_treatments(visits: Visits) -> np.ndarray:
    """The last treatment known before each visit, and -1 while there is none."""
    given = treatment_codes(visits)
    known = carry_forward(visits, np.where(given < 0, np.nan, given))
    previous = previous_rows(visits, known)
    return np.where(np.isnan(previous), -1, previous).astype(int)


def carry_forward(visits: Visits, values: np.ndarray) -> np.ndarray:
    """Fill each blank with the patient's latest earlier value, where there is one."""
    columns = values[:, None] if values.ndim == 1 else values
    usable = ~np.isnan(columns) | first_visits(visits)[:, None]
    latest = np.maximum.accumulate(usable * np.arange(len(values))[:, None])
    return columns[latest, np.arange(columns.shape[1])].reshape(values.shape)


def previous_rows(visits: Visits, values: np.ndarray) -> np.ndarray:
    shifted = np.concatenate([values[-1:], values[:-1]])
    shifted[first_visits(visits)] = np.nan
    return shifted


def numbers(visits: Visits, name: str) -> np.ndarray:
    """Any column as floats. Dates count days from 1970."""
    column = visits.table[column_name(visits, name)]
    if column.name == visits.schema.time and visits.schema.dated:
        return ((column - np.datetime64(0, "s")) / np.timedelta64(1, "D")).to_numpy(dtype=float)
    # Other columns were left as text if the table's decimal mark did not settle them.
    marks = set() if column.name in visits.schema.columns else {".", ","}
    return cells.require_numbers(column, cells.to_numbers(column, None, marks))


def values(visits: Visits, variable: Variable) -> np.ndarray:
    """A variable's numbers, or its level codes, checked against its family. Blanks are NaN."""
    column = visits.table[variable.name]
    if variable.records_state:
        sets, known = visits.state_sets(), column.notna().to_numpy()
        return np.where((sets.sum(axis=1) == 1) & known, sets.argmax(axis=1), np.nan)
    if variable.levels:
        codes = _codes(column, variable.levels, "levels")
        return np.where(codes < 0, np.nan, codes)
    found = numbers(visits, variable.name).copy()  # Or it would be a view of the table.
    if (bad := (support := support_of(variable)).excludes(found)).any():
        problem = f"is not {support}, as a {variable.family} measure must be."
        raise cells.cell_error(column, bad, f"{problem} Correct it, or choose another family.")
    return found


def require_states(visits: Visits, measure: Variable, states: int) -> None:
    """Name the rows of the likeliest stray, if a recorded state has more levels than states."""
    if len(measure.levels) <= states:
        return
    column = visits.table[measure.name]
    named = visits.state_sets() & column.notna().to_numpy()[:, None]
    counted = [level in range(1, states + 1) for level in measure.levels]
    stray = np.lexsort((named.sum(axis=0), np.multiply(counted, sum(counted) == states)))[0]
    problem = (
        f"may be an unknown stage: there are {len(measure.levels)} levels "
        f"({listing(measure.levels)}), which fixes the number of states, but {states} were asked "
        "for. Correct it, or the number of living states. If it is death, name it with --terminal; "
        "if it means alive in an unknown state, with --missing."
    )
    raise cells.cell_error(column, named[:, stray], problem, visits.table[visits.schema.patient])


def numeric_columns(visits: Visits, variable: Variable) -> dict[str, np.ndarray]:
    """A variable as regressors: itself, or an indicator for each level after the first."""
    found = values(visits, variable)
    if not variable.levels:
        return {variable.name: found}
    return {
        name: np.where(np.isnan(found), np.nan, found == code)
        for code, name in enumerate(variable.regressors, 1)
    }


def measured(visits: Visits, measures: Sequence[Variable]) -> np.ndarray:
    """The rows that record any of these measures."""
    return np.any([pd.notna(visits.table[each.name].to_numpy()) for each in measures], axis=0)


def carried(
    visits: Visits, covariates: Sequence[Variable], needed: np.ndarray, reader: str
) -> np.ndarray:
    """Regressors, with each blank carried forward. One left over in a `needed` row is an error."""
    columns = [np.zeros((len(visits), 0))]
    for covariate in covariates:
        for found in numeric_columns(visits, covariate).values():
            blank = np.isnan(filled := carry_forward(visits, found))
            if (blank & needed).any():
                problem = (
                    f"cannot stand at a first visit or before any value, because {reader} depend "
                    "on it. Fill it in, or leave out the patient."
                )
                column, patients = visits.table[covariate.name], visits.table[visits.schema.patient]
                raise cells.cell_error(column, blank & needed, problem, patients)
            columns.append(np.where(blank, 0 if blank.all() else np.nanmean(filled), filled))
    return np.column_stack(columns)


def with_keys(visits: Visits, columns: pd.DataFrame | dict[str, Any]) -> pd.DataFrame:
    """Put the patient and time of each visit in front of `columns`."""
    schema = visits.schema
    patient = visits.table[schema.patient].infer_objects()
    time = visits.table[schema.time].array
    if not schema.dated and ((x := np.asarray(time)) % 1 == 0).all() and (abs(x) < 2**53).all():
        time = x.astype(int)
    keys = {schema.patient: patient.array, schema.time: time}
    if isinstance(columns, dict) and keys.keys().isdisjoint(columns):
        return pd.DataFrame(keys | columns)
    return pd.concat([pd.DataFrame(keys), pd.DataFrame(columns)], axis=1)


def _codes(column: pd.Series, known: tuple[Label, ...], what: str) -> np.ndarray:
    codes = cells.label_codes(column, known)
    if (codes == -2).any():
        problem = (
            f"is not among the {what} that the model was fitted on ({listing(known)}). "
            "Correct it, or fit again on data that include it."
        )
        raise cells.cell_error(column, codes == -2, problem)
    return codes
