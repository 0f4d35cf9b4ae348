"""A panel whose positions mean something else to the model is refused."""

from dataclasses import replace
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import lsm
from lsm import core
from lsm.api.fitting import plan_fit
from lsm.procedures.latent.starts import starting_models
from tests.saved.custom import CUSTOM, Shifted

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "patient": np.arange(60) // 6,
        "time": np.arange(60),
        "treatment": np.tile(["a", "b"], 30),
        "x": RNG.normal(size=60),
        "y": RNG.normal(size=60),
        "n": RNG.poisson(2, 60),
        "mood": np.tile(["bad", "fair", "good"], 20),
        "age": np.repeat(RNG.normal(size=10), 6),
        "site": np.repeat(["east", "west"], 30),
    }
)
MEASURES, COVARIATES = ["x", "y", "n:poisson", "mood:categorical"], ["age", "site"]


def read(table=TABLE, measures=MEASURES):
    return lsm.read_visits(table, measures=measures, covariates=COVARIATES)


def model_for(visits, **options):
    structure = plan_fit(visits, states=2, **options)[0]
    return next(starting_models(visits, structure.panel(visits), structure, 0))


def trace(model, visits, **options):
    return eqx.filter_eval_shape(core.log_likelihood, model, core.make_panel(visits, **options))


@pytest.fixture(scope="module")
def model():
    return model_for(read(), rate_covariates=COVARIATES)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"blocks": [["y", "x"], ["n"], ["mood"]]}, "model's measures are 'x', 'y'"),
        ({}, {"blocks": [["x", "y"], ["mood"], ["n"]]}, "model's measures"),
        ({}, {"blocks": [["x"], ["y", "n"], ["mood"]]}, "takes 2 measures; its block has 1"),
        ({}, {"blocks": [["x", "y"], ["n"]]}, "3 blocks"),
        ({}, {"rate_covariates": ["site", "age"]}, "rate covariates are 'age', 'site'"),
        ({"treatment": np.tile(["b", "c"], 30)}, {}, "treatments are 'a', 'b'"),
        ({"mood": np.tile(["bad", "good"], 30)}, {}, "levels of 'mood'"),
        ({"site": np.repeat(["west", "wild"], 30)}, {}, "levels of 'site'"),
    ],
)
def test_another_layout_is_refused(model, columns, options, message):
    with pytest.raises(lsm.InputError, match=f"{message}.*fit.panel"):
        trace(model, read(TABLE.assign(**columns)), **{"rate_covariates": COVARIATES, **options})


def test_other_names_and_unused_last_levels_are_accepted(model):
    table = TABLE.rename(columns={"x": "u", "n": "m"}).replace({"good": "fair", "a": "0", "b": "1"})
    visits = read(table, ["u", "y", "m", "mood:categorical"])
    options = {"blocks": [["u", "y"], ["m"], ["mood"]], "rate_covariates": COVARIATES}
    assert trace(model, visits, **options).shape == ()


def test_the_default_panel_is_refused_where_your_own_family_moved_a_block():
    model = model_for(read(measures=["n:poisson", "x"]), emissions={"x": Shifted})
    renamed = read(TABLE.rename(columns={"x": "u", "n": "m"}), ["m:poisson", "u"])
    for each in (model, replace(model, layout=None)):
        for visits in (read(measures=["n:poisson", "x"]), renamed):
            with pytest.raises(lsm.InputError, match="does not suit"):
                trace(each, visits)
        assert trace(each, renamed, blocks=[["m"], ["u"]]).shape == ()


class Capped(Shifted):
    def log_density(self, value):
        return jnp.where(value < 50, -((value - self.mean) ** 2), -jnp.inf)


def test_a_fit_names_the_rows_that_its_model_makes_impossible(fitted):
    fit = replace(fitted, model=replace(fitted.model, emissions=(Capped(np.arange(2.0)),)))
    table = fitted.visits.table.head(30).copy()
    table.iloc[4, table.columns.get_loc("x")] = 99
    with pytest.raises(lsm.InputError, match="rows 5 impossible"):
        fit.beliefs(table)


@pytest.mark.parametrize("name", ["1-latent", "2-fit", "2-custom", "2-pooled"])
def test_a_model_from_an_older_file_knows_its_layout(name, tmp_path):
    loaded = lsm.load(Path(__file__).parents[1] / f"saved/version-{name}.lsm", custom=CUSTOM)
    fit = getattr(loaded, "fit", loaded)
    fit.save(tmp_path / "again.lsm")
    again = lsm.load(tmp_path / "again.lsm", custom=CUSTOM)
    models = [fit.model, again.model, *(fit.posterior.models(2) if fit.posterior else ())]
    assert {model.layout for model in models} == {fit.panel.layout}
