"""Scenarios of a clinic in which patients die, or care seldom changes. Time is in days."""

from functools import cache, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from lsm.compiling import compiled_unoptimised
from lsm.core.arrays import AnyArray
from lsm.core.bellman.criteria import Criterion, Discounting, HalfLife
from lsm.core.bellman.rewards import Payoff, mean_reward, passages
from lsm.core.chain.filtering import condition, predict
from lsm.core.chain.kernel import gap_kernel
from lsm.core.regime.state import State
from lsm.core.simulate.scenario import AbstractScenario, Moment, Protocol
from lsm.precision import in_float64

STATES = 3
QUALITY, SPREAD = np.array([1.0, 0.7, 0.3]), 0.25
POSITIVE = np.array([0.1, 0.4, 0.8])
GAPS = 20.0, 40.0
CRITERION = HalfLife(180)
_JUMPS = 14  # In one gap. More than these have a chance below 1e-9.
_NODES, _IMPROVEMENTS = 8, 8


class Clinic(AbstractScenario):
    protocol: Protocol = eqx.field(static=True)
    generators: Float[AnyArray, "treatments states states"]
    deaths: Float[AnyArray, "treatments states"]
    fresh: AnyArray  # The chance that care chooses afresh, and does not just repeat itself.
    reference: Float[AnyArray, "states treatments"]  # The action values that `best` follows.

    def enrol(self, key: PRNGKeyArray) -> tuple[None, Moment]:
        state_key, visit_key = jax.random.split(key)
        state = jax.random.randint(state_key, (), 0, STATES)
        return None, self._visit(visit_key, state, jnp.ones(STATES), jnp.zeros(()))

    def advance(self, key: PRNGKeyArray, traits: None, now: Moment, treatment: Array) -> Moment:
        gap_key, jump_key, visit_key = jax.random.split(key, 3)
        generator, deaths = (jnp.asarray(x)[treatment] for x in (self.generators, self.deaths))
        gap = jax.random.uniform(gap_key, minval=GAPS[0], maxval=GAPS[1])
        # One clock for every treatment lets two regimes share their random numbers.
        pace = (self.deaths - jnp.diagonal(self.generators, 0, 1, 2)).max()
        rates = jnp.column_stack([generator - jnp.diag(deaths), deaths])
        state, gap = _jump(jump_key, rates / pace, pace, now.state, gap)
        kernels = jax.vmap(partial(gap_kernel, shared=True), (0, None, 0))
        kernel = kernels(self.generators, gap[None], self.deaths)[treatment, 0]
        return self._visit(visit_key, state, predict(now.belief, kernel), gap)

    def _visit(self, key: PRNGKeyArray, state: Array, predicted: Array, gap: Array) -> Moment:
        quality_key, test_key = jax.random.split(key)
        living = jnp.minimum(state, STATES - 1)
        quality = jnp.asarray(QUALITY)[living] + SPREAD * jax.random.normal(quality_key)
        test = jax.random.bernoulli(test_key, jnp.asarray(POSITIVE)[living])
        log_densities = jnp.log(jnp.where(test, POSITIVE, 1 - POSITIVE))
        log_densities -= ((quality - QUALITY) / SPREAD) ** 2 / 2
        return Moment(state, jnp.stack([quality, test]), condition(predicted, log_densities), gap)

    def care(self, state: State) -> Array:
        second = jax.nn.sigmoid(1.5 * (0.7 - state["quality"]) + 0.5 * state["test"] - 0.2)
        repeats = (1 - self.fresh) * state.previous
        return repeats + (1 - repeats.sum()) * jnp.stack([1 - second, second])

    def best(self, state: State) -> Array:
        """By the belief-weighted action values of a state that is seen. It is good, not optimal."""
        values = state.belief @ self.reference
        return jax.nn.one_hot(values.argmax(), len(values))

    def utility(self, state: State, treatment: Array, following: State) -> Array:
        return state["quality"]

    def exact_action_values(self, discounting: Discounting, terminal_utility: Any) -> Array:
        return _action_values(self.generators, self.deaths, discounting, terminal_utility)

    def default_criteria(self) -> tuple[Criterion, ...]:
        return (CRITERION,)

    def fit_options(self) -> dict[str, Any]:
        return {"lags": 0, "transitions": "adjacent"}


