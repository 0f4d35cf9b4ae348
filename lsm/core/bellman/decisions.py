"""The decisions in the data, as a pure map from beliefs and patient weights to the equations."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lsm.core.bellman.solver import AbstractValueModel, Solution, Transitions, solve_bellman
from lsm.core.regime.propensity import Propensity, taken
from lsm.core.regime.state import State
from lsm.core.regime.utility import Utility
from lsm.core.regime.values import ValueFeatures


class Equations(NamedTuple):
    """Everything that the value of a regime depends on, but the regime."""

    transitions: Transitions
    propensity: Float[Array, " visits"]
    treatment: Int[Array, " visits"]
    patient: Int[Array, " visits"]
    rare: Bool[Array, "visits treatments"]

    def ratio(self, probabilities: Float[Array, "visits treatments"]) -> Float[Array, " visits"]:
        """The importance ratios of the regime with these probabilities."""
        return taken(probabilities, self.treatment) / self.propensity

    def solve(self, probabilities: Float[Array, "visits treatments"]) -> Solution:
        return solve_bellman(self.transitions, self.ratio(probabilities))

    def rare_share(self, probabilities: Float[Array, "visits treatments"]) -> Array:
        """How often the regime makes a choice that current care almost never makes."""
        weight = self.transitions.weight
        return weight @ (probabilities * self.rare).sum(axis=1) / weight.sum()


class Decisions(eqx.Module):
    """Per-visit arrays are padded like the panel, and visit j + 1 follows visit j."""

    states: State
    treatment: Int[Array, " visits"]
    patient: Int[Array, " visits"]
    weight: Float[Array, " visits"]  # Zero where a visit starts no transition.
    utility: Utility
    propensity: Propensity | Float[Array, " visits"]
    rare: Bool[Array, "visits treatments"]
    sticky: bool = eqx.field(static=True)  # Whether the previous treatment drives the next.
    value_model: ValueFeatures | AbstractValueModel
    reference: State | None  # None for the visits themselves.
    reference_weight: Float[Array, " references"]
    discount: Float[Array, ""]
    patients: int = eqx.field(static=True)

    def equations(self, belief: Array | None = None, counts: Array | None = None) -> Equations:
        """The equations at other beliefs, or with each patient counted `counts` times.

        With `counts`, an estimated propensity model responds to both, to first order.
        """
        states = self.states if belief is None else self.states.replace(belief=belief)
        times = None if counts is None else counts[self.patient]
        propensity = self.propensity
        if isinstance(propensity, Propensity):
            propensity = propensity.received(states, times)
        model = self.value_model if isinstance(self.value_model, AbstractValueModel) else None
        prepare = jax.vmap(self.value_model) if model is None else lambda same: same
        current = prepare(states)
        if isinstance(self.value_model, ValueFeatures):
            current = current * self.value_model.relevant(self.discount)[None]
        transitions = Transitions(
            current=current,
            following=jax.tree.map(lambda rows: jnp.roll(rows, -1, axis=0), current),
            utility=self.utility(states),
            weight=self.weight,
            reference=current if self.reference is None else prepare(self.reference),
            reference_weight=self.reference_weight,
            discount=self.discount,
            model=model,
        )
        equations = Equations(transitions, propensity, self.treatment, self.patient, self.rare)
        return equations if times is None else self.reweight(equations, times)

    def reweight(self, equations: Equations, times: Array) -> Equations:
        """Count each visit `times` times. An outside reference distribution stays as it is."""
        old = equations.transitions
        weights = (
            old.weight * times,
            old.reference_weight * (times if self.reference is None else 1),
        )
        changed = eqx.tree_at(lambda t: (t.weight, t.reference_weight), old, weights)
        return equations._replace(transitions=changed)
