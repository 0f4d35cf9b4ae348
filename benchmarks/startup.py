"""What a new user waits for: `lsm demo` and `lsm recommend`, with an empty cache and then again.

python -m benchmarks.startup
"""

import re
import tempfile
from pathlib import Path

from benchmarks.timing import command_line, process


def main(folder: Path) -> None:
    demo = folder / "demo"
    commands = {
        "demo": command_line("demo", "--out", demo),
        "recommend": command_line("recommend", demo, demo / "simulated_visits.csv"),
    }
    for name, command in commands.items():
        for label in ("empty", "warm"):
            run = process(
                command, {"LSM_CACHE_DIR": str(folder / name[0]), "JAX_LOG_COMPILES": "1"}
            )
            steps = re.findall(r"Finished XLA compilation of (\S+) in ([\d.]+) sec", run.log)
            slowest = sorted(steps, key=lambda step: -float(step[1]))[:12]
            print(
                f"{name}, {label} cache: {run.seconds:.1f} s, of which "
                f"{sum(float(seconds) for _, seconds in steps):.1f} s "
                f"in {len(steps)} compilations: "
                + ", ".join(f"{function} {float(seconds):.1f}" for function, seconds in slowest)
            )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
