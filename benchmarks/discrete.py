"""Fits on equally spaced visits with one treatment, against hmmlearn and dynamax.

python -m benchmarks.discrete    (needs the `benchmarks` extra)

All start from the same values. The peers get just the EM steps that they need to reach the maximum,
and compute no standard errors.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from dynamax.hidden_markov_model import GaussianHMM
from hmmlearn import hmm
from scipy.linalg import expm

import lsm
from benchmarks.cohorts import cohort
from benchmarks.timing import side_by_side
from lsm import core
from lsm.api.fitting import plan_fit
from lsm.procedures.latent.fitting import fit_structure
from lsm.procedures.latent.maximise import Climber
from lsm.procedures.latent.record import FittedModel

PATIENTS, VISITS, SAME = 200, 25, 0.01
INITIAL, RATES = np.full(3, 1 / 3), np.full((3, 3), 0.02)
MOVES = expm(7 * (RATES - 0.06 * np.eye(3)))
MEANS, COVARIANCES = np.array([[-1.0], [0.2], [1.0]]), np.full((3, 1, 1), 2.0)


def with_hmmlearn(values: np.ndarray, steps: int) -> Any:
    options = {"init_params": "", "tol": 0, "covars_prior": 0, "implementation": "scaling"}
    model = hmm.GaussianHMM(3, n_iter=steps, **options)
    model.startprob_, model.transmat_ = INITIAL, MOVES
    model.means_, model.covars_ = MEANS, COVARIANCES[:, 0]
    return model.fit(values.reshape(-1, 1), [VISITS] * PATIENTS)


def with_dynamax(values: np.ndarray, steps: int) -> Callable[[], Any]:
    """Its own EM step in one compiled loop, since `fit_em` compiles on every call."""
    flat = {"initial_probs_concentration": 1 + 1e-9, "transition_matrix_concentration": 1 + 1e-9}
    model = GaussianHMM(3, 1, emission_prior_extra_df=1e-6, **flat)
    start, properties = model.initialize(
        initial_probs=INITIAL,
        transition_matrix=MOVES,
        emission_means=MEANS,
        emission_covariances=COVARIANCES,
    )

    @jax.jit
    def run(parameters: Any, data: Any) -> Any:
        def step(carry: Any, _: None) -> Any:
            statistics, terms = jax.vmap(lambda one: model.e_step(carry[0], one))(data)
            return model.m_step(carry[0], properties, statistics, carry[1]), terms.sum()

        first = parameters, model.initialize_m_step_state(parameters, properties)
        return jax.lax.scan(step, first, length=steps)[1]

    return lambda: run(start, values)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    visits = lsm.read_visits(cohort([VISITS] * PATIENTS, [7], 1))
    values, plan = (
        visits.table.x.to_numpy().reshape(PATIENTS, VISITS, 1),
        plan_fit(visits, states=3, lags=0),
    )
    emission = core.Gaussian.from_parameters(MEANS, COVARIANCES)
    start = core.LatentModel.from_parameters(INITIAL, core.Rates.from_matrices([RATES]), [emission])

    def ours() -> FittedModel:
        return fit_structure(visits, *plan, False, start)

    climber = Climber(start, plan[0].panel(visits), 2000, 0)

    def climb() -> float:
        return -climber.finish(climber.trial(start)).loss

    paths = [list(with_hmmlearn(values, 300).monitor_.history), with_dynamax(values, 300)()]
    steps = [1 + int(np.argmax(np.array(path) > path[-1] - SAME)) for path in paths]
    timed = side_by_side(
        [ours, lambda: with_hmmlearn(values, steps[0]), with_dynamax(values, steps[1]), climb]
    )
    reached = timed[1].result.monitor_.history[-1], timed[2].result[-1], timed[3].result
    # The weakest prior that dynamax allows keeps it a little short of the maximum.
    np.testing.assert_allclose(reached, timed[0].result.log_likelihood, atol=5 * SAME, rtol=0)
    for name, theirs, count in zip(("hmmlearn", "dynamax"), timed[1:3], steps, strict=True):
        print(
            f"{theirs.seconds / timed[0].seconds:.1f} times {name} ({count} steps); "
            f"{timed[0]}, {theirs}; the climb alone {theirs.seconds / timed[3].seconds:.1f} times"
        )


if __name__ == "__main__":
    main()
