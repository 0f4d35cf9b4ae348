"""Solve the fitted POMDP by policy iteration over a sample of beliefs.

From each sampled visit, one next visit is drawn for every hidden state. Treatments share those
draws and differ only in the states' probabilities, so their comparison has little noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from lsm.core.arrays import AnyArray, by_class, with_constant
from lsm.core.bellman.equations import Transitions
from lsm.core.bellman.solver import solve_bellman
from lsm.core.chain.filtering import condition, predict
from lsm.core.planning.regime import RIDGE, PlanningBasis, basis_whitening, greedy
from lsm.core.planning.world import World, given_survival
from lsm.core.regime.nudge import Nudge, tilted, worth_favouring
from lsm.core.regime.state import State

LOOKAHEAD_BATCH = 256
_ITERATIONS = 12


class _Lookahead(NamedTuple):
    reward: AnyArray  # points x treatments
    discount: AnyArray
    following: AnyArray  # points x treatments x basis functions


def _look_ahead(
    world: World, basis: PlanningBasis, rows: AnyArray, key: PRNGKeyArray
) -> _Lookahead:
    gaps, states = world.gaps(), jnp.arange(world.model.states)
    treatments = jnp.arange(world.recorded.state.feasible.shape[1])

    def from_point(inputs: tuple[AnyArray, PRNGKeyArray]) -> _Lookahead:
        point, (gap_key, own) = world.at(inputs[0]), jax.random.split(inputs[1])
        now = point.state.hidden
        drawn = jax.vmap(lambda hidden: world.draw(own, point, hidden))(states)
        log_densities = jax.vmap(lambda measures: world.log_densities(point, measures)[1])(drawn)

        def under(treatment: AnyArray) -> _Lookahead:
            at = world.setting(point, treatment)
            gap = gaps.draw(gap_key, at, now)
            passage, length = gaps.course(at, now, gap)
            predicted = given_survival(predict(now, passage.kernel))

            def outcome(measures: AnyArray, log_density: AnyArray) -> tuple[AnyArray, AnyArray]:
                belief = condition(predicted, log_density)
                later, utility = world.arrive(
                    point, treatment, gaps.is_prompted(gap), measures, belief
                )
                return utility, basis(later.state)

            utility, following = jax.vmap(outcome)(drawn, log_densities)
            chances = by_class(predicted, world.model.classes).sum(axis=0)
            step = world.reward(chances @ utility, now, passage, length)
            return _Lookahead(*step, (chances[:, None] * following).sum(axis=0))

        return jax.vmap(under)(treatments)

    inputs = rows, jax.random.split(key, len(rows))
    return jax.lax.map(from_point, inputs, batch_size=LOOKAHEAD_BATCH)


def policy_iteration(
    world: World,
    basis: PlanningBasis,
    rows: AnyArray,
    floor: AnyArray,
    nudge: Nudge | None,
    caution: AnyArray,
    key: AnyArray,
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The coefficients of `Planned`, the last step's gain, and whether every utility was finite.

    With `nudge`, the regime is the best nudge of its care within its odds. `caution` (states x
    treatments) comes off the action values wherever treatments are compared.
    """
    states, weight = world.at(rows).state, jnp.ones(len(rows))
    reward, discount, following = _look_ahead(world, basis, rows, key)
    mean, matrix = basis_whitening(raw := jax.vmap(basis)(states), weight)
    current, following = (raw - mean[None]) @ matrix, (following - mean[None, None]) @ matrix
    design = with_constant(current)

    def choose(values: AnyArray, state: State) -> AnyArray:
        if nudge is None:
            return greedy(values, state.feasible, floor)
        usual, odds = nudge.usual(state), nudge.odds.value
        return tilted(usual, odds ** worth_favouring(values, usual, odds))

    def improve(values: AnyArray) -> tuple[AnyArray, AnyArray]:
        values = values - states.hidden @ caution
        # The columns are orthonormal, so this is least squares. Acting on the fit, not on each
        # point's own values, keeps the regime from exploiting the noise of the draws.
        fitted = design.T @ (values - values.mean(axis=1, keepdims=True)) / len(rows)
        return fitted, jax.vmap(choose)(design @ fitted, states)

    def iterate(carry: tuple[AnyArray, AnyArray], _: None) -> tuple[Any, AnyArray]:
        chances = onward = carry[1]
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
        return (fitted, better), gain

    (fitted, _), gains = jax.lax.scan(iterate, improve(reward), length=_ITERATIONS)
    slopes = matrix @ fitted[1:]
    coefficients = jnp.vstack([fitted[0] - mean @ slopes, slopes])
    return coefficients, gains[-1], jnp.isfinite(reward).all()
