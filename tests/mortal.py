"""A small process with deaths and uneven gaps, solved exactly, and data in its proportions."""

import numpy as np
import pandas as pd

import lsm

DEAD = 2
QUALITY = np.array([1.0, 0.5])
CARE = np.array([[2, 1], [1, 1]])  # The odds of each treatment in each state.
# For each state and treatment: what comes next, after how long, and how often in ten.
OUTCOMES = {
    (0, 0): [(0, 4.0, 7), (1, 2.0, 2), (DEAD, 1.0, 1)],
    (0, 1): [(0, 2.0, 6), (1, 4.0, 1), (DEAD, 1.0, 3)],
    (1, 0): [(0, 4.0, 1), (1, 2.0, 4), (DEAD, 3.0, 5)],
    (1, 1): [(0, 4.0, 5), (1, 4.0, 3), (DEAD, 1.0, 2)],
}
CELLS = [(s, a, *outcome) for (s, a), each in OUTCOMES.items() for outcome in each]
COPIES = 8
COUNTS = np.array([COPIES * CARE[s, a] * count for s, a, _, _, count in CELLS], float)


def table():
    rows = []
    for patient, cell in enumerate(np.repeat(np.arange(len(CELLS)), COUNTS.astype(int))):
        s, a, later, gap, _ = CELLS[cell]
        rows.append((patient, 0.0, a, s, QUALITY[s], 0))
        seen = (None, None) if later == DEAD else (later, QUALITY[later])
        rows.append((patient, gap, None, *seen, int(later == DEAD)))
    return pd.DataFrame(rows, columns=["patient", "time", "treatment", "s", "quality", "died"])


def read(frame, **options):
    return lsm.read_visits(frame, **{"measures": ["s:bernoulli"], "terminal": "died"} | options)


def care(counts=COUNTS):
    totals = np.zeros((2, 2))
    np.add.at(totals, tuple(np.array(CELLS)[:, :2].T.astype(int)), counts)
    return totals / totals.sum(axis=1, keepdims=True), totals


def value(policy, criterion, utility=lambda s, later: QUALITY[s], end=0.0, counts=COUNTS):
    """Of a states x treatments policy, if the cells had these counts. `end` may be by cell."""
    totals, moves, rewards = care(counts)[1], np.zeros((2, 3)), np.zeros(2)
    for (s, a, later, gap, _), count in zip(CELLS, counts, strict=True):
        if isinstance(criterion, lsm.HalfLife):
            kept = 0.5 ** (gap / criterion.half_life)
            worth = (1 - kept) * criterion.half_life / np.log(2)
        elif isinstance(criterion, lsm.Discounted):
            kept, worth = criterion.discount, 1.0
        else:
            kept, worth = (
                criterion.discount * np.exp(-criterion.rate * gap),
                min(gap, criterion.longest),
            )
        chance = policy[s][a] * count / totals[s, a]
        moves[s, later] += chance * kept
        ending = np.broadcast_to(end, (2, 2))[s, a] * (later == DEAD)
        rewards[s] += chance * (worth * utility(s, later) + kept * ending)
    values = np.linalg.solve(np.eye(2) - moves[:, :2], rewards)
    return totals.sum(axis=1) @ values / totals.sum()
