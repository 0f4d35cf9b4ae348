"""The saved format: a zip of `manifest.json` and NumPy arrays. Nothing in it is executed.

A saved object is its tag in `_TYPES` and its dataclass fields. So renaming, adding or removing a
field of one of those classes changes the format: raise `VERSION`, add a step to `_MIGRATIONS`, and
keep a file of the old version among the test fixtures.
"""

import dataclasses
import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from lsm import __version__, limits
from lsm.errors import InputError
from lsm.outputs import write_files

FORMAT, VERSION = "lsm", 2
RESULT_FILE, STUDY_FILE = "result.lsm", "study.json"
_TYPES = {
    "Analysis": "lsm.analysis.result",
    "Average": "lsm.regimes.criteria",
    "Binomial": "lsm.latent.emissions",
    "Categorical": "lsm.latent.emissions",
    "Discounted": "lsm.regimes.criteria",
    "Encoder": "lsm.regimes.state",
    "Estimate": "lsm.inference.intervals",
    "Fit": "lsm.latent.fitted",
    "Fixed": "lsm.parameters",
    "Folds": "lsm.inference.crossfit",
    "Gaussian": "lsm.latent.gaussian",
    "Inputs": "lsm.regimes.tree",
    "Information": "lsm.latent.information",
    "LatentModel": "lsm.latent.model",
    "Linear": "lsm.regimes.basis",
    "LinearPolicy": "lsm.regimes.policies",
    "Linearised": "lsm.inference.intervals",
    "Overlap": "lsm.inference.overlap",
    "Planned": "lsm.planning.regime",
    "PlanningBasis": "lsm.planning.regime",
    "Poisson": "lsm.latent.emissions",
    "Pooled": "lsm.inference.rubin",
    "Posterior": "lsm.latent.posterior",
    "Quadratic": "lsm.regimes.basis",
    "Radial": "lsm.regimes.basis",
    "Rates": "lsm.latent.rates",
    "Region": "lsm.inference.projection",
    "Schema": "lsm.data.schema",
    "Settings": "lsm.analysis.settings",
    "Structure": "lsm.latent.structure",
    "TreeRegime": "lsm.regimes.tree",
    "Variable": "lsm.data.schema",
    "Visits": "lsm.data.visits",
}
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, LookupError, ValueError, TypeError),
    *(AttributeError, RuntimeError, MemoryError, ArithmeticError, OSError),
)


def _with_fields(added: dict[str, dict[str, Any]], node: Any) -> Any:
    """The node, with these fields added to every object of these types."""
    if isinstance(node, list):
        return [_with_fields(added, each) for each in node]
    if not isinstance(node, dict) or "table" in node:
        return node
    node = {key: _with_fields(added, value) for key, value in node.items()}
    if node.keys() == {"type", "fields"}:
        node["fields"] |= added.get(node["type"], {})
    return node


_ADDED_IN_2: dict[str, dict[str, Any]] = {
    "Analysis": {"folds": None, "imputations": {"tuple": []}},
    "Fit": {"names": {"tuple": []}, "posterior": None},
    "Settings": {"method": "vlearning", "estimator": "weighted"},
}


def _from_version_1(content: Any) -> Any:
    fields = content["fields"]
    if content["type"] == "Analysis" and fields["regime_name"] is not None:
        # Version 1 sorted the rules of the chosen regime. The settings have them in order.
        fields["regime"] = dict(fields["settings"]["fields"]["regimes"]["dict"])[
            fields["regime_name"]
        ]
    return _with_fields(_ADDED_IN_2, content)


# From each old version, the step that rewrites its manifest's `content` as the next version's.
_MIGRATIONS: dict[int, Callable[[Any], Any]] = {1: _from_version_1}


