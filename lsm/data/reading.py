"""Give the columns of a table their roles, and check it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lsm import limits
from lsm.data import files, labelling
from lsm.data.missing import Missing
from lsm.data.names import find_column
from lsm.data.reader import Reader
from lsm.data.visits import Visits, last_visits, previous_treatments, treatment_codes, values
from lsm.errors import InputError
from lsm.schema.labels import name_key
from lsm.schema.variables import Schema, Variable, parse_measure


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
        treatment: `None` if the table has no treatment.
        measures: What the hidden state explains, each as `COLUMN` or `COLUMN:FAMILY`. By default
            every numeric column that has no other role, and changes within some patient, is a
            Gaussian measure.
        covariates: Columns that regimes may use, but that the hidden state does not explain.
            `COLUMN:categorical` reads numbers as labels.
        exclude: Columns to keep out of the default measures, such as a known propensity.
        ties: For different rows with one patient and time: `error`, or keep the `first` or `last`.
        dates: `dmy`, `mdy` or `ymd`, where the dates themselves do not settle it.
        decimal: `.` or `,`, where the numbers themselves do not settle it.
        encoding: The file's encoding, if it is not UTF-8, UTF-16 or cp1252.
        sheet: The sheet of a workbook, if several have the named columns.
        missing: Codes for a missing value, such as -999: for every column but the patient and
            time, or as `COLUMN=VALUE`, or as a dict from columns to codes.
    """
    named = [] if treatment is None else [treatment]
    reader = Reader(source, [patient, time, *named], decimal, encoding, sheet)
    fix = " If there is no treatment, set --no-treatment (treatment=None)."
    given = [Variable(reader.claim(name, "treatment", fix), "categorical") for name in named]
    codes = reader.blank(missing)
    written = _names(covariates)
    held = [_covariate(reader, text) for text in written if f"{text}:categorical" not in written]
    if measures is None:
        chosen = reader.default_measures([find_column(n, reader.table) for n in _names(exclude)])
    else:
        parsed = [parse_measure(text, list(reader.table)) for text in _names(measures)]
        chosen = [replace(each, name=reader.claim(each.name, "measure")) for each in parsed]
    if not chosen:
        raise InputError("There is no measure. Name a column of the table with --measure.")
    limits.check(len(chosen), limits.MEASURES, "measures", "Choose some with --measure.")
    for each in (*given, *chosen):
        if each.family == "categorical":
            reader.use_value_labels(each.name)
    variables = reader.settle([*chosen, *held, *given], dates, ties)
    treatments = variables.pop() if given else Variable("", levels=("none",))
    schema = Schema(
        patient,
        time,
        treatment,
        treatments.levels,
        measures=tuple(variables[: len(chosen)]),
        covariates=tuple(variables[len(chosen) :]),
        dated=pd.api.types.is_datetime64_any_dtype(reader.table[time]),
        measures_inferred=measures is None,
        ties=ties,
        missing=codes,
        declared_order=treatments.declared_order,
    )
    return _finish(reader, schema)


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
    reader = Reader(source, schema.keys, decimal, encoding, sheet)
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
    for variable in variables:
        if variable.levels:
            reader.use_value_labels(variable.name, variable.levels)
    reader.settle(variables, dates, ties or schema.ties)
    if pd.api.types.is_datetime64_any_dtype(reader.table[schema.time]) != schema.dated:
        had, has = ("dates", "numbers") if schema.dated else ("numbers", "dates")
        raise InputError(
            f"Column {schema.time!r} holds {has}, but the model was fitted on {had}. "
            "Give the times in the same form."
        )
    return _finish(reader, schema)


def _names(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]


def _covariate(reader: Reader, text: str) -> Variable:
    written = text if text in reader.table else text.removesuffix(":categorical")
    reader.use_value_labels(name := reader.claim(written, "covariate"))
    if written != text:
        return Variable(name, "categorical")
    return Variable(name, labelling.covariate_family(reader.table[name], reader.warnings))


def _finish(reader: Reader, schema: Schema) -> Visits:
    visits, notes, warnings = Visits(reader.table, schema), reader.notes, reader.warnings
    for variable in schema.variables:
        if blanks := int(np.isnan(values(visits, variable)).sum()):
            notes.append(f"{variable.name!r} is blank at {blanks:,} visits.")
    blank = treatment_codes(visits) < 0
    if count := int((blank & ~last_visits(visits)).sum()):
        unknown = int((blank & ~last_visits(visits) & (previous_treatments(visits) < 0)).sum())
        warnings.append(
            f"The treatment is blank at {int(blank.sum()):,} visits, {count:,} of them before "
            "a patient's last. They are not used as decisions, and the last known treatment "
            "continues in the latent model."
            + (f" For {unknown:,} with none known, average rates apply." if unknown else "")
        )
    return replace(visits, notes=tuple(notes), warnings=tuple(dict.fromkeys(warnings)))
