"""The cohorts that `lsm study` analyses in an hour, with all eight methods and both criteria.

python -m benchmarks.study CHECKOUT [REPLICATES]    (another version, such as the last release)

The two run at once, on one core each.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import lsm
from benchmarks.markdown import markdown
from benchmarks.timing import HERE, command_line, on_own_cores, process


def main(other: Path, replicates: int, scratch: Path) -> None:
    sides = {scratch / "This checkout": HERE, scratch / "The other": other}
    study = "study", "markov", "--patients", 100, "--replicates", replicates, "--out"
    runs = on_own_cores(
        [partial(process, command_line(*study, out), None, at) for out, at in sides.items()]
    )
    ours, theirs = (lsm.load(out).values().set_index(["criterion", "method"]) for out in sides)
    assert not (ours.failed.any() or theirs.failed.any())
    differences = (
        (ours.long_run - theirs.long_run).abs().groupby(lambda cell: cell[1].split("-")[2])
    )
    assert differences.max()["deterministic"] < 0.01  # Releases differ in the stochastic floor.
    print("The largest difference in a method's true value:", differences.max().to_dict())
    rows = []
    for out, run in zip(sides, runs, strict=True):
        ends = sorted(path.stat().st_mtime for path in out.glob("replicates/*.json"))
        rates = 3600 * replicates / run.seconds, 3600 / np.median(np.diff(ends))
        rows.append([out.name, f"{run.seconds:.0f} s", *(f"{rate:.0f}" for rate in rates)])
    print(markdown(["", "Whole command", "Cohorts an hour", "Once compiled"], rows))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        count = int(sys.argv[2]) if len(sys.argv) > 2 else 20
        main(Path(sys.argv[1]).resolve(), count, Path(temporary))
