"""The utility of each transition (U), as a function of the beliefs."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from lsm.core.arrays import AnyArray, take
from lsm.core.regime.state import State
from lsm.errors import InputError

UtilityFunction: TypeAlias = Callable[[State, Any, State], Any]


def one_number(utility: Any) -> AnyArray:
    if jnp.ndim(utility):
        raise InputError("A utility function must return one number.")
    return jnp.asarray(utility, float)


class Utility(eqx.Module):
    """Each visit reads `rows`: itself, or a usable visit, so that no blank reaches a gradient."""

    rule: UtilityFunction
    columns: dict[str, AnyArray]  # As recorded, with NaN for a blank.
    treatment: Int[AnyArray, " visits"]
    rows: Int[AnyArray, " visits"]

    def __call__(self, states: State) -> Float[AnyArray, " visits"]:
        states, later = (
            states.replace(columns=self.columns),
            jnp.roll(jnp.arange(len(self.rows)), -1),
        )
        transitions = *take((states, self.treatment), self.rows), take(states, later[self.rows])
        return jax.vmap(lambda *each: one_number(self.rule(*each)))(*transitions)
