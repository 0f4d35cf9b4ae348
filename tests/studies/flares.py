"""A small scenario of a user's own, whose values can be solved exactly."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

import lsm
from lsm.core import AbstractScenario, Moment, Protocol
from tests import cohorts

MOVES = np.array([expm(2 * cohorts.generator(rates)) for rates in cohorts.RATES.values()])
MEANS = np.array([-1.0, 1.0])


class Flares(AbstractScenario):
    noise: float = 0.7
    protocol = Protocol(treatments=["drug", "rest"], measures=["x"], states=2, most_visits=12)

    def visit(self, key, law, predicted, gap):
        state_key, noise_key = jax.random.split(key)
        state = jax.random.choice(state_key, 2, p=law)
        x = jnp.asarray(MEANS)[state] + self.noise * jax.random.normal(noise_key)
        joint = predicted * jax.scipy.stats.norm.pdf(x, MEANS, self.noise)
        return Moment(state, x[None], joint / joint.sum(), gap)

    def enrol(self, key):
        return None, self.visit(key, jnp.full(2, 0.5), jnp.full(2, 0.5), 0)

    def advance(self, key, traits, now, treatment):
        moves = jnp.asarray(MOVES)[treatment]
        return self.visit(key, moves[now.state], now.belief @ moves, 2)

    def care(self, state):
        return jnp.full(2, 0.5)

    def best(self, state):
        return jax.nn.one_hot((state.belief @ (MOVES @ MEANS).T).argmin(), 2)

    def utility(self, state, treatment, following):
        return -following["x"]

    def dropout(self, traits, now, visit):
        return 0.1


def quick(out, scenario=None, **changes):
    """The study that compiles soonest."""
    options = {
        "patients": 40,
        "replicates": 30,
        "methods": "plain-linear-deterministic",
        "criteria": lsm.Discounted(0.8),
        "fit": {"states": 1},
        "rollout_patients": 200,
        "truth_patients": 200,
    }
    return lsm.study(scenario or Flares(), out=out, **options | changes)
