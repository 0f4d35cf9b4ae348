"""Run a study's batches on a Dask cluster. Results come back, so workers need no shared disk."""

import math
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from importlib import import_module
from typing import Any

from lsm.errors import InputError, require
from lsm.storage.study_folder import Task
from lsm.studies import parcel, resources
from lsm.studies.batches import Outcome, make_batches
from lsm.studies.workers import SAVED, Outcomes, Work

_PIECES = 64  # At least, so that workers who join later find some left.
_PATIENCE = 120.0  # Seconds, for a scheduler to answer or a lost worker to be replaced.
_POLL = 1.0


def on_dask(work: Work, tasks: Sequence[Task], size: int, scheduler: Any) -> Outcomes:
    distributed = require("distributed", "dask", "A scheduler")
    with ExitStack() as stack:
        client = scheduler
        if not isinstance(scheduler, distributed.Client):
            try:
                client = stack.enter_context(distributed.Client(scheduler, set_as_default=False))
            except (OSError, RuntimeError, TypeError, ValueError) as error:
                raise InputError(f"Cannot reach the scheduler {scheduler!r}: {error}") from None
        batches = make_batches(tasks, size, max(4 * _able_workers(client), _PIECES))
        # A task, unlike scattered data, is run again if the worker that held it dies.
        packed, entry = client.submit(bytes, parcel.pack(work), pure=False), _entry()
        futures = {
            client.submit(entry, packed, pickle.dumps(each), pure=False, priority=-order): each
            for order, each in enumerate(batches)
        }
        stack.callback(_release, packed, futures)
        killers = 0
        completed = distributed.as_completed(futures, loop=client.loop)
        for future in _watched(client, completed):
            try:
                found = future.result(timeout=10 * _POLL)
            except distributed.KilledWorker:
                killers += len(futures.pop(future).tasks)
                continue
            except TimeoutError:  # Its worker died while it held the result.
                completed.add(future)
                continue
            except (CancelledError, OSError) as error:
                raise _lost(error) from None
            if isinstance(found, str):
                raise InputError(f"{found} {SAVED}")
            yield from zip(futures.pop(future).tasks, found, strict=True)
        if killers:
            raise InputError(f"{killers} tasks kept killing their workers. Check memory. {SAVED}")


def _entry() -> Callable[[bytes, bytes], list[Outcome] | str]:
    """The scheduler unpickles each task. A local function goes as code, so it needs no `lsm`."""
    home = __name__

    def replicates(packed: bytes, batch: bytes) -> Any:
        try:
            module = import_module(home)
        except ImportError as error:
            return f"A worker lacks this version of lsm ({error}). Install it on every worker."
        return module.serve(packed, batch)

    return replicates


def serve(packed: bytes, batch: bytes) -> list[Outcome] | str:
    """On a worker: the batch's outcomes, or why it is refused."""
    worker = import_module("distributed").get_worker()
    threads, limit = worker.state.nthreads, worker.memory_manager.memory_limit or math.inf
    try:
        work = parcel.unpack(packed, threads)
    except InputError as error:
        return str(error)
    taken = import_module("psutil").Process().memory_info().rss
    return work(pickle.loads(batch), min(limit - taken, resources.free_memory()) / threads)


def _watched(client: Any, completed: Any) -> Iterator[Any]:
    """Dask alone would wait for ever. The first workers may be in a queue, and get any time."""
    chosen, asked = _chosen_patience(), -math.inf
    patience, seen = (chosen, time.monotonic()) if chosen else (_PATIENCE, math.inf)
    while not completed.is_empty():
        if time.monotonic() > asked + _POLL:
            able, asked = _able_workers(client), time.monotonic()
            if able:
                seen = asked
            elif asked > seen + patience:
                raise InputError(
                    f"The cluster has had no worker for {patience:.0f} s, or only ones that Dask "
                    f"paused for lack of memory. {SAVED}"
                )
        if completed.has_ready():
            seen = min(seen, time.monotonic())
            yield next(completed)
        else:
            time.sleep(0.02)


def _chosen_patience() -> float | None:
    setting = import_module("dask").config.get("distributed.scheduler.no-workers-timeout", None)
    return import_module("dask.utils").parse_timedelta(setting)


def _able_workers(client: Any) -> int:
    try:
        client.sync(client.nthreads, callback_timeout=_PATIENCE)  # The next call has no limit.
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
    except Exception as error:  # Of many kinds, by how far the client has got in closing.
        raise _lost(error) from None
    return sum(
        each["status"] == "running" or "executing" in each["metrics"].get("task_counts", ())
        for each in workers
    )


def _lost(error: BaseException) -> InputError:
    return InputError(f"The cluster was lost ({type(error).__name__}). {SAVED}")


def _release(packed: Any, futures: dict[Any, Any]) -> None:
    """Unlike cancelling, this needs no answer from the scheduler."""
    for future in (packed, *futures):
        with suppress(Exception):
            future.release()
