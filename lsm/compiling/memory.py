"""Keep down the memory that large programs take."""

import ctypes
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeVar

import jax
import numpy as np

from lsm.core import tuning

T = TypeVar("T")
_LARGE = 4_000_000  # Numbers in its arguments.
_ALIGNMENT = 64  # Bytes.


def make_room(arrays: Sequence[Any]) -> None:
    """glibc keeps what reading and compiling freed, in pieces too small for the program to use."""
    if sys.platform == "linux" and sum(each.size for each in arrays) > _LARGE:
        with suppress(AttributeError, OSError):  # Another C library.
            ctypes.CDLL(None).malloc_trim(0)


def aligned(array: np.ndarray) -> np.ndarray:
    """A copy that a CPU program reads in place. Others are copied at every call."""
    room = np.empty(array.nbytes + _ALIGNMENT, np.uint8)
    start = -room.ctypes.data % _ALIGNMENT
    copy = room[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def read_in_place(tree: T) -> T:
    """With its large NumPy arrays `aligned`."""

    def placed(leaf: Any) -> Any:
        large = isinstance(leaf, np.ndarray) and leaf.size >= tuning.LARGE_COHORT
        return aligned(leaf) if large and leaf.ctypes.data % _ALIGNMENT else leaf

    return jax.tree.map(placed, tree)
