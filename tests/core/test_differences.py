"""Hidden classes and prompted visits, with death, against enumeration."""

from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import lsm
from lsm import core
from lsm.core.arrays import by_class
from lsm.core.parameters import contrasts

pytestmark = pytest.mark.usefixtures("float64")

RNG = np.random.default_rng(1)
MOVES = RNG.uniform(0.1, 0.9, (2, 2, 2, 2)) * (1 - np.eye(2))  # Classes x treatments x 2 x 2.
DEATHS = RNG.uniform(0.05, 0.4, (2, 2, 2))
PROMPTS, MEANS = np.array([0.2, 1.5]), np.array([0.0, 1.5])
SHARES, INITIAL, ON_G = np.array([0.7, 0.3]), np.array([[0.6, 0.4], [0.1, 0.9]]), np.array([0, 0.8])
TABLE = pd.DataFrame(
    [
        (1, 0.0, "a", 0.3, 1, 1.0, 0),
        (1, 0.4, "b", 1.7, 1, 1.0, 0),
        (1, 2.5, "a", -0.2, 0, 1.0, 0),
        (1, 3.0, None, None, None, None, 1),
        (2, 0.5, "b", 1.1, 0, -1.0, 0),
        (2, 1.0, "a", None, 1, -1.0, 0),
        (2, 1.5, "b", 0.9, 0, -1.0, 0),
        (2, 4.0, None, None, None, None, 0),
    ],
    columns=["patient", "time", "treatment", "x", "urgent", "g", "died"],
)


def model():
    x = core.Gaussian.from_parameters(MEANS[:, None], np.ones((2, 1, 1)))
    each = [
        core.LatentModel.from_parameters(
            INITIAL[c], core.Rates.from_matrices(MOVES[c], DEATHS[c, :, :, None], PROMPTS), [x]
        )
        for c in range(2)
    ]
    mixed = core.LatentModel.from_classes(SHARES, each)
    slopes = {"initial_slopes": np.zeros((1, 1)), "class_slopes": (contrasts(2) @ ON_G)[None]}
    return replace(mixed, **slopes)


def panel():
    options = {"terminal": "died", "prompted": "urgent", "covariates": ["g"]}
    visits = lsm.read_visits(TABLE, measures=["x"], **options)
    return core.make_panel(visits, initial_covariates=["g"])


def silence(c, a, gap):
    leaving = MOVES[c, a].sum(axis=1) + DEATHS[c, a] + PROMPTS
    return linalg.expm(gap * (MOVES[c, a] - np.diag(leaving)))


def enumerated(rows):
    """The probability of each class and path of states, jointly with the record."""
    rows, found = list(rows.itertuples()), np.zeros((2, *[2] * len(rows)))
    for c, *path in product(*[range(2)] * (len(rows) + 1)):
        chance = special.softmax(np.log(SHARES) + ON_G * rows[0].g)[c] * INITIAL[c, path[0]]
        for row, state in zip(rows, path, strict=True):
            chance *= 1 if np.isnan(row.x) else stats.norm.pdf(row.x, MEANS[state])
        for (before, row), (start, end) in zip(pairwise(rows), pairwise(path), strict=True):
            a = int(before.treatment == "b")
            chance *= silence(c, a, row.time - before.time)[start, end]
            chance *= DEATHS[c, a, end] if row.died else PROMPTS[end] if row.urgent == 1 else 1
        found[c, *path] = chance
    return found


def test_the_likelihood_filter_smoother_and_path_agree_with_enumeration():
    ours = model(), panel()
    whole = [enumerated(rows) for _, rows in TABLE.groupby("patient")]
    assert core.log_likelihood(*ours) == pytest.approx(sum(np.log(e.sum()) for e in whole))
    beliefs, smoothed = (
        by_class(np.asarray(f(*ours)), 2) for f in (core.filter_beliefs, core.smooth)
    )
    for at in range(len(TABLE)):
        for found, paths in (
            (beliefs, enumerated(TABLE[at // 4 * 4 : at + 1])),
            (smoothed, whole[at // 4]),
        ):
            joint = np.moveaxis(paths, 1 + at % 4, 1).reshape(2, 2, -1).sum(axis=2)
            np.testing.assert_allclose(found[at], joint / joint.sum(), atol=1e-12)
    best = [np.unravel_index(each.argmax(), each.shape) for each in whole]
    assert list(core.viterbi(*ours)[:8]) == [2 * c + s for c, *path in best for s in path]


def test_arrays_give_the_same_likelihood_as_the_table():
    grid = {name: TABLE[name].to_numpy().reshape(2, 4) for name in TABLE}
    arrays = core.panel_from_arrays(
        [grid["x"]],
        np.diff(grid["time"], prepend=0),
        np.where(grid["treatment"] == "b", 1, 0),
        treatments=2,
        event=grid["died"] - 1,
        initial_inputs=grid["g"][:, :1],
        prompted=grid["urgent"],
    )
    assert core.log_likelihood(model(), arrays) == pytest.approx(
        core.log_likelihood(model(), panel())
    )


def test_renumbering_the_classes_and_states_changes_only_the_order():
    swap, before = np.array([1, 0]), np.asarray(core.filter_beliefs(model(), panel()))
    after = core.filter_beliefs(model().reorder(swap).reorder_classes(swap), panel())
    np.testing.assert_allclose(after[:8], before[:8, ::-1], atol=1e-12)


def test_a_panel_without_the_mark_is_refused():
    visits = lsm.read_visits(TABLE, measures=["x"], terminal="died", covariates=["g"])
    with pytest.raises(lsm.InputError, match="marks of prompted visits"):
        core.log_likelihood(model(), core.make_panel(visits, initial_covariates=["g"]))