def _action_values(
    generators: AnyArray, deaths: AnyArray, discounting: Discounting, terminal_utility: Any
) -> Array:
    """By policy iteration, with Gauss-Legendre quadrature over the gap."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    gaps, same = np.mean(GAPS) + np.ptp(GAPS) / 2 * nodes, jnp.eye(STATES)

    def step(generator: Array, deaths: Array) -> tuple[Array, Array]:
        def over(passage: Any, gap: Array) -> tuple[Array, Array]:
            def from_state(quality: AnyArray, start: Array) -> Array:
                payoff = Payoff(event=terminal_utility)
                return mean_reward(discounting, payoff, quality, False, start, passage, gap)[0]

            return jax.vmap(from_state)(QUALITY, same), discounting.after(gap) * passage.kernel

        found = jax.vmap(over)(passages(discounting, generator, deaths, gaps), gaps)
        return jax.tree.map(lambda each: jnp.tensordot(weights / 2, each, 1), found)

    rewards, moves = jax.vmap(step, out_axes=1)(generators, deaths)
    moves = jnp.where(discounting.averages, 0, moves)  # An average has no such values.

    def improve(_: Array, values: Array) -> Array:
        chosen = jnp.arange(STATES), values.argmax(axis=1)
        return rewards + moves @ jnp.linalg.solve(same - moves[chosen], rewards[chosen])

    return jax.lax.fori_loop(0, _IMPROVEMENTS, improve, rewards)


def _jump(key: PRNGKeyArray, steps: Array, pace: Array, state: Array, gap: Array) -> Any:
    """The state after a gap, jump by jump, and the time to it. An exit cuts the gap short.

    `steps` is the generator, with a column for each exit, over the `pace` at which jumps are tried.
    """
    thresholds = jnp.cumsum(steps + jnp.eye(len(steps), steps.shape[1]), axis=1)[:, :-1]
    waits, draws = jax.random.uniform(key, (2, _JUMPS))

    def attempt(now: tuple[Array, Array], tried: tuple[Array, Array]) -> tuple[Any, None]:
        (state, end), (time, draw) = now, tried
        later = jnp.where(time < end, (draw > thresholds[state]).sum(), state)
        return (later, jnp.where(later >= len(steps), jnp.minimum(time, end), end)), None

    times = jnp.cumsum(-jnp.log1p(-waits)) / pace
    return jax.lax.scan(attempt, (state, gap), (times, draws))[0]


class _Rates(NamedTuple):
    """For treatments a and b."""

    worsen: Any
    recover: Any
    deaths: Any = None
    fresh: float = 1.0


_MORTAL = _Rates([0.010, 0.006], [0.004, 0.020], [[0.0001, 0.0003, 0.006], [0.003, 0.003, 0.004]])
_HABIT = _Rates([0.006, 0.014], [0.006, 0.020], fresh=0.14)
CLINICS = {
    "mortal": _MORTAL,
    "mortal-null": _Rates([0.008] * 2, [0.012] * 2, [np.mean(_MORTAL.deaths, axis=0)] * 2),
    "habit": _HABIT,
    "habit-null": _HABIT._replace(worsen=[0.010] * 2, recover=[0.013] * 2),
    "habit-fixed": _HABIT._replace(fresh=0.0),
}


@cache
@in_float64
def clinic(name: str) -> Clinic:
    worsen, recover, deaths, fresh = CLINICS[name]
    moves = np.multiply.outer(worsen, np.eye(STATES, k=1))
    moves += np.multiply.outer(recover, np.eye(STATES, k=-1))
    protocol = Protocol(
        treatments=("a", "b"),
        measures=("quality", "test:bernoulli"),
        states=STATES,
        most_visits=38,
        last_time=730,
        terminal=deaths and "died",
    )
    generators = moves - moves.sum(axis=2, keepdims=True) * np.eye(STATES)
    rates = generators, np.array(deaths or np.zeros((2, STATES)))
    reference = compiled_unoptimised(_action_values)(*rates, Discounting.of(CRITERION), 0.0)
    return Clinic(protocol, *rates, np.array(fresh), np.asarray(reference))
