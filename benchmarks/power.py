"""`lsm.power` from a large simulated pilot, against the power in the true scenario.

python -m benchmarks.power FOLDER [--replicates N] [--patients N ...]

Both are studies in FOLDER, so the command resumes, and can add replicates.
"""

import argparse
from pathlib import Path
from typing import Any

import lsm
from benchmarks.markdown import markdown
from lsm.studies.clinic import FIT_OPTIONS

PILOT = 10_000


def pilot(path: Path) -> lsm.Fit:
    if not path.exists():
        table = lsm.simulate("mortal", patients=PILOT)
        visits = lsm.read_visits(table, measures=["quality", "test:bernoulli"], terminal="died")
        lsm.fit(visits, 3, restarts=2, **FIT_OPTIONS).save(path)
    return lsm.load(path)


def main(folder: Path, replicates: int, patients: list[int]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    same: dict[str, Any] = {"patients": patients, "replicates": replicates, "half_life": 180}
    same |= {"methods": {"analysis": {"intervals": "gain"}}, "fit": {"restarts": 2}}
    same |= {"rollout_patients": 50, "truth_patients": 5000}  # Power does not depend on these.
    planned = lsm.power(pilot(folder / "pilot.lsm"), utility="quality", out=folder / "fit", **same)
    true = lsm.study("mortal", out=folder / "true", **same)
    rows = [
        [
            f"{name}, {x.patients} ({x.replicates})",
            f"{100 * x.power:.1f} ({100 * x.lower:.0f} to {100 * x.upper:.0f})",
            f"{x.gain:.1f}",
            f"{x.width:.1f}",
        ]
        for name, table in {"`lsm power`": planned.table, "True scenario": true.power()}.items()
        for x in table.itertuples()
    ]
    print(markdown(["Patients (cohorts)", "Power, %", "True gain", "Width"], rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--patients", type=int, nargs="+", default=[150])
    main(**vars(parser.parse_args()))
