"""A whole coverage study as one compiled program: `python examples/batched_study.py`.

Each replicate simulates a cohort, fits the latent model, filters the beliefs, and values several
regimes with their standard errors. `vmap` runs the replicates together.
"""

import equinox as eqx
import jax
import jax.numpy as jnp

from lsm import core

PATIENTS, REPLICATES, CUTS = 200, 200, (-0.5, 0.0, 1.0)
CRITERION = core.Discounted(0.8)
# State 1 is well and state 2 ill. The drug cures but brings relapses, and rest keeps patients well.
RATES = core.Rates.from_matrices([[[0, 0.30], [0.50, 0]], [[0, 0.06], [0.05, 0]]])
MEASURE = core.Gaussian.from_parameters([[-1.0], [1.0]], [[[0.5]], [[0.5]]])
TRUTH = core.LatentModel.from_parameters([0.5, 0.5], RATES, [MEASURE])
SCENARIO = core.ModelScenario.create(
    TRUTH,
    core.Protocol(treatments=["drug", "rest"], measures=["x"], states=2, most_visits=15),
    gaps=[1, 2, 3],
    care=lambda state: jax.nn.softmax(jnp.stack([0.5 * state["x"], 0.0])),
    utility=lambda state, treatment, following: -following["x"],
)


def drug_above(cut: jax.Array, state: core.State) -> jax.Array:
    return jax.nn.one_hot((state["x"] <= cut).astype(int), 2)


def replicate(key: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    cohort = core.simulate_cohort(SCENARIO, key, PATIENTS)
    visits = [cohort.moments.values], cohort.moments.gap, cohort.treatment
    panel = core.panel_from_arrays(*visits, treatments=2, present=cohort.present)
    fit = core.maximum_likelihood(TRUTH, panel)
    belief = core.filter_beliefs(fit.model, panel)
    decisions = core.cohort_decisions(SCENARIO, cohort, belief, CRITERION, value_degree=3)
    choices = jax.vmap(jax.vmap(drug_above, (None, 0)), (0, None))(
        jnp.array(CUTS), decisions.states
    )
    found = jax.vmap(lambda each: core.sandwich(decisions, each, fit, panel))(choices)
    return found.value, found.standard_error, fit.converged


def true_value(cut: jax.Array) -> jax.Array:
    regime = eqx.Partial(drug_above, cut)
    return core.rollout(SCENARIO, regime, CRITERION, jax.random.key(1), 50_000).mean()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    keys = jax.random.split(jax.random.key(0), REPLICATES)
    values, errors, converged = jax.jit(jax.vmap(replicate))(keys)
    print(f"{converged.sum()} of {REPLICATES} fits to simulated cohorts converged.")
    for cut, value, error in zip(CUTS, values.T, errors.T, strict=True):
        truth = jax.jit(true_value)(cut)
        covered = (abs(value - truth) < 1.96 * error).mean()
        print(f"The drug above {cut:4}: true value {truth:.2f}, 95% intervals cover {covered:.1%}")
