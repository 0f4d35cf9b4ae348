"""The paper's simulation scenarios. Time is in whole days."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from lsm.core.arrays import AnyArray
from lsm.core.chain.filtering import condition
from lsm.core.chain.kernel import transition_matrices
from lsm.core.model.gaussian import Gaussian
from lsm.core.regime.state import State
from lsm.core.simulate.scenario import AbstractScenario, Moment, Protocol
from lsm.core.simulate.step import observation

PUBLISHED = ("markov", "dirichlet", "noisy", "null", "sticky")
_CHANGES = 0.07  # How often the treatment changes in `sticky`.
STATES = 5
_DIGITS = 3  # Of a gap, in base 8.
_LONGEST_GAP = 8**_DIGITS - 1  # Reached with probability below 1e-9.
PROTOCOL = Protocol(
    treatments=(1, 2, 3),
    measures=("x1", "x2", "x3"),
    states=STATES,
    most_visits=49,
    last_time=364,
    longest_gap=_LONGEST_GAP,
)
# The treatment that suits each state.
MATCHED = np.eye(3)[[0, 1, 1, 0, 2]]


class Traits(NamedTuple):
    """A patient's random effects."""

    visiting: Array
    leaving: Array
    matrices: Array  # For each treatment, each digit of a gap, and each value of that digit.


class Published(AbstractScenario):
    emission: Gaussian
    effects: AnyArray  # On the logit of each rate (treatments x states x states).
    markov: bool = eqx.field(static=True)  # Otherwise each visit draws its state afresh.
    sticky: bool = eqx.field(static=True)
    protocol: Protocol = eqx.field(static=True)

    def enrol(self, key: PRNGKeyArray) -> tuple[Traits, Moment]:
        keys = jax.random.split(key, 4)
        visiting = jax.random.uniform(keys[0], minval=-3, maxval=-2)
        leaving = jax.random.uniform(keys[1], minval=-5, maxval=-4)
        base = jax.random.uniform(keys[2], (1, STATES, STATES), minval=-7, maxval=-6)
        identity = jnp.eye(STATES)[None]
        rates = jax.nn.sigmoid(base + self.effects) * (1 - identity)
        generators = rates - identity * rates.sum(axis=2, keepdims=True)
        days = np.outer(8.0 ** np.arange(_DIGITS), np.arange(8)).ravel()
        matrices = jax.vmap(transition_matrices, (0, None))(generators, jnp.asarray(days))
        uniform = jnp.full((2, STATES), 1 / STATES)
        first = self._visit(keys[3], uniform, jnp.zeros(3), jnp.array(0))
        return Traits(visiting, leaving, matrices.reshape(3, _DIGITS, 8, STATES, STATES)), first

    def advance(self, key: PRNGKeyArray, traits: Traits, now: Moment, treatment: Array) -> Moment:
        gap_key, visit_key = jax.random.split(key)
        wait = jax.random.exponential(gap_key) / jnp.exp(traits.visiting + _urgency(now))
        gap = jnp.clip(jnp.ceil(wait), 1, _LONGEST_GAP).astype(int)
        # A Dirichlet(1, ..., 1) mixture of multinomials is uniform.
        laws = jnp.full((2, STATES), 1 / STATES)
        if self.markov:
            laws = jnp.stack([jax.nn.one_hot(now.state, STATES), now.belief])
            for digit in range(_DIGITS):
                matrix = traits.matrices[treatment, digit, gap // 8**digit % 8]
                laws = (laws[:, :, None] * matrix[None]).sum(axis=1)
        return self._visit(visit_key, laws, now.values, gap)

    def _visit(self, key: PRNGKeyArray, laws: Array, previous: Array, gap: Array) -> Moment:
        """`laws` holds the next state's distribution given the state, then given the belief."""
        state_key, measure_key = jax.random.split(key)
        state = jax.random.categorical(state_key, jnp.log(laws[0]))
        measures = self.emission.draw(measure_key, state, previous, jnp.full(3, gap > 0))
        log_densities = self.emission.log_densities(observation(measures, previous, gap > 0))[0]
        return Moment(state, measures, condition(laws[1], log_densities), gap)

    def care(self, state: State) -> Array:
        lean = 0.1 * (state["x1"] - state["x2"] + state["x3"])
        fresh = jax.nn.softmax(jnp.stack([lean - 0.2, -lean - 0.2, jnp.zeros(())]))
        if not self.sticky:
            return fresh
        others = fresh * (1 - state.previous)
        moved = (1 - _CHANGES) * state.previous + _CHANGES * others / others.sum()
        return jnp.where(state.previous.any(), moved, fresh)

    def best(self, state: State) -> Array:
        """The treatment that most probably suits the state."""
        return jax.nn.one_hot((state.belief @ MATCHED).argmax(), 3)

    def dropout(self, traits: Traits, now: Moment, visit: Array) -> Array:
        return jax.nn.sigmoid(traits.leaving + _urgency(now))

    def utility(self, state: State, treatment: Array, following: State) -> Array:
        return self.score(state, jax.nn.one_hot(treatment, 3), treatment, following)

    def score(self, state: State, chances: Array, treatment: Array, following: State) -> Array:
        if self.markov:
            return 2 - jnp.abs(following["x1"]) - jnp.abs(following["x3"])
        return 2 * (state.belief @ MATCHED) @ chances - 1


def _urgency(now: Moment) -> Array:
    return 0.1 * (now.belief[:2].sum() - now.belief[2:4].sum())


def published(name: str) -> Published:
    identity, ones = np.eye(3), np.ones((3, 3))
    # The paper prints 0.3 where 0.31 stands, which is singular, and 1 where its code has 0.2.
    covariance = np.array(
        [*[0.1 * (identity + ones)] * 2, *[0.31 * identity - 0.1 * ones] * 2, 0.2 * identity]
    )
    emission = Gaussian.from_parameters(
        [[2, 2, 2], [2, 1, -2], [-2, 1, 2], [-2, -2, -2], [0, 0, 0]],
        covariance + 3 * identity * (name in ("noisy", "sticky")),
        lag=np.multiply.outer([0.1, 0.1, -0.1, -0.1, 0], identity),
    )
    effects = np.zeros((3, STATES, STATES))
    effects[0, [0, 3, 1, 2], [4, 4, 2, 1]] = 5
    effects[1, [1, 2, 0, 3], [4, 4, 3, 0]] = 5
    effects[:2, 4, :4] = 2
    if name == "null":
        effects[:] = effects.mean(axis=0)
    return Published(
        protocol=PROTOCOL,
        emission=emission,
        effects=effects,
        markov=name != "dirichlet",
        sticky=name == "sticky",
    )
