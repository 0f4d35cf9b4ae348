"""What every built-in family must answer, and that one class and one line make a new one."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from scipy import stats

import lsm
from lsm import core
from lsm.core.model import family
from lsm.core.model.emissions import state_means
from lsm.schema import variables
from tests import cohorts


def test_every_registered_name_has_its_class():
    assert {each.partition("(")[0] for each in variables.FAMILIES} == family.BY_NAME.keys()


@pytest.mark.parametrize(
    ("emission", "law"),
    [
        (core.Poisson(np.array([0.0, 1.0])), stats.poisson(np.exp([0.5, 0.5]))),
        (core.Binomial(np.array([0.0, 1.0]), 5), stats.binom(5, scipy.special.expit([0.5, 0.5]))),
    ],
)
def test_a_shift_on_the_link_scale_gives_scipys_distribution(emission, law, float64):
    shifted = emission.shifted(np.array([[0.5], [-0.5]]))
    np.testing.assert_allclose(shifted.log_density(jnp.array(2.0)), law.logpmf(2))
    np.testing.assert_allclose(shifted.expectation(), law.mean())
    np.testing.assert_allclose(shifted.cumulative(np.array([2.0])), [[law.cdf(1)], [law.cdf(2)]])


@pytest.fixture
def waiting(monkeypatch):
    """An exponential wait beyond a known least one, added as CONTRIBUTING.md says."""
    monkeypatch.setattr(variables, "FAMILIES", [*variables.FAMILIES, "waiting(LEAST)"])

    class Waiting(family.Family, core.AbstractEmission):
        __module__ = "lsm.core.model.emissions"

        log_mean: jax.Array
        least: float = eqx.field(static=True)
        shift: core.Shift | None = None

        names, saved_as = ("waiting",), "Waiting"
        predictor, effect = "log_mean", "mean_ratio"
        links: ClassVar = {"mean": "log", "mean_ratio": "log"}

        @classmethod
        def support(cls, measure):
            return family.Support(measure.arguments[0], open_below=True)

        @classmethod
        def start(cls, values, weights, measure):
            (least,) = measure.arguments
            return cls(np.log(state_means(values[:, None] - least, weights)[:, 0]), least)

        def log_density(self, value):
            return -self.log_mean - (value - self.least) * jnp.exp(-self.log_mean)

        def expectation(self):
            return self.least + jnp.exp(self.log_mean)

        def parameters(self):
            return {"mean": jnp.exp(self.log_mean)}

        def draw(self, key, state):
            return self.least + jnp.exp(self.log_mean)[state] * jax.random.exponential(key)

        def cumulative(self, values):
            return (-np.expm1((self.least - values[:, None]) * np.exp(-self.log_mean)),) * 2

    yield Waiting
    del family.BY_NAME["waiting"], family.BY_SAVED_NAME["Waiting"]


def test_a_new_family_is_read_fitted_saved_loaded_and_simulated(waiting, tmp_path):
    def measure(state, rng):
        return {"w": 2 + rng.exponential([1, 12][state])}

    table = cohorts.follow(lambda a, z: cohorts.RATES[a], measure, list(cohorts.RATES), 100, 15, 0)
    table["w"] = 2 + (table.w - 2) * 1.5**table.z
    options = {"measures": ["w:waiting(2)"], "covariates": ["z"]}
    with pytest.raises(lsm.InputError, match="is not a number above 2, as a waiting measure"):
        lsm.read_visits(table.assign(w=table.w.clip(upper=2)), **options)
    with pytest.raises(lsm.InputError, match=r"needs numbers, as 'w:waiting\(LEAST\)'"):
        lsm.read_visits(table, measures=["w:waiting"])

    fit = lsm.fit(lsm.read_visits(table, **options), 2, emission_covariates=["z"], restarts=1)
    fit.save(tmp_path / "fit.lsm")
    loaded = lsm.load(tmp_path / "fit.lsm")
    assert type(loaded.model.emissions[0]) is waiting and loaded.summary().equals(fit.summary())
    assert loaded.visits.schema.measures[0].written == "w:waiting(2)"
    rows = loaded.summary().query("of == 'w'")
    assert (abs(rows.estimate - [1, 12, 1.5, 1.5]) < 3 * rows.se).all()
    assert stats.kstest(loaded.residuals().w, "norm").pvalue > 0.01

    drawn = lsm.simulate(loaded, patients=300, seed=0)
    assert drawn.w.min() > 2 and np.log(drawn.w).mean() == pytest.approx(
        np.log(table.w).mean(), 0.1
    )
