"""What made a result. It does not import JAX, so that any command can ask."""

import hashlib
import platform
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from pathlib import Path

from lsm import __version__

_LIBRARIES = (
    "jax",
    "jaxlib",
    "equinox",
    "optax",
    "numpyro",
    "numpy",
    "scipy",
    "pandas",
    "scikit-learn",
)


def provenance() -> dict[str, str]:
    """The version of `lsm`, a digest of its `source`, and the versions of what it runs on."""
    return dict(_found())


def code_of(made: Mapping[str, str]) -> str:
    """What must agree for results to be pooled. JAX counts, as it draws the random numbers."""
    source, jax = (made.get(key, "unknown") for key in ("source", "jax"))
    return f"lsm {made['lsm']} (source {source}, JAX {jax})"


@cache
def _found() -> dict[str, str]:
    own = {"lsm": __version__, "source": source_digest(Path(__file__).parent)}
    return own | {"python": platform.python_version()} | {x: _version(x) for x in _LIBRARIES}


def source_digest(package: Path) -> str:
    """The same on every platform, wherever the package is and however its lines end."""
    files = {path.relative_to(package).as_posix(): path for path in package.rglob("[!.]*.py")}
    digest = hashlib.sha256()
    for name, path in sorted(files.items()):
        digest.update(b"\0".join([name.encode(), b"\n".join(path.read_bytes().splitlines()), b""]))
    return digest.hexdigest()[:16]


def _version(library: str) -> str:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return "unknown"
