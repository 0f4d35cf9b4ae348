"""Traced steps on disk, by `jax.export`.

JAX's cache of compiled code finds a program by its traced form, and tracing takes half of a short
run. These files are found by the call instead. That is sound only for the package's own code.
"""

import hashlib
import io
import os
import pickle
import uuid
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import numpy as np
from jax import export

from lsm.compiling.forms import Form, Outline, Program
from lsm.provenance import provenance

_KNOWN = ("lsm", "jax", "jaxlib", "equinox", "numpy", "builtins", "copyreg")


def exported(form: Form, arrays: Sequence[Any]) -> Program | None:
    """The step as it was traced, now or in an earlier run. None if it cannot be kept."""
    folder = os.environ.get("LSM_PROGRAM_DIR")
    if not folder or jax.default_backend() != "cpu" or jax.device_count() > 1:
        return None
    with suppress(Exception):  # Tracing in the usual way then raises any error of the step's own.
        path = Path(folder, f"jit_{_key(form)}-cache")
        with suppress(Exception):  # It is missing or damaged.
            return _program(path.read_bytes())
        content = _export(form, arrays)
        with suppress(OSError):  # A full disk costs only time.
            temporary = path.with_name(f"jit_{uuid.uuid4().hex}-cache")
            temporary.write_bytes(content)
            temporary.replace(path)
        return _program(content)
    return None


def _export(form: Form, arrays: Sequence[Any]) -> bytes:
    """A checksum, then the traced code and its result with every array emptied."""
    empty = []

    def flat(*each: Any) -> list[Any]:
        outline, results = form.trace(each)
        empty.append(outline.fill([np.zeros(0)] * len(results)))
        return results

    content = pickle.dumps((export.export(jax.jit(flat))(*arrays).serialize(), empty[0]))
    return hashlib.sha256(content).digest() + content


def _program(content: bytes) -> Program:
    if hashlib.sha256(content[32:]).digest() != content[:32]:
        raise ValueError("The file is damaged.")
    code, empty = pickle.loads(content[32:])
    outline, call = Outline.split(empty)[0], export.deserialize(code).call
    return lambda arrays: (outline, call(*arrays))


class _KeyPickler(pickle.Pickler):
    """Refuses code from elsewhere, whose name says nothing of what it does."""

    def reducer_override(self, item: Any) -> Any:
        owner = item if isinstance(item, type | FunctionType) else type(item)
        if owner.__module__.partition(".")[0] not in _KNOWN:
            raise pickle.PicklingError(owner)
        return NotImplemented


def _key(form: Form) -> str:
    """Of all that could change the trace."""
    function = getattr(form.function, "__wrapped__", form.function)
    name = f"{function.__module__}:{function.__qualname__}"
    if not name.startswith("lsm.") or "<" in name or hasattr(form.function, "__self__"):
        raise pickle.PicklingError(name)
    pickler = _KeyPickler(buffer := io.BytesIO())
    pickler.fast = True  # Equal values then give equal bytes, whichever of them are one object.
    pickler.dump((name, form[1:], provenance(), repr(sorted(jax.config.values.items()))))
    return hashlib.sha256(buffer.getvalue()).hexdigest()
