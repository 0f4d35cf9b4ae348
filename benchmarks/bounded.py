"""The error of the approximate likelihoods of correlated bounded scores, on simulated visits.

    python benchmarks/bounded.py

Half of the visits are in a state with logit mean -1 and sd 1.5, and half in the state that is
shown. The states are known, and the sample is large, so what is left is the approximation's bias.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import optimize, special

from lsm import core
from lsm.core.panel.records import Observations
from lsm.core.parameters import from_vector, to_vector
from lsm.procedures.latent.measure_checks import coarse_scores
from lsm.schema.variables import Variable

VISITS, CORRELATION, SHIFT = 40_000, 0.5, -0.5
STATES = [(1, 1.5), (2, 1.5), (3, 1.5), (4, 1.5), (2.5, 0.5), (0, 0.3)]  # The logit's mean and sd.


@eqx.filter_jit
@jax.value_and_grad
def loss(vector: Any, emission: core.Bounded, data: Observations, weights: Any) -> Any:
    return -(from_vector(emission, vector).log_densities(data) * weights).sum() / VISITS


@eqx.filter_jit
def simulated(emission: core.Bounded) -> Any:
    """Draws in the second state, and the likelihood-ratio slope of their mean in its level."""
    none, keys = jnp.zeros(len(emission.rounded), bool), jax.random.split(jax.random.key(0), 50_000)
    drawn = jax.vmap(lambda key: emission.draw(key, 1, 1.0 * none, none))(keys)
    data = observations(drawn)

    def moved(by: Any) -> Any:
        return replace(emission, level=emission.level + by / emission.scale.value[None])

    score = jax.jvp(lambda by: moved(by).log_densities(data)[:, 1], (0.0,), (1.0,))[1]
    exact = jax.grad(lambda by: moved(by).expectation()[1].mean())(0.0)
    return drawn, jnp.cov(score, drawn.mean(axis=1))[0, 1] / exact


def observations(values: Any) -> Observations:
    rows, width = values.shape
    return Observations.of(
        values, np.ones(rows, bool), np.ones((1, width), bool), np.zeros(rows, int)
    )


def one_case(scores: int, mean: float, sd: float) -> dict[str, Any]:
    rng, state, treated = np.random.default_rng(0), *(np.arange(VISITS) // k % 2 for k in (1, 2))
    correlations = CORRELATION + (1 - CORRELATION) * np.eye(scores)
    noise = rng.multivariate_normal(np.zeros(scores), correlations, VISITS)
    centre = np.where(state, mean, -1) + SHIFT * treated
    values = special.expit(centre[:, None] + np.where(state, sd, 1.5)[:, None] * noise).round(1)
    data, weights = replace(observations(values), inputs=1.0 * treated[:, None]), np.eye(2)[state]
    block = [Variable(f"s{k}", "bounded", arguments=(0, 1)) for k in range(scores)]
    start = core.Bounded.start(data, weights, lag=False, full=True, centre=False, block=block)
    start = replace(start, shift=core.Shift.from_treatments(np.zeros((scores, 1)), 2))
    best = optimize.minimize(loss, to_vector(start), (start, data, weights), "L-BFGS-B", True)
    fitted = from_vector(start, best.x)
    found, own = fitted.parameters(), values[(state == 1) & (treated == 0)]
    drawn, slope = simulated(replace(fitted, shift=None))
    names = [each.name for each in block]
    return {
        "scores": scores,
        "mean": mean,
        "sd": sd,
        "at ceiling": (values[state == 1] == 1).mean(),
        "fitted mean": float(found["logit_intercept"][1].mean()),
        "fitted sd": float(found["logit_sd"][1].mean()),
        "correlation": float(found["correlation"][1][np.triu_indices(scores, 1)].mean()),
        "shift": float(fitted.treatment_effects().mean()),
        "drawn - real mean": float(drawn.mean() - own.mean()),
        "drawn / real sd": float(drawn.std() / own.std()),
        "slope ratio": float(slope),
        "warns": fitted.approximate and any(coarse_scores(fitted, names, weights, data)),
    }


if __name__ == "__main__":
    with jax.enable_x64(True):
        rows = [one_case(scores, *state) for scores in (4, 8) for state in STATES]
    print(pd.DataFrame(rows).round(3).to_string(index=False))
