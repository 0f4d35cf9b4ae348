"""Give freed memory back to the system before a large program runs."""

import ctypes
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

_LARGE = 4_000_000  # Numbers in its arguments.


def make_room(arrays: Sequence[Any]) -> None:
    """glibc keeps what reading and compiling freed, in pieces too small for the program to use."""
    if sys.platform == "linux" and sum(each.size for each in arrays) > _LARGE:
        with suppress(AttributeError, OSError):  # Another C library.
            ctypes.CDLL(None).malloc_trim(0)
