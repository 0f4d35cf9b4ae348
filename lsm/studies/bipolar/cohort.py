"""The simulated cohort as a clinic records it: items, blanks, assessments and prescriptions."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lsm import limits
from lsm.core.simulate.simulator import Given
from lsm.errors import check_whole
from lsm.studies.bipolar import doses
from lsm.studies.bipolar.scenario import ITEMS, MOODS, PROTOCOL, Bipolar
from lsm.studies.running import check_patients, patient_keys, run, to_table

_MISSING = {"sumd": 0.19, "summ": 0.36}
_WHOLE_FORM = 0.1  # Of the missing scores, those with no item at all.
_MISJUDGED = 0.1


class Records(NamedTuple):
    visits: pd.DataFrame
    medications: pd.DataFrame


def simulate(*, patients: int = 1000, seed: int = 0) -> Records:
    """Simulated visits and medication records, for `read`. They describe no real patient."""
    table = recorded(patients, seed)
    return Records(table.drop(columns="treatment"), _prescribe(table, np.random.default_rng(seed)))


def recorded(patients: int, seed: int) -> pd.DataFrame:
    check_patients(patients, PROTOCOL)
    check_whole("seed", seed, 0, limits.SEED)
    cohort = run(Bipolar.create(), Given("care"), patient_keys(seed, patients), True)
    table, rng = to_table(PROTOCOL, cohort), np.random.default_rng([seed, 1])
    table["patient"] = [f"SIMULATED-{number:05}" for number in table.patient]
    mood = cohort.moments.state[cohort.present]
    judged = np.where(
        rng.random(len(mood)) < _MISJUDGED, rng.integers(len(MOODS), size=len(mood)), mood
    )
    table["status"] = np.array(MOODS)[judged]
    # Patients with more bad days skip more items, which is missing at random.
    burden = (100 + table.depressed + table.elevated).to_numpy()
    for score, names in ITEMS.items():
        shuffled = rng.random((len(table), 2 * len(names))).argsort(axis=1)
        items = (shuffled < table[[score]].to_numpy()).reshape(len(table), -1, 2).sum(axis=2)
        count = round(_MISSING[score] * len(table))
        rows = rng.choice(len(table), count, replace=False, p=burden / burden.sum())
        skipped = np.zeros((len(table), 1), int)
        skipped[rows, 0] = np.where(
            rng.random(count) < _WHOLE_FORM, len(names), rng.integers(1, 4, count)
        )
        table[names] = np.where(rng.random(items.shape).argsort(axis=1) < skipped, np.nan, items)
        table[score] = table[names].sum(axis=1, skipna=False)
    return table


def _prescribe(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Each patient has one drug of each class, under one of its names."""
    patient, ids = pd.factorize(table.patient)
    levels = np.array(doses.COMBINATIONS)[table.treatment.map(doses.TREATMENTS.index).to_numpy(int)]
    parts = []
    for kind, level in zip(doses.CLASSES, levels.T, strict=True):
        options = [
            (name.title(), drug.least / 2, drug.least, 1.5 * drug.most)
            for names, drug in doses.DRUGS.items()
            for name in names[:2]
            if drug.kind == kind
        ]
        own = np.array(options, object)[rng.integers(len(options), size=len(ids))[patient]]
        dose = own[np.arange(len(own)), level]
        parts.append(table[["patient", "time"]].assign(drug=own[:, 0], dose=dose)[level > 0])
    return pd.concat(parts).sort_index(kind="stable").astype({"dose": float}).reset_index(drop=True)
