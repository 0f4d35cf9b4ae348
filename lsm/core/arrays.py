"""Formulas that serve both layers: traced by JAX in the core, and run by NumPy on saved results."""

from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

AnyArray: TypeAlias = jax.Array | np.ndarray


def namespace(*arrays: Any) -> ModuleType:
    """NumPy, unless JAX holds one of the arrays. NumPy keeps float64 and compiles nothing."""
    return jnp if any(isinstance(each, jax.Array) for each in arrays) else np
