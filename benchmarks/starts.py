"""Switch off each rule of the search for the maximum in turn, on the same simulated cohorts.

python -m benchmarks.starts
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np

import lsm
from benchmarks.markdown import markdown
from lsm.core.panel.packed import common_sizes
from lsm.precision import in_float64
from lsm.procedures.latent import maximise, tuning
from lsm.procedures.latent.fitting import fit_structure
from lsm.studies.design import Setting
from lsm.studies.running import Stream, patient_keys

COHORTS = 4
PATIENTS = {"noisy": 100, "mortal": 200, "habit": 200, "types": 200}
# Cases with many peaks: too many states, a wild value with a long absence, and too many classes.
HARD: dict[str, tuple[str, dict[str, Any]]] = {
    "habit, 5 states": ("habit", {"states": 5, "transitions": "adjacent"}),
    "mortal, spoiled": ("mortal", {}),
    "types, 3 classes": ("types", {"classes": 3}),
}
RULES: dict[str, dict[str, Any]] = {
    "k-means++ for the first starts": {"THOROUGH_STARTS": 0},
    "Random k-means for the others": {"THOROUGH_STARTS": np.inf},
    "Any order of states in later starts": {"ORDERED_STARTS": np.inf},
    "Clipped features": {"FEATURE_RANGE": (-np.inf, np.inf)},
    "Capped time at risk": {"LONGEST_GAP": np.inf},
    "Mean of neighbouring visits": {"OWN_WEIGHT": 1e9},
    "Softened clusters": {"CONFIDENCE": 1.0},
    "Treatments' own crude rates": {"PRIOR_GAPS": 1e9},
    "Their shrinkage": {"PRIOR_GAPS": 1e-3},
    "Trial climbs": {"TRIAL": (1, 1.0)},
    "Early ends near a known peak": {"HOMING": (1, 1.0)},
    "Rescaling in the final climb": {"FINAL": ((210, 0.1),)},
    "Three finalists": {"FINALISTS": 1},
}


def spoiled(visits: lsm.Visits) -> lsm.Visits:
    table, schema = visits.table.copy(), visits.schema
    table.loc[table.index[0], schema.time] -= 10_000 * np.median(np.diff(visits.times()))
    measure = table[schema.measures[0].name]
    table.loc[measure.idxmax(), measure.name] += 12 * measure.std()
    return replace(visits, table=table)


def cohorts(name: str) -> tuple[Setting, list[lsm.Visits]]:
    """With equal padded sizes, so that they share compiled code."""
    scenario, options = HARD.get(name, (name, None))
    setting = Setting.of(scenario, None, options)
    keys = (patient_keys(7, PATIENTS[scenario], Stream.PILOT, index) for index in range(COHORTS))
    found = [setting.cohort(each)[0] for each in keys]
    found = list(map(spoiled, found)) if name.endswith("spoiled") else found
    layout = setting.structure.layout(found[0].schema)
    sizes = common_sizes(layout, [each.arrays(layout) for each in found], lambda _, n: max(n))
    return setting, [replace(each, sizes=sizes) for each in found]


@in_float64
def fits(setting: Setting, tables: list[lsm.Visits]) -> Iterator[tuple[float, int, float]]:
    """Each fit's log-likelihood, its evaluations and its processor time."""
    climb, counts = maximise._climb, []

    def counted(*arguments: Any) -> Any:
        counts.append(found := climb(*arguments))
        return found

    for visits in tables:
        counts.clear()
        began = time.process_time()
        with mock.patch.object(maximise, "_climb", counted):
            fit = fit_structure(visits, setting.structure, setting.search, False)
        used = sum(int(each.evaluations) for each in counts)
        yield fit.log_likelihood, used, time.process_time() - began


def cell(setting: Setting, tables: list[lsm.Visits], rule: str, usual: np.ndarray) -> str:
    with mock.patch.dict(vars(tuning), RULES[rule]):
        found = np.array(list(fits(setting, tables)))
    changes = " ".join(f"{each:+.1f}" for each in found[:, 0] - usual[:, 0] if abs(each) > 0.05)
    return f"{changes or 'same'}; {found[:, 1].sum() / usual[:, 1].sum():.2f}"


if __name__ == "__main__":
    columns = []
    for name in [*PATIENTS, *HARD]:
        case = in_float64(cohorts)(name)
        usual = np.array(list(fits(*case)))
        columns.append([cell(*case, rule, usual) for rule in RULES])
    title = "Changes of log-likelihood; ratio of evaluations"
    rows = [list(row) for row in zip(RULES, *columns, strict=True)]
    print(markdown(["Switched off", *PATIENTS, *HARD], rows, title))
