"""Small simulated cohorts, made with NumPy and SciPy alone."""

import itertools

import numpy as np
import pandas as pd
from scipy.linalg import expm

# State 1 is well and state 2 ill. Rest keeps patients well; the drug cures, but brings relapses.
RATES = {"drug": [[0, 0.30], [0.50, 0]], "rest": [[0, 0.06], [0.05, 0]]}


def generator(rates):
    rates = np.array(rates, float)
    return rates - np.diag(rates.sum(axis=1))


def follow(rates_for, measure, treatments, patients, visits, seed, stay=0.0):
    """`rates_for(treatment, z)` gives the rates, and `measure(state, rng)` a visit's columns."""
    rng, rows = np.random.default_rng(seed), []
    for patient in range(patients):
        z, time, treatment = rng.normal(), 0.0, rng.choice(treatments)
        state = rng.integers(len(rates_for(treatment, z)))
        for _ in range(visits):
            if rng.random() >= stay:
                treatment = rng.choice(treatments)
            keys = {"patient": patient, "time": time, "treatment": treatment, "z": z}
            rows.append(keys | measure(state, rng))
            gap = float(rng.integers(1, 4))
            law = np.maximum(expm(generator(rates_for(treatment, z)) * gap)[state], 0)
            state, time = rng.choice(len(law), p=law / law.sum()), time + gap
    return pd.DataFrame(rows)


def two_states(seed=0, stay=0.0):
    def measure(state, rng):
        return {"x": rng.normal([-1, 1][state], 0.7), "open": float(rng.random() < 0.7)}

    return follow(lambda a, z: RATES[a], measure, list(RATES), 100, 15, seed, stay)


class SmallMDP:
    """Three states and two treatments, with probabilities in tenths."""

    tenths = np.array(
        [[[7, 2, 1], [3, 6, 1], [1, 1, 8]], [[2, 2, 6], [1, 2, 7], [5, 3, 2]]]
    )  # treatment, from, to
    moves = tenths / 10
    care = np.array([[2, 1], [1, 2], [1, 1]])  # The odds of each treatment in each state.
    expression = "3 * (next.s == 2) + (next.s == 1) - 0.5 * treatment"

    @staticmethod
    def utility(treatment, following):
        return 3 * (following == 2) + (following == 1) - 0.5 * treatment

    @classmethod
    def transitions(cls):
        """(state, treatment, next state), each in exact proportion to its probability."""
        cells = itertools.product(range(3), range(2), range(3))
        return np.array(
            [c for c in cells for _ in range(cls.care[c[0], c[1]] * cls.tenths[c[1], c[0], c[2]])]
        )

    @classmethod
    def table(cls, copies=10):
        rows = []
        for patient, (s, a, following) in enumerate(np.tile(cls.transitions(), (copies, 1))):
            chance = cls.care[s, a] / cls.care[s].sum()
            rows += [(patient, 0, a, s, chance), (patient, 1, None, following, None)]
        return pd.DataFrame(rows, columns=["patient", "time", "treatment", "s", "chance"])

    @classmethod
    def value(cls, policy, discount, start=None):
        """Exactly, for a states x treatments policy. A discount of 1 means the average."""
        chain = np.einsum("sa,ast->st", policy, cls.moves)
        utility = cls.utility(np.arange(2)[:, None], np.arange(3)[None])
        reward = np.einsum("sa,ast,at->s", policy, cls.moves, utility)
        if discount == 1:
            return np.linalg.matrix_power(chain, 1000)[0] @ reward
        start = cls.care.sum(axis=1) if start is None else np.asarray(start)
        return start @ np.linalg.solve(np.eye(3) - discount * chain, reward) / start.sum()

    @classmethod
    def best(cls, discount):
        choices = itertools.product(range(2), repeat=3)
        return max(choices, key=lambda each: cls.value(np.eye(2)[list(each)], discount))
