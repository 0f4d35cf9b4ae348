"""Resolve an expression's names against a table of visits."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lsm.core.arrays import one_hot, take
from lsm.core.regime.expression import Expression, Node
from lsm.core.regime.state import EARLIER, ELAPSED, State
from lsm.data import cells
from lsm.data import visits as table
from lsm.data.expressions import parse, resolve
from lsm.data.visits import Visits
from lsm.errors import InputError, listing
from lsm.schema.labels import Label, label_key, name_key

_PREVIOUS, _ELAPSED = "previous.", "elapsed"


def is_column(name: str, visits: Visits) -> bool:
    return name_key(name) in map(name_key, [*visits.table, *visits.dropped])


def about_the_past(name: str) -> bool:
    return name == _ELAPSED or name.startswith(_PREVIOUS)


def looks_back(name: str, visits: Visits) -> bool:
    """Whether a name in an expression is about earlier visits. A column of that name goes first."""
    return about_the_past(name) and not is_column(name, visits)


def column_of(name: str, visits: Visits) -> str:
    """The column that a name in an expression means. `treatment` always works."""
    if looks_back(name, visits):
        if name == _ELAPSED:
            return visits.schema.time
        name = name.removeprefix(_PREVIOUS)
    if name == "treatment" and name not in visits.table and visits.schema.treatment:
        return visits.schema.treatment
    return table.column_name(visits, name)


def _names(source: str) -> list[str]:
    return [leaf.value for leaf in parse(source).leaves() if leaf.kind == "column"]


def columns_read(source: str, visits: Visits, past: bool = True) -> set[str]:
    """Unless `past`, only those that it reads at the visit itself or the next."""
    names = (name for name in _names(source) if past or not looks_back(name, visits))
    return {column_of(name, visits) for name in names}


def columns_recalled(source: str, visits: Visits) -> set[str]:
    """Those that it reads at earlier visits."""
    return {column_of(name, visits) for name in _names(source) if looks_back(name, visits)}


def history(visits: Visits) -> dict[str, np.ndarray]:
    """All that a simulated visit can know of earlier ones, at each recorded visit."""
    found = {each.name: table.values(visits, each) for each in visits.schema.variables}
    found = {name + EARLIER: table.previous_rows(visits, each) for name, each in found.items()}
    return found | {ELAPSED: table.elapsed(visits)}


def require_known_at_decision(source: str, visits: Visits) -> None:
    looks_ahead = any(leaf.at_next_visit for leaf in parse(source).leaves())
    if looks_ahead or visits.schema.treatment in columns_read(source, visits, past=False):
        raise InputError(
            f"{source!r} must be known before a treatment is chosen, so it cannot use the "
            "treatment or the next visit."
        )


def same_visit_columns(*sources: str) -> list[str]:
    """Columns read only at the visit of the decision, which may be recorded after it."""
    leaves = [leaf for each in sources for leaf in parse(each).leaves() if leaf.kind == "column"]
    later = {leaf.value for leaf in leaves if leaf.at_next_visit}
    return [leaf.value for leaf in leaves if leaf.value not in later]


class Bound(NamedTuple):
    expression: Expression
    # What it reads, as recorded. A measure or covariate has its own name, as in any state.
    columns: dict[str, np.ndarray]


def is_rule(regime: object, visits: Visits) -> bool:
    """Whether a regime is an expression that gives a treatment, and not a treatment's label."""
    if not isinstance(regime, str) or label_key(regime) in map(label_key, visits.schema.treatments):
        return False
    return bool(re.search(r"['\"(<>=]|\bif\b|^previous\.", regime))


def _by_labels(node: Node, visits: Visits) -> Node:
    """With any test of one treatment against another spelt out, as labels need not be numbers."""
    sides, schema = node.arguments, visits.schema
    if node.kind in ("==", "!=") and all(
        each.kind == "column" and column_of(each.value, visits) == schema.treatment
        for each in sides
    ):
        labels = [Node("text", value=label) for label in schema.treatments]
        same = (Node("and", tuple(Node("==", (e, label)) for e in sides)) for label in labels)
        return Node(node.kind, (Node("or", tuple(same)), Node("number", value=1.0)))
    return node._replace(arguments=tuple(_by_labels(each, visits) for each in sides))


def _giving(node: Node, label: Label, visits: Visits) -> Node:
    """The condition under which a rule gives this treatment. A blank test does not hold."""
    schema = visits.schema
    if node.kind == "if":
        test, *branches = node.arguments
        return Node("if", (Node("holds", (test,)), *(_giving(e, label, visits) for e in branches)))
    if node.kind in ("text", "number"):
        same = schema.treatment_index(node.value) == schema.treatment_index(label)
        return Node("number", value=float(same))
    if node.kind == "column" and column_of(node.value, visits) == schema.treatment:
        return Node("==", (node, Node("text", value=label)))
    try:
        return Node("==", (node, Node("number", value=float(label))))
    except ValueError:
        raise InputError(
            f"a rule must give one of the treatments {listing(schema.treatments)}, as in "
            f'"{schema.treatments[1]!r} if CONDITION else {schema.treatments[0]!r}".'
        ) from None


def bind(source: str, visits: Visits, states: int, gives: Label | None = None) -> Bound:
    """With `gives`, the source is a rule, and the result says where it gives that treatment."""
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
        if looks_back(leaf.value, visits):
            return recall(leaf, name, label)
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

    def recall(leaf: Node, name: str, label: Label | None) -> Node:
        if leaf.at_next_visit:
            raise InputError(f"next. cannot go with {leaf.value}.")
        if leaf.value == _ELAPSED:
            if label is not None:
                raise InputError(f"elapsed is a time, so it is never {label!r}.")
            columns[ELAPSED] = table.elapsed(visits)
            return Node("column", value=ELAPSED)

        def earlier(now: Node) -> Node:
            if now.kind == "column":
                columns[now.value + EARLIER] = table.previous_rows(visits, columns[now.value])
                return now._replace(value=now.value + EARLIER)
            if now.kind == "treatment":
                return Node("previous")
            return now._replace(arguments=tuple(map(earlier, now.arguments)))

        return earlier(read(leaf._replace(value=name), label))

    tree = parse(source)
    try:
        tree = _by_labels(tree if gives is None else _giving(tree, gives, visits), visits)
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
    previous = one_hot(table.previous_treatments(visits), len(visits.schema.treatments))
    now = State(belief[: len(visits)], none, previous, previous >= 0, columns)
    following = take(now, np.roll(np.arange(len(visits)), -1))
    return np.asarray(expression(now, table.treatment_codes(visits), following))


def for_simulation(
    source: str, visits: Visits, states: int, gives: Label | None = None
) -> Expression:
    """The expression, once it is known to read only what a simulated visit has."""
    expression, columns = bind(source, visits, states, gives)
    names = [variable.name for variable in visits.schema.variables]
    for key in columns.keys() - {*names, *(name + EARLIER for name in names), ELAPSED}:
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
