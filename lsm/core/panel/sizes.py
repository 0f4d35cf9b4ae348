"""The sizes of padded arrays. Data sets with equal sizes share compiled code."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

Needs = dict[str, list[int]]
_RESERVED: ContextVar[tuple[Mapping[str, int], Needs]] = ContextVar("reserved")


def pad(values: np.ndarray, size: int, fill: Any = 0) -> np.ndarray:
    tail = np.full((size - len(values), *values.shape[1:]), fill, values.dtype)
    return np.concatenate([values, tail])


def bucket(size: int) -> int:
    """Round up by at most a quarter."""
    unit = 1 << max(int(size).bit_length() - 3, 0)
    return -(-int(size) // unit) * unit


def reserved(name: str, wanted: int) -> int | None:
    """The size reserved under this name, if any. Records the one wanted."""
    sizes, needs = _RESERVED.get(({}, defaultdict(list)))
    needs[name].append(wanted)
    return sizes.get(name)


def capacity(name: str, needed: int) -> int:
    """The reserved size if it is enough, or else a bucket."""
    size = reserved(name, needed)
    return size if size is not None and size >= needed else bucket(needed)


def padded_size(visits: Sized) -> int:
    """The length of per-visit arrays. The last row is always padding."""
    return capacity("visits", len(visits) + 1)


@contextmanager
def reserve(sizes: Mapping[str, int]) -> Iterator[Needs]:
    """Give every data set in the block these sizes. Yields the sizes that they asked for."""
    needs: Needs = defaultdict(list)
    token = _RESERVED.set((sizes, needs))
    try:
        yield needs
    finally:
        _RESERVED.reset(token)


def one_history(visits: int) -> dict[str, int]:
    """Sizes that a patient's growing history keeps for long: 128 visits, then twice that."""
    size = max(128, 1 << visits.bit_length())
    return {"visits": size, "steps": size, "lanes": 1, "groups": size, "width": 1}
