"""Scenarios of a clinic where patients die, differ, come in when ill or seldom switch. In days."""

from functools import cache, partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from lsm.compiling import unoptimised
from lsm.core.arrays import AnyArray, block_diagonal
from lsm.core.bellman.criteria import Criterion, HalfLife
from lsm.core.bellman.discounting import Discounting
from lsm.core.bellman.rewards import Payoff, mean_reward
from lsm.core.chain.filtering import condition, predict
from lsm.core.chain.kernel import gap_kernel
from lsm.core.regime.state import State
from lsm.core.simulate.gap import GapRates
from lsm.core.simulate.scenario import AbstractScenario, Moment, Protocol
from lsm.precision import in_float64

STATES = 3
QUALITY, SPREAD = np.array([1.0, 0.7, 0.3]), 0.25
POSITIVE = np.array([0.1, 0.4, 0.8])
CRITERION = HalfLife(180)
GAPS = 20.0, 40.0
FIT_OPTIONS: dict[str, Any] = {"lags": 0, "transitions": "adjacent"}
_NODES, _IMPROVEMENTS = 8, 8


class Clinic(AbstractScenario):
    """With prompted visits, a moment's last value is the time until the next scheduled one."""

    protocol: Protocol = eqx.field(static=True)
    generators: Float[AnyArray, "treatments states states"]  # Over each class's states in turn.
    deaths: Float[AnyArray, "treatments states"]
    fresh: AnyArray  # The chance that care chooses afresh, and does not just repeat itself.
    reference: Float[AnyArray, "states treatments"]  # The action values that `best` follows.
    gaps: tuple[float, float] = eqx.field(static=True)  # The range of the scheduled ones.
    jumps: int = eqx.field(static=True)  # The most that are tried in one gap.
    prompts: Float[AnyArray, " states"] | None = None
    spread: ClassVar[float] = SPREAD

    def enrol(self, key: PRNGKeyArray) -> tuple[None, Moment]:
        (state_key, visit_key), size = jax.random.split(key), self.protocol.hidden_size
        state = jax.random.randint(state_key, (), 0, size)
        return None, self._visit(visit_key, state, jnp.ones(size), jnp.zeros(()), False, 0.0)

    def advance(self, key: PRNGKeyArray, traits: None, now: Moment, treatment: Array) -> Moment:
        gap_key, jump_key, visit_key = jax.random.split(key, 3)
        generator, deaths = (jnp.asarray(x)[treatment] for x in (self.generators, self.deaths))
        due = jax.random.uniform(gap_key, minval=self.gaps[0], maxval=self.gaps[1])
        prompts, size = jnp.zeros(len(deaths)), len(deaths)
        if self.prompts is not None:
            prompts, due = self.prompts, jnp.where(now.values[-1] > 0, now.values[-1], due)
        # One clock for every treatment lets two regimes share their random numbers.
        leaving = self.deaths + prompts[None]
        pace = (leaving - jnp.diagonal(self.generators, 0, 1, 2)).max()
        rates = jnp.column_stack([generator - jnp.diag(deaths + prompts), deaths, prompts])
        state, reached, gap = _jump(jump_key, rates / pace, pace, now.state, due, self.jumps)
        kernels = jax.vmap(partial(gap_kernel, shared=True), (0, None, 0))
        kernel, prompted = (
            kernels(self.generators, gap[None], leaving)[treatment, 0],
            reached > size,
        )
        predicted = predict(now.belief, kernel) * jnp.where(prompted, prompts, 1)
        state = jnp.where(prompted, state, reached)
        return self._visit(visit_key, state, predicted, gap, prompted, due - gap)

    def _visit(
        self, key: PRNGKeyArray, state: Array, predicted: Array, gap: Array, prompted: Any, due: Any
    ) -> Moment:
        quality_key, test_key = jax.random.split(key)
        living = jnp.minimum(state, len(predicted) - 1) % STATES
        quality = jnp.asarray(QUALITY)[living] + self.spread * jax.random.normal(quality_key)
        test = jax.random.bernoulli(test_key, jnp.asarray(POSITIVE)[living])
        log_densities = jnp.log(jnp.where(test, POSITIVE, 1 - POSITIVE))
        log_densities -= ((quality - QUALITY) / self.spread) ** 2 / 2
        belief = condition(predicted, jnp.tile(log_densities, self.protocol.classes))
        values = [quality, test, *[prompted, due] * (self.prompts is not None)]
        return Moment(state, jnp.array(values, float), belief, gap)

    def care(self, state: State) -> Array:
        repeats = (1 - self.fresh) * state.previous
        return repeats + (1 - repeats.sum()) * fresh_choice(state)

    def best(self, state: State) -> Array:
        return greedy(state, self.reference)

    def utility(self, state: State, treatment: Array, following: State) -> Array:
        return state["quality"]

    def exact_action_values(self, discounting: Discounting, terminal_utility: Any) -> Any:
        if self.prompts is not None:  # They would depend on the time until the scheduled visit.
            return None
        return action_values(self.generators, self.deaths, self.gaps, discounting, terminal_utility)

    def default_criteria(self) -> tuple[Criterion, ...]:
        return (CRITERION,)

    def fit_options(self) -> dict[str, Any]:
        return dict(FIT_OPTIONS)


