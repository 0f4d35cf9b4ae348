"""The variance as the paper prints it: C1, C2 and C3, or D1, D2 and D3, with W from autodiff.

It differentiates the utility term alone, treats the propensities and the reference distribution
as known, and takes visits to be uncorrelated. It is here for comparison with the paper.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsm.compiling import compiled
from lsm.core.bellman.decisions import Decisions
from lsm.core.bellman.solver import solve_bellman, with_constant
from lsm.core.chain.filtering import filter_beliefs
from lsm.core.influence.sandwich import BeliefSource
from lsm.core.model.latent import LatentModel
from lsm.core.panel.records import Panel
from lsm.core.parameters import from_vector, to_vector
from lsm.precision import to_host
from lsm.procedures.inference.intervals import Linearised

# From every visit's belief to a regime's probability of each treatment there.
Choices = Callable[[Array], Array]


def utility_terms(
    decisions: Decisions, belief: Float[Array, "visits states"], regime: Choices | None
) -> Float[Array, "visits equations"]:
    """G at each visit: the weight, times the utility, times a constant and the basis.

    The same function serves both criteria, because the discounted basis holds a constant too.
    With no `regime` it is for current care.
    """
    equations = decisions.equations(belief)
    transitions = equations.transitions
    ratio = 1 if regime is None else equations.ratio(regime(belief))
    return (transitions.weight * ratio * transitions.utility)[:, None] * with_constant(
        transitions.current
    )


@eqx.filter_jit
def w_operator(
    model: LatentModel, panel: Panel, decisions: Decisions, regime: Choices | None
) -> Float[Array, "visits equations parameters"]:
    """W at each visit: the Jacobian of G in the latent model's free parameters.

    Its sum over visits, divided by the number of patients, is C3 or D3.
    """

    def terms(vector: Array) -> Array:
        return utility_terms(decisions, filter_beliefs(from_vector(model, vector), panel), regime)

    return jax.jacfwd(terms)(to_vector(model))


@compiled
def _parts(decisions: Decisions, probabilities: Array, slope: Array, observed: Array) -> Any:
    equations, fitted = decisions.equations(), decisions.states.belief
    ratio = jnp.where(observed, 1, equations.ratio(probabilities))
    solution = solve_bellman(equations.transitions, ratio)
    direction = solution.adjoint / (equations.transitions.weight @ ratio)

    def projected(belief: Array) -> Array:
        moved = probabilities + ((belief - fitted) * slope).sum(axis=1, keepdims=True)
        care, regime = (utility_terms(decisions, belief, each) for each in (None, lambda _: moved))
        return jnp.where(observed, care, regime).sum(axis=0) @ direction

    return solution.value, solution.shares * solution.errors, jax.grad(projected)(fitted)


def printed(
    decisions: Decisions,
    source: BeliefSource | None,
    probabilities: np.ndarray | None,
    slope: np.ndarray | None,
) -> Linearised:
    """`slope` is the derivative, in its belief, of each recorded treatment's probability."""
    arguments: Any = (
        1.0 * decisions.rare if probabilities is None else probabilities,
        np.zeros_like(decisions.states.belief) if slope is None else slope,
        np.asarray(probabilities is None),
    )
    value, parts, by_belief = to_host(_parts(decisions, *arguments))
    if source is not None:
        latent = source.gradient(by_belief) @ source.information.covariance_root(robust=False)
        parts = np.concatenate([parts, latent])
    return Linearised(float(value), parts, clustered=False)
