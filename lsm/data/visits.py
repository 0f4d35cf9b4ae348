"""A checked table of visits, sorted by patient and time."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lsm.caching import cached_property
from lsm.core.panel.layout import Layout
from lsm.data import cells, stages
from lsm.data.columns import Columns
from lsm.data.names import find_column
from lsm.data.reuse import reused, reusing
from lsm.errors import InputError, listing, with_warnings
from lsm.schema.labels import Label, name_key
from lsm.schema.variables import Schema, Variable

_LARGEST_VALUE = 1e100  # Squares and their sums must stay finite.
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
    """

    table: pd.DataFrame
    schema: Schema
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.table.index)

    def __repr__(self) -> str:
        lines = [
            f"{ordinary_visits(self).sum():,} visits of {len(self.patients):,} patients",
            f"Treatments: {listing(self.schema.treatments)}",
            "Measures: " + ", ".join(f"{m.name} ({m.family})" for m in self.schema.measures),
        ]
        return with_warnings("\n".join([*lines, *self.notes]), self.warnings)

    @cached_property
    def _patient_codes(self) -> np.ndarray:
        return _numbered_patients(self)

    @cached_property
    def patients(self) -> list[Label]:
        return _column(self, self.schema.patient)[first_visits(self)].tolist()

    @cached_property
    def _event_codes(self) -> np.ndarray:
        if EVENT_COLUMN not in _names(self):
            return np.full(len(self), VISIT)
        # `label_codes` gives -1 for a blank, and -2 for `CLOSED`.
        return cells.label_codes(self.table[EVENT_COLUMN], self.schema.events)

    def event_codes(self) -> np.ndarray:
        """Each row's position in `schema.events`: -1 for a visit and -2 for a closing row."""
        return self._event_codes

    @cached_property
    def _state_sets(self) -> np.ndarray:
        if (measure := self.schema.state_measure) is None:
            raise InputError("No measure records the state. Name one as COLUMN:state.")
        patients = self.table[self.schema.patient]
        return stages.level_sets(self.table[measure.name], measure.levels, patients)

    def state_sets(self) -> np.ndarray:
        """Rows by levels of the state measure: which the row allows. A blank allows them all."""
        return self._state_sets.copy()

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

    def times(self) -> np.ndarray:
        """Each row's time. Dates count days from 1970."""
        return numbers(self, self.schema.time)

    @reusing()
    def arrays(self, layout: Layout) -> dict[str, np.ndarray]:
        """Plain numbers with a row for each visit, for `lsm.core.make_panel`."""
        found = {
            "patient": patient_codes(self),
            "gaps": gaps(self),
            "times": self.times(),
            "event": self.event_codes(),
            "prompted": self.prompted_rows(),
            "treatment": treatment_codes(self),
            "measures": np.column_stack([values(self, measure) for measure in layout.measures]),
            "covariates": carried(self, layout.rate_covariates, ~last_visits(self), "the rates"),
            "initial": carried(
                self, layout.initial_covariates, first_visits(self), "the first state's chances"
            ),
        }
        for k, block in enumerate(layout.blocks):
            if block[0].records_state:
                found |= {f"sets {k}": self.state_sets(), f"certain {k}": self.certain_rows()}
            if layout.emission_covariates and (shifts := layout.emission_covariates[k]):
                found[f"inputs {k}"] = carried(self, shifts, measured(self, block), "the measures")
        return found


@reused
def _names(visits: Visits) -> list[str]:
    return visits.table.columns.tolist()


@reused
def _at_hand(visits: Visits) -> dict[str, pd.Series]:
    """The columns that this call has already taken from the table, or made it from."""
    return {}


def _column(visits: Visits, name: str) -> pd.Series:
    if name not in (columns := _at_hand(visits)):
        columns[name] = visits.table[name]
    return columns[name]


