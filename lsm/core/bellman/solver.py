"""Solve the Bellman equations for one regime."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Bool, Float, Int

from lsm.core.arrays import AnyArray, full_precision
from lsm.core.bellman.equations import (
    Slopes,
    Terms,
    Transitions,
    bellman_terms,
    estimating_function,
)
from lsm.core.blocks import block_count, by_block
from lsm.core.parameters import to_vector
from lsm.core.shapes import PerEquation, PerVisit, Scalar

# Gives a basis function that no weighted visit touches a coefficient of zero, and nothing more.
_RIDGE = 1e-10
_ROOT_ITERATIONS = 200
_Combination = Callable[[AnyArray], AnyArray]  # From a number for each equation to each visit's.


class Solution(NamedTuple):
    value: Scalar
    coefficients: PerEquation  # The level, then the parameters of f: the paper's alpha or zeta.
    system: Float[
        AnyArray, "equations equations"
    ]  # The equations' matrix, for weights that sum to one.
    adjoint: PerEquation  # The value's sensitivity to each equation.
    shares: PerVisit  # The value's sensitivity to each utility. They sum to the horizon.
    errors: PerVisit  # The temporal differences.

    @property
    def effective_size(self) -> Scalar:
        """How many equally weighted transitions the value is worth.

        It is small both when few visits carry the weight and when the system is near singular.
        """
        return self.shares.sum() ** 2 / jnp.square(self.shares).sum()


@full_precision
def solve_bellman(transitions: Transitions, ratio: PerVisit, *, ridge: Any = _RIDGE) -> Solution:
    """The value of the regime whose importance ratios are `ratio`.

    The value is NaN if no transition has weight, or if a non-linear model's root is not found.
    `ridge` shrinks a linear model's coefficients.
    """
    ratio = ratio / (transitions.weight @ ratio)
    weight = transitions.weight * ratio
    if transitions.model is None:
        terms = bellman_terms(transitions, jnp.zeros(1 + transitions.current.shape[1]))
        system = _System.of(terms, weight, ridge)
        coefficients = system.solve(system.total(transitions.utility))
        value = terms.target @ coefficients
        errors = transitions.utility - system.difference(coefficients)
    else:
        coefficients, found = _root(transitions, ratio)
        terms = bellman_terms(transitions, coefficients)
        system = _System.of(terms, weight, _RIDGE)
        value, errors = jnp.where(found, terms.value, jnp.nan), terms.errors
    adjoint = system.transposed().solve(terms.target, 1)
    shares = weight * system.instrument(adjoint)
    return Solution(value, coefficients, system.matrix, adjoint, shares, errors)


class _System(NamedTuple):
    """Linear equations. Derivatives go through `product`, which costs far less than `matrix`."""

    instrument: _Combination
    difference: _Combination
    weight: PerVisit
    ridge: PerEquation
    matrix: Float[AnyArray, "equations equations"]
    factors: tuple[Float[AnyArray, "equations equations"], Int[AnyArray, " equations"]]

    @classmethod
    def of(cls, terms: Terms, weight: PerVisit, shrinkage: Any) -> Self:
        slopes, ridge = terms.slopes, jnp.full(len(terms.target), shrinkage).at[0].set(0)
        if block_count(len(weight)) > 1:
            combinations = slopes.instrument, slopes.difference
            matrix = by_block(_cross, (slopes, weight)).sum(axis=0)
        else:
            # The barrier keeps the visits on the last axis, where products vectorise.
            left, right = jax.lax.optimization_barrier(slopes.written_out())
            combinations = (lambda by: by @ left), (lambda by: by @ right)
            matrix = (left * weight[None]) @ right.T
        matrix += jnp.diag(ridge)
        return cls(*combinations, weight, ridge, matrix, lu_factor(jax.lax.stop_gradient(matrix)))

    def transposed(self) -> Self:
        return self._replace(instrument=self.difference, difference=self.instrument)

    def total(self, by_visit: PerVisit) -> PerEquation:
        """The weighted sum of the instruments times these numbers."""
        return jax.linear_transpose(self.instrument, self.ridge)(self.weight * by_visit)[0]

    def product(self, vector: PerEquation) -> PerEquation:
        return self.total(self.difference(vector)) + self.ridge * vector

    def solve(self, right: PerEquation, transposed: int = 0) -> PerEquation:
        def inverse(flip: int) -> Any:
            return lambda _, vector: lu_solve(self.factors, vector, flip)

        solvers = inverse(transposed), inverse(1 - transposed)
        return jax.lax.custom_linear_solve(self.product, right, *solvers)


def _cross(rows: tuple[Slopes, PerVisit]) -> Float[AnyArray, "equations equations"]:
    left, right = rows[0].written_out(axis=1)
    return (left * rows[1][:, None]).T @ right


def _root(transitions: Transitions, ratio: PerVisit) -> tuple[PerEquation, Bool[AnyArray, ""]]:
    """Gauss-Newton steps to a non-linear model's root, and whether they arrived."""
    start, weight = jnp.append(0.0, to_vector(transitions.model)), transitions.weight * ratio
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.5

    def equations(coefficients: PerEquation) -> PerEquation:
        pull = _RIDGE * jnp.asarray(coefficients - start).at[0].set(0)
        return estimating_function(transitions, ratio, coefficients).sum(axis=0) - pull

    def iterate(function: Any, guess: PerEquation) -> tuple[PerEquation, Scalar]:
        def step(
            carry: tuple[PerEquation, Scalar, Int[AnyArray, ""]],
        ) -> tuple[PerEquation, Scalar, Int[AnyArray, ""]]:
            coefficients, _, count = carry
            system = _System.of(bellman_terms(transitions, coefficients), weight, _RIDGE).matrix
            move = jnp.linalg.solve(system, function(coefficients))
            size = jnp.linalg.norm(move) / (1 + jnp.linalg.norm(coefficients))
            return coefficients + move / jnp.maximum(1, 2 * size), size, count + 1

        def moving(carry: tuple[PerEquation, Scalar, Int[AnyArray, ""]]) -> Bool[AnyArray, ""]:
            return (carry[1] > tolerance) & (carry[2] < _ROOT_ITERATIONS)

        return jax.lax.while_loop(moving, step, (guess, jnp.full((), jnp.inf), jnp.array(0)))[:2]

    def solve_tangent(linear: Any, right: PerEquation) -> PerEquation:
        return jnp.linalg.solve(jax.jacfwd(linear)(right), right)

    root, last_move = jax.lax.custom_root(equations, start, iterate, solve_tangent, has_aux=True)
    return root, last_move <= tolerance
