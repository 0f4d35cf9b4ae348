"""Expressions as JAX functions of states, for visits that are simulated and so in no table."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lsm.core.regime.state import State
from lsm.data import formulas
from lsm.data import visits as table
from lsm.data.visits import Visits
from lsm.errors import InputError


class _Input(eqx.Module):
    column: str | None = eqx.field(static=True)  # None for the treatment.
    at_next_visit: bool = eqx.field(static=True)
    by_level: Array | None

    def __call__(self, state: State, treatment: Any, following: State) -> Array:
        source = following if self.at_next_visit else state
        value = treatment if self.column is None else source[self.column]
        return value if self.by_level is None else jnp.asarray(self.by_level)[value.astype(int)]


class Expression(eqx.Module):
    formula: formulas.Formula

    @classmethod
    def of(
        cls, source: str, visits: Visits, states: int, recorded: dict[str, Any] | None = None
    ) -> Self:
        """With `recorded`, other columns may be read too. They go there, to join the states."""
        schema = visits.schema
        variables = {variable.name: variable for variable in schema.variables}

        def read(wanted: formulas.Read) -> _Input:
            name, found = wanted.column, formulas.read_column(visits, wanted)
            if name == schema.treatment and not wanted.at_next_visit:
                codes, count = table.treatment_codes(visits), len(schema.treatments)
            elif name in variables and variables[name].levels:
                codes, count = table.values(visits, variables[name]), len(variables[name].levels)
            elif name in variables and wanted.label is None:
                return _Input(name, wanted.at_next_visit, None)
            elif name not in variables and recorded is not None:
                recorded[key := f"\n{len(recorded)}"] = found  # No column has such a name.
                return _Input(key, wanted.at_next_visit, None)
            else:
                raise InputError(
                    f"{name!r} cannot be read that way in a simulation, which has the measures, "
                    "the covariates and the treatment just given."
                )
            by_level: Any = found[[np.argmax(codes == code) for code in range(count)]]
            return _Input(name if name in variables else None, wanted.at_next_visit, by_level)

        return cls(formulas.resolve(source, visits, states, read))

    def __call__(self, state: State, treatment: Any, following: State) -> Array:
        inputs = tuple(read(state, treatment, following) for read in self.formula.inputs)
        formula = formulas.Formula(self.formula.program, inputs)
        return formula(state.belief[None], following.belief[None], jnp)[0]

    def holds(self, state: State) -> Array:
        """A condition on one visit. A blank result does not hold."""
        return jnp.abs(self(state, None, state)) > 0
