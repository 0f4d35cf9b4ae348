"""The EpiCare simulator, in a tiny made-up environment whose values are known exactly."""

import json

import numpy as np
import pytest
from scipy.special import expit, logit
from scipy.stats import norm

from benchmarks.epicare_world import Environment

PATIENTS = 40_000
# Treatments outnumber diseases, and no table of them is symmetric, so that swapped axes show.
TINY = {
    "initial": [0.7, 0.3],
    "moves": [[0.8, 0.2], [0.4, 0.6]],
    "move_factors": [[1.0, 0.5], [1.0, 3.0], [2.0, 1.0]],
    "remission": [[0.3, 0.0], [0.05, 0.2], [0.0, 0.1]],
    "means": [[-1.0, 0.0], [4.0, 1.0]],
    "covariances": [[[1.0, 0.0], [0.0, 0.25]], [[2.25, 0.0], [0.0, 4.0]]],
    "shifts": [[0.0, -1.0], [1.5, 0.0], [-2.0, 0.5]],
    "costs": [1.0, 3.0, 0.5],
    "trial": [0.5, 0.3, 0.2],
}


@pytest.fixture
def world(tmp_path):
    (file := tmp_path / "tiny.json").write_text(json.dumps(TINY))
    return Environment.read(file)


def exact(world, chances):
    """By backward induction, if decision t draws its treatment from `chances[t]`."""
    means = world.means + world.shifts[:, None]  # Treatments x diseases x symptoms.
    sds = np.sqrt(np.diagonal(world.covariances, axis1=1, axis2=2))
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    symptoms = expit(means[..., None] + sds[..., None] * nodes) @ weights / weights.sum()
    safe = norm.cdf(logit(0.999), means, sds).prod(axis=2)
    moves = world.moves * world.move_factors[:, None]
    moves /= moves.sum(axis=2, keepdims=True)
    value = np.zeros(2)
    for chance in chances[::-1]:
        arriving = safe * value - 64 * (1 - safe) - symptoms.sum(axis=2) / 2
        uncured = np.einsum("aij,aj->ai", moves, arriving)
        value = chance @ (uncured + world.remission * (64 - uncured) - world.costs[:, None])
    return world.initial @ value


def assert_mean(totals, expected):
    assert totals.mean() == pytest.approx(expected, abs=4 * totals.std() / len(totals) ** 0.5)


def test_the_trial_has_its_exact_value(world):
    totals = world.run(PATIENTS, np.random.default_rng(0))[1]
    assert_mean(totals, exact(world, np.tile(world.trial, (8, 1))))


def test_a_regime_that_reads_the_table_has_its_exact_value(world):
    def in_turn(rows):
        return rows.groupby("patient").time.max().to_numpy() % 3 + 1

    totals = world.run(PATIENTS, np.random.default_rng(1), in_turn)[1]
    assert_mean(totals, exact(world, np.eye(3)[np.arange(8) % 3]))


def test_a_certain_course_has_its_exact_total(world):
    """Everyone stays ill for 8 decisions. The unrounded symptoms count, after their shift."""
    still = world._replace(
        initial=np.array([1.0, 0]),
        moves=np.eye(2),
        remission=0 * world.remission,
        covariances=1e-20 * world.covariances,
        trial=np.array([0, 1.0, 0]),
    )
    table, totals = still.run(3, np.random.default_rng(2))
    np.testing.assert_allclose(totals, -8 * (3 + (expit(-1 + 1.5) + 0.5) / 2))
    assert table.s1.tolist() == ([0.3] + [0.6] * 8) * 3


def test_a_history_ends_in_an_event_or_at_time_8(world):
    table = world.run(500, np.random.default_rng(3))[0]
    last, ended = ~table.patient.duplicated(keep="last"), table.outcome != ""
    assert set(table.outcome) == {"", "remission", "adverse"}
    assert (table.time == table.groupby("patient").cumcount()).all()
    assert (last == (ended | (table.time == 8))).all()
    assert (table.treatment.isna() == last).all() and (table.s1.isna() == ended).all()


def test_symptoms_are_correlated(world):
    """Each is recorded above 0.5 if its noise is positive, and Sheppard gives the joint chance."""
    centred = world._replace(
        means=np.full((2, 2), logit(0.55)), covariances=np.tile([[1.0, 1], [1, 4]], (2, 1, 1))
    )
    first = centred.run(PATIENTS, np.random.default_rng(4))[0].query("time == 0")
    assert_mean((first.s1 > 0.5) & (first.s2 > 0.5), 1 / 4 + np.arcsin(0.5) / (2 * np.pi))
