"""k-means, with scikit-learn's random draws. Importing that takes longer than a small fit."""

import numpy as np

_SETTLED = 1e-4  # The centres' squared move, as a share of the mean variance.


def k_means(
    points: np.ndarray, count: int, seed: int, *, spread: bool, tries: int, steps: int
) -> np.ndarray:
    """The best centres of several tries. With `spread` they start by k-means++, else at random."""
    rng, even = np.random.RandomState(seed), np.full(len(points), 1 / len(points))
    found = []
    for _ in range(tries):
        if spread:
            centres = _spread_out(points, count, rng.choice(len(points), p=even), rng)
        else:
            centres = points[rng.choice(len(points), count, replace=False, p=even)]
        found.append(_lloyd(points, centres, steps))
    return min(found, key=lambda centres: _distances(points, centres).min(axis=0).sum())


def nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return _distances(points, centres).argmin(axis=0)


def _distances(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Squared, as centres x points."""
    total = np.zeros((len(centres), len(points)))
    for ours, theirs in zip(points.T, centres.T, strict=True):
        total += np.square(ours - theirs[:, None])
    return total


def _spread_out(
    points: np.ndarray, count: int, first: int, rng: np.random.RandomState
) -> np.ndarray:
    chosen, distance = [first], _distances(points, points[[first]])[0]
    while len(chosen) < count:
        draws = rng.uniform(size=2 + int(np.log(count))) * distance.sum()
        candidates = np.searchsorted(distance.cumsum()[:-1], draws)
        after = np.minimum(distance, _distances(points, points[candidates]))
        best = after.sum(axis=1).argmin()
        chosen, distance = [*chosen, candidates[best]], after[best]
    return points[chosen]


def _lloyd(points: np.ndarray, centres: np.ndarray, steps: int) -> np.ndarray:
    settled, count = _SETTLED * points.var(axis=0).mean(), len(centres)
    for _ in range(steps):
        labels = nearest(points, centres)
        if len(empty := np.flatnonzero(np.bincount(labels, minlength=count) == 0)):
            farthest = np.argsort(-np.square(points - centres[labels]).sum(axis=1))
            labels[farthest[: len(empty)]] = empty
        sums = np.column_stack([np.bincount(labels, column, count) for column in points.T])
        before, centres = centres, sums / np.bincount(labels, minlength=count).clip(1)[:, None]
        if np.square(centres - before).sum() <= settled:
            break
    return centres
