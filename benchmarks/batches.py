"""A study in batches against one replicate at a time, on whatever devices JAX sees.

python -m benchmarks.batches [--batch N] [--patients N]

Each side runs one batch's worth to compile, and is timed on as many more.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import pandas as pd

import lsm
from benchmarks.markdown import markdown
from lsm.precision import in_float64
from lsm.studies import design
from lsm.studies.batches import fitting_size, replicate_bytes

SCENARIO, METHOD, CRITERION = "markov", "latent-linear-deterministic", lsm.Discounted(0.9)
ROLLOUT, TRUTH, FEWEST = 300, 300, 8


@in_float64
def automatic_size(patients: int) -> int:
    named = design.name_methods(METHOD), design.name_criteria(CRITERION)
    settings = design.name_settings(SCENARIO, None, None)
    plan = design.Design(settings, (patients,), *named, 0, ROLLOUT, TRUTH)
    print(f"A replicate is allowed {replicate_bytes(plan, SCENARIO, patients) / 1e6:.0f} MB.")
    return fitting_size(plan, SCENARIO, patients)


def timed(out: Path, patients: int, count: int, batch: int) -> tuple[pd.DataFrame, list[str]]:
    options: dict[str, Any] = {"methods": METHOD, "criteria": CRITERION, "batch": batch}
    options |= {"patients": patients, "rollout_patients": ROLLOUT, "truth_patients": TRUTH}
    seconds = []
    for replicates in (count, 2 * count):
        start = time.perf_counter()
        rows = lsm.study(SCENARIO, replicates=replicates, out=out, **options).rows
        seconds.append(time.perf_counter() - start)
    return rows, [
        str(batch),
        f"{seconds[0] - seconds[1]:.0f} s",
        f"{3600 * count / seconds[1]:.0f}",
    ]


def main(patients: int, batch: int | None, scratch: Path) -> None:
    print(f"Devices: {[device.device_kind for device in jax.local_devices()]}")
    size = automatic_size(patients) if batch is None else batch
    count = size * -(-FEWEST // size)
    (alone, slow), (together, fast) = (
        timed(scratch / name, patients, count, each) for name, each in {"a": 1, "b": size}.items()
    )
    print(markdown(["Batch", "Compiling", "Cohorts an hour"], [slow, fast]))
    assert alone.error.isna().all() and together.error.isna().all()
    differences = (alone.select_dtypes(float) - together.select_dtypes(float)).abs().max()
    print(f"The tables differ by at most {differences.max():.1e}, in {differences.idxmax()}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch", type=int, help="By default, what the memory allows.")
    parser.add_argument("--patients", type=int, default=200)
    given = parser.parse_args()
    warnings.simplefilter("ignore", lsm.ResultWarning)
    with tempfile.TemporaryDirectory() as temporary:
        main(given.patients, given.batch, Path(temporary))
