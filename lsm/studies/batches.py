"""Group a study's replicates into batches, whose every step runs as one program."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

import jax
from threadpoolctl import threadpool_limits

from lsm.compiling.calls import forget_programs
from lsm.compiling.lockstep import in_step
from lsm.precision import in_float64
from lsm.storage.study_folder import Task
from lsm.studies import resources, rollout
from lsm.studies.design import Design
from lsm.studies.replicate import Row, array_sizes, run_replicate, run_truth
from lsm.studies.running import BATCH

LARGEST = 256  # Each replicate has a thread.
_SHARE = 0.5  # Of the free memory. The rest is for compiling, and for error in the estimate.
# The code for one scenario and sample size takes some 7,000 memory maps, and Linux allows 65,530.
_MOST_COMPILED = 3
_compiled: set[tuple[str, int]] = set()


class Batch(NamedTuple):
    """Tasks of one scenario and sample size. The last batch is compiled at the others' `size`."""

    tasks: tuple[Task, ...]
    size: int


def make_batches(
    tasks: Sequence[Task], size_of: Callable[[str, int], int], workers: int
) -> list[Batch]:
    """As even as can be, and enough of them for all the workers."""
    batches = []
    for (scenario, patients), alike in groupby(tasks, lambda task: task[:2]):
        group = tuple(alike)
        most = size_of(scenario, patients) if patients else 1
        size = -(-len(group) // max(-(-len(group) // most), workers))
        batches += [Batch(group[i : i + size], size) for i in range(0, len(group), size)]
    return batches


@in_float64
def replicate_bytes(design: Design, name: str, patients: int) -> float:
    """A rough estimate of what one replicate adds to a batch."""
    setting = design.settings[name]
    schema, hidden = setting.scenario.protocol.schema, setting.structure.states
    hidden *= setting.structure.classes
    width = hidden + len(schema.variables) + len(schema.treatments)
    # The Hessian's matrices, and the quadratic terms of the regimes that are scored together.
    analysis = array_sizes(design, name, patients)["visits"] * 40 * (hidden**2 + width**2)
    visits = rollout.length(setting.scenario, list(design.criteria.values()))
    rollouts = min(design.rollout_patients, BATCH) * visits * len(design.criteria) * 20 * width
    return 8.0 * (analysis + rollouts)


def fitting_size(design: Design, name: str, patients: int, workers: int = 1) -> int:
    """The largest batch that this process has memory for, if `workers` like it share the machine.

    A CPU device gets one replicate, since there `vmap` only makes each wait for the slowest.
    """
    each, devices = replicate_bytes(design, name, patients) / _SHARE, jax.local_device_count()
    room = 1 if jax.default_backend() == "cpu" else resources.device_memory() / workers // each
    return int(max(min(devices * room, resources.free_memory() / workers // each, LARGEST), 1))


@in_float64
def perform(design: Design, batch: Batch) -> list[list[Row]]:
    """The rows of each task."""
    name, patients, _ = batch.tasks[0]
    if patients and (name, patients) not in _compiled:
        if len(_compiled) >= _MOST_COMPILED:
            forget_programs()
            _compiled.clear()
        _compiled.add((name, patients))
    # NumPy's sums then have one order on every worker.
    with threadpool_limits(1):
        if not patients:
            return [run_truth(design, name)]
        if batch.size == 1:
            return [run_replicate(design, *batch.tasks[0])]
        array_sizes(design, name, patients)  # Once, and not on every thread.
        return in_step([partial(run_replicate, design, *task) for task in batch.tasks], batch.size)
