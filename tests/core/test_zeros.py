"""Structural zeros, outliers and inputs, against a sum over every path on the log scale."""

import itertools
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from scipy.linalg import expm

import lsm
from lsm import core
from lsm.core.chain.filtering import condition
from tests.cohorts import generator

pytestmark = pytest.mark.usefixtures("float64")

FORWARD = np.array([[0, 0.3, 0.1], [0, 0, 0.2], [0, 0, 0]])
INITIAL, MEANS, GAPS = np.array([0.7, 0.3, 0]), np.array([-1.0, 0, 1]), np.array([0, 1, 2.5, 0.5])
BLANK = np.full(4, np.nan)


def model_with(rates, initial=INITIAL):
    emissions = [
        core.Gaussian.from_parameters(MEANS[:, None], np.ones((3, 1, 1))),
        core.Categorical.from_parameters(np.eye(3)),
    ]
    return core.LatentModel.from_parameters(initial, core.Rates.from_matrices(rates), emissions)


def one_lane(*patients):
    """Patients end to end, as a table's panel lays them. Each has a measure and a seen state."""
    measures = [np.stack(each) for each in zip(*patients, strict=True)]
    gaps = np.tile(GAPS, (len(patients), 1))
    panel = core.panel_from_arrays(measures, gaps, np.zeros(gaps.shape, int), treatments=1)
    lanes = {name: getattr(panel, name).T.reshape(-1, 1) for name in ("lane_visit", "lane_gap")}
    return replace(panel, **lanes, position=np.arange(gaps.size))


def log_paths(log_densities, rates=FORWARD, initial=INITIAL):
    matrices, visits = [expm(generator(rates) * gap) for gap in GAPS], len(log_densities)
    joint = np.zeros((3,) * visits)
    for path in itertools.product(range(3), repeat=visits):
        moves = [initial[path[0]], *(matrices[j][path[j - 1], path[j]] for j in range(1, visits))]
        joint[path] = special.xlogy(1, moves).sum() + log_densities[range(visits), path].sum()
    return joint


def densities(x, seen):
    ruled_out = ~np.isnan(seen)[:, None] & (seen[:, None] != np.arange(3))
    return np.where(ruled_out, -np.inf, stats.norm.logpdf(x[:, None], MEANS))


def marginal(joint, visit):
    return np.moveaxis(special.softmax(joint), visit, 0).reshape(3, -1).sum(axis=1)


@jax.jit
def everything(model, panel):
    steps = core.visit_log_likelihoods, core.filter_beliefs, core.smooth, core.viterbi
    return [step(model, panel) for step in steps]


def assert_matches_enumeration(found, log_densities):
    (terms, beliefs, smoothed, path), joint = found, log_paths(log_densities)
    np.testing.assert_allclose(terms.sum(), special.logsumexp(joint), 1e-13)
    filtered = [marginal(log_paths(log_densities[: j + 1]), j) for j in range(4)]
    np.testing.assert_allclose(beliefs, filtered, 0, 1e-8)
    np.testing.assert_allclose(smoothed, [marginal(joint, j) for j in range(4)], 0, 1e-8)
    assert tuple(path.tolist()) == np.unravel_index(joint.argmax(), joint.shape)


ORDINARY = np.array([-1, 0.3, 0.1, 1.2]), BLANK
# The first outlier points to a state that is ruled out, and the second undoes the first.
EXTREME = [(np.array(x), BLANK) for x in ([3e3, 0, 1, 0.5], [0, 2e3, -2001, 0.2])]


@pytest.mark.parametrize("patient", EXTREME)
def test_outliers_stay_exact(patient):
    found = jax.device_get(everything(model_with([FORWARD]), one_lane(patient, ORDINARY)))
    assert_matches_enumeration([each[:4] for each in found], densities(*patient))
    assert_matches_enumeration([each[4:] for each in found], densities(*ORDINARY))


def test_two_derivatives_stay_exact_beside_outliers():
    model, panel = model_with([FORWARD]), one_lane(*EXTREME)

    def ours(at):
        effects, level = model.rates.effects + at[0], model.emissions[0].level + at[1] / 1e3
        parts = lambda m: (m.rates.effects, m.emissions[0].level)  # noqa: E731
        return core.log_likelihood(eqx.tree_at(parts, model, (effects, level)), panel)

    def exact(at):
        each = (densities(x - at[1] / 1e3, seen) for x, seen in EXTREME)
        return sum(special.logsumexp(log_paths(logs, FORWARD * np.exp(at[0]))) for logs in each)

    twice = jax.jacfwd(lambda at: (jax.grad(ours)(at),) * 2, has_aux=True)
    bend, slope = jax.jit(twice)(np.zeros(2))
    up, down = (np.array([exact(step) for step in size * np.eye(2)]) for size in (0.01, -0.01))
    np.testing.assert_allclose(slope, (up - down) / 0.02, 1e-3)
    np.testing.assert_allclose(np.diag(bend), (up + down - 2 * exact([0, 0])) / 1e-4, 1e-3, 1e-4)


