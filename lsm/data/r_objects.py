"""R's saved objects as a tree, parsed by `rdata`, with no R code run.

Only its parser is used. Its converter gives dates, durations and 64-bit integers as bare numbers,
and fails on a whole workspace for one object that it does not know.
"""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from lsm import limits

_LATIN1, _UTF8 = 1 << 2, 1 << 3  # R's marks on a string.


@dataclass(frozen=True)
class RObject:
    """One R object. `encoding` is that of the strings that R left unmarked."""

    parsed: Any
    encoding: str

    @property
    def type(self) -> str:
        return self.parsed.info.type.name

    @property
    def classes(self) -> list[str]:
        return [name for name in self.texts("class") if name]

    def attribute(self, name: str) -> Self | None:
        if self.parsed.attributes is None:
            return None
        return dict(self._child(self.parsed.attributes).pairs()).get(name)

    def texts(self, attribute: str) -> list[str | None]:
        found = self.attribute(attribute)
        return list(found.values()) if found and found.type == "STR" else []

    def pairs(self) -> Iterator[tuple[str, Self]]:
        """The named members of a list or a pairlist. Those with no name count from 1."""
        if self.type == "VEC":
            names = self.texts("names") or [""] * len(self.parsed.value)
            for index, (name, each) in enumerate(zip(names, self.parsed.value, strict=True)):
                yield name or str(index + 1), self._child(each)
        rest = self
        while rest.type == "LIST":
            first, following = rest.parsed.value
            yield self._text(self._child(rest.parsed.tag).parsed.value) or "", self._child(first)
            rest = self._child(following)

    def values(self) -> np.ndarray:
        """A vector's cells: strings with None for NA, or floats with NaN."""
        if self.type == "STR":
            return np.array([self._text(each) for each in self.parsed.value], dtype=object)
        found = np.ma.filled(np.ma.asarray(self.parsed.value).astype(float), np.nan)
        # R's NA is a signalling NaN, on which NumPy's arithmetic warns.
        return np.where(np.isnan(found), np.nan, found)

    def _child(self, parsed: Any) -> Self:
        return type(self)(parsed.referenced_object or parsed, self.encoding)

    def _text(self, string: Any) -> str | None:
        if string.value is None:
            return None
        marks = string.info.gp
        # R itself reads Latin-1 as its Windows superset.
        return string.value.decode(
            "utf-8" if marks & _UTF8 else "cp1252" if marks & _LATIN1 else self.encoding
        )


# The start of a file whose first object is a list with a class, and of that list's first vector.
_FIRST_COLUMN = re.compile(
    rb"(?:RDX.\n)?X\n\0\0\0(?:\x02.{8}|\x03.{8}\0\0\0.[ -~]+)"
    rb"(?:\0\0\x04\x02\0\0\0\x01...\x09\0\0\0.[^\0]+)?"
    rb"\0\0\x03\x13(.{4})...[\x0a\x0d\x0e\x10](.{4})",
    re.DOTALL,
)


def declared_size(head: bytes) -> tuple[int, int]:
    """The rows and columns of a table that comes first in the file, or zeros if none shows."""
    found = _FIRST_COLUMN.match(head)
    return (int.from_bytes(found[2]), int.from_bytes(found[1])) if found else (0, 0)


def parse(content: bytes, encoding: str | None) -> RObject:
    from rdata import parser

    compact = {
        **parser.DEFAULT_ALTREP_MAP,
        b"compact_intseq": _sequence,
        b"compact_realseq": _sequence,
        b"deferred_string": _numbers_as_text,
        b"wrap_list": parser.DEFAULT_ALTREP_MAP[b"wrap_real"],
    }
    extension = ".rda" if content.startswith(b"RD") else ".rds"
    data = parser.parse_data(content, altrep_constructor_dict=compact, extension=extension)
    return RObject(data.object, encoding or _native(data.extra.encoding))


def _native(declared: str | None) -> str:
    """Old files declare nothing, and R in the C locale declares ASCII but passes any bytes on."""
    try:
        name = codecs.lookup(declared or "ascii").name
    except LookupError:
        return "utf-8"
    return "utf-8" if name == "ascii" else name


def _info(kind: str) -> Any:
    from rdata import parser

    return parser.RObjectInfo(parser.RObjectType[kind], False, False, False, 0, 0)


def _sequence(state: Any) -> tuple[Any, np.ndarray]:
    """R saves `a:b` as three numbers. `rdata` loses the end of one that runs downwards."""
    count, start, step = state.value
    limits.check(int(count), limits.CELLS, "cells", "Save the table alone, with saveRDS().")
    return _info("REAL"), start + step * np.arange(int(count))


def _numbers_as_text(state: Any) -> tuple[Any, list[Any]]:
    """R saves `as.character(x)` as x. `rdata` would spell an NA as a number."""
    from rdata import parser

    numbers, penalty = RObject(state.value[0], "").values(), int(state.value[1].value[0])

    def spelled(number: float) -> bytes | None:
        if np.isnan(number):
            return None
        number = float(f"{number:.15g}")
        fixed = np.format_float_positional(number, trim="-")
        short = np.format_float_scientific(number, trim="-")
        return (short if len(fixed) - len(short) > penalty else fixed).encode()

    info = _info("CHAR")
    return _info("STR"), [parser.RObject(info, spelled(each), None) for each in numbers]
