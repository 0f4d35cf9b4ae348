"""A whole `lsm analyze` by planning against V-learning, with two classes and a rate covariate.

python -m benchmarks.planning_cost

The 80 patients are simulated, and so few that most of the time is compiling.
"""

import tempfile
from pathlib import Path

import numpy as np

import lsm
from benchmarks.markdown import markdown
from benchmarks.timing import command_line, process

PATIENTS = 80
MODEL = "--measure quality --measure test:bernoulli --states 3 --lags 0 --transitions adjacent"
OPTIONS = f"{MODEL} --classes 2 --rate-covariate age --utility quality --half-life 180".split()


def compare(folder: Path) -> str:
    table = lsm.simulate("types", patients=PATIENTS)
    ages = np.random.default_rng(0).normal(60, 10, PATIENTS).round(1)
    table.assign(age=ages[table.patient - 1]).to_csv(file := folder / "visits.csv", index=False)
    runs = {}
    for cache in ("Empty", "Warm"):
        for method in ("vlearning", "planning"):
            own = "--method", method, "--out", folder / method
            settings = {"LSM_CACHE_DIR": str(folder / f"cache-{method}")}
            runs[cache, method] = process(command_line("analyze", file, *OPTIONS, *own), settings)
    rows = []
    for cache in ("Empty", "Warm"):
        both = runs[cache, "vlearning"], runs[cache, "planning"]
        cells = (f"{run.seconds:.0f} s, {run.gigabytes:.1f} GB" for run in both)
        rows.append([cache, *cells, f"{both[1].seconds / both[0].seconds:.1f}"])
    return markdown(["Cache", "V-learning", "Planning", "Ratio"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(compare(Path(scratch)))