@pytest.mark.parametrize(("seen", "visit"), [([0, 2, 1, np.nan], 2), ([2, 1, 1, 2], 0)])
def test_an_impossible_visit_is_found_and_harms_nobody_else(seen, visit):
    panel = one_lane((ORDINARY[0], np.array(seen, float)), ORDINARY)
    terms, beliefs, smoothed, path = found = jax.device_get(
        everything(model_with([FORWARD]), panel)
    )
    marks = np.isneginf(terms), np.isnan(beliefs[:, 0]), np.isnan(smoothed[:, 0]), path < 0
    assert [np.flatnonzero(mark).tolist() for mark in marks] == [[visit]] * 4
    assert_matches_enumeration([each[4:] for each in found], densities(*ORDINARY))


def test_a_value_that_no_state_gives_is_impossible_in_the_fast_filter_too():
    model = model_with([FORWARD + FORWARD.T], np.ones(3))
    never = core.Categorical.from_parameters([[0.5, 0.5, 0]] * 3)
    model = replace(model, emissions=(model.emissions[0], never))
    panel = one_lane((ORDINARY[0], np.array([0, 2, 1, 1.0])), ORDINARY)
    terms = np.asarray(core.visit_log_likelihoods(model, panel))
    alone = log_paths(densities(*ORDINARY), FORWARD + FORWARD.T, np.ones(3) / 3)
    assert model.rates.irreducible and np.flatnonzero(~np.isfinite(terms)).tolist() == [1]
    assert terms[1] == -np.inf and terms[4:].sum() == pytest.approx(special.logsumexp(alone))


def test_a_treatment_that_stops_a_move_makes_a_zero():
    assert not core.Rates.from_matrices([FORWARD, FORWARD + FORWARD.T]).irreducible


def test_one_step_of_bayes_rule_keeps_a_zero():
    found = condition(jnp.array([0.5, 0.5, 0]), jnp.array([-2e3, -2e3 + np.log(3), 0]))
    np.testing.assert_allclose(found, [0.25, 0.75, 0])


class Shifted(core.AbstractEmission):
    mean: jax.Array
    slope: jax.Array

    @classmethod
    def start(cls, values, weights, measure):
        return cls(values @ weights / weights.sum(axis=0), np.zeros(weights.shape[1]))

    def with_inputs(self, inputs):
        return replace(self, mean=self.mean + self.slope * inputs[0])

    def log_density(self, value):
        return jax.scipy.stats.norm.logpdf(value, self.mean)

    def parameters(self):
        return {"mean": self.mean, "slope": self.slope}


def test_the_start_the_rates_and_the_emissions_take_inputs():
    rng, slope = np.random.default_rng(0), np.array([0.5, -1, 2])
    (x, w, z), age = rng.normal(size=(3, 2, 4)), np.array([[0.0], [1.0]])
    starts = np.array([[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]])
    young, old = (model_with([FORWARD], start) for start in starts)
    scaled = core.Rates.create(
        young.rates.effects, np.eye(1), FORWARD > 0, 1.0, np.array([[-1], [1]])
    )
    rates = replace(scaled, slopes=np.ones((1, 3)))
    change = (old.initial_logits - young.initial_logits)[None]
    model = core.LatentModel(young.initial_logits, rates, (Shifted(MEANS, slope),), change)
    inputs = {"initial_inputs": age, "emission_inputs": [w], "rate_covariates": z[:, :, None]}
    # Multiplying every rate through a gap is the same as lengthening the gap.
    gaps, given = GAPS * np.exp(-np.roll(z, 1, axis=1)), np.zeros((2, 4), int)
    panel = core.panel_from_arrays([x], gaps, given, treatments=1, **inputs)
    logs = stats.norm.logpdf(x[:, :, None], MEANS + slope * w[:, :, None])
    expected = sum(special.logsumexp(log_paths(logs[k], FORWARD, starts[k])) for k in range(2))
    assert core.log_likelihood(model, panel) == pytest.approx(expected)
    for wrong, message in [
        (replace(model, initial_slopes=None), "0 initial inputs"),
        (replace(model, emissions=young.emissions[:1]), "takes no inputs"),
        (replace(model, emissions=young.emissions[1:]), "takes no inputs"),
    ]:
        with pytest.raises(lsm.InputError, match=message):
            core.log_likelihood(wrong, panel)
