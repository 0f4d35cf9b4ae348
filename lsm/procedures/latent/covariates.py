"""Where covariates enter the model, and their values in the user's own units and labels."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date, datetime
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lsm.core.panel.layout import Layout
from lsm.core.panel.periods import period_inputs
from lsm.data import visits as table
from lsm.data.names import find_column
from lsm.data.notation import Piece, is_formula, read_formula
from lsm.data.visits import Visits
from lsm.errors import InputError, listing
from lsm.findings import Finding
from lsm.procedures.latent.moves import read_moves, written
from lsm.schema.labels import Label, label_key, name_key
from lsm.schema.variables import Schema, Variable

Values: TypeAlias = Mapping[str, Any] | None  # Of covariates, by name.
Start: TypeAlias = float | str | date | None  # A value of the time column.
_MOVES = re.compile(r":([^:]*>[^:]*|\s*(all|adjacent|forward)\s*)$")


def as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def covariate_named(name: str, schema: Schema) -> str:
    if is_formula(name) and all(each.name != name for each in schema.covariates):
        raise InputError(
            f"Only rate covariates take a formula, so add the terms of {name!r} to the table as "
            "columns."
        )
    if not schema.covariates:
        raise InputError(f"Name {name!r} among the covariates when reading the visits.")
    return find_column(name, [each.name for each in schema.covariates], " among the covariates")


def _whole(text: str, schema: Schema) -> bool:
    """Whether the text is one name, which may itself hold a colon."""
    return ":" not in text or name_key(text) in (name_key(c.name) for c in schema.covariates)


def on_rates(
    given: Sequence[str], schema: Schema, allowed: np.ndarray, labels: Sequence[Label]
) -> dict[tuple[Piece, ...], np.ndarray]:
    """From `z`, `~ z * w` or `z: 1>2,2>3`: for each term, which of the allowed moves it acts on."""
    found: dict[tuple[Piece, ...], np.ndarray] = {}
    for text in map(str, as_list(given)):
        name, moves = text, allowed
        if _MOVES.search(text) if is_formula(text) else not _whole(text, schema):
            name, _, listed = text.rpartition(":")
            moves = read_moves(listed, labels, len(allowed), f"the rate covariate {text!r}")
            if ">" in listed and (moves & ~allowed).any():
                raise InputError(
                    f"The rate covariate {text!r} names {written(moves & ~allowed, labels)}, which "
                    f"the model does not allow. Its moves are {written(allowed, labels)}."
                )
        if not moves[allowed].any():
            raise InputError(f"The rate covariate {text!r} has no move to act on.")
        for term in read_formula(name) if is_formula(name) else [(Piece("", name.strip()),)]:
            pieces = tuple(_piece_named(piece, schema) for piece in term)
            pieces = next((known for known in found if set(known) == set(pieces)), pieces)
            found[pieces] = found.get(pieces, False) | moves[allowed]
    return found


def _piece_named(piece: Piece, schema: Schema) -> Piece:
    if schema.treatment and name_key(piece.column) == name_key(schema.treatment):
        raise InputError(
            f"{piece.column!r} is the treatment, which has rates of its own, so it cannot be a "
            "rate covariate or a part of a formula."
        )
    name = covariate_named(piece.column, schema)
    return piece._replace(column=name, text=piece.text if piece.function else name)


def on_emissions(given: Sequence[str], schema: Schema) -> dict[str, tuple[str, ...]]:
    """From `w` or `x: w`: each measure's covariates."""
    found: dict[str, tuple[str, ...]] = {}
    shiftable = [measure.name for measure in schema.measures if measure.family != "state"]
    for text in map(str, as_list(given)):
        name, measures = text, shiftable
        if not (_whole(text, schema) or is_formula(text)):
            measure, _, name = text.rpartition(":")
            known = [each.name for each in schema.measures]
            measures = [find_column(measure.strip(), known, " among the measures")]
        if not set(measures) & set(shiftable):
            raise InputError(
                f"The emission covariate {text!r} has no measure to shift: a state that is seen "
                "exactly has no error. Make it a rate covariate."
            )
        name = covariate_named(name.strip(), schema)
        for measure in measures:
            found[measure] = tuple(dict.fromkeys((*found.get(measure, ()), name)))
    return found


def read_time(time: Any, schema: Schema) -> float:
    """On the scale of `Visits.times`, from a number or, for dated visits, a date."""
    try:
        found = float(time) if not isinstance(time, np.datetime64) else np.nan
    except (TypeError, ValueError):
        found = np.nan
    if schema.dated and np.isnan(found) and isinstance(time, str | date | np.datetime64):
        try:
            moment = pd.Timestamp(datetime.fromisoformat(time) if isinstance(time, str) else time)
            found = (moment.to_datetime64() - np.datetime64(0, "s")) / np.timedelta64(1, "D")
        except ValueError:
            found = np.nan
    if not np.isfinite(found):
        form = "a date such as 2020-12-31" if schema.dated else "a number"
        raise InputError(f"A time must be {form}, as in column {schema.time!r}, not {time!r}.")
    return float(found)


def shown_time(time: float, schema: Schema) -> str:
    if schema.dated:
        return str(pd.Timestamp(round(time * 86400), unit="s")).removesuffix(" 00:00:00")
    return f"{time:.15g}"


