"""The paper's model in this checkout against another, such as the last release.

python -m benchmarks.released FOLDER

Each side has its own process. They take turns, and their time is the processor's.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import lsm
from benchmarks.markdown import markdown
from tests import references

REPEATS = 11
# Reads a call on each line, and answers with the log-likelihood and the seconds of one call.
_WORKER = """
import json, sys, time, warnings, lsm
warnings.simplefilter("ignore")
for line in sys.stdin:
    path, measures, options = json.loads(line)
    visits = lsm.read_visits(path, measures=measures)
    start, calls = time.process_time(), 0
    while time.process_time() - start < 0.3:
        fit, calls = lsm.fit(visits, **options), calls + 1
    print(fit.log_likelihood, (time.process_time() - start) / calls, flush=True)
"""


def _worker(folder: Path) -> "subprocess.Popen[str]":
    return subprocess.Popen(
        [sys.executable, "-c", _WORKER],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(folder)},
    )


def _ask(worker: "subprocess.Popen[str]", call: object) -> list[float]:
    assert worker.stdin and worker.stdout
    print(json.dumps(call, default=str), file=worker.stdin, flush=True)
    return list(map(float, worker.stdout.readline().split()))


def compare(other: Path, markov: Path) -> list[list[str]]:
    lsm.simulate("markov", patients=200).to_csv(markov, index=False)
    calls = {}
    for name, measures in references.MEASURES.items():
        options = {"states": 3, "lags": references.LAGS[name]}
        calls[name] = references.FOLDER / name / "visits.csv", measures, options
    calls["markov"] = markov, ["x1", "x2", "x3"], {"states": 5}
    rows = []
    with _worker(Path(__file__).parents[1]) as ours, _worker(other) as theirs:
        for name, (*data, options) in calls.items():
            # Rounding sends two climbs on different paths, so each turn has other starts.
            seeded = [(*data, options | {"seed": seed}) for seed in range(1 + REPEATS)]
            turns = [[_ask(side, call) for side in (ours, theirs)] for call in seeded]
            reached, seconds = np.transpose(turns[1:])  # The first turn compiles.
            assert np.ptp(reached, axis=0).max() < 0.01
            times = [f"{1e3 * each:.0f} ms" for each in np.median(seconds, axis=1)]
            rows.append([f"`{name}`", *times, f"{np.median(seconds[0] / seconds[1]):.2f}"])
    return rows


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        found = compare(Path(sys.argv[1]).resolve(), Path(scratch, "markov.csv"))
    print(markdown(["Default fit", "This checkout", "The other", "Ratio of times"], found))
