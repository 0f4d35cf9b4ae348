"""The users' own code behind the saved results."""

import jax
import jax.numpy as jnp
import numpy as np

from lsm import core


class Shifted(core.AbstractEmission):
    mean: jax.Array

    @classmethod
    def start(cls, values, weights, measure):
        return cls(np.asarray(values @ weights / weights.sum(axis=0)))

    def log_density(self, value):
        return jax.scipy.stats.norm.logpdf(value, self.mean, 0.7)

    def parameters(self):
        return {"mean": self.mean}


class Threshold(core.AbstractPolicy):
    cut: jax.Array

    def scores(self, state):
        return jnp.stack([state["x"] - self.cut, 0.0])


class Curved(core.AbstractValueModel):
    height: jax.Array

    def __call__(self, state):
        return jnp.sinh(self.height[0]) * state.belief[0]


def utility(state, treatment, following):
    return -following["x"]


def basis(state):
    return state.belief**2


CUSTOM = {each.__name__: each for each in (Shifted, Threshold, Curved, utility, basis)}
