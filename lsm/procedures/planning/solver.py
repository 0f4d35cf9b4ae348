"""Solve the fitted POMDP by policy iteration over a sample of beliefs.

From each sampled visit, one next visit is drawn for every hidden state. Treatments share those
draws and differ only in the states' probabilities, so their comparison has little noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from lsm.compiling import compiled
from lsm.core.bellman.solver import Transitions, solve_bellman, with_constant
from lsm.core.chain.filtering import condition, predict
from lsm.errors import InputError
from lsm.precision import to_host
from lsm.procedures.planning.regime import Planned, PlanningBasis, greedy, whitening
from lsm.procedures.planning.world import World

_LOOKAHEADS = 2**18  # Points x treatments x states.
_BATCH = 256
_ITERATIONS = 12
_RIDGE = 1e-6
_SETTLED = 0.01  # What the last improvement may gain, as a share of the mean advantage.

UNDEFINED = (
    "The utility is undefined at some measures that the fitted model can produce, such as the log "
    "of a Gaussian measure. Use a family that has the measure's range, or another utility."
)


class _Lookahead(NamedTuple):
    utility: Array  # points x treatments
    following: Array  # points x treatments x basis functions


def _look_ahead(world: World, basis: PlanningBasis, rows: Array, key: PRNGKeyArray) -> _Lookahead:
    move, (gap_key, key) = world.mover(), jax.random.split(key)
    states = jnp.arange(world.model.states)
    treatments = jnp.arange(world.recorded.state.feasible.shape[1])

    def from_point(inputs: tuple[Array, Array, PRNGKeyArray]) -> _Lookahead:
        row, gap, own = inputs
        point = world.at(row)
        drawn = jax.vmap(lambda hidden: world.draw(own, point, hidden))(states)
        log_densities = jax.vmap(lambda measures: world.log_densities(point, measures)[1])(drawn)

        def under(treatment: Array) -> _Lookahead:
            predicted = predict(point.state.belief, move(treatment, gap, row))

            def outcome(measures: Array, log_density: Array) -> _Lookahead:
                belief = condition(predicted, log_density)
                later, utility = world.arrive(point, treatment, measures, belief)
                return _Lookahead(utility, basis(later.state))

            utility, following = jax.vmap(outcome)(drawn, log_densities)
            return _Lookahead(predicted @ utility, (predicted[:, None] * following).sum(axis=0))

        return jax.vmap(under)(treatments)

    gaps = jax.random.choice(gap_key, len(world.gaps), rows.shape, p=world.gap_chances())
    inputs = rows, gaps, jax.random.split(key, len(rows))
    return jax.lax.map(from_point, inputs, batch_size=_BATCH)


@compiled
def _solve(
    world: World, basis: PlanningBasis, rows: Array, discount: Array, floor: Array, key: Array
) -> tuple[Array, Array, Array]:
    states, weight = world.at(rows).state, jnp.ones(len(rows))
    utility, following = _look_ahead(world, basis, rows, key)
    mean, matrix = whitening(raw := jax.vmap(basis)(states), weight)
    current, following = (raw - mean[None]) @ matrix, (following - mean[None, None]) @ matrix
    design = with_constant(current)

    def improve(values: Array) -> tuple[Array, Array]:
        # The columns are orthonormal, so this is least squares. Acting on the fit, not on each
        # point's own values, keeps the regime from exploiting the noise of the draws.
        fitted = design.T @ (values - values.mean(axis=1, keepdims=True)) / len(rows)
        return fitted, jax.vmap(greedy, (0, 0, None))(design @ fitted, states.feasible, floor)

    def iterate(carry: tuple[Array, Array], _: None) -> tuple[Any, Array]:
        chances = carry[1]
        expected = (chances[:, :, None] * following).sum(axis=1), (chances * utility).sum(axis=1)
        transitions = Transitions(current, *expected, weight, current, weight, discount)
        slopes = solve_bellman(transitions, weight, ridge=_RIDGE).coefficients[1:]
        fitted, better = improve(utility + discount * following @ slopes)
        advantages = design @ fitted
        gain = ((better - chances) * advantages).sum() / (jnp.abs(advantages).mean(1).sum() + 1e-30)
        return (fitted, better), gain

    (fitted, _), gains = jax.lax.scan(iterate, improve(utility), length=_ITERATIONS)
    slopes = matrix @ fitted[1:]
    coefficients = jnp.vstack([fitted[0] - mean @ slopes, slopes])
    return coefficients, gains[-1], jnp.isfinite(utility).all()


def plan(
    world: World, basis: PlanningBasis, visits: int, discount: float, floor: float, seed: int
) -> tuple[Planned, bool]:
    """The best regime in this world, and whether the iteration settled."""
    branches = world.model.states * world.recorded.state.feasible.shape[1]
    points = int(np.clip(_LOOKAHEADS // branches // _BATCH, 16, 128)) * _BATCH
    rows = np.linspace(0, visits, points, endpoint=False).astype(int)
    numbers: Any = rows, np.asarray(float(discount)), np.asarray(floor), jax.random.key(seed)
    coefficients, gain, defined = to_host(_solve(world, basis, *numbers))
    if not defined:
        raise InputError(UNDEFINED)
    if not np.isfinite(coefficients).all():
        raise InputError("Planning found no finite values. Check that the basis is finite.")
    return Planned(coefficients, basis, floor), bool(gain < _SETTLED)
