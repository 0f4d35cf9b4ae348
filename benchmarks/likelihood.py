"""The log-likelihood and its gradient, against `jax.scipy.linalg.expm` at every visit.

python -m benchmarks.likelihood
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm

import lsm
from lsm import core
from lsm.latent.filtering import forward
from lsm.latent.model import Chain, by_visit

REPEATS = 9


def plain_log_likelihood(model: core.LatentModel, panel: core.Panel) -> jax.Array:
    """The same emissions and filter, so that only the transition matrices differ."""
    gap = panel.lane_gap.ravel()[panel.position]
    treatment = panel.treatment[gap // panel.gaps.shape[1]]
    scaled = jax.vmap(model.rates.generator)(treatment) * panel.gaps.ravel()[gap][:, None, None]
    matrices = jnp.where((gap < 0)[:, None, None], model.initial, jax.vmap(expm)(scaled))
    densities = model.log_densities(panel.observations)
    _, terms = forward(Chain(matrices[panel.lane_visit], densities[panel.lane_visit]))
    return jnp.where(panel.present, by_visit(terms, panel), 0).sum()


def compiled(function: Callable[..., jax.Array], model: core.LatentModel, panel: core.Panel) -> Any:
    def of_vector(vector: jax.Array, data: core.Panel) -> jax.Array:
        return function(core.from_vector(model, vector), data)

    arguments = jax.device_put((core.to_vector(model), panel))
    start = time.perf_counter()
    run = jax.jit(jax.value_and_grad(of_vector)).lower(*arguments).compile()
    return lambda: jax.block_until_ready(run(*arguments)), time.perf_counter() - start


def compare(label: str, model: core.LatentModel, visits: lsm.Visits) -> None:
    panel = core.make_panel(visits)
    runs, compiling = zip(
        *(compiled(f, model, panel) for f in (core.log_likelihood, plain_log_likelihood)),
        strict=True,
    )
    for ours, theirs in zip(runs[0](), runs[1](), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-6)
    seconds = np.empty((REPEATS, 2))
    for repeat, side in np.ndindex(seconds.shape):
        start = time.perf_counter()
        runs[side]()
        seconds[repeat, side] = time.perf_counter() - start
    fast, plain = np.median(seconds, axis=0)
    print(
        f"{label}, {len(visits):,} visits: {plain / fast:.0f} times faster "
        f"({1e3 * fast:.1f} against {1e3 * plain:.0f} ms; "
        f"compiled in {compiling[0]:.1f} and {compiling[1]:.1f} s)"
    )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    table = lsm.simulate("markov", patients=200)
    model = lsm.fit(lsm.read_visits(table), states=5).model
    compare("Whole days", model, lsm.read_visits(table))
    jitter = np.random.default_rng(0).uniform(0, 0.9, len(table))
    compare("All gaps different", model, lsm.read_visits(table.assign(time=table.time + jitter)))


if __name__ == "__main__":
    main()
