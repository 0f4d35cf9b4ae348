"""Solve the fitted POMDP by policy iteration over a sample of beliefs.

From each sampled visit, one next visit is drawn for every hidden state. Treatments share those
draws and differ only in the states' probabilities, so their comparison has little noise.
With many states, a few are sampled in place of them all, at quantiles that the treatments share.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from lsm.core.arrays import AnyArray, by_class, full_precision, with_constant
from lsm.core.bellman.discounting import Number
from lsm.core.bellman.equations import Transitions
from lsm.core.bellman.solver import solve_bellman
from lsm.core.chain.filtering import condition, predict
from lsm.core.planning.regime import RIDGE, PlanningBasis, basis_whitening, greedy
from lsm.core.planning.world import World, given_survival
from lsm.core.regime.nudge import Nudge, tilted, worth_favouring
from lsm.core.regime.state import State
from lsm.core.simulate.gap import Position

LOOKAHEAD_BATCH = 256
_ITERATIONS = 12
_SAMPLED_STATES = 4


Rows = Int[AnyArray, " points"]
ActionValues = Float[AnyArray, "*points treatments"]


class _Lookahead(NamedTuple):
    reward: ActionValues
    discount: ActionValues
    following: Float[AnyArray, "*points treatments terms"]


class _Sweep(NamedTuple):
    fitted: Float[AnyArray, "terms treatments"]
    chances: ActionValues
    gain: Number
    left: Int[AnyArray, ""]  # The iterations to come: none once no choice changes.


def count_outcomes(world: World, basis: PlanningBasis) -> int:
    """The next visits that are drawn for each point and treatment."""
    return min(world.model.states, _SAMPLED_STATES) if basis.lean else world.model.states


def _look_ahead(world: World, basis: PlanningBasis, rows: Rows, key: PRNGKeyArray) -> _Lookahead:
    gaps, states = world.gaps(), jnp.arange(count_outcomes(world, basis))
    treatments = jnp.arange(world.recorded.state.feasible.shape[1])

    def from_point(inputs: tuple[Position, PRNGKeyArray]) -> _Lookahead:
        point, (gap_key, own) = world.at(inputs[0]), jax.random.split(inputs[1])
        now = point.state.hidden

        def under(treatment: Position) -> _Lookahead:
            at = world.departure(point, treatment)
            gap = gaps.draw(gap_key, at, now)
            passage, length = gaps.course(at, now, gap)
            to = world.arrival(gaps, point, treatment, gap)
            predicted = given_survival(predict(now, passage.kernel))

            def outcome(
                hidden: Position, key: PRNGKeyArray
            ) -> tuple[Number, Float[AnyArray, " terms"]]:
                # `vmap` draws these once for all treatments, unless they depend on the gap.
                measures = world.draw(key, point, to, hidden)
                belief = condition(predicted, world.log_densities(point, to, measures)[1])
                later, utility = world.arrive(point, treatment, to, measures, belief)
                return utility, basis(later.state)

            chances = by_class(predicted, world.model.classes).sum(axis=0)
            if len(states) == len(chances):
                utility, following = jax.vmap(outcome, (0, None))(states, own)
            else:
                keys = jax.random.split(own, len(states) + 1)
                levels = (states + jax.random.uniform(keys[0])) / len(states)
                drawn = (jnp.cumsum(chances)[None, :-1] < levels[:, None]).sum(axis=1)
                utility, following = jax.vmap(outcome)(drawn, keys[1:])
                chances = jnp.full(len(states), 1 / len(states))
            step = world.reward(at, chances @ utility, now, passage, length)
            return _Lookahead(*step, (chances[:, None] * following).sum(axis=0))

        return jax.vmap(under)(treatments)

    inputs = rows, jax.random.split(key, len(rows))
    return jax.lax.map(from_point, inputs, batch_size=LOOKAHEAD_BATCH)


@full_precision
def policy_iteration(
    world: World,
    basis: PlanningBasis,
    rows: Rows,
    floor: Number,
    nudge: Nudge | None,
    pessimism: Float[AnyArray, "hidden treatments"],
    key: PRNGKeyArray,
) -> tuple[Float[AnyArray, "terms treatments"], Number, Bool[AnyArray, ""]]:
    """The coefficients of `Planned`, the last step's gain, and whether every utility was finite.

    With `nudge`, the regime is the best nudge of its care within its odds. `pessimism` comes off
    the action values wherever treatments are compared.
    """
    states, weight = world.at(rows).state, jnp.ones(len(rows))
    reward, discount, following = _look_ahead(world, basis, rows, key)
    mean, matrix = basis_whitening(raw := jax.vmap(basis)(states), weight)
    current, following = (raw - mean[None]) @ matrix, (following - mean[None, None]) @ matrix
    design = with_constant(current)

    def choose(values: ActionValues, state: State) -> ActionValues:
        if nudge is None:
            return greedy(values, state.feasible, floor)
        usual, odds = nudge.usual(state), nudge.odds.value
        return tilted(usual, odds ** worth_favouring(values, usual, odds))

    def improve(values: ActionValues) -> tuple[Float[AnyArray, "terms treatments"], ActionValues]:
        values = values - states.hidden @ pessimism
        # The columns are orthonormal, so this is least squares. Acting on the fit, not on each
        # point's own values, keeps the regime from exploiting the noise of the draws.
        fitted = design.T @ (values - values.mean(axis=1, keepdims=True)) / len(rows)
        return fitted, jax.vmap(choose)(design @ fitted, states)

    def iterate(last: _Sweep) -> _Sweep:
        chances = onward = last.chances
        mean_discount = world.discounting.discount
        if world.payoff is not None:
            onward, mean_discount = tilted(chances, discount), (chances * discount).sum(axis=1)
        expected = (onward[:, :, None] * following).sum(axis=1), (chances * reward).sum(axis=1)
        transitions = Transitions(current, *expected, weight, current, weight, mean_discount)
        coefficients = solve_bellman(transitions, weight, ridge=RIDGE).coefficients
        later = coefficients[0] * transitions.horizon + following @ coefficients[1:]
        fitted, better = improve(reward + discount * later)
        advantages = design @ fitted
        gain = ((better - chances) * advantages).sum() / (jnp.abs(advantages).mean(1).sum() + 1e-30)
        left = jnp.where((better == chances).all(), 0, last.left - 1)
        return _Sweep(fitted, better, gain, left)

    first = _Sweep(*improve(reward), jnp.zeros(()), jnp.array(_ITERATIONS))
    fitted, _, gain, _ = jax.lax.while_loop(lambda last: last.left > 0, iterate, first)
    slopes = matrix @ fitted[1:]
    coefficients = jnp.vstack([fitted[0] - mean @ slopes, slopes])
    return coefficients, gain, jnp.isfinite(reward).all()
