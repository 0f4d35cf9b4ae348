"""The time and memory of a whole `lsm analyze`, from a CSV file to the report, as cohorts grow.

python -m benchmarks.scaling [--plot docs/scaling.png] [--against CHECKOUT]

Each run has one core, which needs Linux. The version in the folder CHECKOUT runs the largest too.
"""

import argparse
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import lsm
from benchmarks.cohorts import cohort
from benchmarks.timing import HERE, Process, command_line, from_checkout, process

SIZES = (10_000, 100_000, 1_000_000)


def analyse(sizes: Sequence[int], folder: Path, checkout: Path = HERE) -> list[Process]:
    goal, runs = ("--states", 3, "--utility", "-abs(next.x)", "--discount", 0.9), []
    for size in sizes:
        cohort([25] * (size // 25)).to_csv(folder / "visits.csv", index=False)
        command = command_line("analyze", folder / "visits.csv", *goal, "--out", folder)
        runs.append(run := process(command, from_checkout(checkout)))
        result = lsm.load(folder)
        assert result.converged
        figures = f"{run.seconds:.0f} s, {run.gigabytes:.2f} GB, gain {result.gain}"
        print(f"{size:,} visits: {figures}", flush=True)
    return runs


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
    parser.add_argument("--plot")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    options = parser.parse_args()
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as scratch:
        found = analyse(SIZES, Path(scratch))
    print(f"The last tenfold costs {found[-1].seconds / found[-2].seconds:.1f} times the time.")
    if options.against:
        with tempfile.TemporaryDirectory() as scratch:
            (theirs,) = analyse(SIZES[-1:], Path(scratch), options.against)
        print(f"This version takes {found[-1].seconds / theirs.seconds:.2f} times as long.")
    if options.plot:
        plot(found, options.plot)
