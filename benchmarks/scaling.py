"""The time and memory of a whole `lsm analyze`, from a CSV file to the report, as cohorts grow.

python -m benchmarks.scaling [--against CHECKOUT] [--plot docs/scaling.png]

Each run has one core. The other checkout, such as a release, runs beside the largest.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import lsm
from benchmarks.cohorts import cohort
from benchmarks.timing import HERE, Process, check_same_answers, command_line, on_own_cores, process

SIZES = (10_000, 100_000, 1_000_000)


def analyse(size: int, folder: Path, other: Path | None) -> Process:
    cohort([25] * (size // 25)).to_csv(folder / "visits.csv", index=False)
    goal = "--states", 3, "--utility", "-abs(next.x)", "--discount", 0.9
    sides = {folder / "ours": HERE} | ({folder / "theirs": other.resolve()} if other else {})
    command = partial(command_line, "analyze", folder / "visits.csv", *goal, "--out")
    runs = on_own_cores([partial(process, command(out), None, at) for out, at in sides.items()])
    for out, run in zip(sides, runs, strict=True):
        result = lsm.load(out)
        assert result.converged
        figures = f"{run.seconds:.0f} s, {run.gigabytes:.2f} GB, gain {result.gain}"
        print(f"{size:,} visits, {out.name}: {figures}", flush=True)
    if other:
        check_same_answers(*sides)
        print(f"{runs[0].seconds / runs[1].seconds:.2f} of the other's time.")
    return runs[0]


def plot(runs: list[Process], path: str) -> None:
    figure = Figure(figsize=(7.5, 2.8), layout="constrained")
    panels = {"Seconds": [r.seconds for r in runs], "Peak memory (GB)": [r.gigabytes for r in runs]}
    for axes, (label, values) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        axes.plot(np.array(SIZES) / 1000, values, "o-", color="#0072b2")
        axes.set(xlabel="Thousands of simulated visits", ylabel=label, ylim=(0, None))
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--plot")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        others = [None] * (len(SIZES) - 1) + [options.against]
        found = [analyse(n, Path(scratch), other) for n, other in zip(SIZES, others, strict=True)]
    print(f"The last tenfold costs {found[-1].seconds / found[-2].seconds:.1f} times the time.")
    if options.plot:
        plot(found, options.plot)
