"""Fits with standard errors against R's msm, on the two simulated reference sets.

python -m benchmarks.msm    (needs Rscript and msm; on Debian, r-cran-msm)
"""

import json
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import lsm
from benchmarks.timing import command_line, process, side_by_side
from lsm.latent.fitting import fit_structure, plan_fit
from lsm.precision import in_float64
from tests import references

SAME = 0.01  # In log-likelihood.


def _as_r(name: str, initial: Any) -> str:
    given = json.loads((references.FOLDER / name / "parameters.json").read_text())
    vectors = {"initial": initial, **given["rates"]}
    for measure in references.MEASURES[name]:
        vectors |= given[measure.split(":")[0]]
    lines = [f"{k} <- c({', '.join(map(str, np.ravel(v)))})" for k, v in vectors.items()]
    return "\n".join([*lines, *(f"{k} <- matrix({k}, 3, byrow = TRUE)" for k in "AB")])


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
    # msm gets the loosest tolerance at which it reaches the maximum.
    for tolerance in (1e-7, 1e-8, 1e-10, 1e-12):
        script = Path(__file__).with_suffix(".R")
        theirs = process(["Rscript", script, name, file, folder / "start.R", tolerance])
        reached, seconds = map(float, theirs.output.split())
        if abs(reached - best) < SAME:
            break
    else:
        raise SystemExit(f"msm reached {reached}, and lsm {best}.")
    print(
        f"{name}, same start: {seconds / ours.seconds:.0f} times msm; {ours}, {seconds:.1f} s at {tolerance}"
    )
    measures = [part for each in references.MEASURES[name] for part in ("--measure", each)]
    fit = command_line(
        "fit", file, "--states", 3, "--lags", lags, *measures, "--out", folder / name
    )
    for label in ("empty", "warm"):
        whole = process(fit, {"LSM_CACHE_DIR": str(folder / f"cache-{name}")})
        assert abs(lsm.load(folder / name).log_likelihood - reached) < SAME
        print(
            f"{name}, whole process, {label} cache: {theirs.seconds / whole.seconds:.1f} times msm; "
            f"{whole.seconds:.1f} s, {theirs.seconds:.1f} s"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", lsm.ResultWarning)
    with tempfile.TemporaryDirectory() as scratch:
        for each in references.MEASURES:
            compare(each, Path(scratch))
