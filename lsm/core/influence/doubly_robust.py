"""A value that survives a wrong action-value model, or wrong weights, but not both.

It is the action-value model's own estimate, plus the weighted mean of its temporal differences on
patients that neither it nor the weights have seen (Kallus and Uehara's double reinforcement
learning). A weight is the importance ratio times V-learning's implicit ratio of state densities.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsm.compiling import compiled
from lsm.core.bellman.decisions import Decisions
from lsm.core.bellman.solver import Transitions, solve_bellman, with_constant
from lsm.core.influence.sandwich import BeliefSource, patient_parts
from lsm.core.parameters import contrasts
from lsm.core.regime.values import ValueFeatures
from lsm.precision import to_host
from lsm.procedures.inference.intervals import Linearised

# A treatment that was never given to some kind of patient gets the treatments' mean effect there.
_PRIOR_TRANSITIONS = 1.0


def _estimate(
    decisions: Decisions,
    modifiers: ValueFeatures,
    by_fold: Float[Array, "folds visits treatments"],
    fold: Array,
    counts: Array,
    belief: Array,
) -> tuple[Array, Array]:
    equations = decisions.equations(belief, counts)
    shared, treatments = equations.transitions, by_fold.shape[2]
    varying = with_constant(jax.vmap(modifiers)(decisions.states.replace(belief=belief)))
    coding = contrasts(treatments).T * np.sqrt(treatments)
    ridge = _PRIOR_TRANSITIONS / jnp.count_nonzero(shared.weight)

    def features(chances: Array) -> Array:
        effects = (chances @ coding)[:, :, None] * varying[:, None]
        return jnp.hstack([shared.current, effects.reshape(len(chances), -1)])

    @jax.checkpoint
    def one_fold(inputs: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        index, chances = inputs
        training, followed = 1.0 * (fold != index), features(chances)
        rows = features(jax.nn.one_hot(equations.treatment, treatments)), jnp.roll(followed, -1, 0)
        own = shared.utility, shared.weight, followed, shared.reference_weight, shared.discount
        action_values = solve_bellman(Transitions(*rows, *own), training, ridge=ridge)
        ratio = equations.ratio(chances)
        density = with_constant(shared.current) @ solve_bellman(shared, ratio * training).adjoint
        shares = (1 - training) * shared.weight * ratio * density
        return action_values.value, shares, shares @ action_values.errors

    direct, shares, corrections = jax.lax.map(one_fold, (jnp.arange(len(by_fold)), by_fold))
    value = (shares.sum(axis=1) @ direct + shared.horizon * corrections.sum()) / shares.sum()
    effective_size = shares.sum() ** 2 / jnp.square(shares).sum()
    return value, jnp.ptp(shared.utility) * shared.horizon / effective_size


@compiled
def _value_and_sensitivity(decisions: Decisions, *fixed: Any) -> Any:
    at = jnp.ones(decisions.patients), decisions.states.belief
    return jax.value_and_grad(_estimate, (4, 5), has_aux=True)(decisions, *fixed, *at)


def doubly_robust(
    decisions: Decisions,
    source: BeliefSource | None,
    modifiers: ValueFeatures,
    by_fold: np.ndarray,
    fold: np.ndarray,
) -> Linearised:
    """`modifiers` are what a treatment's effect may depend on.

    The variance differentiates through both models, so it holds when only one of them is right.
    """
    found = _value_and_sensitivity(decisions, modifiers, by_fold, fold)
    (value, grain), (by_count, by_belief) = to_host(found)
    parts = patient_parts(by_count, by_belief, source)
    return Linearised(float(value), parts, clustered=True, grain=float(grain))
