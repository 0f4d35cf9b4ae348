"""Compile a step when it is first called, or ahead of that on another thread."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar, cast

import jax

from lsm.compiling.exports import exported
from lsm.compiling.forms import Form, Program
from lsm.compiling.memory import make_room
from lsm.compiling.options import compiler_options
from lsm.precision import in_float64

F = TypeVar("F", bound=Callable[..., Any])
Call = tuple[Any, ...]  # A step, and then its arguments.

# Only XLA works here. Tracing holds the interpreter's lock, so it would gain nothing.
_compiler = ThreadPoolExecutor(2, "lsm-compile")


@dataclass(frozen=True)
class _Step:
    __wrapped__: Callable[..., Any]
    optimised: bool

    # Whatever the caller's precision. In float32, JAX refuses an array that it has seen in float64.
    @in_float64
    def __call__(self, *arguments: Any) -> Any:
        program, compiling, arrays = self.start(arguments)
        wait([compiling])  # If that failed, as for lack of memory, the call compiles again.
        make_room(arrays)
        outline, results = program(arrays)
        return outline.fill(results)

    def start(self, arguments: Sequence[Any]) -> tuple[Program, Future[Any], list[Any]]:
        form, arrays = Form.of(self.__wrapped__, arguments)
        if not (slot := _slot(form, self.optimised)):
            body = exported(form, arrays) or form.trace

            def program(arrays: Sequence[Any]) -> Any:
                return body(arrays)

            program.__name__ = getattr(form.function, "__name__", "step")
            jitted = jax.jit(program, compiler_options=compiler_options(self.optimised))
            slot += jitted, _compiler.submit(_compile, jitted.lower(arrays))
        return slot[0], slot[1], arrays


@in_float64
def _compile(lowered: Any) -> None:
    """JAX alone keeps the result, so that `jax.clear_caches` can free it."""
    lowered.compile()


@lru_cache(maxsize=2048)
def _slot(form: Form, optimised: bool) -> list[Any]:
    return []


def compiled(function: F) -> F:
    """Like `filter_jit`, in float64, for a function that no other compiled one calls."""
    return cast(F, _Step(function, True))


def unoptimised(function: F) -> F:
    """`compiled`, for work that takes less time than optimising it would."""
    return cast(F, _Step(function, False))


@in_float64
def compile_ahead(*calls: Call) -> None:
    """Start to compile these steps for these arguments. List them in the order of their use."""
    for step, *arguments in calls:
        with suppress(Exception):  # The real call will raise it, in its proper place.
            step.start(arguments)


def forget_programs() -> None:
    _slot.cache_clear()
    jax.clear_caches()
