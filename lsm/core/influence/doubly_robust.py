"""A value that survives a wrong action-value model, or wrong weights, but not both.

It is the action-value model's own estimate, plus the weighted mean of its temporal differences on
patients that neither it nor the weights have seen (Kallus and Uehara's double reinforcement
learning). A weight is the importance ratio times V-learning's implicit ratio of state densities.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from lsm.core.arrays import AnyArray, with_constant
from lsm.core.bellman.decisions import Decisions
from lsm.core.bellman.equations import Transitions
from lsm.core.bellman.solver import solve_bellman
from lsm.core.influence.sandwich import Sensitivity, gross_error, sensitivity
from lsm.core.parameters import contrasts
from lsm.core.regime.values import ValueFeatures
from lsm.core.shapes import Beliefs, PerVisit, Probabilities, Scalar

# A treatment that was never given to some kind of patient gets the treatments' mean effect there.
_PRIOR_TRANSITIONS = 1.0


def _estimate(
    decisions: Decisions,
    modifiers: ValueFeatures,
    by_fold: Float[AnyArray, "folds visits treatments"],
    fold: Int[AnyArray, " visits"],
    counts: Float[AnyArray, " patients"],
    belief: Beliefs,
) -> tuple[Scalar, Scalar]:
    equations = decisions.equations(belief, counts)
    shared, treatments = equations.transitions, by_fold.shape[2]
    varying = with_constant(jax.vmap(modifiers)(decisions.states.believing(belief)))
    coding = contrasts(treatments).T * np.sqrt(treatments)
    ridge = _PRIOR_TRANSITIONS / jnp.count_nonzero(shared.weight)

    def features(chances: Probabilities) -> Float[AnyArray, "visits terms"]:
        effects = (chances @ coding)[:, :, None] * varying[:, None]
        return jnp.hstack([shared.current, effects.reshape(len(chances), -1)])

    @jax.checkpoint
    def one_fold(
        inputs: tuple[Int[AnyArray, ""], Probabilities],
    ) -> tuple[Scalar, PerVisit, Scalar]:
        index, chances = inputs
        training, followed = 1.0 * (fold != index), features(equations.followed(chances))
        rows = features(jax.nn.one_hot(equations.treatment, treatments)), jnp.roll(followed, -1, 0)
        own = shared.utility, shared.weight, followed, shared.reference_weight, shared.discount
        action_values = solve_bellman(Transitions(*rows, *own), training, ridge=ridge)
        ratio = equations.ratio(chances)
        density = with_constant(shared.current) @ solve_bellman(shared, ratio * training).adjoint
        shares = (1 - training) * shared.weight * ratio * density
        return action_values.value, shares, shares @ action_values.errors

    direct, shares, corrections = jax.lax.map(one_fold, (jnp.arange(len(by_fold)), by_fold))
    totals = shares @ shared.level_share
    value = (totals @ direct + shared.horizon * corrections.sum()) / totals.sum()
    return value, gross_error(shared, shares)


def doubly_robust_sensitivity(
    decisions: Decisions,
    modifiers: ValueFeatures,
    by_fold: Float[AnyArray, "folds visits treatments"],
    fold: Int[AnyArray, " visits"],
) -> Sensitivity:
    """`modifiers` are what a treatment's effect may depend on, and `fold` is each visit's.

    It differentiates through both models, so the variance holds when only one of them is right.
    """
    return sensitivity(partial(_estimate, decisions, modifiers, by_fold, fold), decisions)