def from_columns(columns: Columns, schema: Schema) -> Visits:
    visits = Visits(columns.frame(), schema)
    _at_hand(visits).update({name: columns[name] for name in columns})
    return visits


@reused
def _numbered_patients(visits: Visits) -> np.ndarray:
    column = _column(visits, visits.schema.patient)
    return pd.factorize(column.to_numpy() if column.dtype == object else column)[0]


def require_visits(visits: object) -> None:
    if not isinstance(visits, Visits):
        raise InputError(f"Pass the result of lsm.read_visits, not a {type(visits).__name__}.")


def restricted(visits: Visits, also: Iterable[str] = ()) -> Visits:
    """Without the columns that nothing reads, which may identify patients."""
    kept = {*visits.schema.columns, EVENT_COLUMN, *also}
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
    return visits._patient_codes


def event_codes(visits: Visits) -> np.ndarray:
    return visits.event_codes()


def ordinary_visits(visits: Visits) -> np.ndarray:
    """The rows that are neither a terminal event nor a closing row."""
    return visits.event_codes() == VISIT


def only_visits(visits: Visits) -> Visits:
    """Without the event rows and closing rows."""
    kept = ordinary_visits(visits)
    return visits if kept.all() else replace(visits, table=visits.table[kept])


@reused
def first_visits(visits: Visits) -> np.ndarray:
    codes = patient_codes(visits)
    return codes != np.concatenate([[-1], codes[:-1]])


def last_visits(visits: Visits) -> np.ndarray:
    first = first_visits(visits)
    return np.concatenate([first[1:], first[:1]])


@reused
def gaps(visits: Visits) -> np.ndarray:
    """Time since the previous visit (in days, for dates), and zero at a first visit."""
    time = _column(visits, visits.schema.time)
    if visits.schema.dated:
        elapsed = (time.diff() / np.timedelta64(1, "D")).to_numpy(dtype=float)
    else:
        elapsed = np.diff(np.concatenate([[0], time.to_numpy(dtype=float)]))
    return np.where(first_visits(visits), 0.0, elapsed)


@reused
def treatment_codes(visits: Visits) -> np.ndarray:
    """The position of each visit's treatment in the schema, and -1 for a blank."""
    if visits.schema.treatment is None:
        return np.zeros(len(visits), int)
    column, known = _column(visits, visits.schema.treatment), visits.schema.treatments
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
    column = _column(visits, column_name(visits, name))
    if column.name == visits.schema.time and visits.schema.dated:
        return ((column - np.datetime64(0, "s")) / np.timedelta64(1, "D")).to_numpy(dtype=float)
    # Other columns were left as text if the table's decimal mark did not settle them.
    marks = set() if column.name in visits.schema.columns else {".", ","}
    return cells.require_numbers(column, cells.to_numbers(column, None, marks))


@reused
def values(visits: Visits, variable: Variable) -> np.ndarray:
    """A variable's numbers, or its level codes, checked against its family. Blanks are NaN."""
    column = _column(visits, variable.name)
    if variable.records_state:
        sets, known = visits.state_sets(), column.notna().to_numpy()
        return np.where((sets.sum(axis=1) == 1) & known, sets.argmax(axis=1), np.nan)
    if variable.levels:
        codes = _codes(column, variable.levels, "levels")
        return np.where(codes < 0, np.nan, codes)
    found = numbers(visits, variable.name)
    if variable.family == "gaussian":
        bad, allowed = np.abs(found) > _LARGEST_VALUE, f"a number below {_LARGEST_VALUE:g}"
    else:
        most = 2**53 if variable.family == "poisson" else variable.trials
        bad = (found < 0) | (found > most) | (found % 1 > 0)
        allowed = "a whole number from 0" + ("" if variable.family == "poisson" else f" to {most}")
    if bad.any():
        problem = f"is not {allowed}, as a {variable.family} measure must be."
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
    patient = _column(visits, schema.patient).infer_objects()
    time = _column(visits, schema.time).array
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
