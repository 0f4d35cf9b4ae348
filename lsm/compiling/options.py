"""XLA's options for many small arrays. They affect speed alone."""

from functools import cache
from typing import Any

import jax
import numpy as np

_CPU_OPTIONS: dict[str, Any] = {
    # XLA's library kernels are slow at sums over a few states, so they get matrix products alone.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # The older code generator takes half as long.
    "xla_cpu_use_fusion_emitters": False,
}
_NEVER_OPTIMISE = "jax_disable_most_optimizations"


@cache
def cpu_options() -> dict[str, Any]:
    """Those that this version of XLA knows."""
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


def compiler_options(optimised: bool) -> dict[str, Any]:
    """Level 0 compiles in a quarter to a half of the time, and its code runs five times as long.

    The levels above 1 take up to three times as long to compile, for code that is no faster.
    """
    if jax.default_backend() != "cpu":
        return {}
    wanted = optimised and not jax.config.values.get(_NEVER_OPTIMISE)
    return cpu_options() | {"xla_backend_optimization_level": int(wanted)}
