from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lsm import core
from tests.cohorts import SmallMDP

pytestmark = pytest.mark.usefixtures("float64")

NOW, GIVEN, LATER = SmallMDP.transitions().T
POLICY = np.array([[0.3, 0.7], [1.0, 0.0], [0.6, 0.4]])
START = np.array([1.0, 0.0, 3.0])


class Curved(core.AbstractValueModel):
    """Can fit any values, but not linearly."""

    heights: jax.Array

    def __call__(self, state):
        return jnp.sinh(self.heights) @ state.belief[1:]


def transitions(discount, model=None):
    def encode(states):
        rows = np.eye(3)[states]
        return rows[:, 1:] if model is None else core.State(rows, rows, rows, rows > 0, {})

    return core.Transitions(
        current=encode(NOW),
        following=encode(LATER),
        utility=SmallMDP.utility(GIVEN, LATER),
        weight=np.ones(len(NOW)),
        reference=encode(np.arange(3)),
        reference_weight=START,
        discount=np.asarray(float(discount)),
        model=model,
    )


@eqx.filter_jit
def value(data, policy):
    propensity = SmallMDP.care[NOW, GIVEN] / SmallMDP.care[NOW].sum(axis=1)
    return core.solve_bellman(data, policy[NOW, GIVEN] / propensity).value


MODELS = pytest.mark.parametrize("model", [None, Curved(np.zeros(2))], ids=["linear", "curved"])
DISCOUNTS = pytest.mark.parametrize("discount", [0, 0.9, 1])


@MODELS
@DISCOUNTS
def test_recovers_the_exact_value_of_every_regime(model, discount):
    policies = np.concatenate([np.eye(2)[list(np.ndindex(2, 2, 2)),], POLICY[None]])
    found = jax.vmap(value, (None, 0))(transitions(discount, model), policies)
    exact = [SmallMDP.value(policy, discount, START) for policy in policies]
    np.testing.assert_allclose(found, exact, atol=1e-7)


@MODELS
@DISCOUNTS
def test_derivatives_in_the_regime_are_those_of_the_exact_value(model, discount):
    change = np.array([[1, -1], [-0.5, 0.5], [2, -2]])
    low, middle, high = (
        SmallMDP.value(POLICY + h * change, discount, START) for h in (-1e-3, 0, 1e-3)
    )
    first, second = slopes(transitions(discount, model), change)
    assert first == pytest.approx((high - low) / 2e-3, abs=1e-4)
    assert second == pytest.approx((high - 2 * middle + low) / 1e-6, abs=1e-3)


@eqx.filter_jit
def slopes(data, change):
    return jax.jvp(jax.grad(lambda h: value(data, POLICY + h * change)), (0.0,), (1.0,))


def test_shares_are_the_sensitivity_to_each_utility():
    data, ratio = transitions(0.9), POLICY[NOW, GIVEN]
    solution = core.solve_bellman(data, ratio)
    assert solution.shares.sum() == pytest.approx(10)
    assert solution.shares @ data.utility == pytest.approx(solution.value)


@MODELS
@DISCOUNTS
def test_the_solution_is_the_root_of_the_estimating_function(model, discount):
    data, ratio = transitions(discount, model), POLICY[NOW, GIVEN]
    root = eqx.filter_jit(core.solve_bellman)(data, ratio).coefficients
    both = jax.vmap(core.estimating_function, (None, None, 0))(
        data, ratio, np.stack([root, root + 0.1])
    )
    at_root, beside = np.abs(both.sum(axis=1)).max(axis=1)
    assert at_root < 1e-5 and beside > 1


@MODELS
def test_nothing_follows_a_terminal_transition(model):
    """Here the move from state 2 to state 0 ends the patient's history."""
    data = replace(transitions(0.9, model), discount=np.where((NOW == 2) & (LATER == 0), 0, 0.9))
    chain = np.einsum("sa,ast->st", POLICY, SmallMDP.moves)
    chain[2, 0] = 0
    rewards = [SmallMDP.value(POLICY, 0, start) for start in np.eye(3)]
    exact = START @ np.linalg.solve(np.eye(3) - 0.9 * chain, rewards) / START.sum()
    assert value(data, POLICY) == pytest.approx(exact, abs=1e-6)


class Bounded(core.AbstractValueModel):
    """Its gradient never vanishes, and it cannot go below zero where the truth does."""

    logs: jax.Array

    def __call__(self, state):
        return -jnp.abs(self.logs) @ state.belief[1:] - 50 * state.belief[2]


def test_no_root_gives_no_value():
    assert np.isnan(value(transitions(0.9, Bounded(np.ones(2))), POLICY))
