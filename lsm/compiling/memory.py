"""Keep down the memory that large programs take."""

import ctypes
import sys
from collections import deque
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

_LARGE = 4_000_000  # Numbers in its arguments.
_ALIGNMENT = 64  # Bytes.
# M_ARENA_MAX, M_MMAP_MAX and M_TRIM_THRESHOLD.
_ONE_LASTING_HEAP = {-8: 1, -4: 0, -1: 2**31 - 1}
_recent: deque[int] = deque(maxlen=3)  # Large programs, which often take turns.


def _glibc(function: str, *arguments: int) -> None:
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):  # Another C library.
            getattr(ctypes.CDLL(None), function)(*arguments)


def reuse_freed_memory() -> None:
    """For the rest of a process that is ours. Fresh pages can cost more than the work in them."""
    for setting in _ONE_LASTING_HEAP.items():
        _glibc("mallopt", *setting)


def make_room(program: Hashable, arrays: Sequence[Any]) -> None:
    """glibc keeps what other work freed, in pieces that a new program cannot use."""
    if sum(each.size for each in arrays) > _LARGE and hash(program) not in _recent:
        _recent.append(hash(program))
        _glibc("malloc_trim", 0)


def aligned(array: np.ndarray) -> np.ndarray:
    """A copy that a CPU program reads in place. Others are copied at every call."""
    room = np.empty(array.nbytes + _ALIGNMENT, np.uint8)
    start = -room.ctypes.data % _ALIGNMENT
    copy = room[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy
