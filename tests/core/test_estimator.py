"""The whole estimator as pure functions."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lsm
from examples import batched_study as example
from lsm import core

pytestmark = pytest.mark.usefixtures("float64")


def test_the_example_is_short_and_uses_the_core_alone():
    source = Path(example.__file__).read_text()
    nodes = ast.walk(ast.parse(source))
    imports = {ast.unparse(n) for n in nodes if isinstance(n, ast.Import | ast.ImportFrom)}
    allowed = {"import equinox as eqx", "import jax", "import jax.numpy as jnp"}
    assert imports - allowed == {"from lsm import core"} and len(source.splitlines()) <= 60


def test_the_core_loads_no_pandas():
    check = "import sys, lsm.core; assert 'pandas' not in sys.modules"
    subprocess.run([sys.executable, "-c", check], check=True)


@pytest.fixture(scope="module")
def traced():
    with jax.enable_x64(True):
        keys = jax.vmap(jax.random.key)(jnp.array([3, 4]))
        return jax.jit(jax.vmap(example.replicate)).trace(keys), keys


def test_a_batched_replicate_agrees_with_the_table_layer(traced):
    values, errors, converged = traced[0].lower().compile()(traced[1])
    assert converged.all() and not np.allclose(*values)
    visits = lsm.read_visits(lsm.simulate(example.SCENARIO, patients=example.PATIENTS, seed=4))
    rules = {str(cut): {"drug": f"x > {cut}", "rest": True} for cut in example.CUTS}
    goal = {"utility": "-next.x", "criterion": example.CRITERION, "regimes": rules}
    table = lsm.analyze(visits, lsm.fit(visits, 2, lags=0), **goal).compare(rules).values()
    np.testing.assert_allclose(values[1], table.estimate[list(rules)], rtol=1e-4)
    np.testing.assert_allclose(errors[1], table.se[list(rules)], rtol=1e-3)


def test_the_batched_study_lowers_for_cuda(traced):
    text = traced[0].lower(lowering_platforms=("cuda",)).as_text()
    assert "cusolver" in text and "lapack" not in text and "callback" not in text


def simulated_decisions(shift, key):
    """The emissions' means move by `shift`, and the beliefs are the true ones."""
    level = example.MEASURE.level + shift * jnp.array([[0.0], [1.0]])
    scenario = eqx.tree_at(lambda s: s.tracker.model.emissions[0].level, example.SCENARIO, level)
    # The treatments are drawn blind, so that a small shift changes none of them.
    scenario = eqx.tree_at(lambda s: s.care_function, scenario, lambda state: jnp.ones(2) / 2)
    cohort = core.simulate_cohort(scenario, key, 60)
    belief = cohort.moments.belief.reshape(-1, 2)
    return core.cohort_decisions(scenario, cohort, belief, example.CRITERION)


@pytest.mark.slow
def test_an_improved_policy_is_differentiable_from_the_simulation_on():
    def improved(shift, key):
        decisions = simulated_decisions(shift, key)
        start = core.LinearPolicy.indifferent(core.Linear(), decisions.states)
        policy, converged = core.improve_policy(start, decisions)
        chances = core.policy_probabilities(policy, decisions.states, True)
        equations = decisions.equations()
        gain = equations.solve(chances).value - equations.solve(None).value
        return gain, (converged, policy.coefficients)

    slopes = jax.jit(jax.vmap(jax.value_and_grad(improved, has_aux=True), (0, None)))
    (gains, (converged, coefficients)), by_shift = slopes(
        jnp.array([-0.02, 0.0, 0.02]), jax.random.key(0)
    )
    assert converged.all() and gains[1] > 0.5
    # The drug is for the ill.
    assert coefficients[1, 2, 0] > 0 > coefficients[1, 1, 0]
    np.testing.assert_allclose(by_shift[1], (gains[2] - gains[0]) / 0.04, rtol=0.01)


def test_a_rollout_gives_the_exact_value_of_one_treatment():
    moves = core.transition_matrices(example.RATES.generator(0), jnp.array([1.0, 2, 3])).mean(0)
    exact = np.full(2, 0.5) @ np.linalg.solve(np.eye(2) - 0.8 * moves, moves @ np.array([1, -1]))
    rollout = eqx.filter_jit(core.rollout)
    found = rollout(example.SCENARIO, lambda _: 0, example.CRITERION, jax.random.key(0), 4000)
    assert abs(found.mean() - exact) < 3 * found.std() / 4000**0.5


def test_a_scenario_refuses_a_model_of_another_shape():
    protocol = core.Protocol(treatments=[1, 2, 3], measures=["x"], states=2, most_visits=5)
    with pytest.raises(lsm.InputError, match="same states, classes, treatments"):
        core.ModelScenario.create(example.TRUTH, protocol, gaps=[1], care=abs, utility=max)


@pytest.mark.slow
def test_the_example_covers():
    printed = subprocess.run([sys.executable, example.__file__], check=True, capture_output=True)
    head, *lines = printed.stdout.decode().splitlines()
    assert head.startswith("200 of 200") and len(lines) == 3
    assert all(float(line.split()[-1].rstrip("%")) >= 91 for line in lines)


@pytest.mark.slow
def test_no_float32_product_of_a_whole_replicate_is_left_to_tf32():
    page = Path(__file__).parents[2] / "docs/core.md"
    (example,) = re.findall(r"```python\n(.*?)\nwith jax", page.read_text(), re.S)
    exec(example, names := {})
    with jax.enable_x64(False):
        traced = jax.jit(names["replicate"]).trace(jax.random.key(0))
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo.dot_general.*xf32>", text)
    assert len(products) > 50 and [p for p in products if "[HIGHEST, HIGHEST]" not in p] == []
