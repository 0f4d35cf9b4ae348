"""What the states stand for, by a column that the model did not see."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lsm import limits
from lsm.core.panel.units import Units
from lsm.data import cells
from lsm.data.visits import Visits, column_name, patient_codes
from lsm.errors import InputError
from lsm.procedures.latent.ordering import assignment
from lsm.schema.labels import tidy
from lsm.schema.ordering import display_order


def beliefs_by(visits: Visits, beliefs: np.ndarray, by: str) -> pd.DataFrame:
    """A row for each level of a column: its visits, its mean beliefs, and their errors."""
    column = visits.table[column_name(visits, by, " to group the beliefs by")]
    if not (levels := cells.distinct_labels(column)):
        raise InputError(f"Column {by!r} is blank throughout.")
    limits.check(len(levels), limits.LEVELS, f"levels of {by!r}", "Merge some.")
    schema = visits.schema
    known = {each.name: (each.levels, each.level_order) for each in schema.variables if each.levels}
    known[str(schema.treatment)] = schema.treatments, schema.treatment_order
    labels, order = known.get(str(column.name), (levels, display_order(levels)))
    seen = set(cells.label_codes(column, labels))
    levels = tuple(labels[position] for position in order if position in seen)
    codes, patient, rows = cells.label_codes(column, levels), patient_codes(visits), []
    units = visits.units() or Units(np.arange(patient[-1] + 1), np.ones(patient[-1] + 1))
    for code in range(len(levels)):
        own, (site, weight) = beliefs[codes == code], (x[patient[codes == code]] for x in units)
        mean = weight @ own / weight.sum()
        influence = pd.DataFrame((own - mean) * weight[:, None]).groupby(site).sum()
        errors = influence.std() * np.sqrt(len(influence)) / weight.sum()
        rows.append([len(own), *mean, *errors])
    numbers = range(1, beliefs.shape[1] + 1)
    names = ["visits", *(f"{kind}_{state}" for kind in ("belief", "se") for state in numbers)]
    return pd.DataFrame(rows, pd.Index(levels, name=column.name), names)


def matched_names(means: pd.DataFrame) -> list[str]:
    """Pair states with levels one to one. A state left over keeps its number."""
    beliefs = means.filter(regex="^belief_").to_numpy()
    names = [f"State {state + 1}" for state in range(beliefs.shape[1])]
    for level, state in zip(*assignment(beliefs), strict=True):
        names[state] = str(means.index[level])
    return names


def checked_names(names: Sequence[str], states: int) -> tuple[str, ...]:
    given = () if isinstance(names, str) else tuple(tidy(str(name)) for name in names)
    if len(given) != states or len(set(given) - {""}) != states:
        raise InputError(f"Give {states} different names, one for each state, not {names!r}.")
    return given


def with_names(table: pd.DataFrame, names: Mapping[Any, str]) -> pd.DataFrame:
    """With more columns at its end, which give the states by name. Programs rely on the others."""
    if not names:
        return table
    added = {
        f"{column}_name": table[column].astype(object).map(lambda label: names.get(label, label))
        for column in table.columns.intersection(["from", "state", "to", "viterbi"])
    }
    if {*(numbered := [f"belief_{state + 1}" for state in range(len(names))])} <= {*table}:
        beliefs = table[numbered].set_axis(list(names.values()), axis=1)
        added |= {
            "likeliest_state": beliefs.idxmax(axis=1),
            **beliefs.rename(columns="P({})".format),
        }
    return table.assign(**added)
