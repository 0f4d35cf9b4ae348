"""Fits with standard errors against R's msm, on the two simulated reference sets.

python -m benchmarks.msm    (needs Rscript and msm; on Debian, r-cran-msm)

msm starts its initial probabilities at their estimates, and runs with them fixed. With --free it
then estimates them too, which takes ten times as long.
"""

import json
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import lsm
from benchmarks.timing import command_line, process, side_by_side
from lsm.api.fitting import plan_fit
from lsm.precision import in_float64
from lsm.procedures.latent.fitting import fit_structure
from tests import references

KINDS = ("fixed", "free")[: 1 + ("--free" in sys.argv)]
SAME = 0.01  # In log-likelihood.
TURNS = 3  # Of each whole process, but for msm with free initial probabilities.


def _as_r(name: str, initial: Any) -> str:
    given = json.loads((references.FOLDER / name / "parameters.json").read_text())
    vectors = {"initial": initial, **given["rates"]}
    for measure in references.MEASURES[name]:
        vectors |= given[measure.split(":")[0]]
    lines = [f"{k} <- c({', '.join(map(str, np.ravel(v)))})" for k, v in vectors.items()]
    return "\n".join([*lines, *(f"{k} <- matrix({k}, 3, byrow = TRUE)" for k in "AB")])


def _msm(name: str, folder: Path, initial: str, best: float) -> tuple[float, float]:
    """Seconds for its fit and its process, at the loosest tolerance that reaches the maximum."""
    files = references.FOLDER / name / "visits.csv", folder / "start.R"
    for tolerance in (1e-7, 1e-8, 1e-10, 1e-12):
        command = ["Rscript", Path(__file__).with_suffix(".R"), name, *files, tolerance, initial]
        runs = [process(command)]
        if abs((reached := float(runs[0].output.split()[0])) - best) < SAME:
            runs += [process(command) for _ in range(TURNS - 1 if initial == "fixed" else 0)]
            seconds = [(float(run.output.split()[1]), run.seconds) for run in runs]
            return tuple(np.median(seconds, axis=0))
    raise SystemExit(f"msm reached {reached}, and lsm {best}.")


@in_float64
def compare(name: str, folder: Path) -> None:
    visits, lags, file = (
        references.visits(name),
        references.LAGS[name],
        references.FOLDER / name / "visits.csv",
    )
    plan, start = plan_fit(visits, states=3, lags=lags), references.model(name)
    (ours,) = side_by_side([lambda: fit_structure(visits, *plan, False, start)])
    best = ours.result.log_likelihood
    (folder / "start.R").write_text(_as_r(name, np.asarray(ours.result.model.initial)))
    theirs = {kind: _msm(name, folder, kind, best) for kind in KINDS}
    print(f"{name}, same start: {ours}")
    for kind, (seconds, _) in theirs.items():
        print(f"  {seconds / ours.seconds:.0f} times msm with {kind} initial states ({seconds} s)")
    measures = [part for each in references.MEASURES[name] for part in ("--measure", each)]
    fit = command_line(
        "fit", file, "--states", 3, "--lags", lags, *measures, "--out", folder / name
    )
    caches = [{"LSM_CACHE_DIR": str(folder / f"cache-{name}-{turn}")} for turn in range(TURNS)]
    for label in ("empty", "warm"):
        whole = np.median([process(fit, cache).seconds for cache in caches])
        assert abs(lsm.load(folder / name).log_likelihood - best) < SAME
        print(f"{name}, whole process, {label} cache: {whole:.1f} s")
        for kind, (_, seconds) in theirs.items():
            print(f"  {seconds / whole:.2f} times msm with {kind} ({seconds:.1f} s)", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lsm.ResultWarning)
    with tempfile.TemporaryDirectory() as scratch:
        for each in references.MEASURES:
            compare(each, Path(scratch))
