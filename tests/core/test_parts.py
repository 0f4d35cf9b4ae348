"""A cohort taken in blocks, against the whole panel."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import lsm
from lsm import core
from lsm.api.fitting import plan_fit
from lsm.core.chain.filtering import run_filter
from lsm.core.estimation.information import information_along, observed_information
from lsm.core.estimation.maximum import climb_likelihood, penalised_loss
from lsm.core.influence.sandwich import through_filter
from lsm.core.panel import parts
from lsm.procedures.latent.starts import starting_models
from tests import references


def uneven_clinic():
    """The first patients come once, and only the last have `level`. The sites have weights."""
    rng = np.random.default_rng(0)
    lengths = np.append(np.ones(110, int), rng.integers(2, 9, 40))
    patient = np.repeat(np.arange(len(lengths)), lengths)
    count = len(patient)
    columns = {
        "patient": patient,
        "time": rng.exponential(size=count).cumsum(),
        "treatment": rng.choice(["a", "b"], count),
        "x": np.where(rng.random(count) < 0.2, np.nan, rng.normal(size=count)),
        "y": rng.normal(size=count),
        "level": np.where(patient > 135, rng.gamma(3, size=count), np.nan),
        "age": rng.uniform(20, 80, len(lengths))[patient],
        "site": patient % 7,
        "weight": rng.uniform(1, 3, len(lengths))[patient],
    }
    roles = {"measures": ["x", "y", "level:gamma"], "covariates": ["age"]}
    visits = lsm.read_visits(pd.DataFrame(columns), cluster="site", weights="weight", **roles)
    return visits, {"states": 2, "rate_covariates": ["~ log(age)"], "initial_covariates": ["age"]}


def both_panels(name):
    if name == "uneven":
        visits, options = uneven_clinic()
    elif name == "care":
        visits = references.visits("ar1")
        options = {"states": 2, "care_sees_state": True, "treatment_shift": True}
    else:
        visits, options = references.visits(name), references.MULTISTATE[name][1]
    structure = plan_fit(visits, **options)[0]
    whole, layout = structure.panel(visits), structure.layout(visits.schema)
    model = next(starting_models(visits, whole, structure, 0))
    return model, whole, parts.split(visits, layout, visits.arrays(layout), 3)


def assert_same(function, whole, blocks):
    assert len(blocks.visit) == 3
    ours, theirs = (jax.tree.leaves(eqx.filter_jit(function)(each)) for each in (blocks, whole))
    for one, other in zip(ours, theirs, strict=True):
        assert np.isfinite(other).all()
        np.testing.assert_allclose(one, other, rtol=1e-8, atol=1e-8)


def test_blocks_give_the_loss_and_its_gradient_where_one_lacks_gaps_and_a_measure(float64):
    model, whole, blocks = both_panels("uneven")
    assert (blocks.parts.lane_gap[0] < 0).all()
    assert not blocks.parts.observations[1].observed[0].any()
    weights, at = np.random.default_rng(1).random(len(whole.present)), core.to_vector(model)
    found = eqx.filter_jit(climb_likelihood)(model, blocks, weights, np.eye(len(at)), 1, 0.0)

    @jax.jit
    @jax.value_and_grad
    def loss(vector):
        return penalised_loss(core.from_vector(model, vector), whole, weights)

    for ours, theirs in zip((found.value, found.gradient), loss(at), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["uneven", "care", *references.MULTISTATE])
def test_blocks_give_the_beliefs_and_every_derivative(name, float64):
    model, whole, blocks = both_panels(name)
    rng, present = np.random.default_rng(1), np.asarray(whole.present)
    by_belief = rng.normal(size=(len(present), model.hidden_size)) * present[:, None]
    weights, along = rng.random(len(present)), rng.normal(size=len(core.to_vector(model)))

    def everything(panel):
        return (
            [each[: present.sum()] for each in run_filter(model, panel)],
            observed_information(model, panel, weights),
            information_along(model, panel, along),
            through_filter(model, panel, by_belief),
        )

    assert_same(everything, whole, blocks)


@pytest.mark.parametrize(
    ("patients", "length", "count"), [(1000, 25, 0), (2000, 20, 10), (40, 1000, 0), (600, 100, 5)]
)
def test_only_a_large_cohort_of_many_histories_is_taken_in_blocks(patients, length, count):
    rows = np.arange(patients * length - 1)
    table = pd.DataFrame(
        {"patient": rows // length, "time": rows, "treatment": "a", "x": np.sin(rows)}
    )
    visits = lsm.read_visits(table, measures=["x"])
    panel = plan_fit(visits, states=2)[0].blocked_panel(visits)
    assert len(getattr(panel, "visit", ())) == count
