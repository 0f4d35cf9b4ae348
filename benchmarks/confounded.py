"""Three recorded states, two treatments, and an unrecorded cause that is fresh at each visit.

It uses NumPy alone, and its values are exact. The cause is good for the patient, and multiplies the
odds of `b` by exactly `strength`; its absence divides them by that. So `b` looks better than it is.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

STATES = np.arange(3)
CARE = np.array([0.35, 0.5, 0.6])  # The chance of `b` in each state, over the cause.
DISCOUNT = 0.8


@dataclass(frozen=True)
class Confounded:
    strength: float = 2.0
    noise: float = 1.0  # The standard deviation of the utility's own error.
    sway: float = 0.5  # The chance that the cause alone decides which way the state moves.
    effect: float = 0.1  # Of `b` on the utility.

    @property
    def propensity(self) -> np.ndarray:
        """Of `b`, by state and cause."""
        odds = np.outer(CARE / (1 - CARE), [1 / self.strength, self.strength])
        return odds / (1 + odds)

    @property
    def cause(self) -> np.ndarray:
        """Its distribution in each state, which is the one that gives `CARE`."""
        without, with_it = self.propensity.T
        present = (CARE - without) / (with_it - without)
        return np.column_stack([1 - present, present])

    def _step(self, state: np.ndarray, cause: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, ...]:
        """The mean utility, and the chance of moving up and not down."""
        utility = 0.5 * state + cause + self.effect * b
        return utility, self.sway * cause + (1 - self.sway) * (0.45 + 0.1 * b)

    def cohort(self, seed: int, patients: int = 1000, visits: int = 10) -> pd.DataFrame:
        rng, rounds = np.random.default_rng(seed), []
        state = rng.integers(3, size=patients)
        for time in range(visits):
            cause = 1 * (rng.random(patients) < self.cause[state, 1])
            b = rng.random(patients) < self.propensity[state, cause]
            utility, up = self._step(state, cause, b)
            columns = {"patient": np.arange(patients), "time": time, "s": state}
            columns |= {"treatment": np.where(b, "b", "a")}
            columns |= {"y": utility + self.noise * rng.normal(size=patients)}
            rounds.append(pd.DataFrame(columns))
            state = (state + np.where(rng.random(patients) < up, 1, -1)).clip(0, 2)
        return pd.concat(rounds).sort_values(["patient", "time"], ignore_index=True)

    def value(self, chance_of_b: np.ndarray) -> float:
        """Of a regime that is given by state and cause."""
        rewards, moves = np.zeros(3), np.zeros((3, 3))
        for state, cause, b in np.ndindex(3, 2, 2):
            chosen = chance_of_b[state, cause] if b else 1 - chance_of_b[state, cause]
            share = self.cause[state, cause] * chosen
            utility, up = self._step(*map(np.asarray, (state, cause, b)))
            rewards[state] += share * utility
            moves[state, min(state + 1, 2)] += share * up
            moves[state, max(state - 1, 0)] += share * (1 - up)
        return float(np.linalg.solve(np.eye(3) - DISCOUNT * moves, rewards).mean())

    def gain(self, chance_of_b: np.ndarray) -> float:
        """Of a regime that reads the state alone."""
        return self.value(np.outer(chance_of_b, [1, 1])) - self.value(self.propensity)

    def nudged_gain(self, factor: np.ndarray) -> float:
        """When clinicians multiply their own odds of `b` by a factor for each state."""
        tilted = self.propensity * factor[:, None]
        return self.value(tilted / (tilted + 1 - self.propensity)) - self.value(self.propensity)
