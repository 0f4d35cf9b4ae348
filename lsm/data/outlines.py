"""The sizes of ods and xlsb sheets, and the merged cells of ods, which calamine does not give."""

import struct
from collections.abc import Callable, Iterator
from typing import IO, TypeAlias
from xml.etree import ElementTree
from xml.parsers import expat
from zipfile import ZipFile

from lsm.data.formats import check_size

Range: TypeAlias = tuple[tuple[int, int], tuple[int, int]]  # Two corners, as row and column from 0.
Merged: TypeAlias = dict[str, list[Range]]  # By sheet.

_TABLE = "urn:oasis:names:tc:opendocument:xmlns:table:1.0 "
_VALUE_TYPE = "urn:oasis:names:tc:opendocument:xmlns:office:1.0 value-type"
# The types of record in an xlsb file: BrtRowHdr, the cells with a value, BrtBundleSh.
_ROW, _VALUES, _SHEET = 0, range(2, 12), 156


def survey(archive: ZipFile, wanted: Callable[[str], bool]) -> Merged:
    """Refuse a sheet that is too large before it is loaded, and find those merged cells."""
    if "content.xml" in (parts := archive.namelist()):
        return _OpenDocument().read(archive.open("content.xml"))
    if "xl/workbook.bin" not in parts:
        return {}
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.bin.rels"))
    targets = {each.get("Id"): each.get("Target", "").removeprefix("/xl/") for each in links}
    for name, link in _binary_sheets(archive.open("xl/workbook.bin")):
        if link and wanted(name):
            _check_binary_size(archive.open(f"xl/{targets[link]}"))
    return {}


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


def _check_binary_size(sheet: IO[bytes]) -> None:
    row = rows = columns = 0
    for kind, record in _records(sheet):
        if kind in _VALUES:
            rows, columns = row, max(columns, int.from_bytes(record[:4], "little") + 1)
        elif kind == _ROW:
            row = int.from_bytes(record[:4], "little")
    check_size(rows, columns)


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
