"""Simulated patients of the EpiCare benchmark, from one of its parameter files.

The benchmark is that of Hargrave, Spaeth and Grosenick (NeurIPS 2024). This simulator shares no
code with `lsm`, and a regime sees its patients only as rows of a table.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import expit

DECISIONS, ENDING, ADVERSE, SYMPTOM_COST = 8, 64.0, 0.999, 0.5
SCORE = 100 / ENDING  # Points for each unit of total utility.

Chooser = Callable[[pd.DataFrame], np.ndarray]  # From the rows so far to each patient's treatment.


class Environment(NamedTuple):
    initial: np.ndarray
    moves: np.ndarray
    move_factors: np.ndarray
    remission: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    shifts: np.ndarray
    costs: np.ndarray
    trial: np.ndarray

    @classmethod
    def read(cls, path: Path) -> Self:
        given = json.loads(path.read_text("utf-8"))
        return cls(*(np.array(given[name]) for name in cls._fields))

    @property
    def symptoms(self) -> list[str]:
        return [f"s{number}" for number in range(1, self.means.shape[1] + 1)]

    def run(
        self, patients: int, rng: np.random.Generator, choose: Chooser | None = None
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """The table and each patient's total utility, in the trial or under `choose`."""
        roots, total = np.linalg.cholesky(self.covariances), np.zeros(patients)

        def drawn(disease: np.ndarray, shift: np.ndarray | float) -> np.ndarray:
            noise = np.einsum(
                "nij,nj->ni", roots[disease], rng.normal(size=self.means[disease].shape)
            )
            return expit(self.means[disease] + noise + shift)

        def rows(who: np.ndarray, time: int, symptoms: np.ndarray) -> pd.DataFrame:
            keys = {"patient": who + 1, "time": time, "treatment": np.nan, "outcome": ""}
            return pd.DataFrame(keys | dict(zip(self.symptoms, symptoms.round(1).T, strict=True)))

        who, disease = np.arange(patients), _pick(rng, np.tile(self.initial, (patients, 1)))
        parts, ends = [rows(who, 0, drawn(disease, 0.0))], []
        for time in range(1, DECISIONS + 1):
            if choose is None:
                given = _pick(rng, np.tile(self.trial, (len(who), 1)))
            else:
                seen = pd.concat(parts)
                given = choose(seen[seen.patient.isin(who + 1)]) - 1
            parts[-1]["treatment"] = given + 1.0
            cured = rng.random(len(who)) < self.remission[given, disease]
            disease = _pick(rng, self.moves[disease] * self.move_factors[given])
            symptoms = drawn(disease, self.shifts[given])
            harmed = ~cured & (symptoms > ADVERSE).any(axis=1)
            burden = SYMPTOM_COST * symptoms.sum(axis=1) + ENDING * harmed
            total[who] += np.where(cured, ENDING, -burden) - self.costs[given]
            stays, outcome = ~cured & ~harmed, np.where(cured, "remission", "adverse")
            ends.append(
                rows(who[~stays], time, np.nan * symptoms[~stays]).assign(outcome=outcome[~stays])
            )
            who, disease = who[stays], disease[stays]
            if not len(who):
                break
            parts.append(rows(who, time, symptoms[stays]))
        table = pd.concat(parts + ends).sort_values(["patient", "time"], ignore_index=True)
        return table.astype({"treatment": "Int64"}), total


def _pick(rng: np.random.Generator, weights: np.ndarray) -> np.ndarray:
    totals = weights.cumsum(axis=1)
    return (totals < rng.random((len(totals), 1)) * totals[:, -1:]).sum(axis=1)
