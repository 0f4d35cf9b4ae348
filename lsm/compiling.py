"""Compile the table layer's own steps with options that suit many small arrays."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

_CPU_OPTIONS: dict[str, Any] = {
    # XLA's library kernels are slow at sums over a few states, so they get matrix products alone.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_prefer_vector_width": 512,
    # The older code generator takes half as long.
    "xla_cpu_use_fusion_emitters": False,
}


@cache
def _options() -> dict[str, Any]:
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
def _jit(function: Callable[..., Any]) -> Callable[..., Any]:
    return eqx.filter_jit(function, compiler_options=_options())  # type: ignore[call-overload]


def compiled(function: F) -> F:
    """Like `filter_jit`, for a function that is never called inside another compiled one."""

    @wraps(function)
    def call(*args: Any) -> Any:
        return _jit(function)(*args)

    return call  # type: ignore[return-value]
