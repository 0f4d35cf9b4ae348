"""Run a study's tasks here, in local processes, or on a Dask cluster."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from functools import lru_cache, partial
from typing import Any, TypeVar

import cloudpickle

from lsm.errors import InputError, require
from lsm.storage.study_folder import Task
from lsm.studies.batches import fitting_size, make_batches, perform
from lsm.studies.design import Design
from lsm.studies.replicate import Row
from lsm.studies.resources import usable_cores

T = TypeVar("T")
Finished = Generator[tuple[Task, list[Row]], None, None]
_SAVED = "The finished replicates are saved, and the same study resumes from them."


@lru_cache(maxsize=2)
def _unpack(payload: bytes) -> Design:
    """Once for each worker: a fresh copy of a user's class would be compiled afresh."""
    return cloudpickle.loads(payload)


def _on_worker(function: Callable[..., T], payload: bytes, *arguments: Any) -> T:
    return function(_unpack(payload), *arguments)


def _sizes(batch: int | str, fitting: Callable[[str, int], int]) -> Callable[[str, int], int]:
    return fitting if isinstance(batch, str) else lambda *_: batch


def here(design: Design, tasks: Sequence[Task], batch: int | str) -> Finished:
    for each in make_batches(tasks, _sizes(batch, partial(fitting_size, design)), 1):
        yield from zip(each.tasks, perform(design, each), strict=True)


def _start_worker(threads: int) -> None:
    os.environ.setdefault("PJRT_NPROC", str(threads))

    def leave_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


def in_processes(design: Design, tasks: Sequence[Task], batch: int | str, workers: int) -> Finished:
    threads, payload = max(usable_cores() // workers, 1), cloudpickle.dumps(design)
    # JAX's threads do not survive a fork.
    spawn = multiprocessing.get_context("spawn")
    sizes = _sizes(batch, partial(fitting_size, design, workers=workers))
    batches = make_batches(tasks, sizes, workers)
    pool = ProcessPoolExecutor(min(workers, len(batches)), spawn, _start_worker, (threads,))
    try:
        futures = {pool.submit(_on_worker, perform, payload, each): each for each in batches}
        for future in as_completed(futures):
            yield from zip(futures.pop(future).tasks, future.result(), strict=True)
    except BrokenProcessPool:
        raise InputError(
            "A worker process died. It may have run out of memory, or the script may lack "
            f'`if __name__ == "__main__":` around the study. {_SAVED}'
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def on_dask(design: Design, tasks: Sequence[Task], batch: int | str, scheduler: Any) -> Finished:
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
        submit = partial(client.submit, _on_worker, pure=False)
        # The workers' memory counts, and not the caller's.
        sizes = _sizes(batch, lambda *cell: submit(fitting_size, payload, *cell).result())
        batches = make_batches(tasks, sizes, max(len(client.nthreads()), 1))
        futures = {
            submit(perform, payload, each, priority=-order): each
            for order, each in enumerate(batches)
        }
        stack.callback(lambda: client.cancel([payload, *futures]))
        lost = 0
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield from zip(futures.pop(future).tasks, future.result(), strict=True)
            except distributed.KilledWorker:
                lost += 1
        if lost:
            raise InputError(f"{lost} tasks kept killing their workers. Check memory. {_SAVED}")
