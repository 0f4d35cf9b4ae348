"""What calamine does not tell: a sheet's size before it is loaded, and ods and xlsb merges.

It gives a sheet the memory of a full rectangle, so one stray cell far away can take it all.
"""

import re
import struct
from collections.abc import Callable, Iterator
from typing import IO, TypeAlias
from xml.etree import ElementTree
from xml.parsers import expat
from zipfile import ZipFile

from lsm import limits
from lsm.data.formats import check_size

Range: TypeAlias = tuple[tuple[int, int], tuple[int, int]]  # Two corners, as row and column from 0.
Merged: TypeAlias = dict[str, list[Range]]  # By sheet.

_TABLE = "urn:oasis:names:tc:opendocument:xmlns:table:1.0 "
_VALUE_TYPE = "urn:oasis:names:tc:opendocument:xmlns:office:1.0 value-type"
# The types of record in an xlsb file: BrtRowHdr, the cells with a value, BrtBundleSh, BrtMergeCell.
_ROW, _VALUES, _SHEET, _MERGE = 0, range(2, 12), 156, 176
_DECLARED = re.compile(rb'dimension ref="\w+:([A-Z]+)(\d+)"')
_FILLED = re.compile(rb'[<:]c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)><(?!/)')


def survey(archive: ZipFile, wanted: Callable[[str], bool]) -> Merged:
    """Refuse a sheet that is too large, and find the merged cells that calamine will not."""
    parts, merged = set(archive.namelist()), {}
    if "content.xml" in parts:
        return _OpenDocument().read(archive.open("content.xml"))
    for book in parts & {"xl/workbook.xml", "xl/workbook.bin"}:
        links = ElementTree.fromstring(archive.read(f"xl/_rels/{book[3:]}.rels"))
        targets = {link.get("Id"): link.get("Target", "") for link in links}
        binary = book.endswith("bin")
        for name, link in (_binary_sheets if binary else _xml_sheets)(archive.open(book)):
            part = "xl/" + targets.get(link, "").lstrip("/").removeprefix("xl/")
            if wanted(name) and part in parts and binary:
                merged[name] = _binary_merges(archive.open(part))
            elif wanted(name) and part in parts:
                _check_xml(archive.open(part))
    return merged


def _xml_sheets(book: IO[bytes]) -> Iterator[tuple[str, str]]:
    for sheet in ElementTree.parse(book).iterfind(".//{*}sheet"):
        for key, link in sheet.items():
            if key.endswith("}id"):
                yield sheet.get("name", ""), link


def _check_xml(sheet: IO[bytes]) -> None:
    """The declared size counts formatted empty cells, so it can only show that a sheet fits."""
    chunk, rows, columns = sheet.read(1 << 20), 0, 0
    declared = _DECLARED.search(chunk)
    if declared and _column_number(declared[1]) * int(declared[2]) <= limits.CELLS:
        return
    while chunk:
        if found := _FILLED.findall(chunk):
            rows = max(rows, int(found[-1][1]))
            columns = max(columns, *map(_column_number, {letters for letters, _ in found}))
            check_size(rows - 1, columns)
        following = sheet.read(1 << 20)
        chunk = following and chunk[-200:] + following  # A tag may straddle the cut.


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _records(part: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    def number() -> int:
        """In groups of seven bits, or -1 at the end."""
        if not (byte := part.read(1)):
            return -1
        return byte[0] if byte[0] < 128 else byte[0] - 128 + 128 * number()

    while (kind := number()) >= 0:
        yield kind, part.read(number())


def _binary_sheets(book: IO[bytes]) -> Iterator[tuple[str, str]]:
    for kind, record in _records(book):
        if kind == _SHEET:  # Two numbers, then two texts that each follow their length.
            end = 12 + 2 * max(struct.unpack_from("<i", record, 8)[0], 0)
            yield record[end + 4 :].decode("utf-16-le"), record[12:end].decode("utf-16-le")


def _binary_merges(sheet: IO[bytes]) -> list[Range]:
    merged, row, rows, columns = [], 0, 0, 0
    for kind, record in _records(sheet):
        if kind in _VALUES:
            rows, columns = row, max(columns, int.from_bytes(record[:4], "little") + 1)
        elif kind == _ROW:
            row = int.from_bytes(record[:4], "little")
        elif kind == _MERGE:
            top, bottom, left, right = struct.unpack_from("<4I", record)
            merged.append(((top, left), (bottom, right)))
    check_size(rows, columns)
    return merged


class _OpenDocument:
    """Calamine loads all of its sheets at once, so each must fit."""

    def __init__(self) -> None:
        self.merged: Merged = {}
        self.sheet: list[Range] = []
        self.row = self.next_row = self.column = self.width = 0

    def read(self, content: IO[bytes]) -> Merged:
        parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartElementHandler = self._start
        parser.ParseFile(content)
        return self.merged

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        def count(what: str) -> int:
            return int(attributes.get(f"{_TABLE}number-{what}", 1))

        match tag.removeprefix(_TABLE):
            case "table":
                self.sheet = self.merged.setdefault(attributes.get(f"{_TABLE}name", ""), [])
                self.next_row = self.width = 0
            case "table-row":
                self.row, self.column = self.next_row, 0
                self.next_row += count("rows-repeated")
            case "table-cell" | "covered-table-cell":
                left, self.column = self.column, self.column + count("columns-repeated")
                if _VALUE_TYPE in attributes:
                    self.width = max(self.width, self.column)
                    check_size(self.next_row - 1, self.width)
                if (down := count("rows-spanned") - 1) and _VALUE_TYPE in attributes:
                    across = count("columns-spanned") - 1
                    self.sheet += [
                        ((self.row, each), (self.row + down, each + across))
                        for each in range(left, self.column)
                    ]
