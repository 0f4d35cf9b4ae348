"""Survival and incidence, with no model, when each event is known only to lie in an interval.

This is Turnbull's (1976) maximum-likelihood estimate, with competing events, on a grid of cells. An
event is equally likely at all times of a cell. Where everyone is seen at the same times, the cells
are the gaps, and at those times it gives the Kaplan-Meier curve and Greenwood's variance.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

_MOST_CELLS, _MOST_STEPS = 50, 5000
_TOLERANCE = 1e-7  # Of a cell's probability, in one step.
ALIVE = -1


class Spans(NamedTuple):
    """Events in (left, right], and with the kind `ALIVE`, patients last seen alive at `right`."""

    left: Float[np.ndarray, " spans"]  # Below zero for an event that a first visit shows.
    right: Float[np.ndarray, " spans"]
    kind: Int[np.ndarray, " spans"]
    weight: Float[np.ndarray, " spans"]


def turnbull(spans: Spans, kinds: int, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Survival and then each kind's incidence at these times, and their standard errors."""
    distinct, which = np.unique(np.column_stack(spans[:3]), axis=0, return_inverse=True)
    (left, right, kind), weight = distinct.T, np.bincount(which.ravel(), spans.weight)
    edges, ended = _edges(spans), kind != ALIVE
    cells = len(edges) - 1
    # From the masses (each kind's cells, then survival beyond them) to the incidence at each edge.
    running = np.kron(np.eye(kinds), np.tri(len(edges), cells, -1))
    running = np.pad(running, ((0, 0), (0, 1)))
    running = np.vstack([running, np.ones(running.shape[1])])
    upper, lower = _between(edges, right), _between(edges, left)
    parts = [
        (upper - lower).multiply((kind == k)[:, None]) - upper.multiply(~ended[:, None])
        for k in range(kinds)
    ]
    chances = scipy.sparse.hstack([*parts, 1.0 * ~ended[:, None]], "csr")  # From those incidences.
    back = chances.T.tocsr()
    mass = np.full(running.shape[1], 1 / running.shape[1])
    for _ in range(_MOST_STEPS):
        likelihoods = (chances @ (running @ mass)).clip(1e-100)
        before, mass = mass, mass * (back @ (weight / likelihoods) @ running) / weight.sum()
        if abs(mass - before).max() < _TOLERANCE:
            break
    # An empty cell is on the boundary, and is held there.
    kept = mass * weight.sum() > 1e-2
    scores = chances.multiply((np.sqrt(weight) / likelihoods)[:, None])
    information = running[:, kept].T @ (scores.T @ scores) @ running[:, kept]
    covariance = np.linalg.pinv(information, 1e-12, hermitian=True)
    covariance -= np.outer(mass[kept], mass[kept]) / weight.sum()  # The masses sum to one.
    incidences = _between(edges, times).toarray() @ running[:-1].reshape(kinds, len(edges), -1)
    maps = np.concatenate([1 - incidences.sum(axis=0)[None], incidences]).swapaxes(0, 1)
    variances = ((maps[..., kept] @ covariance) * maps[..., kept]).sum(axis=2)
    return (maps @ mass).clip(0, 1), np.sqrt(variances * (variances > 1e-14))


def _edges(spans: Spans) -> Float[np.ndarray, " edges"]:
    """The first cell holds time zero alone. Finer cells than the data can tell apart add noise."""
    ended = spans.kind != ALIVE
    edges = np.unique([0, *spans.left[ended].clip(0), *spans.right[ended]])
    if len(edges) > _MOST_CELLS + 1:
        count = min(int(spans.weight[ended].sum() ** (1 / 3)) + 1, _MOST_CELLS)
        levels, weights = np.arange(1, count) / count, spans.weight[ended]
        inner = np.quantile(spans.right[ended], levels, weights=weights, method="inverted_cdf")
        edges = np.unique([0, *inner, edges[-1]])
    return np.append(-1, edges)


def _between(edges: np.ndarray, times: np.ndarray) -> scipy.sparse.csr_array:
    """Times x edges: the weights of linear interpolation."""
    place = np.interp(times, edges, np.arange(len(edges)))
    below, rows = np.minimum(place.astype(int), len(edges) - 2), np.arange(len(times))
    weights = np.append(1 + below - place, place - below)
    at = np.tile(rows, 2), np.append(below, below + 1)
    return scipy.sparse.csr_array((weights, at), (len(times), len(edges)))
