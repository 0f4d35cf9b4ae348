"""Finished programs on disk, for the command line.

JAX's own cache finds a program by its lowered code, so every run must trace and lower it again.
This one finds it by the call. That is sound only for the package's own code on a CPU, and the key
holds all else that could change the program.
"""

import hashlib
import io
import os
import pickle
import platform
import sys
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from threading import Lock
from types import FunctionType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from lsm.compiling.forms import Form, Outline, Program, Signature

_TRUSTED = ("lsm", "jax", "jaxlib", "equinox", "numpy", "builtins", "copyreg")
_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"
_ROUTINES = "scipy.linalg.cython_blas", "scipy.linalg.cython_lapack"
_lock = Lock()
_usual_seconds: list[float] = []


class Entry(NamedTuple):
    """A file of a checksum, then a program and its result with every array emptied."""

    path: Path

    def read(self, arguments: int) -> Program | None:
        """None if the file is missing, damaged or unusable."""
        try:
            content = self.path.read_bytes()
            if hashlib.sha256(content[32:]).digest() != content[:32]:
                return None
            if b"lapack_" in content:
                _load_lapack()
            code, empty = pickle.loads(content[32:])
            trees: Any = (([0] * arguments,), {}), Outline.split(empty)
            return deserialize_and_load(code, *map(jax.tree.structure, trees))
        except Exception:
            return None

    def compile(self, lowered: Any) -> Program:
        with _unseen_by_jax_cache():
            program = lowered.compile()
        temporary = self.path.with_name(f"jit{unique_suffix()}-cache")
        with suppress(Exception):  # A full disk costs only time.
            # Equinox's tree definitions do not survive pickling, but its modules do.
            outline, arrays = lowered.out_info
            content = pickle.dumps(
                (serialize(program)[0], outline.fill([np.zeros(0)] * len(arrays)))
            )
            temporary.write_bytes(hashlib.sha256(content).digest() + content)
            temporary.replace(self.path)
        return program


def _load_lapack() -> None:
    """As lowering would have.

    JAX takes the routines from two of SciPy's extension modules. They load in a tenth of the time
    that their package takes, so they are lent to JAX without it.
    """
    from jaxlib.lapack import prepare_lapack_call

    with ExitStack() as lent:
        for name in () if "scipy.linalg" in sys.modules else _ROUTINES:
            with suppress(Exception):  # JAX then imports it in the usual way.
                package: Any = find_spec("scipy.linalg")
                spec: Any = PathFinder.find_spec(name, package.submodule_search_locations)
                spec.loader.exec_module(module := module_from_spec(spec))
                sys.modules[name] = module
                # A later import must find it missing, to make it an attribute of the package.
                lent.callback(sys.modules.pop, name, None)
        prepare_lapack_call("potrf_ffi", np.dtype(float))


def entry(form: Form, call: Signature) -> Entry | None:
    """None if there is no store, or if it cannot serve this call."""
    folder = os.environ.get("LSM_PROGRAM_DIR")
    if not folder or jax.default_backend() != "cpu" or jax.device_count() > 1:
        return None
    key = _key(form, call)
    return Entry(Path(folder, f"jit_{key}-cache")) if key else None


def unique_suffix() -> str:
    """For a program's name. One that JAX found in its own cache would lose its code when saved."""
    return f"_{uuid.uuid4().hex}"


class _KeyPickler(pickle.Pickler):
    """Refuses code from elsewhere, whose name says nothing of what it does."""

    def reducer_override(self, item: Any) -> Any:
        owner = item if isinstance(item, type | FunctionType) else type(item)
        if owner.__module__.partition(".")[0] not in _TRUSTED:
            raise pickle.PicklingError(owner)
        return NotImplemented


def _key(form: Form, call: Signature) -> str | None:
    function, buffer = getattr(form.function, "__wrapped__", form.function), io.BytesIO()
    name = getattr(function, "__module__", ""), getattr(function, "__qualname__", "<")
    if not name[0].startswith("lsm.") or "<" in name[1] or hasattr(form.function, "__self__"):
        return None
    pickler = _KeyPickler(buffer)
    pickler.fast = True  # Equal values then give equal bytes, whichever of them are one object.
    try:
        pickler.dump((name, form.optimised, form.arguments, call))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    return hashlib.sha256(_surroundings() + buffer.getvalue()).hexdigest()


@cache
def _surroundings() -> bytes:
    """The package's source, the libraries' versions, JAX's settings and the processor."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    versions = [each.__version__ for each in (jax, jaxlib, eqx, np)]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    # Optax is known by its folder's name, since importing it is part of what this saves.
    optax = [each.name for entry in sys.path for each in Path(entry).glob("optax-*")]
    digest.update(repr((sys.version, versions, optax, settings, _processor())).encode())
    return digest.digest()


def _processor() -> tuple[str, ...]:
    """A cluster's nodes may share a home folder, and not their instruction sets."""
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return platform.machine(), next(x for x in lines if x.startswith(("flags", "Features")))
    return platform.machine(), platform.node()


@contextmanager
def _unseen_by_jax_cache() -> Iterator[None]:
    """JAX would keep a copy, under a name that is never asked for again."""
    with _lock:
        _usual_seconds.append(getattr(jax.config, _LEAST_SECONDS))
        jax.config.update(_LEAST_SECONDS, float("inf"))
    try:
        yield
    finally:
        with _lock:  # The last to finish restores what the first found.
            jax.config.update(_LEAST_SECONDS, _usual_seconds.pop())