class _MissingCode:
    """Stands in for a user's function, which a file holds only by name."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __call__(self, *arguments: Any) -> Any:
        raise InputError(
            f"This result was made with your own {self.__name__!r}, and code is never saved. "
            f"Pass it back: lsm.load(path, custom={{{self.__name__!r}: ...}})."
        )


class _Encoder:
    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.code: dict[str, Any] = {}

    def encode(self, item: Any, role: str = "") -> Any:
        if isinstance(item, np.generic):
            item = item.item()
        if isinstance(item, str | int | float | None):
            return item
        if eqx.is_array(item):
            self.arrays.append(np.asarray(item))
            return {"array": len(self.arrays) - 1}
        if isinstance(item, tuple | list):
            return {"tuple": [self.encode(each, role) for each in item]}
        if isinstance(item, Mapping):
            return {"dict": [[self.encode(k), self.encode(v, str(k))] for k, v in item.items()]}
        if isinstance(item, pd.DataFrame):
            columns = {name: self.column(column) for name, column in item.items()}
            return {"table": columns, "rows": self.encode(item.index.to_numpy())}
        kind = type(item)
        built_in = _TYPES.get(kind.__name__) == kind.__module__
        if built_in or (isinstance(item, eqx.Module) and not kind.__module__.startswith("equinox")):
            names = [field.name for field in dataclasses.fields(item)]
            fields = {name.lstrip("_"): self.encode(getattr(item, name), name) for name in names}
            tag = {"type": kind.__name__} if built_in else {"class": self.name(kind, role)}
            return {**tag, "fields": fields}
        return {"code": self.name(item, role)}

    def column(self, column: pd.Series) -> Any:
        if column.dtype.kind in "fM":
            return self.encode(column.to_numpy())
        plain = (c if isinstance(c, str | int | float) else str(c) for c in column.tolist())
        return [None if blank else cell for cell, blank in zip(plain, column.isna(), strict=True)]

    def name(self, code: Any, role: str) -> str:
        """Its own name if it has one, or else that of the option it was passed as."""
        if known := next((name for name, seen in self.code.items() if seen is code), None):
            return known
        name = getattr(code, "__name__", "<lambda>").replace("<lambda>", role)
        if name in self.code:
            name = f"{role}.{name}.{len(self.code)}"
        self.code[name] = code
        return name


def _decode(node: Any, archive: zipfile.ZipFile, custom: Mapping[str, Any]) -> Any:
    def decode(child: Any) -> Any:
        return _decode(child, archive, custom)

    match node:
        case {"array": int(index)}:
            return np.load(io.BytesIO(archive.read(f"{index}.npy")), allow_pickle=False)
        case {"tuple": list(items)}:
            return tuple(map(decode, items))
        case {"dict": list(pairs)}:
            return {decode(key): decode(value) for key, value in pairs}
        case {"table": dict(columns), "rows": rows}:
            index = decode(rows)
            return pd.DataFrame(
                {
                    name: pd.Series(c, index, object)
                    if isinstance(c, list)
                    else pd.Series(decode(c), index)
                    for name, c in columns.items()
                }
            )
        case {"code": str(name)}:
            return custom.get(name) or _MissingCode(name)
        case {"type": str(name), "fields": dict(fields)}:
            kind = getattr(import_module(_TYPES[name]), name)
        case {"class": str(name), "fields": dict(fields)}:
            kind = custom.get(name) or _MissingCode(name)()
        case dict() | list():
            raise ValueError("unknown entry")
        case _:
            return node
    item = object.__new__(kind)
    for field in dataclasses.fields(kind):
        object.__setattr__(item, field.name, decode(fields[field.name.lstrip("_")]))
    return item


def to_bytes(result: Any) -> bytes:
    encoder, buffer = _Encoder(), io.BytesIO()
    manifest = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    manifest["content"] = encoder.encode(result)
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("manifest.json", json.dumps(manifest))
        for index, array in enumerate(encoder.arrays):
            with archive.open(f"{index}.npy", "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)
    return buffer.getvalue()


def is_result(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive, archive.open("manifest.json") as manifest:
            return manifest.read(100).startswith(json.dumps({"format": FORMAT})[:-1].encode())
    except _DAMAGE:
        return False


def _file_at(path: str | os.PathLike[str]) -> Path:
    return Path(path) / RESULT_FILE if Path(path).is_dir() else Path(path)


def write(result: Any, path: str | os.PathLike[str]) -> None:
    target = _file_at(path)
    if target.exists() and not is_result(target):
        raise InputError(f"{target} exists and is not a saved result. Choose another name.")
    write_files({target: to_bytes(result)})


def load(path: str | os.PathLike[str], *, custom: Mapping[str, Any] | None = None) -> Any:
    """Open a saved `Fit` or `Analysis`: a file from `save`, or the command line's folder.

    The folder of a study, finished or not, gives its `Study`.

    Your own functions and classes are saved by name alone. Pass them back in `custom`.
    """
    source = _file_at(path)
    if not source.is_file():
        if (Path(path) / STUDY_FILE).is_file():
            return import_module("lsm.studies.results").read_study(Path(path))
        raise InputError(f"There is no saved result at {source}.")
    try:
        with zipfile.ZipFile(source) as archive:
            size = sum(member.file_size for member in archive.infolist())
            limits.check(size, 4 * limits.FILE_BYTES, "bytes", f"{source} is too large to open.")
            manifest = json.loads(archive.read("manifest.json"))
            version, content = manifest["version"], manifest["content"]
            if manifest["format"] == FORMAT and version > VERSION:
                raise InputError(f"{source} has format version {version}. Upgrade lsm to open it.")
            for old in range(version, VERSION):
                content = _MIGRATIONS[old](content)
            if manifest["format"] != FORMAT or content["type"] not in ("Fit", "Analysis"):
                raise ValueError("not a result")
            result = _decode(content, archive, custom or {})
            # Well-formed nonsense is better refused here than met halfway through a later call.
            repr(
                dataclasses.replace(result, posterior=None) if content["type"] == "Fit" else result
            )
            return result
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{source} is damaged, or is not a saved result ({error}).") from None
