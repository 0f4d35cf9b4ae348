"""The utility of each transition (U), as a function of the beliefs."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Int, Real

from lsm.core.arrays import AnyArray, one_hot, take, with_constant
from lsm.core.regime.expression import Expression
from lsm.core.regime.state import State
from lsm.core.shapes import PerVisit, Scalar
from lsm.errors import InputError

UtilityFunction: TypeAlias = Callable[[State, Any, State], Any]


def one_number(utility: Any) -> Scalar:
    if jnp.ndim(utility):
        raise InputError("A utility function must return one number.")
    return jnp.asarray(utility, float)


class Priced(eqx.Module):
    """A utility, less a price times a harm."""

    utility: UtilityFunction
    harm: UtilityFunction
    price: Scalar

    def __call__(self, state: State, treatment: Any, following: State) -> Any:
        transition = state, treatment, following
        return self.utility(*transition) - self.price * self.harm(*transition)


class Utility(eqx.Module):
    """Each visit reads `rows`: itself, or a usable visit, so that no blank reaches a gradient."""

    rule: UtilityFunction
    columns: dict[str, Real[AnyArray, " visits"]]  # As recorded, with NaN for a blank.
    treatment: Int[AnyArray, " visits"]
    rows: Int[AnyArray, " visits"]

    def __call__(self, states: State, ahead: int = 1) -> PerVisit:
        states, later = states.replace(columns=self.columns), (self.rows + ahead) % len(self.rows)
        transitions = *take((states, self.treatment), self.rows), take(states, later)
        return jax.vmap(lambda *each: one_number(self.rule(*each)))(*transitions)

    def reads_next(self, states: State) -> Any:
        """Whether it depends on the next visit. A function is tried with another in its place."""
        if isinstance(self.rule, Expression):
            return any(leaf.at_next_visit for leaf in self.rule.program.leaves())
        return _differs(self, states)


@eqx.filter_jit
def _differs(utility: Utility, states: State) -> Bool[AnyArray, ""]:
    return ~jnp.array_equal(utility(states), utility(states, 0), equal_nan=True)


def predict_blanks(
    utility: PerVisit,
    blank: Bool[AnyArray, " visits"],
    states: State,
    treatment: Int[AnyArray, " visits"],
    terminal: Bool[AnyArray, " visits"],
    weight: PerVisit,
) -> PerVisit:
    """Fill in blank utilities by least squares on both ends of the transition.

    A terminal event is never blank, so leaving these out would overcount the events.
    """
    now = jnp.hstack([states.hidden, states.features])
    later = jnp.roll(now, -1, axis=0) * ~terminal[:, None]
    rows = with_constant(jnp.hstack([now, later, one_hot(treatment, states.feasible.shape[1])]))
    known = rows.T * (weight * ~blank / weight.sum())[None]
    ridge = jnp.finfo(rows.dtype).eps ** 0.5 * jnp.eye(rows.shape[1])
    return jnp.where(blank, rows @ jnp.linalg.solve(known @ rows + ridge, known @ utility), utility)
