"""The filter, smoother and Viterbi path against a sum over every path, built from SciPy."""

import itertools
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm

import lsm
from lsm import core
from lsm.core.estimation.information import observed_information
from tests.cohorts import generator

pytestmark = pytest.mark.usefixtures("float64")

MEASURES = ["a", "b", "c", "test:bernoulli", "days:binomial(7)", "n:poisson", "mood:categorical"]


def example(seed):
    rng, lengths = np.random.default_rng(seed), [5, 1, 3, 2, 4]
    size = sum(lengths)
    frame = pd.DataFrame(
        {
            **{name: rng.normal(size=size) for name in "abc"},
            "test": rng.integers(2, size=size),
            "days": rng.integers(8, size=size),
            "n": rng.poisson(2, size),
            "mood": np.arange(size) % 3,
        }
    )
    # The blanks are the same for every seed, so that the examples share compiled code.
    frame = frame.mask(np.random.default_rng(0).random(frame.shape) < 0.25)
    frame.iloc[2] = np.nan
    frame = frame.assign(
        patient=np.repeat(range(5), lengths),
        time=rng.exponential(2, size).cumsum(),
        treatment=np.arange(size) // 2 % 2,
    )
    root = rng.normal(size=(3, 3, 3))
    truth = {
        "initial": rng.dirichlet(np.ones(3)),
        "rates": rng.exponential(0.3, (2, 3, 3)) * np.array([[0, 1, 0], [1, 0, 1], [1, 1, 0]]),
        "intercept": rng.normal(size=(3, 3)),
        "lag": rng.normal(0, 0.3, (3, 3, 3)),
        "covariance": root @ root.mT + np.eye(3),
        "test": rng.random(3),
        "days": rng.random(3),
        "n": rng.exponential(2, 3),
        "mood": rng.dirichlet(np.ones(3), 3),
    }
    emissions = [
        core.Gaussian.from_parameters(truth["intercept"], truth["covariance"], lag=truth["lag"]),
        core.Binomial.from_parameters(truth["test"]),
        core.Binomial.from_parameters(truth["days"], trials=7),
        core.Poisson.from_parameters(truth["n"]),
        core.Categorical.from_parameters(truth["mood"]),
    ]
    rates = core.Rates.from_matrices(truth["rates"])
    return frame, truth, core.LatentModel.from_parameters(truth["initial"], rates, emissions)


def density(row, previous, k, truth):
    values = row[["a", "b", "c"]].to_numpy(float)
    seen, mean = ~np.isnan(values), truth["intercept"][k] + truth["lag"][k] @ previous
    covariance = truth["covariance"][k][np.ix_(seen, seen)]
    factors = [
        stats.multivariate_normal.pdf(values[seen], mean[seen], covariance) if seen.any() else 1,
        stats.bernoulli.pmf(row.test, truth["test"][k]),
        stats.binom.pmf(row.days, 7, truth["days"][k]),
        stats.poisson.pmf(row.n, truth["n"][k]),
        1 if np.isnan(row.mood) else truth["mood"][k, int(row.mood)],
    ]
    return np.nanprod(factors)


def path_probabilities(rows, truth):
    """The joint density of the measures and each path, with an axis for each visit."""
    previous = rows[["a", "b", "c"]].ffill().shift().fillna(0).to_numpy()
    densities = [
        [density(rows.iloc[j], previous[j], k, truth) for k in range(3)] for j in range(len(rows))
    ]
    steps = zip(rows.treatment, np.diff(rows.time), strict=False)
    matrices = [expm(generator(truth["rates"][a]) * gap) for a, gap in steps]
    joint = np.zeros((3,) * len(rows))
    for path in itertools.product(range(3), repeat=len(rows)):
        moves = [matrix[path[j], path[j + 1]] for j, matrix in enumerate(matrices)]
        emitted = [densities[j][k] for j, k in enumerate(path)]
        joint[path] = truth["initial"][path[0]] * np.prod(moves) * np.prod(emitted)
    return joint


def marginal(joint, visit):
    return np.moveaxis(joint, visit, 0).reshape(3, -1).sum(axis=1) / joint.sum()


