"""Run several jobs in step, so that each compiled call is one program for them all.

Each job is ordinary Python on a thread of its own. A compiled call waits until every job is
waiting. The commonest call is then made for all who want it, under `vmap` and shared among the
devices. So a procedure is written once, whether it runs alone or in a batch.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from contextvars import ContextVar
from functools import cache, partial
from queue import Empty, SimpleQueue
from threading import Thread
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lsm.compiling.forms import Flat, Form, Signature

T = TypeVar("T")
Alone = Callable[[Form, Sequence[Any]], Flat]
# A job that is silent for more seconds than this may need a lock that a waiting one holds.
_PATIENCE = 5.0
_SPLIT = PartitionSpec("jobs")
_lane: ContextVar[tuple[int, SimpleQueue[Any]] | None] = ContextVar("lane", default=None)


class _Request(NamedTuple):
    form: Form
    signature: Signature
    arrays: Sequence[Any]
    answer: Future[Flat | None]  # None tells the job to make the call alone.


class _Stopped(BaseException):
    """Ends a job whose batch was interrupted. No `except Exception` records it as a failure."""


def within() -> bool:
    return _lane.get() is not None


def call(alone: Alone, form: Form, arrays: Sequence[Any]) -> Flat:
    if (lane := _lane.get()) is None:
        return alone(form, arrays)
    lane[1].put((lane[0], request := _Request(form, Signature.of(arrays), arrays, Future())))
    try:
        return request.answer.result() or alone(form, arrays)
    except CancelledError:
        raise _Stopped from None


def in_step(jobs: Sequence[Callable[[], T]], size: int) -> list[T]:
    """Each job's result. Programs are compiled for `size` jobs, which may be more than these."""
    inbox: SimpleQueue[Any] = SimpleQueue()
    results: list[Future[T]] = [Future() for _ in jobs]

    def work(lane: int) -> None:
        _lane.set((lane, inbox))
        try:
            results[lane].set_result(jobs[lane]())
        except BaseException as error:
            results[lane].set_exception(error)
        inbox.put((lane, None))

    batch, running = _Batch(size), len(jobs)
    waiting: dict[Any, dict[int, _Request]] = defaultdict(dict)
    for lane in range(len(jobs)):
        Thread(target=work, args=(lane,), daemon=True).start()
    try:
        while running or waiting:
            with suppress(Empty):
                while running:
                    lane, request = inbox.get(timeout=_PATIENCE if waiting else None)
                    running -= 1
                    if request is not None:
                        waiting[request.form, request.signature][lane] = request
            if not waiting:
                break
            kind = max(waiting, key=lambda each: len(waiting[each]))
            answers = batch.run(kind, waiting[kind])
            for lane, request in waiting.pop(kind).items():
                running += 1
                request.answer.set_result(answers.get(lane))
    finally:
        for request in (each for group in waiting.values() for each in group.values()):
            request.answer.cancel()
        for request in filter(None, (inbox.get()[1] for _ in range(running))):
            request.answer.cancel()
    return [result.result() for result in results]


class _Batch:
    def __init__(self, size: int) -> None:
        devices = jax.local_devices()[:size]
        self.size = -(-size // len(devices)) * len(devices)
        self.sharding = NamedSharding(Mesh(np.array(devices), tuple(_SPLIT)), _SPLIT)
        self.held: dict[Any, tuple[Sequence[Any], Any]] = {}
        self.refused: set[Any] = set()

    def run(self, kind: tuple[Form, Signature], requests: dict[int, _Request]) -> dict[int, Flat]:
        """Empty if the program fails or does not fit. Alone, each job gets its own error."""
        if kind not in self.refused:
            with suppress(Exception), jax.enable_x64(True):
                return self._together(kind, requests)
        self.refused.add(kind)
        return {}

    def _together(self, kind: Any, requests: dict[int, _Request]) -> dict[int, Flat]:
        first = requests[min(requests)]
        # A lane whose job is elsewhere repeats another's call, so that the shapes stay the same.
        lanes = [requests.get(lane, first).arrays for lane in range(self.size)]
        columns = enumerate(zip(*lanes, strict=True))
        stacked = [self._stacked((kind, place), column) for place, column in columns]
        outline, found = _batched(first.form, self.sharding.mesh)(stacked)
        found = jax.device_get(found)
        return {lane: (outline, jax.device_put([x[lane] for x in found])) for lane in requests}

    def _stacked(self, place: Any, column: Sequence[Any]) -> Any:
        """JAX's arrays cannot change, so those of the last such call stay on the devices."""
        before, stacked = self.held.get(place, ((), None))
        if not before or any(old is not new for old, new in zip(before, column, strict=True)):
            stack = jax.numpy.stack if _is_key(column[0]) else np.stack
            stacked = jax.device_put(stack(column), self.sharding)
            if all(isinstance(each, jax.Array) for each in column):
                self.held[place] = column, stacked
        return stacked


def _is_key(array: Any) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


@cache
def _batched(form: Form, mesh: Mesh) -> Any:
    def on_one_device(arrays: Sequence[Any]) -> Flat:
        if len(arrays[0]) > 1:
            return jax.vmap(form.trace)(arrays)
        return jax.tree.map(lambda x: x[None], form.trace([each[0] for each in arrays]))

    share = partial(jax.shard_map, mesh=mesh, in_specs=_SPLIT, out_specs=_SPLIT, check_vma=False)
    return form.jit(share(on_one_device), "_batch")