def fresh_choice(state: State, seen: Any = 0.0) -> Array:
    second = jax.nn.sigmoid(1.5 * (0.7 - state["quality"]) + 0.5 * state["test"] - 0.2 + seen)
    return jnp.stack([1 - second, second])


def greedy(state: State, values: Float[AnyArray, "states treatments"]) -> Array:
    """By the belief-weighted action values of a state that is seen. It is good, not optimal."""
    return jax.nn.one_hot((state.hidden @ values).argmax(), values.shape[1])


def action_values(
    generators: AnyArray,
    deaths: AnyArray,
    span: tuple[float, float],
    discounting: Discounting,
    terminal_utility: Any,
    relief: Float[AnyArray, " treatments"] | None = None,
) -> Array:
    """By policy iteration, with Gauss-Legendre quadrature over the gap.

    Where nobody dies, `relief` of the next visit's quality counts for the choice that gives it.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    gaps, same = np.mean(span) + np.ptp(span) / 2 * nodes, jnp.eye(size := deaths.shape[1])
    qualities = np.resize(QUALITY, size)

    def step(generator: Array, deaths: Array) -> tuple[Array, Array]:
        def over(passage: Any, gap: Array) -> tuple[Array, Array]:
            def from_state(quality: AnyArray, start: Array) -> Array:
                payoff = Payoff(event=terminal_utility)
                return mean_reward(discounting, payoff, quality, False, start, passage, gap)[0]

            return jax.vmap(from_state)(qualities, same), discounting.after(gap) * passage.kernel

        passages = GapRates(generator[None], deaths[None, :, None]).passages(discounting, gaps)
        found = jax.vmap(over)(passages, gaps)
        return jax.tree.map(lambda each: jnp.tensordot(weights / 2, each, 1), found)

    rewards, moves = jax.vmap(step, out_axes=1)(generators, deaths)
    moves = jnp.where(discounting.averages, 0, moves)  # An average has no such values.
    if relief is not None:
        rewards += relief[None] * moves.sum(axis=2) * (weights / 2 @ discounting.worth(gaps))

    def improve(_: Array, values: Array) -> Array:
        chosen = jnp.arange(size), values.argmax(axis=1)
        return rewards + moves @ jnp.linalg.solve(same - moves[chosen], rewards[chosen])

    return jax.lax.fori_loop(0, _IMPROVEMENTS, improve, rewards)


def _jump(
    key: PRNGKeyArray, steps: Array, pace: Array, state: Array, gap: Array, tries: int
) -> Any:
    """Jump by jump: the last living state, the state or exit that ends the gap, and the time to it.

    `steps` is the generator, with a column for each exit, over the `pace` at which jumps are tried.
    """
    thresholds = jnp.cumsum(steps + jnp.eye(len(steps), steps.shape[1]), axis=1)[:, :-1]
    waits, draws = jax.random.uniform(key, (2, tries))

    def attempt(now: tuple[Array, ...], tried: tuple[Array, Array]) -> tuple[Any, None]:
        (state, reached, end), (time, draw) = now, tried
        reached = jnp.where(time < end, (draw > thresholds[state]).sum(), reached)
        left = reached >= len(steps)
        end = jnp.where(left, jnp.minimum(time, end), end)
        return (jnp.where(left, state, reached), reached, end), None

    times = jnp.cumsum(-jnp.log1p(-waits)) / pace
    return jax.lax.scan(attempt, (state, state, gap), (times, draws))[0]


class _ClinicRates(NamedTuple):
    """For treatments a and b."""

    worsen: Any
    recover: Any
    deaths: Any = None
    fresh: float = 1.0
    swapped: bool = False  # For a hidden half of the patients, the treatments swap their rates.
    prompts: Any = None


_MORTAL = _ClinicRates(
    [0.010, 0.006], [0.004, 0.020], [[0.0001, 0.0003, 0.006], [0.003, 0.003, 0.004]]
)
_HABIT = _ClinicRates([0.006, 0.014], [0.006, 0.020], fresh=0.14)
CLINICS = {
    "mortal": _MORTAL,
    "mortal-null": _ClinicRates([0.008] * 2, [0.012] * 2, [np.mean(_MORTAL.deaths, axis=0)] * 2),
    "habit": _HABIT,
    "habit-null": _HABIT._replace(worsen=[0.010] * 2, recover=[0.013] * 2),
    "habit-fixed": _HABIT._replace(fresh=0.0),
    "types": _ClinicRates([0.004, 0.020], [0.020, 0.004], swapped=True),
    "prompted": _ClinicRates([0.010, 0.010], [0.008, 0.016], prompts=[0.002, 0.015, 0.06]),
}


def neighbour_generators(worsen: Any, recover: Any) -> Float[np.ndarray, "treatments size size"]:
    moves = np.multiply.outer(worsen, np.eye(STATES, k=1))
    moves += np.multiply.outer(recover, np.eye(STATES, k=-1))
    return moves - moves.sum(axis=2, keepdims=True) * np.eye(STATES)


def protocol_of(most_visits: int = 38, **own: Any) -> Protocol:
    columns: Any = {"treatments": ("a", "b"), "measures": ("quality", "test:bernoulli")}
    return Protocol(states=STATES, most_visits=most_visits, last_time=730, **columns, **own)


@cache
@in_float64
def clinic(name: str) -> Clinic:
    worsen, recover, deaths, fresh, swapped, prompts = CLINICS[name]
    # More visits than these, or more jumps in a gap, have a chance below 1e-8.
    gaps, visits, jumps = ((60.0, 120.0), 100, 34) if prompts else (GAPS, 38, 14)
    protocol = protocol_of(
        visits,
        classes=1 + swapped,
        terminal=deaths and "died",
        prompted=prompts and "unscheduled",
        unrecorded=int(bool(prompts)),
    )
    generators = neighbour_generators(worsen, recover)
    if swapped:
        generators = block_diagonal(np.stack([generators, generators[::-1]], axis=1))
    rates = generators, np.array(deaths or np.zeros(generators.shape[:2]))
    reference = unoptimised(action_values)(*rates, gaps, Discounting.of(CRITERION), 0.0)
    prompts = prompts and np.array(prompts)
    return Clinic(protocol, *rates, np.array(fresh), np.asarray(reference), gaps, jumps, prompts)
