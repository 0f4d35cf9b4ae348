"""What can be checked without a GPU: several devices, lowering for CUDA, and float32."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lsm
from lsm import core
from lsm.core.chain.filtering import run_filter
from lsm.core.chain.squaring import square
from tests import references

SHARDED = """
import jax, numpy as np, lsm
from lsm import core
from lsm.core.chain.filtering import run_filter
from tests import references
jax.config.update("jax_enable_x64", True)
visits, model = references.visits("mixed"), references.model("mixed")
whole, shared = core.make_panel(visits), core.shard_panel(visits, 3)
assert len({shard.device for shard in shared.parts.lane_visit.addressable_shards}) == 3

def run(vector, panel):
    beliefs, terms = run_filter(core.from_vector(model, vector), panel)
    return terms.sum(), beliefs[: len(visits)]

run = jax.jit(jax.value_and_grad(run, has_aux=True))
for a, b in zip(*(jax.tree.leaves(run(core.to_vector(model), p)) for p in (whole, shared))):
    np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-9)
"""
MULTISTATE = """
import jax, numpy as np
from lsm import core
from lsm.api.fitting import plan_fit
from tests import references
from tests.procedures.latent.test_multistate import at_msms_estimates
jax.config.update("jax_enable_x64", True)
for name in ("misclassified", "covariates"):
    visits = references.visits(name)
    options = plan_fit(visits, **references.MULTISTATE[name][1])[0].panel_options
    found = core.log_likelihood(at_msms_estimates(name), core.shard_panel(visits, 3, **options))
    np.testing.assert_allclose(found, references.msm(name)["log_likelihood"], rtol=1e-10)
"""
FITTED = """
import numpy as np, lsm
from tests import references
visits = references.visits("ar1")
one, three = (lsm.fit(visits, 3, devices=n).summary(robust=True) for n in (None, 3))
np.testing.assert_allclose(one[["estimate", "se"]], three[["estimate", "se"]], rtol=1e-4)
"""


@pytest.mark.parametrize(
    "program",
    [SHARDED, *(pytest.param(each, marks=pytest.mark.slow) for each in (MULTISTATE, FITTED))],
    ids=["core", "multistate", "fit"],
)
def test_three_devices_give_the_results_of_one(program):
    settings = {"env": os.environ | {"JAX_NUM_CPU_DEVICES": "3"}, "cwd": Path(__file__).parents[2]}
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, **settings
    )
    assert done.returncode == 0, done.stderr


def test_devices_that_are_not_there_are_refused(visits):
    with pytest.raises(lsm.InputError, match="JAX_NUM_CPU_DEVICES"):
        lsm.fit(visits, 2, devices=99)


def whole_core(model, panel):
    """The likelihood and a regime's value, through the beliefs."""

    def figures(vector):
        moved = core.from_vector(model, vector)
        belief, terms = run_filter(moved, panel)
        later, weight = jnp.roll(belief, -1, axis=0), 1.0 * panel.present
        rows = belief[:, 1:], later[:, 1:], later[:, 0], weight, belief[:, 1:], weight
        value = core.solve_bellman(
            core.Transitions(*rows, jnp.asarray(0.9)), 0.5 + belief[:, 0]
        ).value
        return (jnp.stack([terms.sum(), value]),) * 2

    return jax.jit(lambda vector: jax.jacrev(figures, has_aux=True)(vector)[::-1])


def test_the_core_and_its_derivatives_lower_for_cuda(float64):
    model, panel = references.model("mixed"), core.make_panel(references.visits("mixed"))

    def others(vector):
        moved = core.from_vector(model, vector)
        curvature = jax.hessian(lambda at: core.log_likelihood(core.from_vector(model, at), panel))
        return curvature(vector), core.smooth(moved, panel), core.viterbi(moved, panel)

    for function in (whole_core(model, panel), jax.jit(others)):
        exported = jax.export.export(function, platforms=["cuda"])(core.to_vector(model))
        assert exported.platforms == ("cuda",)
        assert "callback" not in exported.mlir_module() and "lapack" not in exported.mlir_module()


def test_float32_stays_finite_and_close():
    model, panel = references.model("mixed"), core.make_panel(references.visits("mixed"))
    single = whole_core(model, panel)(core.to_vector(model))
    with jax.enable_x64(True):
        double = jax.tree.map(np.array, whole_core(model, panel)(core.to_vector(model)))
    assert single[0].dtype == np.float32
    np.testing.assert_allclose(single[0], double[0], rtol=1e-4)
    for ours, theirs in zip(single[1], double[1], strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3 * np.abs(theirs).max())


def lowered(function, platform, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


def test_no_float32_product_is_left_to_tf32():
    def figures(vector, model, panel):
        moved = core.from_vector(model, vector)
        generators, durations = moved.rates.full_generator(0)[None], jnp.ones(1)
        found = core.log_likelihood(moved, panel) + core.smooth(moved, panel).sum()
        return found + core.time_in_states(generators, durations).sum()

    model, panel = references.model("mixed"), core.make_panel(references.visits("mixed"))
    text = lowered(jax.value_and_grad(figures), "cuda", core.to_vector(model), model, panel)
    products = re.findall(r"stablehlo.dot_general.*xf32>", text)
    assert len(products) > 20 and all("[HIGHEST, HIGHEST]" in each for each in products)
    assert jax.config.jax_default_matmul_precision is None


@pytest.mark.slow
def test_nor_in_a_whole_fit_or_its_derivative():
    model, panel = references.model("ar1"), core.make_panel(references.visits("ar1"))

    def influence(weights):
        found = core.maximum_likelihood(model, panel, weights=weights)
        return core.to_vector(found.model).sum() + found.information.influence.sum()

    text = lowered(jax.jacfwd(lambda x: influence(x * panel.present)), "cuda", 1.0)
    products = re.findall(r"stablehlo.dot_general.*xf32>", text)
    assert len(products) > 20 and all("[HIGHEST, HIGHEST]" in each for each in products)


def test_rows_are_squared_together_on_a_gpu_and_in_turn_on_a_cpu():
    def slopes(matrices, times):
        return jax.vmap(jax.grad(lambda each, count: square(each, count).sum()))(matrices, times)

    arguments = jnp.ones((7, 2, 2, 64)), jnp.arange(7)
    gpu, cpu = (lowered(slopes, platform, *arguments) for platform in ("cuda", "cpu"))
    assert gpu.count("stablehlo.while") == 1 and "dynamic_update_slice" not in gpu
    assert cpu.count("stablehlo.while") == 2
