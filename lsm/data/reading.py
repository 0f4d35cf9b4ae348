"""Give the columns of a table their roles, and check it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lsm import limits
from lsm.core.model.family import support_of
from lsm.data import cells, files, sites, watching, wording
from lsm.data.censoring import side_column
from lsm.data.follow_up import FollowUp
from lsm.data.missing import Missing
from lsm.data.names import find_column
from lsm.data.reader import Reader
from lsm.data.scores import rounding_notes
from lsm.data.visits import (
    Visits,
    checksum,
    first_visits,
    gaps,
    last_visits,
    ordinary_visits,
    previous_treatments,
    treatment_codes,
    values,
)
from lsm.errors import InputError, check_choice, listing
from lsm.findings import Finding
from lsm.schema.labels import name_key
from lsm.schema.variables import NO_LIMITS, Schema, Variable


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
    terminal: str | None = None,
    end_time: str | None = None,
    certain: str | None = None,
    exact_times: bool | str = False,
    prompted: str | None = None,
    event_times: str = "exact",
    stop: str | None = None,
    wide: bool = False,
    cluster: str | None = None,
    weights: str | None = None,
) -> Visits:
    """Read a table with one row for each visit, from a file or a pandas or Polars frame.

    Args:
        source: A file may be delimited text, Excel, Parquet, Stata, SAS, SPSS or R data.
        treatment: `None` if the table has no treatment.
        measures: What the hidden state explains, each as `COLUMN` or `COLUMN:FAMILY`. By default
            every numeric column that has no other role, and changes within some patient, is a
            Gaussian measure. `COLUMN:ordinal(none,mild,severe)` gives the order of its levels.
            A continuous measure may have censored cells, such as `<0.5` and `>200`.
        covariates: Columns that regimes may use, but that the hidden state does not explain.
            `COLUMN:categorical` reads numbers as labels, as a factor's are without it.
            `COLUMN:gaussian` reads a factor's labels as numbers.
        exclude: Columns to keep out of the default measures, such as a known propensity.
        ties: For different rows with one patient and time: `error`, or keep the `first` or `last`.
        dates: `dmy`, `mdy` or `ymd`, where the dates themselves do not settle it.
        decimal: `.` or `,`, where the numbers themselves do not settle it.
        encoding: The file's encoding, if it is not UTF-8, UTF-16 or cp1252.
        sheet: The sheet of a workbook, or the table of an R file, if there are several.
        missing: Codes for a missing value, such as -999: for every column but the patient and
            time, or as `COLUMN=VALUE`, or as a dict from columns to codes.
        terminal: A column, or an expression such as `state == 4`, that marks a row as a terminal
            event at its exact time. A blank, 0, no, and labels such as survived or censored are no
            event. Several other labels are competing events.
        end_time: A column with the time of each patient's event or censoring, for a table that
            repeats the outcome on every row. An event row or a closing row is added at that time.
        certain: A yes/no column that marks where a `misclassified` measure is known to be right.
        exact_times: With a `state` measure: each row is the moment of a move, or shows that there
            was none since the row before. A yes/no column says so row by row.
        prompted: A yes/no column that marks a visit that the patient's condition prompted, and not
            the schedule. It becomes the last covariate.
        event_times: `exact`, or `interval` if a terminal event is known only to have happened at
            some time in the gap before its row.
        stop: A column with the end of each row's interval, as in R's `Surv(start, stop, event)`.
            Measures and treatment hold at `time`, and the event is at the stop.
        wide: Each row is a patient, with the time in names such as `score_0` and `score_6m`. The
            other options then name `score`.
        cluster: A column with each patient's site, such as a hospital. Variances, folds and the
            bootstrap then take the sites to be independent, and not the patients.
        weights: A column with each patient's sampling weight. Only their ratios matter.
    """
    check_choice("event_times", event_times, ("exact", "interval"))
    if event_times == "interval" and terminal is None:
        raise InputError("Event times need a terminal event. Name it with --terminal.")
    named = [] if treatment is None else [treatment]
    reader = Reader(source, [patient, time, *named], decimal, encoding, sheet, bool(wide))
    fix = " If there is no treatment, set --no-treatment (treatment=None)."
    given = [Variable(reader.claim(name, "treatment", fix), "categorical") for name in named]
    codes = reader.blank(missing)
    follow_up = FollowUp(reader, terminal, end_time, prompted, stop=stop)
    if certain is not None:
        reader.claim(certain, "mark of a certain state")
    if isinstance(exact_times, str):
        reader.claim(exact_times, watching.ROLE)
    written = [text for text in _names(covariates) if name_key(text) != name_key(prompted or "")]
    hinted = {text.rpartition(":")[0] for text in written if text not in reader.table}
    held = [reader.covariate(text) for text in written if text not in hinted]
    if prompted is not None:
        held.append(Variable(reader.claim(prompted, "mark of a prompted visit"), "bernoulli"))
    if measures is None:
        skipped = [*_names(exclude), *follow_up.columns, *filter(None, [cluster, weights])]
        chosen = reader.default_measures([find_column(name, reader.table) for name in skipped])
    else:
        chosen = [reader.measure(text) for text in _names(measures)]
    if not chosen:
        raise InputError("There is no measure. Name a column of the table with --measure.")
    limits.check(len(chosen), limits.MEASURES, "measures", "Choose some with --measure.")
    _check_state_measures(chosen, certain)
    sampling = sites.claim(reader, cluster=cluster, weights=weights)
    follow_up.mark(chosen, [*held, *given])
    for each in (*given, *chosen):
        if support_of(each).labels:
            reader.use_value_labels(each.name)
    codes += reader.blank_unanswered([*chosen, *held, *given], follow_up.columns)
    marks = [name for name in (certain, exact_times) if isinstance(name, str)]
    variables = _settle(follow_up, [*chosen, *held, *given], marks, dates, ties)
    treatments = variables.pop() if given else Variable("", levels=("none",))
    schema = Schema(
        patient,
        time,
        treatment,
        treatments.levels,
        measures=tuple(variables[: len(chosen)]),
        covariates=tuple(variables[len(chosen) :]),
        dated=reader.dated,
        measures_inferred=measures is None,
        ties=ties,
        missing=codes,
        declared_order=treatments.declared_order,
        terminal=terminal,
        terminal_columns=follow_up.columns,
        events=follow_up.events,
        end_time=end_time,
        certain=certain,
        exact_times=exact_times,
        prompted=prompted,
        event_times=event_times,
        stop=stop,
        wide=reader.unit,
        **sampling,
    )
    visits = sites.described(_checked(reader.visits(schema)))
    return replace(visits, notes=(*visits.notes, *rounding_notes(visits)))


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
    stop: str | None = None,
    wide: bool = False,
) -> Visits:
    """Visits with the columns, treatments and levels that a model was fitted on.

    Visits are read again only if the model gives their columns other roles, or after an edit.
    A table may have the fitted one's layout or a row for each visit, unless `stop` or `wide` say.
    """
    schema = sites.as_sampled(schema, source) if isinstance(source, Visits) else schema
    if isinstance(source, Visits) and missing is None:
        if source.schema == schema:
            return source
        if _read_alike(source, schema) and source.checksum == checksum(source):
            # Labels take their positions from the schema whenever they are used.
            return _checked(replace(source, table=source.table.copy(), schema=schema))
    is_wide = wide or (False if schema.wide is None else None)
    reader = Reader(source, schema.keys, decimal, encoding, sheet, is_wide, schema.wide)
    variables = list(schema.variables)
    if schema.treatment is not None:
        absent = name_key(schema.treatment) not in map(name_key, reader.table)
        # No treatment comes before a first visit.
        if absent and not reader.table[schema.patient].dropna().duplicated().any():
            reader.table[schema.treatment] = None
        fix = " It is needed once a patient has two visits, and may be blank at the last."
        reader.claim(schema.treatment, "treatment", fix)
        variables.append(Variable(schema.treatment, "categorical", levels=schema.treatments))
    reader.blank(missing, schema.missing)
    for variable in schema.variables:
        reader.claim(variable.name, "measure or covariate")
    # Patients who are still in care have no outcome yet.
    for name in schema.columns:
        if name not in reader.roles and name_key(name) not in map(name_key, reader.table):
            reader.table[name] = None
            reader.notes.append(f"There is no column {name!r}, so it is taken as blank.")
    if stop is None and schema.stop is not None:
        stop = schema.stop if reader.table[find_column(schema.stop, reader.table)].count() else None
    ending = schema.terminal, schema.end_time, schema.prompted
    follow_up = FollowUp(reader, *ending, schema.events, stop)
    if schema.certain is not None:
        reader.claim(schema.certain, "mark of a certain state")
    if isinstance(schema.exact_times, str):
        reader.claim(schema.exact_times, watching.ROLE)
    schema = sites.where_present(schema, reader)
    follow_up.mark(schema.measures, variables[len(schema.measures) :])
    for variable in variables:
        if variable.levels:
            reader.use_value_labels(variable.name, variable.levels)
    reader.blank_unanswered(variables, follow_up.columns)
    _settle(follow_up, variables, schema.marks, dates, ties or schema.ties)
    if reader.dated != schema.dated:
        had, has = ("dates", "numbers") if schema.dated else ("numbers", "dates")
        raise InputError(
            f"Column {schema.time!r} holds {has}, but the model was fitted on {had}. "
            "Give the times in the same form."
        )
    return _checked(reader.visits(schema))


def _read_alike(visits: Visits, schema: Schema) -> bool:
    """Whether the schema would give the same rows and cells, so that only positions can differ."""
    own = visits.schema

    def layout(each: Schema) -> list[object]:
        ending = [each.terminal, each.end_time, each.prompted, each.stop]
        # A row that measures nothing may be a closing row.
        measures = {measure.name for measure in each.measures} if any(ending) else None
        return [each.keys, each.dated, each.marks, ending, measures]

    def kinds(each: Schema) -> set[tuple[str, bool, bool]]:
        return {(v.name, support_of(v).labels, v.records_state) for v in each.variables}

    # Only reading sets the sides of censored cells, or refuses them.
    censored = any(
        (side_column(v.name) in visits.table or v.limits != NO_LIMITS) for v in schema.variables
    )

    return (
        layout(own) == layout(schema)
        and not censored
        and kinds(own) >= kinds(schema)
        and {*own.missing} >= {*schema.missing}
        and not any(wording.means_no_event(e) for e in schema.events if e not in own.events)
        # A code such as 1 has no name of its own in a table that has no other event.
        and (replace(visits, schema=schema).event_codes() >= 0).sum()
        == (visits.event_codes() >= 0).sum()
    )


def _names(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]


def _check_state_measures(measures: Sequence[Variable], certain: str | None) -> None:
    if len(names := [each.name for each in measures if each.records_state]) > 1:
        raise InputError(
            f"Only one measure can record the state, but {listing(names)} do. "
            "Read the others as categorical."
        )
    if certain is not None and all(each.family != "misclassified" for each in measures):
        raise InputError("--certain needs a measure that is read as COLUMN:misclassified.")


def _settle(
    follow_up: FollowUp,
    variables: Sequence[Variable],
    marked: Sequence[str],
    dates: str | None,
    ties: str,
) -> list[Variable]:
    """Type every column and put the rows in order. Returns the variables with their levels."""
    reader, marks = follow_up.reader, [Variable(name, "bernoulli") for name in marked]
    written = reader.table[reader.time]
    compared = reader.type_columns([*variables, *marks], dates, follow_up.measures)
    for column in (reader.table[name] for name in (*marked, follow_up.prompted) if name):
        if (bad := (column.notna() & ~column.isin([0, 1])).to_numpy()).any():
            raise cells.cell_error(column, bad, "is neither yes nor no. Write 1 or 0.")
    ends = follow_up.take_ends(written, dates)
    reader.sort(compared, ties)
    found = reader.with_levels(variables)
    follow_up.append(ends)
    return found


def _check_marks(visits: Visits, name: str) -> None:
    column = visits.table[name]
    if (blank := column.isna().to_numpy() & ordinary_visits(visits) & ~first_visits(visits)).any():
        problem = (
            "cannot stand here: write 1 if illness prompted the visit, and 0 if it was scheduled."
        )
        raise cells.cell_error(column, blank, problem, visits.table[visits.schema.patient])


def _check_event_gaps(visits: Visits) -> None:
    if (sudden := (visits.event_codes() >= 0) & (gaps(visits) == 0)).any():
        problem = (
            "is the time of both a visit and an event, which leaves no gap for the event to lie "
            "in. Give the event the time at which it was first known, or set --event-times exact."
        )
        schema, table = visits.schema, visits.table
        raise cells.cell_error(table[schema.time], sudden, problem, table[schema.patient])


def _checked(visits: Visits) -> Visits:
    """Refuse a value that its variable cannot take, and count the blanks."""
    schema, notes, warnings = visits.schema, [*visits.notes], [*visits.warnings]
    seen = ordinary_visits(visits)
    sites.check_columns(visits)
    watching.check_watching(schema)
    visits.watched_gaps()
    if schema.prompted is not None:
        _check_marks(visits, schema.prompted)
    if schema.event_times == "interval":
        _check_event_gaps(visits)
    for variable in schema.variables:
        if not (unsure := np.isnan(values(visits, variable)) & seen).any():
            continue
        if sets := int((unsure & pd.notna(visits.table[variable.name].array)).sum()):
            notes.append(f"{variable.name!r} is one of several states at {sets:,} visits.")
        if blanks := int(unsure.sum()) - sets:
            notes.append(f"{variable.name!r} is blank at {blanks:,} visits.")
    blank = (treatment_codes(visits) < 0) & seen
    if count := int((followed := blank & ~last_visits(visits)).sum()):
        unknown = int((followed & (previous_treatments(visits) < 0)).sum())
        sentence = (
            f"The treatment is blank at {int(blank.sum()):,} visits, {count:,} of them before "
            "a patient's last. "
            + ("The" if schema.events else "They are not used as decisions, and the")
            + " last known treatment continues in the latent model."
            + (f" For {unknown:,} with none known, average rates apply." if unknown else "")
        )
        warnings.append(Finding("blank-treatment", sentence, visits=blank.sum(), before_last=count))
    said, warned = tuple(dict.fromkeys(notes)), tuple(dict.fromkeys(warnings))
    return replace(visits, notes=said, warnings=warned, checksum=checksum(visits))
