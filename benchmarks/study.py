"""The cohorts that `lsm study` analyses in an hour, with all eight methods and both criteria.

python -m benchmarks.study [--against CHECKOUT] [OPTION ...]    (of `lsm study`, such as --batch 5)

CHECKOUT is the folder of another version, which then runs the same study.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import lsm
from benchmarks.timing import HERE, command_line, from_checkout, process

REPLICATES = 15


def hourly(checkout: Path, options: list[str]) -> float:
    with tempfile.TemporaryDirectory() as out:
        size = "--patients", 100, "--replicates", REPLICATES
        command = command_line("study", "markov", *size, "--out", out, *options)
        run = process(command, from_checkout(checkout))
        assert not lsm.load(out).values().failed.any()
        ends = sorted(path.stat().st_mtime for path in Path(out).glob("replicates/*.json"))
    rate = 3600 / float(np.median(np.diff(ends)))  # A few cohorts wait for compiling.
    print(f"{checkout}: {run.seconds:.0f} s in all. Once compiled, {rate:.0f} cohorts an hour.")
    return rate


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    given, options = parser.parse_known_args()
    ours = hourly(HERE, options)
    if given.against:
        print(f"That is {ours / hourly(given.against, options):.2f} times as many.")
