"""Care that sees the hidden state, against enumeration of the paths."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from scipy import linalg, special, stats

import lsm
from lsm import core
from lsm.core.estimation.priors import site_values
from lsm.core.estimation.score_test import evidence_scores
from lsm.core.parameters import Fixed, contrasts
from tests.cohorts import generator

pytestmark = pytest.mark.usefixtures("float64")

RNG = np.random.default_rng(4)
MOVES, MEANS, INITIAL = RNG.uniform(0.1, 0.6, (3, 3, 3)) * (1 - np.eye(3)), [-1, 0, 1], [5, 3, 2]
# For each treatment: a constant, x, the three previous treatments, the beliefs and the states.
LEVEL, SLOPES, BY_BELIEF, BY_STATE = (RNG.normal(size=(rows, 3)) for rows in (1, 4, 3, 3))
TABLE = pd.DataFrame(
    {
        "patient": [1] * 4 + [2] * 3,
        "time": [0, 1, 2.5, 3, 0, 2, 3],
        "treatment": ["a", "c", None, "b", "b", "b", "a"],
        "x": [0.3, np.nan, -1.2, 0.8, np.nan, 1.5, -0.1],
    }
)


def model():
    emission = core.Gaussian.from_parameters(np.c_[MEANS], np.ones((3, 1, 1)))
    plain = core.LatentModel.from_parameters(INITIAL, core.Rates.from_matrices(MOVES), [emission])
    code, units = contrasts(3), Fixed(np.array([np.zeros(4), np.ones(4)]))
    level = (LEVEL[0] + BY_BELIEF.mean(axis=0)) @ code.T
    care = core.CareModel(
        level, SLOPES @ code.T, code @ BY_BELIEF @ code.T, np.zeros((2, 2)), units
    )
    return replace(plain, care=care.seeing(BY_STATE))


def panel():
    return core.make_panel(lsm.read_visits(TABLE, measures=["x"]), care_sees_state=True)


def paths(rows, choices):
    """The joint chance of each path and the rows, with care's first so many `choices`."""
    found, given = np.zeros((3,) * len(rows)), rows.treatment.map({"a": 0, "b": 1, "c": 2})
    previous, known = given.ffill().shift(), rows.x.ffill().fillna(0)
    logits = []
    for at in range(choices):
        belief = last(paths(rows[: at + 1], 0))
        inputs = np.append(known.iloc[at], np.arange(3) == previous.iloc[at])
        logits.append(LEVEL + inputs @ SLOPES + belief @ (BY_BELIEF - BY_STATE) + BY_STATE)
    for path in product(range(3), repeat=len(rows)):
        chance = INITIAL[path[0]] / 10
        for at, state in enumerate(path):
            if at:
                rates = generator(MOVES[int(previous.iloc[at])])
                chance *= linalg.expm(rates * rows.time.diff().iloc[at])[path[at - 1], state]
            chance *= np.nan_to_num(stats.norm.pdf(rows.x.iloc[at], MEANS[state]), nan=1)
            if at < choices and not np.isnan(given.iloc[at]):
                chance *= special.softmax(logits[at][state])[int(given.iloc[at])]
        found[path] = chance
    return found


def last(joint):
    return joint.reshape(-1, 3).sum(axis=0) / joint.sum()


def test_the_likelihood_the_beliefs_and_hindsight_agree_with_enumeration():
    patients = [rows for _, rows in TABLE.groupby("patient")]
    whole = [paths(rows, len(rows)) for rows in patients]
    assert core.log_likelihood(model(), panel()) == pytest.approx(
        sum(np.log(x.sum()) for x in whole)
    )
    # A visit's own treatment comes after its belief.
    beliefs = [last(paths(rows[: at + 1], at)) for rows in patients for at in range(len(rows))]
    np.testing.assert_allclose(core.filter_beliefs(model(), panel())[:7], beliefs, 1e-9)
    smoothed = [last(np.moveaxis(x, at, -1)) for x in whole for at in range(x.ndim)]
    np.testing.assert_allclose(core.smooth(model(), panel())[:7], smoothed, 1e-9)
    plain = [last(paths(rows[: at + 1], 0)) for rows in patients for at in range(len(rows))]
    np.testing.assert_allclose(
        core.filter_beliefs(model().without_care(), panel())[:7], plain, 1e-9
    )


def test_the_order_of_the_states_does_not_matter():
    moved = model().reorder(np.array([2, 0, 1]))
    assert core.log_likelihood(moved, panel()) == pytest.approx(
        core.log_likelihood(model(), panel())
    )


def test_a_panel_without_the_treatments_is_refused():
    with pytest.raises(lsm.InputError, match="model of care"):
        core.log_likelihood(model(), replace(panel(), choices=None))


def test_the_score_of_evidence_is_the_slope_of_the_likelihood():
    plain, data = model().without_care(), panel()
    seen = data.observations[0]
    by_mean = np.where(seen.observed, seen.values - np.array([MEANS]), 0) * [[0, 1, 0]]

    def terms(step):
        emission = core.Gaussian.from_parameters(np.c_[[-1, step, 1]], np.ones((3, 1, 1)))
        return core.visit_log_likelihoods(replace(plain, emissions=(emission,)), data)

    slope = (terms(1e-5) - terms(-1e-5)) / 2e-5
    np.testing.assert_allclose(evidence_scores(plain, data, by_mean), slope, atol=1e-8)


def test_the_score_test_is_a_regression_of_ones_and_drops_what_repeats():
    terms = RNG.normal(0.2, 1, (50, 3)) * [1, 1e-6, 1e6]
    step = np.linalg.lstsq(terms / terms.std(axis=0), np.ones(50))[0] / terms.std(axis=0)
    padded = np.c_[terms, terms[:, 0], np.zeros(50)]
    found = core.score_test(padded.sum(axis=0), padded)
    assert found.statistic == pytest.approx(terms.sum(axis=0) @ step) and found.freedom == 3
    np.testing.assert_allclose(padded @ found.step, terms @ step)


def test_the_posterior_samples_the_model_of_care_too():
    given = handlers.substitute(core.numpyro_model, site_values(model()))
    found = handlers.trace(given).get_trace(model(), panel())
    assert found["care"]["value"].shape == (2 + 8 + 4 + 4,)
    likelihood = found["log_likelihood"]["fn"].log_factor
    assert likelihood == pytest.approx(core.log_likelihood(model(), panel()))
