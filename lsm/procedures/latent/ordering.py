"""State labels are arbitrary. These functions fix an order, and match one fit to another."""

from itertools import combinations

import numpy as np

from lsm.core.model.latent import LatentModel


def sorted_order(levels: np.ndarray, roles: np.ndarray) -> np.ndarray:
    """The order nearest to increasing `levels` that keeps a model's `roles`."""
    ranked = np.argsort(levels, kind="stable").tolist()

    def extend(order: list[int]) -> list[int] | None:
        size = len(order)
        if not np.array_equal(roles[np.ix_(order, order)], roles[:size, :size]):
            return None
        if size == len(levels):
            return order
        fitting = (s for s in ranked if s not in order and degrees[s] == degrees[size])
        return next(filter(None, (extend([*order, state]) for state in fitting)), None)

    degrees = list(zip(roles.sum(axis=0), roles.sum(axis=1), strict=True))
    return np.array(extend([]))


def order_for_moves(counts: np.ndarray, allowed: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Improve `order` by swaps, until the most of the counted moves are allowed ones."""

    def score(candidate: np.ndarray) -> float:
        return float(counts[np.ix_(candidate, candidate)][allowed].sum())

    while True:
        neighbours = [order, order[::-1]]
        for pair in map(list, combinations(range(len(order)), 2)):
            neighbours.append(order.copy())
            neighbours[-1][pair] = order[pair[::-1]]
        best = max(neighbours, key=score)
        if score(best) <= score(order) * (1 + 1e-9):
            return order
        order = best


def matching_order(beliefs: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The order of the columns of `beliefs` that agrees best with `target` at the same visits."""
    return assignment(target.T @ beliefs)[1]


def matched(model: LatentModel, agreement: np.ndarray) -> LatentModel:
    """In the order of a target, or the same object if it already is.

    `agreement` is the target's classes x states x this model's classes x states.
    """
    states, classes = (assignment(agreement.sum(axis=others))[1] for others in ((0, 2), (1, 3)))
    model = model.reorder(states) if model.can_reorder(states) else model
    return model.reorder_classes(classes) if (np.diff(classes) < 0).any() else model


def assignment(agreement: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns, paired one to one for the most agreement."""
    from scipy.optimize import linear_sum_assignment  # Slow to import, and seldom needed.

    return linear_sum_assignment(agreement, maximize=True)
