"""The sizes of padded arrays. Data sets with equal sizes share compiled code."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

Needs = dict[str, list[int]]
_RESERVED: ContextVar[tuple[Mapping[str, int], Needs]] = ContextVar("reserved")


def bucket(size: int) -> int:
    """Round up by at most a quarter."""
    unit = 1 << max(int(size).bit_length() - 3, 0)
    return -(-int(size) // unit) * unit


def _reserved(name: str, asked: int) -> int | None:
    sizes, needs = _RESERVED.get(({}, defaultdict(list)))
    needs[name].append(int(asked))
    return sizes.get(name)


def settled(name: str, wanted: int) -> int:
    """The size reserved under this name, or else the one wanted."""
    return _reserved(name, wanted) or wanted


def room(name: str, needed: int) -> int:
    """The reserved size if it is enough, or else a bucket."""
    size = _reserved(name, needed)
    return size if size is not None and size >= needed else bucket(needed)


@contextmanager
def reserve(sizes: Mapping[str, int]) -> Iterator[Needs]:
    """Give every data set in the block these sizes. Yields the sizes that they asked for."""
    needs: Needs = defaultdict(list)
    token = _RESERVED.set((sizes, needs))
    try:
        yield needs
    finally:
        _RESERVED.reset(token)
