"""V-learning's estimating function, for both criteria at once.

Write the value of a state as a constant plus f(s). With weights w, the equations are

    sum of  w * ratio * (U - level + discount * f(s') - f(s)) * (1, gradient of f at s)  =  0.

At discount 1, `level` is the average utility and f the differential value. Below 1, the constant
is level / (1 - discount). The `coefficients` are the level, then the parameters of f.

The discount may differ by transition: with its gap, or as zero after a terminal event. The constant
is then level / (1 - the mean discount), and each transition uses up its own share of the level.
"""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from lsm.core.arrays import AnyArray, full_precision
from lsm.core.bellman import discounting
from lsm.core.parameters import from_vector
from lsm.core.regime.state import State
from lsm.core.shapes import PerEquation, PerVisit, Scalar


class AbstractValueModel(eqx.Module):
    """A non-linear model f for the value of a state. A constant is added for you.

    Its floating-point arrays are the parameters, and their values start the root finding.
    """

    @abstractmethod
    def __call__(self, state: State) -> Scalar: ...


class Transitions(eqx.Module):
    """The data of the equations. States are rows of basis functions, or `State`s for `model`."""

    current: Any
    following: Any
    utility: PerVisit
    weight: PerVisit  # Zero where a visit starts no transition.
    reference: Any  # The states of the reference distribution (R),
    reference_weight: Float[AnyArray, " references"]  # and their weights.
    # One for average utility. Or one for each transition, and then some must be below one.
    discount: Scalar | PerVisit
    model: AbstractValueModel | None = None

    @property
    def mean_discount(self) -> Scalar:
        each = jnp.ndim(self.discount)
        return self.weight @ self.discount / self.weight.sum() if each else self.discount

    @property
    def horizon(self) -> Scalar:
        """The value of a utility of one at every visit."""
        return discounting.horizon(self.mean_discount)

    @property
    def level_share(self) -> PerVisit:
        """How much of the level each transition uses up. They average one."""
        each = jnp.ndim(self.discount)
        return (1 - self.discount) * self.horizon if each else jnp.ones(len(self.weight))

    @property
    def mean_utility(self) -> Scalar:
        return self.weight @ self.utility / self.weight.sum()

    @property
    def centred_utility(self) -> PerVisit:
        """The temporal differences if all states had one value."""
        return self.utility - self.level_share * self.mean_utility

    def reference_mean(
        self, values: Float[AnyArray, "references *columns"]
    ) -> Float[AnyArray, "*columns"]:
        return self.reference_weight @ values / self.reference_weight.sum()


class Slopes(NamedTuple):
    """Each transition's gradients of f, and what multiplies the level and the next state's f."""

    phi: Float[AnyArray, "visits parameters"]
    next_phi: Float[AnyArray, "visits parameters"]
    on_level: PerVisit
    discount: PerVisit

    def instrument(self, by: PerEquation) -> PerVisit:
        """A combination of the instruments (1, phi): the paper's psi_1."""
        return by[0] + self.phi @ by[1:]

    def difference(self, by: PerEquation) -> PerVisit:
        """Of the differences, which are minus the gradient of the errors: its psi_2."""
        return self.on_level * by[0] + self.phi @ by[1:] - self.discount * (self.next_phi @ by[1:])

    def written_out(self, axis: int = 0) -> tuple[Float[AnyArray, "rows columns"], ...]:
        """All the instruments and differences, side by side on this axis."""
        phi, next_phi = (jnp.moveaxis(each, 1, axis) for each in (self.phi, self.next_phi))
        on_level, discount = (jnp.expand_dims(e, axis) for e in (self.on_level, self.discount))
        pairs = [jnp.ones_like(on_level), phi], [on_level, phi - discount * next_phi]
        return tuple(jnp.concatenate(pair, axis) for pair in pairs)


class Terms(NamedTuple):
    """The equations' parts at some coefficients. For a linear f, only `errors` and `value` move."""

    slopes: Slopes
    target: PerEquation  # The gradient of `value`.
    errors: PerVisit  # The temporal differences.
    value: Scalar


def bellman_terms(transitions: Transitions, coefficients: PerEquation) -> Terms:
    level, parameters, model = coefficients[0], coefficients[1:], transitions.model

    def f_and_gradient(
        states: Any,
    ) -> tuple[Float[AnyArray, " rows"], Float[AnyArray, "rows parameters"]]:
        if model is None:
            return states @ parameters, states
        both = jax.value_and_grad(lambda at, state: from_vector(model, at)(state))
        return jax.vmap(both, (None, 0))(parameters, states)

    (now, phi), (later, next_phi), (start, start_phi) = map(
        f_and_gradient, (transitions.current, transitions.following, transitions.reference)
    )
    discount, horizon, on_level = transitions.discount, transitions.horizon, transitions.level_share
    counted = discounting.start_weight(transitions.mean_discount)
    return Terms(
        slopes=Slopes(phi, next_phi, on_level, jnp.broadcast_to(discount, len(phi))),
        target=jnp.append(horizon, counted * transitions.reference_mean(start_phi)),
        errors=transitions.utility - on_level * level + discount * later - now,
        value=horizon * level + counted * transitions.reference_mean(start),
    )


@full_precision
def estimating_function(
    transitions: Transitions, ratio: PerVisit, coefficients: PerEquation
) -> Float[AnyArray, "visits equations"]:
    """Each transition's term in the Bellman equations. They sum to zero at the solution."""
    terms = bellman_terms(transitions, coefficients)
    return (transitions.weight * ratio * terms.errors)[:, None] * terms.slopes.written_out()[0].T
