"""Multi-state fits with standard errors against R's msm, on the four simulated reference sets.

python -m benchmarks.multistate [SET ...]    (needs Rscript and msm; on Debian, r-cran-msm)

Both sides are in processor seconds. msm runs the call in the set's fit.R, from its starting values.
"""

import sys
import time
from functools import partial
from pathlib import Path

import lsm
from benchmarks.markdown import markdown
from benchmarks.timing import process, side_by_side
from tests import references

SAME = 0.001  # In log-likelihood.


def _msm(name: str, best: float) -> float:
    """Its seconds at the loosest tolerance that reaches the maximum."""
    script = Path(__file__).with_name("msm_multistate.R")
    for tolerance in (1e-8, 1e-10, 1e-12):
        run = process(["Rscript", script, references.FOLDER / name, tolerance])
        reached, seconds = map(float, run.output.split())
        if abs(reached - best) < SAME:
            return seconds
    raise SystemExit(f"msm reached {reached}, and not {best}.")


def compare(name: str) -> list[str]:
    best = references.msm(name)["log_likelihood"]
    fit = partial(lsm.fit, references.visits(name), **references.MULTISTATE[name][1])
    ours = side_by_side([partial(fit, restarts=1), fit], 5, time.process_time)
    assert all(abs(each.result.log_likelihood - best) < SAME for each in ours)
    theirs = _msm(name, best)
    cells = [(f"{1e3 * each.seconds:.0f} ms", f"{theirs / each.seconds:.0f}") for each in ours]
    return [f"`{name}`", f"{theirs:.1f} s", *cells[0], *cells[1], f"{ours[0].compiling:.0f} s"]


if __name__ == "__main__":
    header = "Set", "msm", "One start", "Ratio", "8 starts", "Ratio", "Compiling"
    print(markdown(header, map(compare, sys.argv[1:] or references.MULTISTATE)))
