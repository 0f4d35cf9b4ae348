"""The columns that say how the patients were sampled: each one's site, and their weight."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lsm.core.panel.units import Units
from lsm.data import cells
from lsm.data.names import find_column
from lsm.data.reader import Reader
from lsm.data.visits import Visits, first_visits, numbers, ordinary_visits, patient_codes, site_keys
from lsm.errors import InputError, listing
from lsm.findings import Finding
from lsm.schema.labels import name_key
from lsm.schema.variables import Schema

FEWEST_SITES = 5
_FEW = 10  # Sites of equal size. With fewer, the correction is too rough to go unremarked.
_ROLES = {"cluster": "site", "weights": "sampling weight"}


def claim(reader: Reader, **named: Any) -> dict[str, Any]:
    """The schema's fields. A site may have another role too, such as that of a covariate."""
    for option, name in named.items():
        if name is None:
            continue
        if not isinstance(name, str):
            raise InputError(f"{option} must be a column name, not {type(name).__name__}.")
        found = find_column(name, reader.table, f" to use as the {_ROLES[option]}")
        if option == "cluster" and found not in reader.roles:
            # With a role it stays text, so that the sites 1.1 and 1.10 differ.
            reader.claim(name, _ROLES[option])
        else:
            named[option] = found
    return named


def as_sampled(schema: Schema, visits: Visits) -> Schema:
    """Sites and weights belong to a cohort, and not to the model that reads it."""
    return replace(schema, cluster=visits.schema.cluster, weights=visits.schema.weights)


def where_present(schema: Schema, reader: Reader) -> Schema:
    """A new table need not have the columns."""
    named = {option: getattr(schema, option) for option in _ROLES}
    for option, name in named.items():
        found = [each for each in reader.table if name and name_key(each) == name_key(name)]
        if name is not None and reader.table.blank_rows(found).all():
            named[option] = None
            reader.notes.append(
                f"Column {name!r} is absent or blank, so no {_ROLES[option]} is used."
            )
    return replace(schema, **claim(reader, **named))


def check_columns(visits: Visits) -> None:
    if not (schema := visits.schema).sampling:
        return
    seen = ordinary_visits(visits)

    def refuse(name: str, bad: np.ndarray, problem: str) -> None:
        if (bad & seen).any():
            patients = visits.table[schema.patient]
            raise cells.cell_error(visits.table[name], bad & seen, problem, patients)

    def require_one(name: str, role: str, values: np.ndarray) -> None:
        refuse(name, pd.isna(values), f"cannot stand here: every visit needs its patient's {role}.")
        first = values[first_visits(visits)][patient_codes(visits)]
        problem = f"differs from this patient's first visit. Give each patient one {role}."
        refuse(name, values != first, problem)

    if schema.cluster is not None:
        require_one(schema.cluster, "site", site_keys(visits))
    if schema.weights is not None:
        weights = numbers(visits, schema.weights)
        problem = "is not a weight above 0. Correct it, or leave that patient out."
        refuse(schema.weights, (weights <= 0) | np.isinf(weights), problem)
        require_one(schema.weights, "sampling weight", weights)


def for_variances(visits: Visits) -> Units | None:
    """The units, if there are enough of them to judge an error by."""
    units = visits.units()
    if units and visits.schema.cluster is not None and len(units.shares) < FEWEST_SITES:
        raise InputError(
            f"Column {visits.schema.cluster!r} has too few sites for a variance between them: "
            f"{len(units.shares)}, where at least {FEWEST_SITES} are needed. Leave out --cluster "
            "and make the site a covariate. The results then hold for these sites alone."
        )
    return units


def described(visits: Visits) -> Visits:
    """With a note on the sampling, and a warning if a few units carry the cohort."""
    if (units := for_variances(visits)) is None:
        return visits
    schema, notes, warnings = visits.schema, [*visits.notes], [*visits.warnings]
    if schema.cluster is not None:
        notes.append(
            f"Errors are clustered by the {len(units.shares):,} sites of {schema.cluster!r}."
        )
    if schema.weights is not None:
        worth = len(units.weight) / np.square(units.weight).mean()
        notes.append(f"Weighted by {schema.weights!r}, the patients are worth {worth:,.0f}.")
    notes.append(
        "Counts, residuals, overlap, AIC, BIC and the tree's questions take no account of "
        f"{listing(schema.sampling)}."
    )
    if (worth := 1 / (units.shares @ units.shares)) < _FEW - 0.5:
        kind = "patients" if schema.cluster is None else "sites"
        sentence = (
            f"The {len(units.shares):,} {kind} are worth {worth:.1f} of equal weight. Intervals "
            "rest on the spread between so few, and may cover less often than they say."
        )
        warnings.append(Finding("few-sites", sentence, sites=len(units.shares), worth=worth))
    return replace(visits, notes=tuple(notes), warnings=tuple(warnings))


def require_simple_sample(schema: Schema, what: str, instead: str) -> None:
    if schema.sampling:
        raise InputError(
            f"{what} takes the patients to be independent and to count alike, so it cannot go "
            f"with --cluster or --weights. {instead}"
        )


def ignored_by(what: str, schema: Schema, remedy: str) -> list[Finding]:
    sentence = f"{what} no account of {listing(schema.sampling)}. {remedy}"
    return [Finding("sampling-ignored", sentence, columns=schema.sampling)] * bool(schema.sampling)


def refuse_posterior(schema: Schema) -> None:
    require_simple_sample(schema, "A posterior", "Leave out --bayes: the intervals allow for them.")