def make(frame, sizes=None):
    return core.make_panel(replace(lsm.read_visits(frame, measures=MEASURES), sizes=sizes))


@pytest.mark.parametrize("seed", range(4))
def test_against_enumeration(seed):
    frame, truth, model = example(seed)
    total, filtered, smoothed, path = 0, [], [], []
    for _, rows in frame.groupby("patient"):
        joint = path_probabilities(rows, truth)
        total += np.log(joint.sum())
        path += np.unravel_index(joint.argmax(), joint.shape)
        for j in range(len(rows)):
            smoothed.append(marginal(joint, j))
            filtered.append(marginal(path_probabilities(rows.iloc[: j + 1], truth), j))
    panel, size = make(frame), len(frame)
    assert core.log_likelihood(model, panel) == pytest.approx(total, abs=1e-10)
    np.testing.assert_allclose(core.filter_beliefs(model, panel)[:size], filtered, 0, 1e-12)
    np.testing.assert_allclose(core.smooth(model, panel)[:size], smoothed, 0, 1e-12)
    assert core.viterbi(model, panel)[:size].tolist() == path


def test_padding_changes_nothing():
    frame, _, model = example(0)

    def results(**sizes):
        panel = make(frame, sizes)
        by_visit = [
            f(model, panel)[: len(frame)] for f in (core.filter_beliefs, core.smooth, core.viterbi)
        ]
        slope = core.to_vector(jax.grad(core.log_likelihood)(model, panel))
        return panel, [core.log_likelihood(model, panel), slope, *by_visit]

    tight, expected = results()
    loose, found = results(visits=200, steps=40, lanes=16, groups=30, width=8)
    assert loose.lane_visit.size > 4 * tight.lane_visit.size
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-12, 1e-12)


def test_later_visits_and_the_current_treatment_never_change_a_belief():
    frame, _, model = example(0)
    later = frame.copy()
    later.loc[3:, ["a", "b", "c", "n"]] += 3
    later.loc[3:, "time"] += 50
    later.loc[2:, "treatment"] = 1 - later.treatment
    before, after = (np.asarray(core.filter_beliefs(model, make(each))) for each in (frame, later))
    np.testing.assert_allclose(after[:3], before[:3], 0, 1e-14)
    assert np.abs(after[3] - before[3]).max() > 1e-3


def scores_and_information(model, panel):
    found = jax.jit(observed_information)(model, panel)
    return found.scores, found.observed


def test_scores_and_information_agree_with_finite_differences():
    frame, _, model = example(1)
    panel, vector = make(frame), core.to_vector(model)
    scores, information = scores_and_information(model, panel)
    direction = np.random.default_rng(0).normal(size=len(vector))
    up, down = (core.from_vector(model, vector + step * direction) for step in (1e-5, -1e-5))
    rise = core.log_likelihood(up, panel) - core.log_likelihood(down, panel)
    assert scores.sum(axis=0) @ direction == pytest.approx(float(rise) / 2e-5, rel=1e-6)
    bend = (scores_and_information(up, panel)[0] - scores_and_information(down, panel)[0]).sum(
        axis=0
    )
    np.testing.assert_allclose(-information @ direction, bend / 2e-5, 1e-5, 1e-6)


def test_vmap_over_models_equals_a_loop():
    panel, models = make(example(0)[0]), [example(seed)[2] for seed in range(3)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
    found = jax.vmap(core.log_likelihood, (0, None))(stacked, panel)
    np.testing.assert_allclose(found, [core.log_likelihood(model, panel) for model in models])


def test_an_absurd_measure_leaves_everything_finite():
    frame, _, model = example(0)
    panel = make(frame.assign(a=frame.a * 1e6))
    assert np.isfinite(core.log_likelihood(model, panel))
    for function in (core.filter_beliefs, core.smooth):
        np.testing.assert_allclose(function(model, panel).sum(axis=1), 1)


def test_a_model_for_other_treatments_is_refused():
    frame, _, model = example(0)
    with pytest.raises(lsm.InputError, match="the panel has"):
        core.log_likelihood(model, make(frame.assign(treatment=frame.index % 3)))
