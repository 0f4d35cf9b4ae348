"""Run a simulation study, or resume one."""

import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from lsm import limits
from lsm.api.study import Study, read_study
from lsm.core.bellman.criteria import Criterion, HalfLife
from lsm.core.regime.utility import UtilityFunction
from lsm.errors import InputError, check_choice, check_whole, emit
from lsm.precision import in_float64
from lsm.progress import progress_bar
from lsm.storage import folders
from lsm.storage import study_folder as store
from lsm.storage.files import to_csv
from lsm.studies import design as designs
from lsm.studies.batches import LARGEST, automatic_size, perform
from lsm.studies.cluster import on_dask
from lsm.studies.cohorts import Source
from lsm.studies.manifest import make_manifest
from lsm.studies.parcel import SHARED_GPU
from lsm.studies.workers import by_default, here, in_processes


@in_float64
def study(
    scenarios: Source | Sequence[Source] | Mapping[str, Source],
    *,
    patients: int | Sequence[int],
    replicates: int,
    out: str | os.PathLike[str],
    methods: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
    criteria: Criterion | Sequence[Criterion] | None = None,
    half_life: float | None = None,
    fit: Mapping[str, Any] | None = None,
    utility: str | UtilityFunction | None = None,
    seed: int = 0,
    rollout_patients: int = 300,
    truth_patients: int = 50_000,
    workers: int = 1,
    scheduler: Any = None,
    batch: int | str = 1,
    allow_other_code: bool = False,
    progress: bool | None = None,
) -> Study:
    """Simulate many cohorts, analyse each, and score the learned regimes against the truth.

    Each replicate is saved in `out` as it finishes. Repeat the call to resume or to add replicates.

    Args:
        scenarios: Names, fitted models or your own scenarios; in a dict, to name them yourself.
        patients: One or more sample sizes.
        methods: Names such as `latent-linear-deterministic` or `plain-quadratic-stochastic`; by
            default all eight. Or a dict from your own names to options of `lsm.analyze`, where
            `latent` and `intervals` may be set to False. `intervals="gain"` is quicker than all,
            and `checks=True` tests the assumptions too.
        criteria: By default the scenarios' own: `Discounted(0.9)` and `Average()` for the paper's,
            and `HalfLife(180)` for the clinic's.
        half_life: Short for the one criterion `HalfLife(half_life)`.
        fit: Options of `lsm.fit`. By default the scenario's own number of states, or for a fitted
            model all its options.
        utility: For a fitted model, as in `lsm.analyze`.
        rollout_patients: The new patients who follow each learned regime.
        truth_patients: The patients who follow current care and the scenario's best regime.
        workers: The number of local processes.
        scheduler: A Dask client, cluster or scheduler address, to use in their place.
        batch: How many replicates are simulated and rolled out together, if memory allows.
            `auto` is 16 on an accelerator or a cluster, and otherwise 1.
        allow_other_code: Resume a study that another `lsm` or JAX began. It then warns of the mix.
        progress: Show a progress bar. By default, only in a terminal or a notebook.
    """
    check_whole("replicates", replicates, 1, limits.REPLICATES)
    check_whole("workers", workers, 1, 1024)
    if isinstance(batch, str):
        check_choice("A batch that is no number", batch, ("auto",))
    else:
        check_whole("batch", batch, 1, LARGEST)
    if scheduler is not None and workers > 1:
        raise InputError("Give workers or a scheduler, not both.")
    if half_life is not None:
        if criteria is not None:
            raise InputError("Give criteria or a half_life, not both.")
        criteria = HalfLife(half_life)
    sizes, named = designs.as_tuple("sample sizes", patients), designs.name_methods(methods)
    chosen = None if criteria is None else designs.name_criteria(criteria)
    with by_default(SHARED_GPU if workers > 1 else {}):  # JAX may start here.
        settings = designs.name_settings(scenarios, utility, fit)
    design = designs.Design(
        patients=sizes,
        methods=named,
        criteria=chosen or designs.own_criteria(settings),
        settings=settings,
        seed=seed,
        rollout_patients=rollout_patients,
        truth_patients=truth_patients,
    )
    folder, interruptions = Path(out), []
    if pending := store.open_folder(folder, make_manifest(design, replicates), allow_other_code):
        size = automatic_size(scheduler is not None) if isinstance(batch, str) else batch
        job = partial(perform, design), pending, size
        if scheduler is not None:
            work = on_dask(*job, scheduler)
        else:
            work = in_processes(*job, workers) if workers > 1 else here(*job)
        with progress_bar("Running the study", len(pending), progress) as advance, closing(work):
            for task, outcome in work:
                if isinstance(outcome, str):
                    interruptions.append(outcome)
                else:
                    store.write_json(task.path(folder), outcome)
                advance()
    with folders.exclusive(folder):
        result = replace(read_study(folder), interruptions=tuple(interruptions))
        tables = {"values": result.values(), "intervals": result.intervals(), "rows": result.rows}
        if any(method.checks for method in named.values()):
            tables["checks"] = result.checks()
        files = {f"{name}.csv": to_csv(each).encode() for name, each in tables.items()}
        folders.replace_together(folder, files)
    emit(result.warnings)
    return result
