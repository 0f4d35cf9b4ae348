from dataclasses import replace

import numpy as np
import pytest

import lsm
from lsm import core
from lsm.core.chain.filtering import make_chain
from lsm.core.chain.matrices import by_visit
from lsm.core.chain.viterbi import most_probable_path
from lsm.data.visits import first_visits
from tests import references

pytestmark = pytest.mark.parametrize("name", references.MEASURES)


def test_likelihood_and_smoothed_probabilities(name, float64):
    model, panel = references.model(name), core.make_panel(references.visits(name))
    expected = references.expected(name)["log_likelihood_at_parameters"]
    assert core.log_likelihood(model, panel) == pytest.approx(expected, abs=1e-6)
    smoothed = references.states(name).filter(like="smoothed")
    np.testing.assert_allclose(core.smooth(model, panel)[: len(smoothed)], smoothed, 0, 1e-8)


def test_viterbi_differs_from_msm_only_by_the_first_gap_that_msm_ignores(name, float64):
    """msm 1.7 decodes a first visit alone, then starts again at the second with a flat prior."""
    visits = references.visits(name)
    model, panel, size = references.model(name), core.make_panel(visits), len(visits)
    theirs, first = references.states(name).viterbi.to_numpy() - 1, first_visits(visits)
    chain, second = make_chain(model, panel), np.roll(first, 1) & ~first
    step, lane = np.divmod(panel.position[:size], panel.lane_visit.shape[1])

    cut = replace(chain, matrices=chain.matrices.at[step[second], lane[second]].set(1 / 3))
    np.testing.assert_array_equal(by_visit(most_probable_path(cut), panel)[:size], theirs)

    def log_probabilities(path):
        moves = np.log(np.asarray(chain.matrices)[step, lane, np.roll(path, 1), path])
        emitted = np.asarray(chain.log_densities)[step, lane, path]
        return np.bincount(panel.patient[:size], moves + emitted)

    ours = np.asarray(core.viterbi(model, panel))[:size]
    differs = np.bincount(panel.patient[:size], ours != theirs) > 0
    assert (log_probabilities(ours) > log_probabilities(theirs))[differs].all()
    assert (ours != theirs).sum() == {"ar1": 14, "mixed": 15}[name]


def test_a_default_fit_reaches_the_maximum_with_the_same_standard_errors(name):
    fit = lsm.fit(references.visits(name), 3, lags=references.LAGS[name])
    maximum, rates = references.expected(name)["maximum"], fit.rates()
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(maximum["log_likelihood"], abs=0.01)

    def theirs(key):
        return np.array([maximum["rates"][treatment][key] for treatment in "AB"])

    moves = ~np.eye(3, dtype=bool)
    np.testing.assert_allclose(rates.estimate, theirs("estimate")[:, moves].ravel(), rtol=0.01)
    np.testing.assert_allclose(rates.se, theirs("se")[:, moves].ravel(), rtol=0.02)
    exits, errors = -theirs("estimate")[:, ~moves].ravel(), theirs("se")[:, ~moves].ravel()
    np.testing.assert_allclose(fit.sojourn_times().estimate, 1 / exits, rtol=0.01)
    np.testing.assert_allclose(fit.sojourn_times().se, errors / exits**2, rtol=0.02)
    # The model is right, so the sandwich estimates the same variances.
    assert 0.85 < np.median(fit.rates(robust=True).se / rates.se) < 1.15
