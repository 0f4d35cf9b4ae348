"""The time and memory of a whole `lsm build`, from CSV files to a CSV file, as the lab table grows.

python -m benchmarks.building [ROWS ...]
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.markdown import markdown
from benchmarks.timing import command_line, process

SIZES = (1_000_000, 2_500_000, 5_000_000, 10_000_000)
RESULTS, PART, HOUR = 200, 1_000, np.timedelta64(3600, "s")  # For a patient; patients at a time.
NAMES = ["lactate", "creatinine", "sodium", "urine", "glucose", "platelets"]
SPECIFICATION = """
patients = { table = "patients.csv", columns = ["age"] }
decisions = { every = "8 hours", start = "admitted" }
outcomes = { table = "outcomes.csv" }

[treatments]
table = "drugs.csv"
start = "start"
stop = "stop"
dose = "dose"
bands = { low = 0, high = 5 }
overlaps = "latest"
gaps = "none"

[measures]
table = "labs.csv"
ties = "last"
columns.lactate = { summary = "max" }
columns.creatinine = { window = "24 hours" }
columns.sodium = { summary = "worst", normal = 5 }
columns.urine = { summary = "sum" }
columns.glucose = { summary = "mean" }
columns.platelets = {}
"""


def simulated(ids: np.ndarray, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
    """Stays of 1 to 7 days. Nearly every result has a time of its own, which is the slow case."""
    admitted = np.datetime64("2015-01-01T00:00:00") + rng.integers(0, 3 * 10**8, len(ids))
    stay = rng.integers(86_400, 7 * 86_400, len(ids))

    def during(count: int) -> tuple[np.ndarray, np.ndarray]:
        who = rng.permutation(np.arange(len(ids)).repeat(count))
        return ids[who], admitted[who] + rng.integers(0, stay[who])

    (tested, taken), (treated, start) = during(RESULTS), during(4)
    labs = {"patient": tested, "time": taken, "name": rng.choice(NAMES, len(taken))}
    labs |= {"value": rng.gamma(5, 1, len(taken)).round(2), "unit": "mmol/L"}  # type: ignore[dict-item]
    drugs = {"patient": treated, "start": start, "stop": start + 12 * HOUR}
    outcome = rng.choice(["died", "home"], len(ids))
    tables = {
        "patients": {"patient": ids, "admitted": admitted, "age": rng.integers(18, 90, len(ids))},
        "labs": labs,
        "drugs": drugs | {"dose": rng.integers(1, 10, len(start))},
        "outcomes": {"patient": ids, "time": admitted + stay, "outcome": outcome},
    }
    tables["drugs"] = pd.DataFrame(tables["drugs"]).drop_duplicates(["patient", "start"])
    return {name: pd.DataFrame(columns) for name, columns in tables.items()}


def check(built: pd.DataFrame, labs: pd.DataFrame) -> None:
    """The last patient's highest lactates, found the slow way."""
    own = labs[(labs.patient == built.patient.iloc[-1]) & (labs.name == "lactate")]
    rows = built[built.patient == built.patient.iloc[-1]]
    windows = (own.time.between(t - 8 * HOUR, t, "right") for t in pd.to_datetime(rows.time))
    np.testing.assert_array_equal(rows.lactate, [own.value[each].max() for each in windows])


if __name__ == "__main__":
    rng, patients, lines = np.random.default_rng(0), 0, []
    with tempfile.TemporaryDirectory() as scratch:
        (spec := Path(scratch, "build.toml")).write_text(SPECIFICATION)
        for size in sorted(map(int, sys.argv[1:])) or SIZES:
            # In parts, since a child's peak memory starts from its parent's.
            while patients * RESULTS < size:
                ids = np.arange(patients, min(patients + PART, -(-size // RESULTS)))
                for name, table in (tables := simulated(ids, rng)).items():
                    path = spec.with_name(f"{name}.csv")
                    table.to_csv(path, mode="a", header=not patients, index=False)
                patients += len(ids)
            out, before = spec.with_name("visits.csv"), os.times()
            run = process(command_line("build", spec, "--out", out, "--force"))
            busy = sum(os.times()[2:4]) - sum(before[2:4])
            check(built := pd.read_csv(out), tables["labs"])
            figures = f"{run.seconds:.0f} s", f"{busy:.0f} s", f"{run.gigabytes:.2f} GB"
            lines.append([f"{patients * RESULTS:,}", f"{len(built):,}", *figures])
    print(markdown(("Lab rows", "Visits", "Time", "Processor time", "Peak memory"), lines))
