"""Solve the fitted POMDP by policy iteration over a sample of beliefs.

From each sampled visit, one next visit is drawn for every hidden state. Treatments share those
draws and differ only in the states' probabilities, so their comparison has little noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from lsm.core.arrays import AnyArray, with_constant
from lsm.core.bellman.equations import Transitions
from lsm.core.bellman.solver import solve_bellman
from lsm.core.chain.filtering import condition, predict
from lsm.core.planning.regime import RIDGE, PlanningBasis, basis_whitening, greedy
from lsm.core.planning.world import World

LOOKAHEAD_BATCH = 256
_ITERATIONS = 12


class _Lookahead(NamedTuple):
    utility: AnyArray  # points x treatments
    following: AnyArray  # points x treatments x basis functions


def _look_ahead(
    world: World, basis: PlanningBasis, rows: AnyArray, key: PRNGKeyArray
) -> _Lookahead:
    move, (gap_key, key) = world.mover(), jax.random.split(key)
    states = jnp.arange(world.model.states)
    treatments = jnp.arange(world.recorded.state.feasible.shape[1])

    def from_point(inputs: tuple[AnyArray, AnyArray, PRNGKeyArray]) -> _Lookahead:
        row, gap, own = inputs
        point = world.at(row)
        drawn = jax.vmap(lambda hidden: world.draw(own, point, hidden))(states)
        log_densities = jax.vmap(lambda measures: world.log_densities(point, measures)[1])(drawn)

        def under(treatment: AnyArray) -> _Lookahead:
            predicted = predict(point.state.belief, move(treatment, gap, row))

            def outcome(measures: AnyArray, log_density: AnyArray) -> _Lookahead:
                belief = condition(predicted, log_density)
                later, utility = world.arrive(point, treatment, measures, belief)
                return _Lookahead(utility, basis(later.state))

            utility, following = jax.vmap(outcome)(drawn, log_densities)
            return _Lookahead(predicted @ utility, (predicted[:, None] * following).sum(axis=0))

        return jax.vmap(under)(treatments)

    gaps = jax.random.choice(gap_key, len(world.gaps), rows.shape, p=world.gap_chances())
    inputs = rows, gaps, jax.random.split(key, len(rows))
    return jax.lax.map(from_point, inputs, batch_size=LOOKAHEAD_BATCH)


def policy_iteration(
    world: World,
    basis: PlanningBasis,
    rows: AnyArray,
    discount: AnyArray,
    floor: AnyArray,
    key: AnyArray,
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The coefficients of `Planned`, the last step's gain, and whether every utility was finite."""
    states, weight = world.at(rows).state, jnp.ones(len(rows))
    utility, following = _look_ahead(world, basis, rows, key)
    mean, matrix = basis_whitening(raw := jax.vmap(basis)(states), weight)
    current, following = (raw - mean[None]) @ matrix, (following - mean[None, None]) @ matrix
    design = with_constant(current)

    def improve(values: AnyArray) -> tuple[AnyArray, AnyArray]:
        # The columns are orthonormal, so this is least squares. Acting on the fit, not on each
        # point's own values, keeps the regime from exploiting the noise of the draws.
        fitted = design.T @ (values - values.mean(axis=1, keepdims=True)) / len(rows)
        return fitted, jax.vmap(greedy, (0, 0, None))(design @ fitted, states.feasible, floor)

    def iterate(carry: tuple[AnyArray, AnyArray], _: None) -> tuple[Any, AnyArray]:
        chances = carry[1]
        expected = (chances[:, :, None] * following).sum(axis=1), (chances * utility).sum(axis=1)
        transitions = Transitions(current, *expected, weight, current, weight, discount)
        slopes = solve_bellman(transitions, weight, ridge=RIDGE).coefficients[1:]
        fitted, better = improve(utility + discount * following @ slopes)
        advantages = design @ fitted
        gain = ((better - chances) * advantages).sum() / (jnp.abs(advantages).mean(1).sum() + 1e-30)
        return (fitted, better), gain

    (fitted, _), gains = jax.lax.scan(iterate, improve(utility), length=_ITERATIONS)
    slopes = matrix @ fitted[1:]
    coefficients = jnp.vstack([fitted[0] - mean @ slopes, slopes])
    return coefficients, gains[-1], jnp.isfinite(utility).all()
