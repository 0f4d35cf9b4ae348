"""The cores and the memory that this process may use. A cluster's job gets only part of a node."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import jax

_GROUPS, _MEMBERSHIP, _MEMORY = map(Path, ("/sys/fs/cgroup", "/proc/self/cgroup", "/proc/meminfo"))
_UNKNOWN_MEMORY = 4e9  # Where the system does not say.
# XLA raises one class for everything.
_EXHAUSTED = re.compile("(?i)resource_exhausted|out of memory|allocate memory|bad_alloc|cuda_error")


def usable_cores() -> int:
    """Those that it may run on, or fewer under a container's quota."""
    found = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = [
        *(_numbers(group / "cpu.max") for group in _groups("")),
        *(
            _numbers(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
            for group in _groups("cpu")
        ),
    ]
    return min([found or 1, *(math.ceil(each[0] / each[1]) for each in quotas if each)])


def free_memory() -> float:
    """In bytes: what the machine has free, or less under the job's limit."""
    limits = [
        *(_numbers(group / "memory.max", group / "memory.current") for group in _groups("")),
        *(
            _numbers(group / "memory.limit_in_bytes", group / "memory.usage_in_bytes")
            for group in _groups("memory")
        ),
    ]
    free = _UNKNOWN_MEMORY
    with suppress(OSError, IndexError):
        free = 1024 * int(_MEMORY.read_text().split("MemAvailable:")[1].split()[0])
    return min([free, *(each[0] - each[1] for each in limits if each)])


def device_memory() -> float:
    """The bytes that the fullest accelerator has free. A CPU has no limit of its own."""
    found = [device.memory_stats() or {} for device in jax.local_devices()]
    return min(each.get("bytes_limit", math.inf) - each.get("bytes_in_use", 0) for each in found)


def machine_failed(error: BaseException | None) -> bool:
    """Whether the same work might succeed elsewhere, or later. It is then no result."""
    return error is not None and (
        isinstance(error, MemoryError | OSError | ImportError)
        or (isinstance(error, RuntimeError | ValueError) and bool(_EXHAUSTED.search(str(error))))
        or machine_failed(error.__cause__)
    )


def _groups(controller: str) -> Iterator[Path]:
    """Linux's control groups that hold this process. Version 2 names no controller."""
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controller in controllers.split(","):
                own = Path(name.lstrip("/"))
                yield from (_GROUPS / controller / each for each in (own, *own.parents))


def _numbers(*files: Path) -> list[int]:
    """Empty where there is no limit, which is written as `max` or -1."""
    with suppress(OSError, ValueError):
        found = [int(word) for file in files for word in file.read_text().split()]
        return found if len(found) == 2 and found[0] > 0 else []
    return []
