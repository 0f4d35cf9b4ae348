"""What a user waits for: `lsm demo`, `lsm recommend`, and one patient's advice in a live process.

python -m benchmarks.startup CHECKOUT    (another version, such as the last release)
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.markdown import markdown
from benchmarks.timing import HERE, check_same_answers, command_line, process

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


def one_turn(checkout: Path, folder: Path) -> list[float]:
    demo, cache = folder / "demo", {"LSM_CACHE_DIR": str(folder / "cache")}
    recommend = command_line("recommend", demo, demo / "simulated_visits.csv")
    commands = *[command_line("demo", "--out", demo)] * 2, recommend, recommend
    cold, warm, _, advice = (process(each, cache, checkout).seconds for each in commands)
    return [cold, warm, advice, process([sys.executable, "-c", "import jax, pandas"]).seconds]


def main(other: Path, scratch: Path) -> None:
    sides = {"ours": HERE, "theirs": other}
    turns = [
        [one_turn(checkout, scratch / f"{side}{turn}") for side, checkout in sides.items()]
        for turn in range(TURNS)
    ]
    demos = [scratch / f"{side}0" / "demo" for side in sides]
    check_same_answers(*demos)
    names = "`lsm demo`, empty cache", "Again", "`lsm recommend`, warm", "`import jax, pandas`"
    rows = [
        (name, f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.2f}")
        for name, ours, theirs in zip(names, *np.median(turns, axis=0), strict=True)
    ]
    print(markdown(["", "This checkout", "The other", "Ratio"], rows))
    for (side, checkout), demo in zip(sides.items(), demos, strict=True):
        live = process([sys.executable, "-c", _LIVE, demo], None, checkout)
        seconds, count = map(float, live.output.split())
        print(f"Analysis.recommend, {side}: {1 / seconds:.0f} a second, {count:.0f} compilations")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1]).resolve(), Path(temporary))
