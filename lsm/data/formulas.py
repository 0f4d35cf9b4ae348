"""Resolve an expression's names against a table of visits."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lsm.core.arrays import take
from lsm.core.regime.expression import Expression, Node
from lsm.core.regime.state import State
from lsm.data import cells
from lsm.data import visits as table
from lsm.data.expressions import parse, resolve
from lsm.data.visits import Visits
from lsm.errors import InputError, listing
from lsm.schema.labels import Label, label_key


def column_of(name: str, visits: Visits) -> str:
    """The column that a name in an expression means. `treatment` always works."""
    if name == "treatment" and name not in visits.table and visits.schema.treatment:
        return visits.schema.treatment
    return table.column_name(visits, name)


def columns_read(source: str, visits: Visits) -> set[str]:
    leaves = parse(source).leaves()
    return {column_of(leaf.value, visits) for leaf in leaves if leaf.kind == "column"}


def same_visit_columns(source: str) -> list[str]:
    """Columns read only at the visit of the decision, which may be recorded after it."""
    leaves = [leaf for leaf in parse(source).leaves() if leaf.kind == "column"]
    later = {leaf.value for leaf in leaves if leaf.at_next_visit}
    return [leaf.value for leaf in leaves if leaf.value not in later]


class Bound(NamedTuple):
    expression: Expression
    # What it reads, as recorded. A measure or covariate has its own name, as in any state.
    columns: dict[str, np.ndarray]


def bind(source: str, visits: Visits, states: int) -> Bound:
    schema, variables = visits.schema, {each.name: each for each in visits.schema.variables}
    tables: list[np.ndarray] = []
    columns: dict[str, np.ndarray] = {}

    def lookup(position: Node, levels: tuple[Label, ...], name: str, label: Label | None) -> Node:
        # From the model's own labels, some of which these visits may lack.
        if label is None:
            single = visits.table.loc[~np.isnan(columns.get(name, np.zeros(len(visits)))), [name]]
            table.numbers(replace(visits, table=single), name)  # Names the row of a non-number.
            entries = table.numbers(replace(visits, table=pd.DataFrame({name: levels})), name)
        elif not (entries := np.equal(cells.label_codes(pd.Series(levels), [label]), 0)).any():
            raise InputError(f"{name!r} is never {label!r}. Its levels are {listing(levels)}.")
        tables.append(np.append(entries, np.nan))
        return Node("lookup", (position,), len(tables) - 1)

    def read(leaf: Node, label: Label | None) -> Node:
        """A column's numbers, or whether it holds `label`."""
        name = column_of(leaf.value, visits)
        levels = variables[name].levels if name in variables else ()
        if name == schema.treatment:
            if label is not None:
                schema.treatment_index(label)
            if not leaf.at_next_visit:
                return lookup(Node("treatment"), schema.treatments, name, label)
        if name in variables and (levels or label is None):
            columns[name], found = table.values(visits, variables[name]), leaf._replace(value=name)
            return lookup(found, levels, name, label) if levels else found
        key = f"{name}\n{label}"  # No column has such a name.
        if label is None:
            columns[key] = table.numbers(visits, name)
        else:
            codes = cells.label_codes(visits.table[name], [label])
            columns[key] = np.where(codes == -1, np.nan, codes == 0)
        return leaf._replace(value=key)

    tree = parse(source)
    try:
        for leaf in (leaf for leaf in tree.leaves() if leaf.kind == "belief"):
            if not 1 <= leaf.value <= states:
                raise InputError(
                    f"belief[{leaf.value}] does not exist; they run from 1 to {states}."
                )
        tree = resolve(tree, read, lambda name: column_of(name, visits) == schema.treatment)
        return Bound(Expression(tree, tuple(tables)), columns)
    except InputError as error:
        raise InputError(f"In the expression {source!r}: {error}") from None


def evaluate(source: str, visits: Visits, belief: np.ndarray) -> np.ndarray:
    """The expression at every visit. What it reads after a patient's last visit is arbitrary."""
    (expression, columns), none = bind(source, visits, belief.shape[1]), np.zeros((len(visits), 0))
    now = State(belief[: len(visits)], none, none, none > 0, columns)
    following = take(now, np.roll(np.arange(len(visits)), -1))
    return np.asarray(expression(now, table.treatment_codes(visits), following))


def for_simulation(source: str, visits: Visits, states: int) -> Expression:
    """The expression, once it is known to read only what a simulated visit has."""
    expression, columns = bind(source, visits, states)
    for key in columns.keys() - {variable.name for variable in visits.schema.variables}:
        raise InputError(
            f"{key.splitlines()[0]!r} cannot be read that way in a simulation, which has the "
            "measures, the covariates and the treatment just given."
        )
    return expression


def unmatched_labels(source: str, visits: Visits) -> list[str]:
    """Labels that neither the model nor any cell of the expression's columns has: likely typos."""
    schema = visits.schema
    known = [*schema.treatments, *(level for each in schema.variables for level in each.levels)]
    for name in columns_read(source, visits):
        known += list(visits.table[name].dropna().unique())
    held = set(map(label_key, known))
    labels = [leaf.value for leaf in parse(source).leaves() if leaf.kind == "text"]
    return [label for label in labels if label_key(label) not in held]
