"""The paper's simulation scenarios, one patient at a time. Time is in whole days."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from lsm.data.panel import Observations
from lsm.errors import check_choice
from lsm.latent.filtering import condition
from lsm.latent.gaussian import Gaussian
from lsm.latent.transitions import transition_matrices

SCENARIOS = ("markov", "dirichlet", "noisy", "null")
STATES, TREATMENTS, MEASURES = 5, (1, 2, 3), ("x1", "x2", "x3")
LAST_DAY, MOST_VISITS = 364, 49
_GAP_BITS = 9
LONGEST_GAP = 2**_GAP_BITS - 1  # Reached with probability below 1e-9.
# The treatment that suits each state.
MATCHED = np.eye(3)[[0, 1, 1, 0, 2]]


class Traits(NamedTuple):
    """A patient's random effects."""

    visiting: Array
    leaving: Array
    matrices: Array  # Over 1, 2, 4, ... days, for each treatment.


class Moment(NamedTuple):
    """The truth at one visit."""

    state: Array
    measures: Array
    belief: Array  # The exact filter, under the patient's own rates.
    gap: Array  # Since the previous visit.


def observation(measures: Array, previous: Array, has_previous: Any) -> Observations:
    """One complete visit, for an emission's `log_densities`."""
    complete = jnp.ones((1, len(measures)), bool)
    lagged = previous[None], complete & has_previous
    return Observations(measures[None], complete, *lagged, complete, jnp.zeros(1, int))


class Scenario(eqx.Module):
    emission: Gaussian
    effects: Array  # On the logit of each rate (treatments x states x states).
    markov: bool = eqx.field(static=True)  # Otherwise each visit draws its state afresh.

    def enrol(self, key: PRNGKeyArray) -> tuple[Traits, Moment]:
        keys = jax.random.split(key, 4)
        visiting = jax.random.uniform(keys[0], minval=-3, maxval=-2)
        leaving = jax.random.uniform(keys[1], minval=-5, maxval=-4)
        base = jax.random.uniform(keys[2], (1, STATES, STATES), minval=-7, maxval=-6)
        identity = jnp.eye(STATES)[None]
        rates = jax.nn.sigmoid(base + self.effects) * (1 - identity)
        generators = rates - identity * rates.sum(axis=2, keepdims=True)
        days = 2.0 ** jnp.arange(_GAP_BITS)
        matrices = jax.vmap(transition_matrices, (0, None))(generators, days)
        uniform = jnp.full((2, STATES), 1 / STATES)
        first = self._visit(keys[3], uniform, jnp.zeros(len(MEASURES)), jnp.array(0))
        return Traits(visiting, leaving, matrices), first

    def advance(self, key: PRNGKeyArray, traits: Traits, now: Moment, treatment: Array) -> Moment:
        gap_key, visit_key = jax.random.split(key)
        wait = jax.random.exponential(gap_key) / jnp.exp(traits.visiting + _urgency(now))
        gap = jnp.clip(jnp.ceil(wait), 1, LONGEST_GAP).astype(int)
        # A Dirichlet(1, ..., 1) mixture of multinomials is uniform.
        laws = jnp.full((2, STATES), 1 / STATES)
        if self.markov:
            laws = jnp.stack([jax.nn.one_hot(now.state, STATES), now.belief])

            def apply(laws: Array, bit: Array) -> tuple[Array, None]:
                moved = (laws[:, :, None] * traits.matrices[treatment, bit][None]).sum(axis=1)
                return jnp.where(gap >> bit & 1, moved, laws), None

            laws = jax.lax.scan(apply, laws, jnp.arange(_GAP_BITS))[0]
        return self._visit(visit_key, laws, now.measures, gap)

    def _visit(self, key: PRNGKeyArray, laws: Array, previous: Array, gap: Array) -> Moment:
        """`laws` holds the next state's distribution given the state, then given the belief."""
        state_key, measure_key = jax.random.split(key)
        state = jax.random.categorical(state_key, jnp.log(laws[0]))
        measures = self.emission.draw(measure_key, state, previous, gap > 0)
        log_densities = self.emission.log_densities(observation(measures, previous, gap > 0))[0]
        belief = condition(laws[1], log_densities)
        return Moment(state, measures, belief, gap)

    def care(self, now: Moment) -> Array:
        """Current care's probability of each treatment."""
        lean = 0.1 * (now.measures[0] - now.measures[1] + now.measures[2])
        return jax.nn.softmax(jnp.stack([lean - 0.2, -lean - 0.2, jnp.zeros(())]))

    def dropout(self, traits: Traits, now: Moment) -> Array:
        return jax.nn.sigmoid(traits.leaving + _urgency(now))

    def utility(self, now: Moment, treatment: Array, following: Moment) -> Array:
        if self.markov:
            return 2 - jnp.abs(following.measures[0]) - jnp.abs(following.measures[2])
        return 2 * (now.belief @ MATCHED)[treatment] - 1

    def utility_expression(self, order: np.ndarray) -> str:
        """The utility for an analysis whose fitted state `order[k]` is true state k."""
        if self.markov:
            return "2 - abs(next.x1) - abs(next.x3)"
        suited = zip(order + 1, MATCHED.argmax(axis=1) + 1, strict=True)
        return (
            "2 * ("
            + " + ".join(f"belief[{k}] * (treatment == {a})" for k, a in sorted(suited))
            + ") - 1"
        )


def _urgency(now: Moment) -> Array:
    return 0.1 * (now.belief[:2].sum() - now.belief[2:4].sum())


def scenario(name: str) -> Scenario:
    check_choice("The scenario", name, SCENARIOS)
    identity, ones = np.eye(3), np.ones((3, 3))
    # The paper prints 0.3 where 0.31 stands, which is singular, and 1 where its code has 0.2.
    covariance = np.array(
        [*[0.1 * (identity + ones)] * 2, *[0.31 * identity - 0.1 * ones] * 2, 0.2 * identity]
    )
    emission = Gaussian.from_parameters(
        [[2, 2, 2], [2, 1, -2], [-2, 1, 2], [-2, -2, -2], [0, 0, 0]],
        covariance + 3 * identity * (name == "noisy"),
        lag=np.multiply.outer([0.1, 0.1, -0.1, -0.1, 0], identity),
    )
    effects: Any = np.zeros((3, STATES, STATES))
    effects[0, [0, 3, 1, 2], [4, 4, 2, 1]] = 5
    effects[1, [1, 2, 0, 3], [4, 4, 3, 0]] = 5
    effects[:2, 4, :4] = 2
    if name == "null":
        effects[:] = effects.mean(axis=0)
    return Scenario(emission, effects, markov=name != "dirichlet")
