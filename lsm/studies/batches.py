"""A study's tasks in batches, whose cohorts and rollouts run together. Analyses take turns."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from itertools import groupby
from typing import Any, NamedTuple

import jax
from threadpoolctl import threadpool_limits

from lsm.compiling.calls import forget_programs
from lsm.precision import in_float64
from lsm.storage import study_folder as store
from lsm.storage.study_folder import Task
from lsm.studies import replicate, resources, rollout
from lsm.studies.design import Design
from lsm.studies.replicate import Row
from lsm.studies.rollout import batched_returns
from lsm.studies.running import BATCH
from lsm.studies.together import form_of

Outcome = dict[str, Any] | str  # What to save, or why the machine could not finish the task.
LARGEST = 256
_AUTOMATIC = 16
_SHARE = 0.5  # Of the free memory. The rest is for compiling, and for error in the estimate.
# The code for one scenario and sample size takes some 7,000 memory maps, and Linux allows 65,530.
_MOST_COMPILED = 3
_compiled: set[tuple[str, int]] = set()


class Batch(NamedTuple):
    """Tasks of one scenario and sample size. The last batch is compiled at the others' `size`."""

    tasks: tuple[Task, ...]
    size: int


def automatic_size(remote: bool) -> int:
    """A CPU gains nothing from `vmap`, but a cluster's devices are not known here."""
    return _AUTOMATIC if remote or jax.default_backend() != "cpu" else 1


def make_batches(tasks: Sequence[Task], most: int, pieces: int) -> list[Batch]:
    """As even as can be, and small enough to cut each scenario and sample size in `pieces`."""
    batches = []
    for _, alike in groupby(tasks, lambda task: task[:2]):
        group = tuple(alike)
        size = -(-len(group) // max(-(-len(group) // most), pieces))
        batches += [Batch(group[i : i + size], size) for i in range(0, len(group), size)]
    return batches


def replicate_bytes(design: Design, name: str, patients: int) -> float:
    """A rough estimate of what one replicate's cohort and rollouts add to a batch."""
    scenario, criteria = design.settings[name].scenario, list(design.criteria.values())
    protocol = scenario.protocol
    width = protocol.states * protocol.classes + len(protocol.schema.variables)
    width += len(protocol.schema.treatments)
    followed = min(design.rollout_patients * (1 + len(design.methods) * len(criteria)), 2 * BATCH)
    visits = patients * protocol.most_visits + followed * rollout.length(scenario, criteria)
    return 8.0 * 20 * width * visits


def fitting_size(design: Design, batch: Batch, memory: float) -> int:
    room = _SHARE * min(memory, resources.device_memory())
    return int(max(min(room // replicate_bytes(design, *batch.tasks[0][:2]), batch.size), 1))


@in_float64
def perform(design: Design, batch: Batch, memory: float) -> list[Outcome]:
    """Of each task. The batch is cut to what `memory` bytes can hold."""
    name, patients, _ = batch.tasks[0]
    if patients and (name, patients) not in _compiled:
        if len(_compiled) >= _MOST_COMPILED:
            forget_programs()
            _compiled.clear()
        _compiled.add((name, patients))
    size = fitting_size(design, batch, memory) if batch.size > 1 else 1
    # NumPy's sums then have one order on every worker.
    with threadpool_limits(1):
        parts = make_batches(batch.tasks, size, 1) if size < batch.size else [batch]
        return [outcome for part in parts for outcome in _outcomes(design, part)]


def _outcomes(design: Design, batch: Batch) -> list[Outcome]:
    if batch.size > 1:
        with suppress(Exception):  # Alone, each takes less memory and gets its own error.
            return list(map(store.record, _together(design, batch)))
    return [_alone(design, task) for task in batch.tasks]


def _alone(design: Design, task: Task) -> Outcome:
    try:
        if not task.patients:
            return store.record(replicate.run_truth(design, task.scenario))
        return store.record(replicate.run_replicate(design, *task))
    except Exception as error:
        if not resources.machine_failed(error):
            raise
        return replicate.describe(error)


def _together(design: Design, batch: Batch) -> list[list[Row]]:
    name, patients, _ = batch.tasks[0]
    setting, indices = design.settings[name], [task.replicate for task in batch.tasks]
    keys = [replicate.cohort_keys(design, patients, index) for index in indices]
    cohorts = setting.cohorts(_filled(keys, batch.size))
    found, alike = [], defaultdict(list)
    for index, cohort in zip(indices, cohorts, strict=False):
        found.append(rows := replicate.analyse(design, name, patients, index, cohort))
        if learned := [row for row in rows if "error" not in row]:
            clinicians = replicate.clinicians_of(setting, learned)
            alike[form_of(clinicians)].append(
                (clinicians, replicate.rollout_keys(design, index), learned)
            )
    criteria = list(design.criteria.values())
    for group in alike.values():
        followed, new_keys, _ = zip(*_filled(group, batch.size), strict=True)
        returned = batched_returns(setting.scenario, followed, criteria, new_keys)
        for (*_, learned), own in zip(group, returned, strict=False):
            replicate.add_leads(design, learned, own)
    return found


def _filled(items: list[Any], size: int) -> list[Any]:
    """With the last repeated, so that every batch has the same shapes."""
    return items + items[-1:] * (size - len(items))
