"""How the cost of an analysis grows from a scenario's usual size to ten times that.

python -m benchmarks.clinics [CASE ...]

The cases are those of `benchmarks.evidence`, with the checks on. By default there is one for each
form of model. A size has a process of its own, which analyses one cohort twice, and times the
second. Memory is that process's peak, less what importing the libraries takes.
"""

import os
import sys
import time
import warnings

import lsm
from benchmarks import evidence
from benchmarks.markdown import markdown
from benchmarks.timing import process
from lsm.precision import in_float64
from lsm.studies import design, replicate

NAMES = "noisy", "mortal", "habit", "types", "prompted", "masking", "indication", "stepbd"
TIMES, ALLOWED = 10, 12
CACHE = "JAX_COMPILATION_CACHE_DIR"


@in_float64
def seconds(name: str, patients: int) -> float:
    warnings.simplefilter("ignore", lsm.ResultWarning)
    case = evidence.CASES[name]
    settings = design.name_settings(case.scenario, None, case.fit)
    method = design.name_methods({"first": next(iter(case.methods.values())) | {"checks": True}})
    criterion = dict([next(iter(design.own_criteria(settings).items()))])
    plan = design.Design(settings, (patients,), method, criterion, 0, 100, 100)
    for _ in range(2):
        start = time.process_time()
        (row,) = replicate.analyse(plan, next(iter(settings)), patients, 0)
        assert "error" not in row and row["converged"], row
    return time.process_time() - start


def cost(call: str) -> tuple[float, float]:
    code = f"from benchmarks.clinics import *; import sklearn.cluster; print({call})"
    run = process([sys.executable, "-c", code], {CACHE: os.environ.get(CACHE, "")})
    return float(run.output), run.gigabytes


def main(names: list[str]) -> None:
    idle, rows, growths = cost("0"), [], []
    for name in names:
        patients = evidence.CASES[name].patients
        small, large = (cost(f"seconds({name!r}, {n})") for n in (patients, TIMES * patients))
        row = [f"`{name}`", f"{patients:,}"]
        for base, least, most, unit in zip(idle, small, large, ("s", "GB"), strict=True):
            growths.append((most - base) / (least - base))
            row += [f"{least:.1f} {unit}", f"{most:.1f} {unit}", f"{growths[-1]:.1f}"]
        rows.append(row)
        print(*row, file=sys.stderr)
    header = "Scenario", "Patients", "Time", "Tenfold", "Growth", "Memory", "Tenfold", "Growth"
    print(markdown(header, rows))
    if max(growths) > ALLOWED:
        sys.exit(f"A cost grew more than {ALLOWED} times.")


if __name__ == "__main__":
    main(sys.argv[1:] or list(NAMES))
