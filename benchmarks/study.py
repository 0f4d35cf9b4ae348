"""The cohorts that `lsm study` analyses in an hour, with all eight methods and both criteria.

python -m benchmarks.study [OPTION ...]    (of `lsm study`, such as --batch 5)
"""

import sys
import tempfile
from pathlib import Path

import lsm
from benchmarks.timing import command_line, process

REPLICATES = 10

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as out:
        size = "--patients", 100, "--replicates", REPLICATES
        seconds = process(
            command_line("study", "markov", *size, "--out", out, *sys.argv[1:])
        ).seconds
        assert not lsm.load(out).values().failed.any()
        ends = sorted(path.stat().st_mtime for path in Path(out).glob("replicates/*.json"))
    half = REPLICATES // 2
    print(f"{seconds:.0f} s in all, or {3600 * REPLICATES / seconds:.0f} cohorts an hour.")
    print(f"Once compiled, {3600 * half / (ends[-1] - ends[-1 - half]):.0f} an hour.")