def period_names(changes: Sequence[float], schema: Schema) -> list[str]:
    """Of each period after the first."""
    times = [shown_time(time, schema) for time in changes]
    ends = [f" to {time}" for time in times[1:]]
    return [f"{schema.time} from {t}{end}" for t, end in zip(times, [*ends, ""], strict=False)]


def regressors(variables: Sequence[Variable]) -> list[str]:
    return [name for variable in variables for name in variable.regressors]


def centre_and_scale(
    visits: Visits, values: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and standard deviation in these rows, with every patient counted once."""
    patient = table.patient_codes(visits)[rows]
    weights = 1 / np.bincount(patient)[patient]
    mean = weights @ values[rows] / weights.sum()
    return mean, np.sqrt(weights @ (values[rows] - mean) ** 2 / weights.sum())


def uses(visits: Visits, layout: Layout) -> Iterator[tuple[str, Variable, np.ndarray]]:
    """Each use of a covariate, with the rows in which the model reads it."""
    for variable in layout.rate_covariates:
        yield "rate", variable, ~table.last_visits(visits)
    for block, variables in zip(layout.blocks, layout.emission_covariates, strict=False):
        for variable in variables:
            yield "emission", variable, table.measured(visits, block)
    for variable in layout.initial_covariates:
        yield "initial", variable, table.first_visits(visits)


def covariate_ranges(visits: Visits, layout: Layout) -> dict[str, float]:
    """From each regressor's least value to its greatest."""
    return {
        name: float(np.nanmax(values) - np.nanmin(values))
        for _, variable, _ in uses(visits, layout)
        for name, values in table.numeric_columns(visits, variable).items()
    }


def with_known_covariates(visits: Visits, layout: Layout) -> Visits:
    """Without the patients who have no value at all of a covariate, and with a warning if any."""
    patient, warnings = table.patient_codes(visits), []
    unknown = np.zeros(len(visits.patients), bool)
    for _, variable, rows in uses(visits, layout):
        given = np.bincount(patient, ~np.isnan(table.values(visits, variable)))
        lacking = (np.bincount(patient, rows) > 0) & (given == 0) & ~unknown
        if lacking.any():
            who = listing(compress(visits.patients, lacking))
            warnings.append(
                Finding(
                    "covariate-always-blank",
                    f"{lacking.sum():,} of the {len(unknown):,} patients are left out, with their "
                    f"{lacking[patient].sum():,} rows, because {variable.name!r} is always blank "
                    f"for them: {who}. That biases the fit if they differ from like patients who "
                    "have a value. To keep them, fill it in or leave out the covariate.",
                    covariate=variable.name,
                    patients=lacking.sum(),
                )
            )
        unknown |= lacking
    if unknown.all():
        raise InputError("No patient has a value of every covariate. Leave some of them out.")
    kept = {"table": visits.table[~unknown[patient]], "warnings": (*warnings, *visits.warnings)}
    return replace(visits, **kept) if warnings else visits


def carried_notes(visits: Visits, layout: Layout) -> list[str]:
    blanks: dict[tuple[str, str], np.ndarray] = {}
    for use, variable, rows in uses(visits, layout):
        if use == "rate" and variable.name in dict(layout.advancing):
            continue
        key = use, variable.name
        blanks[key] = blanks.get(key, False) | (np.isnan(table.values(visits, variable)) & rows)
    return [
        f"The {use} covariate {name!r} is blank in {rows.sum():,} row{'s' * int(rows.sum() > 1)}, "
        "where the patient's last value is carried forward."
        for (use, name), rows in blanks.items()
        if rows.any()
    ]


def rate_inputs(
    layout: Layout, schema: Schema, means: np.ndarray, values: Mapping[str, Any], time: Any
) -> np.ndarray:
    """`means`, with these covariates' values and this time's period in their places."""
    if not isinstance(values, Mapping):
        raise InputError(f"Give covariates' values by name, as in {{'age': 50}}, not {values!r}.")
    variables = {variable.name: variable for variable in layout.rate_covariates}
    if values and not variables:
        raise InputError(f"The model has no rate covariates, so {listing(values)} cannot be set.")
    found = dict(zip(regressors(layout.rate_covariates), means, strict=False))
    for name, value in values.items():
        variable = variables[find_column(str(name), variables, " among the rate covariates")]
        found.update(zip(variable.regressors, _coded(variable, value), strict=True))
    changes = layout.rate_changes
    period = 0 if time is None else np.searchsorted(changes, read_time(time, schema), "right")
    return np.array([*found.values(), *period_inputs(np.array([period]), changes)[0]], float)


def _coded(variable: Variable, value: Any) -> list[float]:
    keys = list(map(label_key, variable.levels))
    if label_key(value) in keys:
        return [float(key == label_key(value)) for key in keys[1:]]
    number = pd.to_numeric(value, errors="coerce") if np.isscalar(value) else np.nan
    if keys or not np.isfinite(number):
        wanted = f"one of {listing(variable.levels)}" if keys else "a number"
        raise InputError(f"The covariate {variable.name!r} must be {wanted}, not {value!r}.")
    return [float(number)]
