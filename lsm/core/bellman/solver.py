"""V-learning's estimating equations, for both criteria at once.

Write the value of a state as a constant plus f(s). With weights w, the equations are

    sum of  w * (U - level + discount * f(s') - f(s)) * (1, gradient of f at s)  =  0.

At discount 1, `level` is the average utility and f the differential value. Below 1, the constant
is level / (1 - discount).
"""

from abc import abstractmethod
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from lsm.core.parameters import from_vector, to_vector
from lsm.core.regime.state import State

# Gives a basis function that no weighted visit touches a coefficient of zero, and nothing more.
_RIDGE = 1e-10
_ROOT_ITERATIONS = 200


class AbstractValueModel(eqx.Module):
    """A non-linear model f for the value of a state. A constant is added for you.

    Its floating-point arrays are the parameters, and their values start the root finding.
    """

    @abstractmethod
    def __call__(self, state: State) -> Float[Array, ""]: ...


class Transitions(eqx.Module):
    """The data of the equations. States are rows of basis functions, or `State`s for `model`."""

    current: Any
    following: Any
    utility: Float[Array, " visits"]
    weight: Float[Array, " visits"]  # Zero where a visit starts no transition.
    reference: Any  # The states of the reference distribution (R),
    reference_weight: Float[Array, " references"]  # and their weights.
    discount: Float[Array, ""]  # One for average utility.
    model: AbstractValueModel | None = None

    @property
    def horizon(self) -> Array:
        """The value of a utility of one at every visit."""
        return 1 / jnp.where(self.discount < 1, 1 - self.discount, 1)


class Solution(NamedTuple):
    value: Array
    coefficients: Array  # The level, then the parameters of f.
    system: Array  # C1 or D1, for weights that sum to one.
    adjoint: Array  # The value's sensitivity to each equation.
    shares: Array  # The value's sensitivity to each utility. They sum to the horizon.
    errors: Array  # The temporal differences.

    @property
    def effective_size(self) -> Array:
        """How many equally weighted transitions the value is worth.

        It is small both when few visits carry the weight and when the system is near singular.
        """
        return self.shares.sum() ** 2 / jnp.square(self.shares).sum()


def solve_bellman(
    transitions: Transitions, ratio: Float[Array, " visits"], *, ridge: Any = _RIDGE
) -> Solution:
    """The value of the regime whose importance ratios are `ratio`.

    The value is NaN if no transition has weight, or if a non-linear model's root is not found.
    `ridge` shrinks a linear model's coefficients.
    """
    weight = transitions.weight * ratio
    weight = weight / weight.sum()
    if transitions.model is None:
        rows = transitions.current, transitions.following, transitions.reference
        system = _linearise(transitions, weight, *rows, ridge)
        coefficients = system.solve(system.instruments @ (weight * transitions.utility))
        value = system.target @ coefficients
        errors = transitions.utility - coefficients @ system.differences
    else:
        coefficients, value, errors, rows = _root(transitions, weight)
        system = _linearise(transitions, weight, *rows)
    adjoint = system.adjoint()
    shares = weight * (adjoint @ system.instruments)
    return Solution(value, coefficients, system.matrix, adjoint, shares, errors)


def with_constant(rows: Array) -> Array:
    return jnp.concatenate([jnp.ones((len(rows), 1), rows.dtype), rows], axis=1)


def _reference_mean(transitions: Transitions, values: Array) -> Array:
    """The average criterion does not depend on where a patient starts."""
    weight = transitions.reference_weight
    return (transitions.discount < 1) * (weight @ values) / weight.sum()


class _System(NamedTuple):
    """Linear equations. Derivatives go through `product`, which costs far less than `matrix`."""

    instruments: Float[Array, "equations visits"]
    differences: Float[Array, "equations visits"]
    weight: Array
    ridge: Array
    target: Array
    matrix: Array
    factors: tuple[Array, Array]

    def product(self, vector: Array) -> Array:
        return self.instruments @ (self.weight * (vector @ self.differences)) + self.ridge * vector

    def solve(self, right: Array, transposed: int = 0) -> Array:
        def inverse(flip: int) -> Any:
            return lambda _, vector: lu_solve(self.factors, vector, flip)

        solvers = inverse(transposed), inverse(1 - transposed)
        return jax.lax.custom_linear_solve(self.product, right, *solvers)

    def adjoint(self) -> Array:
        swapped = self._replace(instruments=self.differences, differences=self.instruments)
        return swapped.solve(self.target, 1)


def _linearise(
    transitions: Transitions,
    weight: Array,
    current: Array,
    following: Array,
    reference: Array,
    shrinkage: Any = _RIDGE,
) -> _System:
    rows = with_constant(current).T, with_constant(current - transitions.discount * following).T
    # The barrier keeps the visits on the last axis, where products vectorise.
    instruments, differences = jax.lax.optimization_barrier(rows)
    ridge = jnp.full(len(instruments), shrinkage).at[0].set(0)
    matrix = (instruments * weight[None]) @ differences.T + jnp.diag(ridge)
    target = jnp.append(transitions.horizon, _reference_mean(transitions, reference))
    factors = lu_factor(jax.lax.stop_gradient(matrix))
    return _System(instruments, differences, weight, ridge, target, matrix, factors)


def _root(transitions: Transitions, weight: Array) -> tuple[Array, Array, Array, tuple[Any, ...]]:
    """Solve the linearised equations until they stop moving. Derivatives are implicit."""
    start = jnp.append(0.0, to_vector(transitions.model))

    def f(parameters: Array, state: State) -> Array:
        return from_vector(transitions.model, parameters)(state)  # type: ignore[misc]

    def evaluate(coefficients: Array) -> tuple[Array, Array, tuple[Any, ...]]:
        states = transitions.current, transitions.following, transitions.reference
        both = jax.vmap(jax.value_and_grad(f), (None, 0))
        (now, later, reference), rows = zip(
            *(both(coefficients[1:], s) for s in states), strict=True
        )
        level = coefficients[0]
        errors = transitions.utility - level + transitions.discount * later - now
        return level * transitions.horizon + _reference_mean(transitions, reference), errors, rows

    def equations(coefficients: Array) -> Array:
        _, errors, rows = evaluate(coefficients)
        pull = _RIDGE * (coefficients - start).at[0].set(0)
        return (weight * errors) @ with_constant(rows[0]) - pull

    def iterate(function: Any, guess: Array) -> tuple[Array, Array]:
        def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            coefficients, _, count = carry
            system = _linearise(transitions, weight, *evaluate(coefficients)[2]).matrix
            move = jnp.linalg.solve(system, function(coefficients))
            size = jnp.linalg.norm(move) / (1 + jnp.linalg.norm(coefficients))
            return coefficients + move / jnp.maximum(1, 2 * size), size, count + 1

        def moving(carry: tuple[Array, Array, Array]) -> Array:
            return (carry[1] > tolerance) & (carry[2] < _ROOT_ITERATIONS)

        return jax.lax.while_loop(moving, step, (guess, jnp.full((), jnp.inf), jnp.array(0)))[:2]

    def solve_tangent(linear: Any, right: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(right), right)

    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.5
    root, last_move = jax.lax.custom_root(equations, start, iterate, solve_tangent, has_aux=True)
    value, errors, rows = evaluate(root)
    return root, jnp.where(last_move <= tolerance, value, jnp.nan), errors, rows
