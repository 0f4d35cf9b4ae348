"""Climb from a policy to the nearest best one in its class."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from lsm.core import tuning
from lsm.core.arrays import AnyArray, full_precision
from lsm.core.bellman.decisions import Decisions, Equations
from lsm.core.bellman.objective import appraise
from lsm.core.blocks import in_turn, needs_blocks
from lsm.core.optimise import Minimum, descend
from lsm.core.parameters import from_vector, to_vector
from lsm.core.regime.policies import (
    AbstractPolicy,
    policy_probabilities,
    soft_probabilities,
    with_floor,
)
from lsm.core.regime.state import State
from lsm.core.shapes import Parameters, Probabilities, Scalar

EVALUATIONS, _TOLERANCE = 1200, 1e-5


class KnownPeak(NamedTuple):
    """The end of an earlier climb. One with an infinite loss attracts nothing."""

    point: Parameters
    loss: Scalar

    def attracts(self, point: Parameters, loss: Any) -> Any:
        """Whether a climb that has come here would only find this peak again."""
        near = ((point - self.point) ** 2).sum() < tuning.SAME_REGIME**2
        return near & (loss > self.loss - 100 * _TOLERANCE)


class PolicySearch(NamedTuple):
    """One policy class on one data set. The penalty shrinks towards `policy`."""

    policy: AbstractPolicy
    states: State
    equations: Equations
    stochastic: Bool[AnyArray, ""]
    floor: Any = 0.0  # From `floor_apart`.

    def floored(self, chances: Probabilities) -> Probabilities:
        return with_floor(chances, self.states.feasible, self.floor)

    def probabilities(self, vector: Any) -> Probabilities:
        policy = from_vector(self.policy, vector)
        found = in_turn(
            lambda states: policy_probabilities(policy, states, self.stochastic), self.states
        )
        return self.floored(found)

    def default_penalty(self, transitions: Any) -> Any:
        crowding = max(self.states.feasible.shape[1] / tuning.CROWDING, 1)
        return tuning.PENALTY * crowding / transitions

    def loss(self, vector: Parameters, penalty: Any, sharpness: Any) -> Scalar:
        return self.loss_and_barrier(vector, penalty, sharpness)[0]

    def loss_and_barrier(
        self, vector: Parameters, penalty: Any, sharpness: Any, barred: bool = True
    ) -> tuple[Scalar, Scalar]:
        """A deterministic regime's value is a step function, so these are its softmax's."""
        shift = vector - to_vector(self.policy)
        smoothed = soft_probabilities(from_vector(self.policy, vector), self.states, sharpness)
        found = appraise(self.equations, self.floored(smoothed), barred)
        return penalty * shift @ shift - found.objective, found.barrier

    def climb(
        self,
        start: Parameters,
        penalty: Any,
        sharpness: Any,
        scaling: Float[AnyArray, "parameters parameters"] | None = None,
        evaluations: Any = EVALUATIONS,
        known: KnownPeak | None = None,
    ) -> Minimum:
        """In coordinates that any `scaling` makes round. Its point is in the parameters.

        It ends early where a `known` peak attracts it.
        """

        def moved(step: Parameters) -> Parameters:
            return start + (step if scaling is None else scaling @ step)

        # Dividing by the penalty gives the loss about unit curvature, so one tolerance suits all.
        @partial(jax.value_and_grad, has_aux=True)
        def scaled(step: Parameters, barred: bool) -> tuple[Scalar, Scalar]:
            loss, barrier = self.loss_and_barrier(moved(step), penalty, sharpness, barred)
            return loss / penalty, barrier

        def evaluated(step: Parameters) -> tuple[Scalar, Parameters]:
            """The barrier's slope is zero where it is. Skipping that takes longer to compile."""
            found = scaled(step, not (large := needs_blocks(len(self.equations.patient))))
            if large:
                found = jax.lax.cond(found[0][1] == 0, lambda: found, lambda: scaled(step, True))
            return found[0][0], found[1]

        def futile(best: Minimum) -> Any:
            return known is not None and known.attracts(moved(best.point), best.value)

        found = descend(evaluated, jnp.zeros_like(start), evaluations, _TOLERANCE, futile)
        return found._replace(point=moved(found.point))


class Improvement(NamedTuple):
    policy: AbstractPolicy
    converged: Bool[AnyArray, ""]


@full_precision
def improve_policy(
    policy: AbstractPolicy, decisions: Decisions, *, penalty: Any = None, sharpness: Any = 1.0
) -> Improvement:
    """The policy with the best penalised value near this one (xi hat). Derivatives are implicit.

    `lsm.analyze` makes this climb from several starts.
    """
    search = PolicySearch(policy, decisions.states, decisions.equations(), jnp.array(True))
    if penalty is None:
        penalty = search.default_penalty(jnp.count_nonzero(decisions.weight))

    def climb(_: Any, start: Parameters) -> tuple[Parameters, Scalar]:
        found = search.climb(start, penalty, sharpness)
        return found.point, 1.0 * found.converged

    def solve_tangent(linear: Any, right: Parameters) -> Parameters:
        return jnp.linalg.solve(jax.jacfwd(linear)(right), right)

    slope = jax.grad(lambda vector: search.loss(vector, penalty, sharpness))
    start = jnp.asarray(to_vector(policy))
    best, converged = jax.lax.custom_root(slope, start, climb, solve_tangent, has_aux=True)
    return Improvement(from_vector(policy, best), converged > 0)
