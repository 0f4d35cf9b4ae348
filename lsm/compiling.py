"""Compile the table layer's own steps with options that suit many small arrays."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial, wraps
from threading import Thread
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from lsm.precision import in_float64

F = TypeVar("F", bound=Callable[..., Any])

_CPU_OPTIONS: dict[str, Any] = {
    # XLA's library kernels are slow at sums over a few states, so they get matrix products alone.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_prefer_vector_width": 512,
    # The older code generator takes half as long.
    "xla_cpu_use_fusion_emitters": False,
}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}


@cache
def cpu_options() -> dict[str, Any]:
    """Those that this version of XLA knows. They affect speed alone."""
    if jax.default_backend() != "cpu":
        return {}
    known, trial = {}, jax.jit(lambda same: same).lower(np.float32(0))
    for name, value in _CPU_OPTIONS.items():
        try:
            trial.compile({name: value})
        except (RuntimeError, ValueError):
            continue
        known[name] = value
    return known


@cache
def _jit(function: Callable[..., Any], unoptimised: bool) -> Any:
    options = cpu_options() | (
        _UNOPTIMISED if unoptimised and jax.default_backend() == "cpu" else {}
    )
    keywords: dict[str, Any] = {"compiler_options": options}
    return eqx.filter_jit(function, **keywords)


def compiled(function: F, *, unoptimised: bool = False) -> F:
    """Like `filter_jit`, for a function that is never called inside another compiled one.

    `unoptimised` is for work that takes less time than optimising it would.
    """

    @wraps(function)
    def call(*args: Any) -> Any:
        return _jit(function, unoptimised)(*args)

    vars(call)["lower"] = lambda *args: _jit(function, unoptimised).lower(*args)
    return cast(F, call)


compiled_unoptimised = partial(compiled, unoptimised=True)


@contextmanager
def compile_in_background(*calls: tuple[Any, ...]) -> Iterator[None]:
    """Compile these functions for these arguments on a spare core, while the block runs."""

    @in_float64
    def work() -> None:
        with suppress(Exception):  # The real call will raise it, in its proper place.
            for function, *arguments in calls:
                function.lower(*arguments).compile()

    thread = Thread(target=work)
    thread.start()
    try:
        yield
    finally:
        thread.join()
