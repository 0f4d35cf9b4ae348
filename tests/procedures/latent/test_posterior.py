import gc
from dataclasses import replace

import arviz
import jax
import numpy as np
import numpyro
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import lsm
from lsm import core
from lsm.core.estimation import priors
from lsm.procedures.latent import sampling
from lsm.procedures.latent.posterior import mixing
from tests import references


def test_the_model_is_the_likelihood_times_the_priors_inside_a_users_model(fitted, float64):
    def own(panel):
        model = core.numpyro_model(fitted.model, panel)
        numpyro.deterministic("exit", model.rates.generator(0)[0, 1])

    sites = priors.site_values(fitted.model)
    total, trace = log_density(own, (core.make_panel(fitted.visits),), {}, sites)
    normal = stats.norm.logpdf
    prior = [
        normal(sites["log_rates"], -2.5, 2),
        stats.lognorm(0.7, scale=0.7).logpdf(0.7),
        normal(sites["rate_deviations"], 0, 0.7),
        normal(sites["emission_0"], 0, [3, 3, 1, 1, 1.5, 1.5]),
        normal(sites["initial_logits"], 0, 1.5),
    ]
    assert total == pytest.approx(fitted.log_likelihood + sum(map(np.sum, prior)))
    assert trace["exit"]["value"] == pytest.approx(fitted.rates().estimate[0])


def test_the_samplers_coordinates_count_their_change_of_volume(fitted, float64):
    space = sampling._Coordinates(fitted.model, fitted.information)
    at = space.start + 0.3
    slopes = jax.jacfwd(lambda v: jax.flatten_util.ravel_pytree(space.sites(v)[0])[0])(at)
    assert space.sites(at)[1] == pytest.approx(np.linalg.slogdet(slopes)[1])


def test_mixing_agrees_with_arviz():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(4, 1001, 2))
    values = np.exp(noise[:, 1:] + noise[:, :-1])
    values[0, :, 1] *= 2
    r_hat, sizes = mixing(values)
    np.testing.assert_allclose(r_hat, [arviz.rhat(values[..., k]) for k in (0, 1)], rtol=1e-6)
    assert r_hat[1] > 1.01 and sizes[0] == pytest.approx(arviz.ess(values[..., 0]), rel=0.05)


def test_draws_that_alternate_have_a_positive_effective_size():
    values = (-1.0) ** np.arange(40)[None, :, None] * np.random.default_rng(0).uniform(
        1, 2, (1, 40, 1)
    )
    assert numpyro.diagnostics.effective_sample_size(values) < 0
    assert mixing(values)[1] == pytest.approx([arviz.ess(values[..., 0])])


@pytest.fixture(scope="module")
def drawn(fitted):
    """From the normal approximation, in place of a run of the sampler."""
    rng, centre = np.random.default_rng(0), np.asarray(core.to_vector(fitted.model))
    vectors = (
        centre
        + rng.normal(size=(2, 400, len(centre))) @ fitted.information.covariance_root(False).T
    )
    vectors[0, 0], steps = centre, np.full((2, 400), 7)
    about = fitted.model, fitted.structure, fitted.visits.schema, vectors
    sampler = rng.random((2, 400)), steps < 0, 0, rng.normal(size=(2, 400)), steps
    return lsm.Posterior(*about, *sampler, fitted.visits)


def test_the_export_serves_loo_and_the_energy_check(fitted, drawn):
    exported = drawn.to_arviz()
    by_patient = exported.log_likelihood["history"]
    assert by_patient.patient.values.tolist() == fitted.visits.patients
    assert float(by_patient[0, 0].sum()) == pytest.approx(fitted.log_likelihood)
    third = fitted.visits.table.query("patient == 2")
    assert float(by_patient[0, 0, 2]) == pytest.approx(fitted.score(third))
    # In a large sample, leaving patients out costs what AIC says.
    assert arviz.loo(exported).elpd_loo == pytest.approx(-fitted.aic / 2, abs=3)
    assert arviz.bfmi(exported).shape == (2,)


def test_a_saturated_tree_depth_is_reported(drawn):
    assert "tree-depth-saturated" not in [each.code for each in drawn.warnings]
    deep = replace(drawn, _steps=np.resize([127, 128, 255, 1], (2, 400)))
    (found,) = (each for each in deep.warnings if each.code == "tree-depth-saturated")
    statistics = deep.to_arviz().sample_stats
    assert found.figures["draws"] == statistics.reached_max_treedepth.sum() == 200
    assert statistics.tree_depth[0, :4].values.tolist() == [7, 8, 8, 1]


def test_a_posterior_saved_without_those_still_exports(drawn):
    with pytest.warns(lsm.ResultWarning, match="no log-likelihood"):
        exported = replace(drawn, _energy=None, _steps=None, _visits=None).to_arviz()
    assert list(exported.sample_stats) == ["diverging"] and "rate" in exported.posterior


def test_draws_with_swapped_states_are_aligned(fitted, float64):
    right, swapped = (core.to_vector(fitted.model.reorder(np.array(o))) for o in ([0, 1], [1, 0]))
    aligned, count = sampling.align(
        fitted.model, core.make_panel(fitted.visits), np.array([[right, swapped]])
    )
    np.testing.assert_allclose(aligned[0], [right, right], atol=1e-12)
    assert count == 1


def assert_agrees_with_the_maximum(fit, shift, spread):
    estimates = fit.summary()
    found = fit.posterior.summary().iloc[: len(estimates)]
    shifts = ((found["median"] - estimates.estimate) / estimates.se).abs()
    spreads = (found.sd / estimates.se - 1).abs()
    print(f"Largest shift {shifts.max():.2f}, and change of spread {spreads.max():.0%}")
    assert shifts.max() < shift and spreads.max() < spread


@pytest.mark.slow
def test_a_short_run_agrees_with_the_maximum_and_exports(fitted, unwarned):
    fit = fitted.sample(draws=150, warmup=75, chains=2)
    assert_agrees_with_the_maximum(fit, 0.6, 0.35)
    # No cache holds on to the run's closures, and so to its compiled code.
    gc.collect()
    assert not [each for each in gc.get_objects() if type(each) is sampling._Coordinates]
    exported = fit.posterior.to_arviz()
    np.testing.assert_array_equal(
        exported.posterior["rate"][1, 7], fit.posterior.draws().filter(regex="^rate ").loc[1, 7]
    )
    assert exported.sample_stats["diverging"].sum() == fit.posterior.divergences == 0
    assert (arviz.bfmi(exported) > 0.5).all() and exported.sample_stats.tree_depth.max() < 8
    assert arviz.loo(exported).elpd_loo == pytest.approx(-fitted.aic / 2, abs=4)
    beliefs, delta = fit.posterior_beliefs(), fitted.beliefs(se=True)
    assert (beliefs.upper_1 - beliefs.lower_1).mean() == pytest.approx(
        3.92 * delta.se_1.mean(), rel=0.25
    )
    with pytest.raises(lsm.InputError, match="no posterior"):
        fitted.posterior_beliefs()


@pytest.mark.slow
def test_the_reference_set_mixes_and_agrees_with_the_maximum():
    fit = lsm.fit(references.visits("ar1"), 3).sample()
    print(fit)
    assert fit.posterior.summary().r_hat.max() < 1.01 and fit.posterior.divergences == 0
    assert_agrees_with_the_maximum(fit, 1.0, 0.35)
