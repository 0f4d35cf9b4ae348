"""What a worker is sent, and how it makes itself ready."""

import hashlib
import os
import pickle
import platform
import site
import sys
import sysconfig
from contextlib import suppress
from functools import cache, lru_cache
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import jax
from jax.experimental.compilation_cache import compilation_cache

from lsm.errors import InputError, listing
from lsm.precision import in_float64
from lsm.provenance import code_of, provenance
from lsm.storage import cache as code_cache

# JAX would otherwise reserve three quarters of a GPU for each process.
SHARED_GPU = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}


def environment(threads: int) -> dict[str, str]:
    """For a worker, unless its own says otherwise."""
    return SHARED_GPU | {"PJRT_NPROC": str(threads)}


def pack(work: Any) -> bytes:
    """A function for workers to call, with the user's own modules for those that lack them."""
    content = {"code": code_of(provenance()), "sender": _process(), "work": cloudpickle.dumps(work)}
    content["cache"] = os.environ.get("LSM_CACHE_DIR")
    copier = _Copier(copied := BytesIO())
    try:
        with suppress(Exception):  # It holds a lock or the like, so workers must import it.
            copier.dump(work)
            content["copied"] = copied.getvalue()
    finally:
        for module in copier.registered:
            cloudpickle.unregister_pickle_by_value(module)
    return pickle.dumps(content | {"modules": {name: _digest(name) for name in copier.own}})


# Once for each worker: a fresh copy of a user's class would be compiled afresh.
@lru_cache(maxsize=2)
@in_float64  # Or JAX would round the arrays to float32.
def unpack(parcel: bytes, threads: int) -> Any:
    content = pickle.loads(parcel)
    if (own := code_of(provenance())) != content["code"]:
        raise InputError(
            f"A worker on {platform.node()} has {own}, and the study runs {content['code']}. "
            "Install the same on every worker, and restart them."
        )
    if content["sender"] != _process():
        _prepare(threads, content["cache"])
    # Importing is surer than copying, which skips whatever a module registers.
    other = [name for name, sent in content["modules"].items() if not sent or _digest(name) != sent]
    if not other:
        return pickle.loads(content["work"])
    with suppress(KeyError, ImportError, AttributeError):
        return pickle.loads(content["copied"])
    raise InputError(
        f"A worker on {platform.node()} lacks your version of {listing(other)}, which could not "
        "be sent. Install it on every worker, with what it imports."
    )


def _prepare(threads: int, folder: str | None) -> None:
    for name, value in environment(threads).items():
        os.environ.setdefault(name, value)
    if folder is not None:
        os.environ.setdefault("LSM_CACHE_DIR", folder)
    if not jax.config.values["jax_compilation_cache_dir"]:
        for name, setting in code_cache.enable().items():
            jax.config.update(name.lower(), setting)
        compilation_cache.reset_cache()  # Earlier work may have found that there was none.


def _process() -> tuple[str, int]:
    return platform.node(), os.getpid()


class _Copier(cloudpickle.Pickler):
    """Copies the code of any module that is not installed, in place of its name."""

    def __init__(self, file: BytesIO) -> None:
        super().__init__(file)
        self.own: set[str] = set()
        self.registered: list[ModuleType] = []

    def reducer_override(self, item: Any) -> Any:
        name = item.__module__ if isinstance(item, type | FunctionType) else None
        module = item if isinstance(item, ModuleType) else sys.modules.get(name or "")
        if module is not None and module.__name__ not in self.own and _is_own(module):
            self.own.add(module.__name__)
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                self.registered.append(module)
        return super().reducer_override(item)


@cache
def _is_own(module: ModuleType) -> bool:
    file = getattr(module, "__file__", None) or ""
    installed = sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()
    return (
        file.endswith(".py")
        and module.__name__.partition(".")[0] not in ("lsm", "__main__")
        and not any(Path(file).resolve().is_relative_to(Path(x).resolve()) for x in installed)
    )


@cache  # A module is imported once, so a later edit of its file does not reach it.
def _digest(name: str) -> str | None:
    """Of the source that this process has under that name, if any."""
    with suppress(ImportError, ValueError, OSError):
        if (spec := find_spec(name)) and spec.origin:
            return hashlib.sha256(
                b"\n".join(Path(spec.origin).read_bytes().splitlines())
            ).hexdigest()
    return None
