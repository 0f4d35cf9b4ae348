"""A panel from arrays gives what the same visits give as a table."""

import jax
import numpy as np
import pandas as pd
import pytest

import lsm
from lsm import core

pytestmark = pytest.mark.usefixtures("float64")


def example(width, covariates):
    rng, shape = np.random.default_rng(width), (6, 5)
    present = np.arange(5) < np.array([5, 1, 3, 5, 2, 4])[:, None]
    x, n = rng.normal(size=(*shape, width)), rng.poisson(2.0, shape).astype(float)
    x[rng.random(x.shape) < 0.3], n[rng.random(shape) < 0.3] = np.nan, np.nan
    gaps, given = rng.exponential(size=shape), rng.integers(-1, 2, shape)
    z = rng.normal(size=(6, covariates))
    columns = {f"x{k}": x[:, :, k] for k in range(width)} | {"n": n, "time": gaps.cumsum(axis=1)}
    columns |= {"patient": np.indices(shape)[0], "treatment": np.where(given < 0, np.nan, given)}
    names = [f"z{k}" for k in range(covariates)]
    columns |= {name: np.repeat(z[:, [k]], 5, axis=1) for k, name in enumerate(names)}
    frame = pd.DataFrame({name: column[present] for name, column in columns.items()})
    measures = [*(f"x{k}" for k in range(width)), "n:poisson"]
    visits = lsm.read_visits(frame, measures=measures, covariates=names)
    square = np.tile(np.eye(width), (2, 1, 1))
    model = core.LatentModel.from_parameters(
        [0.5, 0.5],
        core.Rates.create(np.zeros((2, 2)), np.eye(2), ~np.eye(2, dtype=bool), 1.0, z),
        [
            core.Gaussian.from_parameters(np.zeros((2, width)), square, lag=square),
            core.Poisson.from_parameters([1.0, 3.0]),
        ],
    )
    model = core.from_vector(model, rng.normal(0, 0.5, len(core.to_vector(model))))
    arrays = [x, n], np.where(present, gaps, np.nan), np.where(present, given, 99)
    options = {"present": present, "rate_covariates": z if covariates else None}
    return model, core.make_panel(visits, rate_covariates=names), arrays, options


@pytest.mark.parametrize(("width", "covariates"), [(2, 0), (5, 1)])
def test_blanks_and_short_histories_match_the_table(width, covariates):
    model, table, arrays, options = example(width, covariates)

    def run(measures, gaps, given):
        panel = core.panel_from_arrays(measures, gaps, given, treatments=2, **options)
        return core.log_likelihood(model, panel), core.filter_beliefs(model, panel)

    (total, beliefs), slopes = jax.jit(jax.value_and_grad(run, (0, 1), has_aux=True))(*arrays)
    assert total == pytest.approx(float(core.log_likelihood(model, table)), abs=1e-10)
    expected = core.filter_beliefs(model, table)[table.present]
    np.testing.assert_allclose(beliefs[options["present"].ravel()], expected, 0, 1e-12)
    assert all(np.isfinite(slope).all() for slope in jax.tree.leaves(slopes))


def test_bad_arrays_are_an_error_or_nan_and_never_a_number():
    model, _, (measures, gaps, given), options = example(2, 0)

    def total(gaps, given, present, blanks=True):
        panel = core.panel_from_arrays(
            measures, gaps, given, treatments=2, present=present, blanks=blanks
        )
        return core.log_likelihood(model, panel)

    present = options["present"]
    bad = [(-gaps, given, present), (gaps, given + 2, present), (gaps, given, present[:, ::-1])]
    assert np.isnan(jax.jit(jax.vmap(total))(*map(np.stack, zip(*bad, strict=True)))).all()
    assert np.isnan(jax.jit(total, static_argnums=3)(gaps, given, present, False))
    with pytest.raises(lsm.InputError, match=r"gap at \[0, 1\]"):
        total(*bad[0])
    with pytest.raises(lsm.InputError, match="patients x visits"):
        total(gaps[:, 1:], given, present)
