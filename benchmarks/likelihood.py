"""The log-likelihood and its gradient: against plain JAX, and with one very long history.

python -m benchmarks.likelihood
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm
from jax.scipy.stats import multivariate_normal

import lsm
from benchmarks.cohorts import cohort
from benchmarks.timing import side_by_side
from lsm import core
from lsm.compiling import compiled
from lsm.data import visits as table


def padded(visits: lsm.Visits) -> tuple[np.ndarray, ...]:
    """Patients x visits: the measures, the gap, the previous treatment, and which are real."""
    patient = table.patient_codes(visits)
    at = patient, np.arange(len(patient)) - np.searchsorted(patient, patient)
    measures = visits.table[[each.name for each in visits.schema.measures]].to_numpy()
    arrays = []
    for values in (measures, table.gaps(visits), table.previous_treatments(visits), patient >= 0):
        arrays.append(np.zeros((at[0].max() + 1, at[1].max() + 1, *values.shape[1:]), values.dtype))
        arrays[-1][at] = values
    return tuple(arrays)


def plain_log_likelihood(model: core.LatentModel, data: Any) -> jax.Array:
    """`expm` at every visit and a padded scan, with the densities outside the loop."""
    generators = jax.vmap(model.rates.generator)(jnp.arange(len(model.rates.design.value)))
    named = model.emissions[0].parameters()
    covariance = named["correlation"] * named["sd"][:, :, None] * named["sd"][:, None]
    measures, gaps, treatments, real = data
    earlier = jnp.roll(measures, 1, axis=1).at[:, 0].set(0)
    means = named["intercept"] + jnp.einsum("kij,pvj->pvki", named["lag"], earlier)
    by_state = jax.vmap(multivariate_normal.logpdf, (None, 2, 0), 2)
    densities = jnp.exp(by_state(measures, means, covariance))
    matrices = expm(generators[treatments] * gaps[:, :, None, None])

    def step(belief: jax.Array, visit: Any) -> tuple[jax.Array, jax.Array]:
        joint = belief @ visit[0] * visit[1]
        return joint / joint.sum(), jnp.log(joint.sum())

    terms = jax.vmap(lambda *own: jax.lax.scan(step, model.initial, own)[1])(matrices, densities)
    return jnp.where(real, terms, 0).sum()


def _with_gradient(function: Any, model: core.LatentModel, data: Any) -> Any:
    at = core.to_vector(model)
    return jax.value_and_grad(lambda vector: function(core.from_vector(model, vector), data))(at)


def runner(function: Any, model: core.LatentModel, data: Any) -> Callable[[], Any]:
    """Both sides get the compiler options that a fit uses."""
    return partial(compiled(_with_gradient), function, *jax.device_put((model, data)))


def against_plain_jax() -> None:
    whole = lsm.simulate("markov", patients=200)
    model = lsm.fit(lsm.read_visits(whole), states=5, restarts=2).model
    jitter = np.random.default_rng(0).uniform(0, 0.9, len(whole))
    for label, times in {
        "Whole days": whole.time,
        "All gaps different": whole.time + jitter,
    }.items():
        visits = lsm.read_visits(whole.assign(time=times))
        ours, theirs = side_by_side(
            [
                runner(core.log_likelihood, model, core.make_panel(visits)),
                runner(plain_log_likelihood, model, padded(visits)),
            ]
        )
        for a, b in zip(ours.result, theirs.result, strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-6)
        print(f"{label}: {theirs.seconds / ours.seconds:.0f} times plain JAX; {ours}, {theirs}")


def one_long_history() -> None:
    sets = [lsm.read_visits(cohort(each)) for each in ([5000] + [20] * 1000, [25] * 1000)]
    model = lsm.fit(sets[1], 3, restarts=1).model
    works: dict[str, Any] = {
        "Log-likelihood and gradient": [
            runner(core.log_likelihood, model, core.make_panel(v)) for v in sets
        ],
        "Default fit": [partial(lsm.fit, each, 3) for each in sets],
    }
    for label, runs in works.items():
        uneven, even = side_by_side(runs, 3 if "fit" in label else 9)
        print(
            f"{label}, one long history: {uneven.seconds / even.seconds:.1f} times the cost; "
            f"{uneven}, {even}"
        )


if __name__ == "__main__":
    # With two threads, plain JAX's batched `expm` can hang.
    os.environ["PJRT_NPROC"] = "1"
    jax.config.update("jax_enable_x64", True)
    against_plain_jax()
    one_long_history()
