"""Compile a step when it is first called, or ahead of that on another thread."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar, cast

import jax

from lsm.compiling import store
from lsm.compiling.forms import Flat, Form, Outline, Program, Signature
from lsm.compiling.memory import make_room
from lsm.precision import in_float64

F = TypeVar("F", bound=Callable[..., Any])
Call = tuple[Any, ...]  # A step, and then its arguments.

# Only XLA works here. Tracing holds the interpreter's lock, so it would gain nothing.
_compiler = ThreadPoolExecutor(2, "lsm-compile")


@dataclass(frozen=True)
class _Step:
    function: Callable[..., Any]
    optimised: bool

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        return self.function

    def form(self, arguments: Sequence[Any]) -> tuple[Form, list[Any]]:
        outline, arrays = Outline.split(tuple(arguments))
        return Form(self.function, self.optimised, outline), arrays

    # Whatever the caller's precision. In float32, JAX refuses an array that it has seen in float64.
    @in_float64
    def __call__(self, *arguments: Any) -> Any:
        outline, results = _run(*self.form(arguments))
        return outline.fill(results)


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
            _program(*step.form(arguments))


def forget_programs() -> None:
    _programs.cache_clear()
    jax.clear_caches()


def _run(form: Form, arrays: Sequence[Any]) -> Flat:
    ready = _program(form, arrays).result()
    make_room(arrays)
    return ready(arrays)


@lru_cache(maxsize=1024)
def _programs(form: Form) -> dict[Signature, Future[Program]]:
    return {}


def _program(form: Form, arrays: Sequence[Any]) -> Future[Program]:
    known, call = _programs(form), Signature.of(arrays)
    if call not in known:
        known[call] = _start(form, arrays, call)
    return known[call]


def _start(form: Form, arrays: Sequence[Any], call: Signature) -> Future[Program]:
    entry, found = store.entry(form, call), Future[Program]()
    if entry and (saved := entry.read(len(arrays))):
        found.set_result(saved)
        return found
    jitted = form.jit(form.trace, store.unique_suffix() if entry else "")
    lowered = jitted.lower(arrays)

    @in_float64
    def build() -> Program:
        if entry:
            return entry.compile(lowered)
        lowered.compile()  # `jitted` finds it, and also serves other devices and settings.
        return jitted

    return _compiler.submit(build)
