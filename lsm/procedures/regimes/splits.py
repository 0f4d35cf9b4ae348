"""The splits of scikit-learn's regression tree, mostly without its slow import.

Where one split is clearly the best, any search finds it. Scikit-learn settles the ties.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lsm.caching import cached_property

_LEAST_LEAF = 0.02  # Of the rows.
_ALIKE = np.float32(1e-7)  # Scikit-learn does not cut between closer values.
_TIE = 1e-10  # For each row. Far more than rounding can change a score.


class Split(NamedTuple):
    column: int
    cut: float


class Splits:
    """Each is found when it is asked for. Node n has the children 2n + 1 and 2n + 2."""

    def __init__(self, values: np.ndarray, targets: np.ndarray, depth: int) -> None:
        self._values, self._targets, self._depth = values.astype(np.float32), targets, depth
        self._least = math.ceil(_LEAST_LEAF * len(values))
        self._rows = {0: np.arange(len(values))}

    def at(self, node: int) -> Split | None:
        """None at a leaf. Ask about a parent before its children."""
        if node >= 2**self._depth - 1:
            return None
        rows = self._rows[node]
        if len(rows) < 2 * self._least or not np.ptp(self._targets[rows], axis=0).any():
            return None
        found = self._best(rows)
        split = self._settled.get(node) if len(found) > 1 else found[0] if found else None
        if split is not None:
            above = self._values[rows, split.column].astype(float) > split.cut
            self._rows |= {2 * node + 1: rows[~above], 2 * node + 2: rows[above]}
        return split

    def _best(self, rows: np.ndarray) -> list[Split]:
        """The split with the least squared error, and another if it is as good."""
        targets = self._targets[rows] - self._targets[rows].mean(axis=0, dtype=float)
        sizes = np.arange(self._least, len(rows) - self._least + 1)  # Below the cut.
        scored = []
        for column, values in enumerate(self._values[rows].T):
            order = np.argsort(values)
            low, high = values[order[sizes - 1]], values[order[sizes]]
            sums = targets[order].cumsum(axis=0)[sizes - 1]
            gains = np.einsum("ij,ij->i", sums, sums) * len(rows) / (sizes * (len(rows) - sizes))
            allowed = np.flatnonzero(high > low + _ALIKE)
            for place in allowed[np.argsort(gains[allowed])[-2:]]:
                cut = float(low[place]) / 2 + float(high[place]) / 2
                scored.append((gains[place], Split(column, cut)))
        best = max((gain for gain, _ in scored), default=0)
        return [split for gain, split in scored if gain >= best - _TIE * len(rows)]

    @cached_property
    def _settled(self) -> dict[int, Split]:
        from sklearn.tree import DecisionTreeRegressor

        learner = DecisionTreeRegressor(
            max_depth=self._depth, min_samples_leaf=self._least, random_state=0
        )
        return _numbered(learner.fit(self._values, self._targets).tree_, 0, 0)


def _numbered(tree: Any, theirs: int, node: int) -> dict[int, Split]:
    if tree.children_left[theirs] < 0:
        return {}
    return {
        node: Split(int(tree.feature[theirs]), float(tree.threshold[theirs])),
        **_numbered(tree, tree.children_left[theirs], 2 * node + 1),
        **_numbered(tree, tree.children_right[theirs], 2 * node + 2),
    }
