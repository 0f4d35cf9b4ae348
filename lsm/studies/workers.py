"""Run a study's tasks here, in local processes, or on a Dask cluster."""

import multiprocessing
import os
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from functools import lru_cache
from typing import Any

import cloudpickle
import jax
from threadpoolctl import threadpool_limits

from lsm.errors import InputError, require
from lsm.storage.study_folder import Task
from lsm.studies.design import Design
from lsm.studies.replicate import Row, run_replicate, run_truth

Finished = Generator[tuple[Task, list[Row]], None, None]
_SAVED = "The finished replicates are saved, and the same study resumes from them."
# The code for one scenario and sample size takes some 7,000 memory maps, and Linux allows 65,530.
_MOST_COMPILED = 3
_compiled: set[tuple[Any, ...]] = set()


def _perform(design: Design, task: Task) -> list[Row]:
    if task.patients and task[:2] not in _compiled:
        if len(_compiled) >= _MOST_COMPILED:
            jax.clear_caches()
            _compiled.clear()
        _compiled.add(task[:2])
    # NumPy's sums then have one order on every worker.
    with threadpool_limits(1):
        return run_replicate(design, *task) if task.patients else run_truth(design, task.scenario)


@lru_cache(maxsize=2)
def _unpack(payload: bytes) -> Design:
    """Once for each worker: a fresh copy of a user's class would be compiled afresh."""
    return cloudpickle.loads(payload)


def _perform_packed(payload: bytes, *task: Any) -> list[Row]:
    return _perform(_unpack(payload), Task(*task))


def here(design: Design, tasks: Sequence[Task]) -> Finished:
    for task in tasks:
        yield task, _perform(design, task)


def _start_worker(threads: int) -> None:
    os.environ.setdefault("PJRT_NPROC", str(threads))

    def leave_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


def usable_cores() -> int:
    """Those that this process may run on. A cluster's job often gets only some of a machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_processes(design: Design, tasks: Sequence[Task], workers: int) -> Finished:
    threads, payload = max(usable_cores() // workers, 1), cloudpickle.dumps(design)
    # JAX's threads do not survive a fork.
    spawn = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(min(workers, len(tasks)), spawn, _start_worker, (threads,))
    try:
        futures = {pool.submit(_perform_packed, payload, *task): task for task in tasks}
        for future in as_completed(futures):
            yield futures.pop(future), future.result()
    except BrokenProcessPool:
        raise InputError(
            "A worker process died. It may have run out of memory, or the script may lack "
            f'`if __name__ == "__main__":` around the study. {_SAVED}'
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def on_dask(design: Design, tasks: Sequence[Task], scheduler: Any) -> Finished:
    """Results come back to the caller, so workers need no shared disk."""
    distributed = require("distributed", "dask", "A scheduler")
    with ExitStack() as stack:
        client = scheduler
        if not isinstance(scheduler, distributed.Client):
            try:
                client = stack.enter_context(distributed.Client(scheduler, set_as_default=False))
            except (OSError, TypeError, ValueError) as error:
                raise InputError(f"Cannot reach the scheduler {scheduler!r}: {error}") from None
        # A task, unlike scattered data, is run again if the worker that held it dies.
        payload = client.submit(bytes, cloudpickle.dumps(design), pure=False)
        futures = {
            client.submit(_perform_packed, payload, *task, pure=False, priority=-order): task
            for order, task in enumerate(tasks)
        }
        stack.callback(lambda: client.cancel([payload, *futures]))
        lost = 0
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield futures.pop(future), future.result()
            except distributed.KilledWorker:
                lost += 1
        if lost:
            raise InputError(f"{lost} tasks kept killing their workers. Check memory. {_SAVED}")
