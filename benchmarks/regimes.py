"""The values of 1,000 regimes under `vmap`, against a loop of compiled calls.

python -m benchmarks.regimes
"""

from typing import Any

import jax
import numpy as np

import lsm
from benchmarks.cohorts import cohort
from benchmarks.timing import side_by_side
from lsm import core
from lsm.api.analyzing import make_settings
from lsm.compiling import compiled
from lsm.core.regime.policies import LinearPolicy
from lsm.procedures.analysis.learning import prepare

REGIMES, BATCH = 1000, 100


def one(policy: Any, states: Any, equations: Any, vector: Any) -> Any:
    chances = core.policy_probabilities(core.from_vector(policy, vector), states, True)
    return equations.solve(chances).value


def many(policy: Any, states: Any, equations: Any, vectors: Any) -> Any:
    return jax.lax.map(
        lambda vector: one(policy, states, equations, vector), vectors, batch_size=BATCH
    )


def compare(patients: int) -> None:
    visits = lsm.read_visits(cohort([25] * patients))
    settings = make_settings(utility="-next.x", criterion=lsm.Discounted(0.9))
    problem = prepare(visits, lsm.fit(visits, 3, restarts=1), settings)
    policy = LinearPolicy.indifferent(problem.basis, problem.decisions.states, False)
    fixed: tuple[Any, Any, Any] = jax.device_put(
        (policy, problem.decisions.states, problem.equations)
    )
    vectors = np.random.default_rng(0).normal(size=(REGIMES, len(core.to_vector(policy))))
    # The loop gets plain `jit`, whose calls cost least.
    call = jax.jit(lambda vector: one(*fixed, vector))
    batched, looped = side_by_side(
        [lambda: compiled(many)(*fixed, vectors), lambda: list(map(call, vectors))], 5
    )
    np.testing.assert_allclose(batched.result, looped.result, rtol=1e-8)
    print(
        f"{len(visits):,} visits: {looped.seconds / batched.seconds:.1f} times the loop; "
        f"{batched}, {looped}"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for size in (20, 200):
        compare(size)
