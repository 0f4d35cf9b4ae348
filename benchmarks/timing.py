"""Time several things side by side, and whole processes."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

HERE = Path(__file__).resolve().parents[1]
_TURN = 0.3  # Seconds. A quick run is repeated, as an optimiser would repeat it.


class Timed(NamedTuple):
    result: Any
    seconds: float  # The median, once compiled.
    compiling: float  # What the first call took beyond that.

    def __str__(self) -> str:
        once = f"{self.seconds:.3g} s" if self.seconds >= 1 else f"{1e3 * self.seconds:.3g} ms"
        return f"{once} (+{self.compiling:.1f} s the first time)"


def side_by_side(
    runs: Sequence[Callable[[], Any]],
    repeats: int = 9,
    clock: Callable[[], float] = time.perf_counter,
) -> list[Timed]:
    """The runs take turns, so that the machine's drift falls on all of them."""
    jax.config.update("jax_enable_compilation_cache", False)
    seconds, results = np.empty((1 + repeats, len(runs))), {}
    for repeat, side in np.ndindex(seconds.shape):
        start, calls = clock(), 0
        while not calls or (repeat and clock() - start < _TURN):
            results[side], calls = jax.block_until_ready(runs[side]()), calls + 1
        seconds[repeat, side] = (clock() - start) / calls
    medians = np.median(seconds[1:], axis=0)
    return list(map(Timed, results.values(), medians, np.maximum(seconds[0] - medians, 0)))


class Process(NamedTuple):
    seconds: float
    gigabytes: float
    output: str
    log: str


def process(command: Sequence[Any], settings: Mapping[str, str] | None = None) -> Process:
    """Without any JAX settings of the caller's, and by default without a compilation cache."""
    _byte_compile()
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "MALLOC_"))}
    environment |= {"LSM_CACHE_DIR": "", **(settings or {})}
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        child = subprocess.Popen(
            list(map(str, command)), stdout=output, stderr=log, env=environment, cwd=HERE
        )
        _, child.returncode, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        output.seek(0), log.seek(0)
        if child.returncode:
            sys.exit(log.read())
        return Process(seconds, usage.ru_maxrss * 1024 / 1e9, output.read(), log.read())


def from_checkout(folder: Path) -> dict[str, str]:
    """The settings under which a process runs the `lsm` of another folder."""
    return {"PYTHONSAFEPATH": "1", "PYTHONPATH": str(folder.resolve())}


@cache
def _byte_compile() -> None:
    """As pip does when it installs."""
    compileall.compile_dir(HERE / "lsm", quiet=1)


def command_line(*arguments: Any) -> list[Any]:
    return [sys.executable, "-m", "lsm", *arguments]
