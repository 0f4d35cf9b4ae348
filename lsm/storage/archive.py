"""The saved format: a zip of `manifest.json` and NumPy arrays. Nothing in it is executed.

A saved object is its name in `names.CLASSES` and its dataclass fields.
"""

import dataclasses
import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from lsm import __version__, limits
from lsm.core.bellman.criteria import Criterion
from lsm.errors import InputError
from lsm.findings import Finding
from lsm.storage.files import write_file
from lsm.storage.folders import current
from lsm.storage.migrations import VERSION, migrate
from lsm.storage.names import CLASSES

FORMAT = "lsm"
RESULT_FILE, STUDY_FILE = "result.lsm", "study.json"
_MANIFEST, _RESULTS = "manifest.json", ("Fit", "Analysis")
_FIRST_WITH_MAKER = 4  # The format in which results began to hold `made_by`.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, LookupError, ValueError, TypeError),
    *(AttributeError, RuntimeError, MemoryError, ArithmeticError, OSError),
)


class _MissingCode:
    """Stands in for a user's function, which a file holds only by name."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __call__(self, *arguments: Any) -> Any:
        raise InputError(
            f"This result was made with your own {self.__name__!r}, and code is never saved. "
            f"Pass it back: lsm.load(path, custom={{{self.__name__!r}: ...}})."
        )


class _Writer:
    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.code: dict[str, Any] = {}
        self.names = {kind: name for name, kind in CLASSES.items()}

    def encode(self, item: Any, role: str = "") -> Any:
        if isinstance(item, np.generic):
            item = item.item()
        if isinstance(item, Finding):
            return {"finding": item.code, "text": str(item), "figures": self.encode(item.figures)}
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
        # A face is saved as its record, and a user's subclass as the user's own.
        ours = [
            base for base in kind.__mro__ if base in self.names and kind.__module__[:4] == "lsm."
        ]
        built_in = ours and self.names[ours[0]]
        own = isinstance(item, eqx.Module | Criterion) and not kind.__module__.startswith("equinox")
        if built_in or own:
            names = [field.name for field in dataclasses.fields(item)]
            fields = {name.lstrip("_"): self.encode(getattr(item, name), name) for name in names}
            tag = {"type": built_in} if built_in else {"class": self.name(kind, role)}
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
        case {"finding": str(code), "text": str(text), "figures": figures}:
            return Finding(code, text, **decode(figures))
        case {"code": str(name)}:
            return custom.get(name) or _MissingCode(name)
        case {"type": str(name), "fields": dict(fields)}:
            kind = CLASSES[name]
        case {"class": str(name), "fields": dict(fields)}:
            kind = custom.get(name) or _MissingCode(name)()
        case dict() | list():
            raise ValueError("unknown entry")
        case _:
            return node
    item: object = object.__new__(kind)
    for field in dataclasses.fields(kind):
        key = field.name.lstrip("_")
        added = key not in fields and field.default is not dataclasses.MISSING
        object.__setattr__(item, field.name, field.default if added else decode(fields[key]))
    return item


def _credit(node: Any, release: str | None) -> None:
    """Name an old file's writer as the maker of each fit and analysis in it."""
    if isinstance(node, dict) and node.get("type") in _RESULTS and release is not None:
        node["fields"]["made_by"] = {"dict": [["lsm", release]]}
    if isinstance(node, dict) and "table" not in node:
        node = list(node.values())
    for child in node if isinstance(node, list) else ():
        _credit(child, release)


def to_bytes(result: Any) -> bytes:
    encoder, buffer = _Writer(), io.BytesIO()
    manifest = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    manifest["content"] = encoder.encode(result)
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_MANIFEST, json.dumps(manifest))
        for index, array in enumerate(encoder.arrays):
            with archive.open(f"{index}.npy", "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)
    return buffer.getvalue()


def is_result(path: Path) -> bool:
    """By its first bytes, so that a file that was cut short or damaged later on is still ours."""
    try:
        with path.open("rb") as file:
            head = file.read(1000)
        start = zlib.decompressobj(-zlib.MAX_WBITS).decompress(
            head.split(_MANIFEST.encode(), 1)[1], 16
        )
    except _DAMAGE:
        return False
    return start == json.dumps({"format": FORMAT}).encode()[:16]


def file_at(path: Path) -> AbstractContextManager[Path]:
    """Where the result is to be read, for as long as the context lasts."""
    return current(path / RESULT_FILE if path.is_dir() else path)


def write(result: Any, path: str | os.PathLike[str]) -> None:
    target = Path(path) / RESULT_FILE if Path(path).is_dir() else Path(path)
    if target.exists() and not is_result(target):
        raise InputError(f"{target} exists and is not a saved result. Choose another name.")
    write_file(target, to_bytes(result))


def read(source: Path, face: Callable[[Any], Any], custom: Mapping[str, Any]) -> Any:
    """A saved fit or analysis, as `face` presents its record. If that fails, it is damaged."""
    try:
        with zipfile.ZipFile(source) as archive:
            size = sum(member.file_size for member in archive.infolist())
            limits.check(size, 4 * limits.FILE_BYTES, "bytes", f"{source} is too large to open.")
            manifest = json.loads(archive.read(_MANIFEST))
            version, content = manifest["version"], manifest["content"]
            if manifest["format"] == FORMAT and version > VERSION:
                raise InputError(f"{source} has format version {version}. Upgrade lsm to open it.")
            migrate(content, version)
            if version < _FIRST_WITH_MAKER:
                _credit(content, manifest.get("written_by"))
            if manifest["format"] != FORMAT or content["type"] not in _RESULTS:
                raise ValueError("not a result")
            return face(_decode(content, archive, custom))
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{source} is damaged, or is not a saved result ({error}).") from None
