"""The utility of each transition (U), as a function of the beliefs."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from lsm.compiling import compiled
from lsm.core.panel.sizes import pad
from lsm.core.regime.state import State
from lsm.data import formulas
from lsm.data import visits as table
from lsm.data.expressions import parse
from lsm.data.visits import Visits
from lsm.errors import InputError, listing

UtilityFunction: TypeAlias = Callable[[State, Array, State], Array]


class Utility(eqx.Module):
    """Each visit reads `rows`: itself, or a usable visit, so that no blank reaches a gradient."""

    rule: formulas.Formula | UtilityFunction
    columns: dict[str, Array]
    treatment: Array
    rows: Array

    def __call__(self, states: State) -> Array:
        later = jnp.minimum(self.rows + 1, len(self.rows) - 1)
        if isinstance(self.rule, formulas.Formula):
            formula = jax.tree.map(lambda values: values[self.rows], self.rule)
            return formula(states.belief[self.rows], jnp.asarray(states.belief)[later], jnp)
        states = states.replace(columns=self.columns)
        now, following = (
            jax.tree.map(lambda v, at=at: jnp.asarray(v)[at], states) for at in (self.rows, later)
        )
        return jax.vmap(self.rule)(now, self.treatment[self.rows], following).astype(float)


def utility_columns(rule: str | UtilityFunction, visits: Visits) -> set[str]:
    """The columns that a utility can read."""
    if isinstance(rule, str):
        return formulas.columns_read(rule, visits)
    return {name for name in visits.table if pd.api.types.is_float_dtype(visits.table[name])}


def same_visit_columns(source: str) -> list[str]:
    """Columns read only at the visit of the decision, which may be recorded after it."""
    leaves = [leaf for leaf in parse(source).leaves() if leaf.kind == "column"]
    later = {leaf.value for leaf in leaves if leaf.at_next_visit}
    return [leaf.value for leaf in leaves if leaf.value not in later]


def make_utility(
    rule: str | UtilityFunction, visits: Visits, states: State, decided: np.ndarray
) -> tuple[Utility, np.ndarray]:
    """The utility, and which of the `decided` visits have one."""
    size = len(states.belief)
    bound: Any = rule
    columns: dict[str, Any] = {}
    if isinstance(rule, str):
        bound = formulas.bind(rule, visits, states.belief.shape[1])
        bound = jax.tree.map(lambda values: pad(values, size), bound)
    else:
        columns = {name: table.numbers(visits, name) for name in utility_columns(rule, visits)}
        columns |= {v.name: table.values(visits, v) for v in visits.schema.variables}
        columns = {name: pad(values, size) for name, values in columns.items()}
    treatment: Any = pad(np.maximum(table.treatment_codes(visits), 0), size)
    rows: Any = np.arange(size)
    values = np.asarray(
        compiled(Utility.__call__)(Utility(bound, columns, treatment, rows), states)
    )
    if values.shape != (size,):
        raise InputError("A utility function must return one number.")
    usable = decided & np.isfinite(values)
    # A blank input explains a blank result; nothing explains an infinite one.
    inputs = (
        bound.inputs
        if isinstance(rule, str)
        else [np.roll(values, shift) for values in columns.values() for shift in (0, -1)]
    )
    blank = np.isnan(np.column_stack([np.zeros(size), *inputs])).any(axis=1)
    if (undefined := decided & ~usable & (np.isinf(values) | ~blank)).any():
        where = listing(sorted(visits.table.index[undefined[: len(visits)]].tolist()), 5)
        raise InputError(
            f"The utility is infinite or undefined at rows {where}. Look for a division by zero, "
            "or a log or root of a number that is not positive."
        )
    if not usable.any():
        raise InputError("No visit has a known treatment, a later visit and a utility.")
    rows = np.where(usable, rows, usable.argmax())
    return Utility(bound, columns, treatment, rows), usable
