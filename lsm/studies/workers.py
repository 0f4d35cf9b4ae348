"""Run a study's batches here, or in local processes."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager

from lsm.errors import InputError
from lsm.storage.study_folder import Task
from lsm.studies import parcel, resources
from lsm.studies.batches import Batch, Outcome, make_batches

Work = Callable[[Batch, float], list[Outcome]]  # It is told how many bytes it may take.
Outcomes = Generator[tuple[Task, Outcome], None, None]
SAVED = "The finished replicates are saved, and the same study resumes from them."


def here(work: Work, tasks: Sequence[Task], size: int) -> Outcomes:
    for batch in make_batches(tasks, size, 1):
        yield from zip(batch.tasks, work(batch, resources.free_memory()), strict=True)


@contextmanager
def by_default(variables: Mapping[str, str]) -> Iterator[None]:
    """Set those of the environment's variables that are unset, for a while."""
    added = {name: value for name, value in variables.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)


def in_processes(work: Work, tasks: Sequence[Task], size: int, workers: int) -> Outcomes:
    batches, packed = make_batches(tasks, size, workers), parcel.pack(work)
    threads = max(resources.usable_cores() // workers, 1)
    share = threads, resources.free_memory() / workers
    # JAX's threads do not survive a fork.
    spawn = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(min(workers, len(batches)), spawn, _leave_with_parent)
    try:
        # They start here, and first import the user's script, which may start JAX.
        with by_default(parcel.environment(threads)):
            futures = {pool.submit(_serve, packed, each, *share): each for each in batches}
        for future in as_completed(futures):
            yield from zip(futures.pop(future).tasks, future.result(), strict=True)
    except BrokenProcessPool:
        raise InputError(
            "A worker process died. It may have run out of memory, or the script may lack "
            f'`if __name__ == "__main__":` around the study. {SAVED}'
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def _serve(packed: bytes, batch: Batch, threads: int, memory: float) -> list[Outcome]:
    return parcel.unpack(packed, threads)(batch, memory)


def _leave_with_parent() -> None:
    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
