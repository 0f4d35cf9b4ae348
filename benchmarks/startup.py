"""What a user waits for: `lsm demo`, `lsm recommend`, and one patient's advice in a live process.

python -m benchmarks.startup
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.markdown import markdown
from benchmarks.timing import command_line, process

TURNS = 3
# Prints the median seconds of a call, and how often it compiled, as one history grows.
_LIVE = """
import sys, time, warnings, jax, lsm, numpy as np, pandas as pd
warnings.simplefilter("ignore")
analysis, table = lsm.load(sys.argv[1]), pd.read_csv(sys.argv[1] + "/simulated_visits.csv")
history = table[table.patient == table.patient.mode()[0]]
analysis.recommend(history[:1])
events, seconds = [], []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
for visits in [history[:count] for count in range(2, len(history))] * 3:
    start = time.perf_counter()
    analysis.recommend(visits)
    seconds.append(time.perf_counter() - start)
print(np.median(seconds), sum(name.endswith("backend_compile_duration") for name in events))
"""


def one_turn(folder: Path) -> list[float]:
    demo, cache = folder / "demo", {"LSM_CACHE_DIR": str(folder / "cache")}
    recommend = command_line("recommend", demo, demo / "simulated_visits.csv")
    commands = *[command_line("demo", "--out", demo)] * 2, recommend, recommend
    cold, warm, _, advice = (process(each, cache).seconds for each in commands)
    return [cold, warm, advice, process([sys.executable, "-c", "import jax, pandas"]).seconds]


def main(scratch: Path) -> None:
    turns = [one_turn(scratch / str(turn)) for turn in range(TURNS)]
    names = "`lsm demo`, empty cache", "Again", "`lsm recommend`, warm", "`import jax, pandas`"
    rows = [(name, f"{x:.1f} s") for name, x in zip(names, np.median(turns, axis=0), strict=True)]
    print(markdown(["", "Time"], rows))
    live = process([sys.executable, "-c", _LIVE, scratch / "0" / "demo"])
    seconds, count = map(float, live.output.split())
    print(f"Analysis.recommend: {1 / seconds:.0f} a second, {count:.0f} compilations")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
