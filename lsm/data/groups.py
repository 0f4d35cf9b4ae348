"""The patients at their first visits: groups of them, and the usual table of a cohort."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lsm.data import formulas
from lsm.data import visits as table
from lsm.data.expressions import parse
from lsm.data.visits import Visits
from lsm.errors import InputError
from lsm.schema.labels import plain_label
from lsm.schema.ordering import display_order

_MOST_GROUPS, _FEWEST_PATIENTS = 12, 10
_TESTS = ("<", "<=", ">", ">=", "==", "!=", "and", "or", "not")


def baseline_groups(source: str, visits: Visits, belief: np.ndarray) -> dict[str, np.ndarray]:
    """For each value of an expression or a column at the first visit, the patients who have it.

    A patient for whom it is blank is in none.
    """
    formulas.require_known_at_decision(source, visits)
    first, tree = table.first_visits(visits), parse(source)
    if tree.kind == "column":
        found = visits.table[formulas.column_of(tree.value, visits)][first]
    else:
        found = pd.Series(formulas.evaluate(source, visits, belief)[first])
    codes, values = pd.factorize(found)
    labels = [plain_label(each) for each in values]
    if not 2 <= len(labels) <= _MOST_GROUPS:
        raise InputError(
            f"The subgroup {source!r} has {len(labels):,} different values at the first visits, "
            f"and needs 2 to {_MOST_GROUPS}. Use a condition that splits the patients, such as "
            "'age > 60'."
        )
    names = [("true" if e else "false") if tree.kind in _TESTS else str(e) for e in labels]
    groups = {names[place]: codes == place for place in display_order(labels)}
    for name in (name for name in groups if groups[name].sum() < _FEWEST_PATIENTS):
        raise InputError(
            f"Only {groups[name].sum()} patients are in the subgroup where {source} is {name}. "
            f"Each needs {_FEWEST_PATIENTS}."
        )
    return groups


def _characteristics(visits: Visits) -> Iterator[tuple[str, bool, np.ndarray]]:
    """Each one's name, whether it is yes or no, and its value for each patient."""
    schema, first = visits.schema, table.first_visits(visits)
    for each in (*schema.covariates, *schema.measures):
        values = table.values(visits, each)[first]
        for place in each.level_order:
            has = np.where(np.isnan(values), np.nan, values == place)
            yield f"{each.name}: {each.levels[place]}", True, has
        if not each.levels and each.name != schema.prompted:
            yield each.name, bool(np.isin(values[~np.isnan(values)], (0, 1)).all()), values
    given = table.treatment_codes(visits)[first]
    for place in schema.treatment_order if schema.treated else ():
        has = np.where(given < 0, np.nan, given == place)
        yield f"First treatment: {schema.treatments[place]}", True, has
    last, codes = table.last_visits(visits), visits.event_codes()
    yield "Visits", False, np.bincount(table.patient_codes(visits), table.ordinary_visits(visits))
    yield "Follow-up", False, table.elapsed(visits)[last]
    for place, label in enumerate(schema.events):
        yield f"Ended in {label}", True, 1.0 * (codes[last] == place)


def baseline_table(visits: Visits) -> pd.DataFrame:
    """A row for each characteristic. For yes or no, `count` says yes and `mean` is their share."""
    rows = []
    for name, binary, values in _characteristics(visits):
        seen = pd.Series(values).dropna()
        row = {"characteristic": name, "patients": len(seen), "blank": len(values) - len(seen)}
        row |= {"count": seen.sum() if binary else None, "mean": seen.mean(), "sd": seen.std()}
        quartiles = seen.quantile([0.5, 0.25, 0.75]) * (np.nan if binary else 1)
        rows.append(row | dict(zip(("median", "q1", "q3"), quartiles, strict=True)))
    return pd.DataFrame(rows).astype({"count": "Int64"})


def compare_cohorts(original: Visits, new: Visits) -> pd.DataFrame:
    """Both baseline tables, and the difference of the means in pooled standard deviations."""
    tables = (baseline_table(each).set_index("characteristic") for each in (original, new))
    found = next(tables).add_prefix("original_").join(next(tables).add_prefix("new_"))
    spread = np.sqrt((found.original_sd**2 + found.new_sd**2) / 2)
    change = found.new_mean - found.original_mean
    return found.assign(
        standardised_difference=(change / spread).where(change != 0, 0.0)
    ).reset_index()
