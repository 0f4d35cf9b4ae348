"""The variance as the paper prints it: C1, C2 and C3, or D1, D2 and D3, with W from autodiff.

It differentiates the utility term alone, treats the propensities and the reference distribution
as known, and takes visits to be uncorrelated. It is here for comparison with the paper.

The basis phi is a constant, then the value model's features. A feature that was dropped as
dependent has a row and a column of zeros. Sums carry the decisions' weights.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from lsm.core.arrays import AnyArray, full_precision, with_constant
from lsm.core.bellman.criteria import Average
from lsm.core.bellman.decisions import Decisions, Equations
from lsm.core.bellman.equations import estimating_function
from lsm.core.bellman.solver import solve_bellman
from lsm.core.chain.filtering import filter_beliefs
from lsm.core.model.latent import LatentModel
from lsm.core.panel.records import Panel
from lsm.core.parameters import from_vector, to_vector
from lsm.core.shapes import Beliefs, Parameters, PerVisit, Probabilities, Scalar

# From every visit's belief to a regime's probability of each treatment there. None is current care.
Choices = Callable[[AnyArray], AnyArray] | None
Square = Float[AnyArray, "equations equations"]
ByParameter = Float[AnyArray, "equations parameters"]


def _weighted(decisions: Decisions, belief: Beliefs, regime: Choices) -> tuple[Equations, PerVisit]:
    equations = decisions.equations(belief)
    return equations, equations.ratio(None if regime is None else regime(belief))


@full_precision
def utility_terms(
    decisions: Decisions, belief: Beliefs, regime: Choices
) -> Float[AnyArray, "visits equations"]:
    """G at each visit: the weight, times the utility, times a constant and the basis.

    The same function serves both criteria, because the discounted basis holds a constant too.
    """
    (transitions, *_), ratio = _weighted(decisions, belief, regime)
    weighted = transitions.weight * ratio * transitions.utility
    return weighted[:, None] * with_constant(transitions.current)


@eqx.filter_jit
@full_precision
def w_operator(
    model: LatentModel, panel: Panel, decisions: Decisions, regime: Choices
) -> Float[AnyArray, "visits equations parameters"]:
    """W at each visit: the Jacobian of G in the latent model's free parameters."""

    def terms(vector: Parameters) -> Float[AnyArray, "visits equations"]:
        return utility_terms(decisions, filter_beliefs(from_vector(model, vector), panel), regime)

    return jax.jacfwd(terms)(to_vector(model))


@full_precision
def c1(decisions: Decisions, regime: Choices) -> Square:
    """C1: the mean over patients of the sum of ratio * phi(S) {phi(S) - gamma phi(S')}'."""
    (transitions, *_), ratio = _weighted(decisions, decisions.states.hidden, regime)
    system = jnp.asarray(solve_bellman(transitions, ratio, ridge=0.0).system)
    # The solver's first unknown is the level, which is the constant over the horizon.
    system = system.at[:, 0].divide(transitions.horizon)
    return system * (transitions.weight @ ratio) / decisions.patients


@full_precision
def c2(decisions: Decisions, regime: Choices, other: Choices | bool = False) -> Square:
    """C2: the mean over patients of the sum of the estimating function's outer products.

    With an `other` regime, it is the covariance between the two.
    """

    def terms(choices: Choices) -> Float[AnyArray, "visits equations"]:
        (transitions, *_), ratio = _weighted(decisions, decisions.states.hidden, choices)
        coefficients = solve_bellman(transitions, ratio).coefficients
        return estimating_function(transitions, ratio, coefficients)

    own = terms(regime)
    return own.T @ (own if isinstance(other, bool) else terms(other)) / decisions.patients


def c3(model: LatentModel, panel: Panel, decisions: Decisions, regime: Choices) -> ByParameter:
    """C3: the mean over patients of the sum of W."""
    return w_operator(model, panel, decisions, regime).sum(axis=0) / decisions.patients


def d1(decisions: Decisions, regime: Choices) -> Square:
    """D1: C1's counterpart for average utility, from psi_1(S) psi_2(S, S')'."""
    return c1(decisions.under(Average()), regime)


def d2(decisions: Decisions, regime: Choices, other: Choices | bool = False) -> Square:
    """D2: C2's counterpart for average utility."""
    return c2(decisions.under(Average()), regime, other)


def d3(model: LatentModel, panel: Panel, decisions: Decisions, regime: Choices) -> ByParameter:
    """D3: C3's counterpart for average utility."""
    return c3(model, panel, decisions.under(Average()), regime)


def printed_sensitivity(
    decisions: Decisions, probabilities: Probabilities, care: Bool[AnyArray, ""], slope: Beliefs
) -> tuple[Scalar, PerVisit, Beliefs]:
    """The value; each visit's term of C2; and C3's term, by belief. Both are through C1's inverse.

    This never forms W. `slope` is the derivative, in its belief, of each recorded treatment's
    probability. `care` values current care instead.
    """
    equations, fitted = decisions.equations(), decisions.states.hidden
    ratio = jnp.where(care, 1, equations.ratio(probabilities))
    solution = solve_bellman(equations.transitions, ratio)
    direction = solution.adjoint / (equations.transitions.weight @ ratio)

    def projected(belief: Beliefs) -> Scalar:
        moved = probabilities + ((belief - fitted) * slope).sum(axis=1, keepdims=True)
        usual, regime = (utility_terms(decisions, belief, each) for each in (None, lambda _: moved))
        return jnp.where(care, usual, regime).sum(axis=0) @ direction

    return solution.value, solution.shares * solution.errors, jax.grad(projected)(fitted)
