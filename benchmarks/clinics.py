"""The cost of the clinic models at their usual size, and at ten times that.

python -m benchmarks.clinics [SCENARIO ...]

Each is a whole `lsm analyze` of simulated visits, run twice so that the second has nothing to
compile. Growth is counted above the time and the memory that importing the libraries takes.
"""

import sys
import tempfile
from pathlib import Path

import lsm
from benchmarks.cases import PATIENTS, QUICK
from benchmarks.markdown import markdown
from benchmarks.timing import Process, command_line, process

MODEL = "--measure quality --measure test:bernoulli --states 3 --lags 0 --transitions adjacent"
OPTIONS = {
    "mortal": "--terminal died",
    "habit": "--policy nudge",
    "types": "--classes 2",
    "prompted": "--prompted unscheduled",
}
TIMES = 10
ALLOWED = 1.25 * TIMES  # Padding can add a quarter.


def analyse(name: str, patients: int, folder: Path) -> Process:
    lsm.simulate(name, patients=patients).to_csv(folder / "visits.csv", index=False)
    options = f"{MODEL} {OPTIONS[name]} --utility quality --half-life 180".split()
    search = "--restarts", QUICK["restarts"], "--out", folder / name
    command = command_line("analyze", folder / "visits.csv", *options, *search)
    runs = [process(command, {"LSM_CACHE_DIR": str(folder / "cache")}) for _ in range(2)]
    assert lsm.load(folder / name).converged
    return runs[1]


def main(names: list[str], folder: Path) -> None:
    idle = process([sys.executable, "-c", "import lsm.cli.jobs, lsm.api.plots, sklearn.tree"])
    rows, growths = [], []
    for name in names:
        sizes = PATIENTS[name], TIMES * PATIENTS[name]
        small, large = (analyse(name, patients, folder) for patients in sizes)
        row = [f"`{name}`", f"{sizes[0]:,}"]
        for part, form in enumerate(("{:.0f} s", "{:.2f} GB")):
            base, least, most = (run[:2][part] for run in (idle, small, large))
            growths.append((most - base) / (least - base))
            row += [form.format(least), form.format(most), f"{growths[-1]:.1f}"]
        rows.append(row)
    header = "Scenario", "Patients", "Time", "Tenfold", "Growth", "Memory", "Tenfold", "Growth"
    print(markdown(header, rows))
    if max(growths) > ALLOWED:
        sys.exit(f"A cost grew more than {ALLOWED:g} times.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1:] or list(OPTIONS), Path(scratch))
