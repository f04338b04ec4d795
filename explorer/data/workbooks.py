"""A sheet of an xlsx workbook, as tab-separated text with a line for each of its rows."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from xml.parsers import expat

from python_calamine import CalamineSheet, CalamineWorkbook, SheetVisibleEnum

from engines.errors import InputError, listing, suggest
from explorer.data.cells import is_value
from explorer.data.limits import check_shape, check_size

_REFERENCE = re.compile(r"([A-Za-z]*)(\d+)")


@contextmanager
def unpacking(name: str, kind: str) -> Iterator[None]:
    """Libraries fail on a damaged file in many ways, and a panic in Rust is not even an `Exception`."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        cause = " ".join(str(error).split())[:150].rstrip(".") or type(error).__name__
        raise InputError(f"{name} cannot be read as {kind}: {cause}. Save it again, or as CSV.") from None


def sheet_text(content: bytes, name: str, sheet: str | None, decimal: str | None, notes: list[str]) -> bytes:
    """The named sheet, or the first visible one with a table. Numbers are written with the `decimal` mark."""
    with unpacking(name, "an xlsx spreadsheet"):
        _check_archive(content, name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(f"{name} has no sheet {sheet!r}.{suggest(sheet, book.sheet_names)}", ("sheet",))
        hidden = [each.name for each in book.sheets_metadata if each.visible != SheetVisibleEnum.Visible]
        chosen = _sheet_with_data(book, hidden) if sheet is None else book.get_sheet_by_name(sheet)
        if chosen is None or chosen.start is None:
            raise InputError(f"{name} is empty." if sheet is None else f"The sheet {sheet!r} of {name} is empty.")
        titles = {each: f"{each!r} (hidden)" if each in hidden else repr(each) for each in book.sheet_names}
        title = titles.pop(chosen.name)
        if sheet is None and titles:
            others = listing(titles.values())
            notes.append(f"Read the sheet {title}. Set the sheet for another: {name} also has {others}.")
        margin = chosen.start[1] if chosen.start else 0
        rows = chosen.to_python(skip_empty_area=False)
        return "\n".join("\t".join(_text(cell, decimal or ".") for cell in row[margin:]) for row in rows).encode()


def _sheet_with_data(book: CalamineWorkbook, hidden: list[str]) -> CalamineSheet | None:
    """Covers, contents and notes are passed over. A hidden sheet is taken only if the visible ones are empty."""
    best, most = None, -1
    for title in sorted(book.sheet_names, key=hidden.__contains__):
        if title in hidden and best is not None:
            break
        if (sheet := book.get_sheet_by_name(title)).start is None:
            continue
        rows = [[text for cell in row if (text := _text(cell, "."))] for row in sheet.to_python(nrows=200)]
        counts = [sum(map(is_value, row)) for row in rows]
        # A list of contents has a number and a title in each row.
        full = sum(count > 1 or count == len(row) == 1 for count, row in zip(counts, rows, strict=True))
        if full >= 3 or max(counts, default=0) >= 8 or sum(counts) >= 50:
            return sheet
        if sum(counts) > most:
            best, most = sheet, sum(counts)
    return best


def _text(cell: Any, decimal: str) -> str:
    if isinstance(cell, bool):
        return str(int(cell))
    if isinstance(cell, int | float):
        return repr(cell).removesuffix(".0").replace(".", decimal)
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    words = " ".join(cell.split())
    return '"' + words.replace('"', '""') + '"' if '"' in words else words


def _check_archive(content: bytes, name: str) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size(name, "bytes unpacked", sum(part.file_size for part in archive.infolist()))
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(f"{name} is a zip archive, but no xlsx spreadsheet. Unpack it, or save it as xlsx or CSV.")
        lengths: list[int] = []
        for part in sorted(archive.infolist(), key=lambda part: "sharedstrings" not in part.filename.lower()):
            if part.filename.lower().endswith(".xml") or "worksheets" in part.filename.lower().split("/")[-2:-1]:
                with archive.open(part) as stream:
                    _Extent(name, lengths).parser.ParseFile(stream)


class _Extent:
    """Measures one part of a workbook as it streams by.

    A sheet is unpacked to the whole rectangle around its cells, with a copy of a shared text in each cell that has it.
    So a file of a few kilobytes can ask for gigabytes, whatever size it declares. `lengths` are of the shared texts.
    """

    def __init__(self, name: str, lengths: list[int]) -> None:
        self._name, self._lengths = name, lengths
        self._row = self._column = self._height = self._width = self._letters = 0
        self._is_shared = False
        self.parser = expat.ParserCreate()
        self.parser.buffer_text = True
        self.parser.StartElementHandler = self._open

    def _open(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        if tag == "c":
            self._column, self._is_shared = self._column + 1, attributes.get("t") == "s"
            self.parser.CharacterDataHandler = None
            if place := _REFERENCE.fullmatch(attributes.get("r", "")):
                self._row, self._column = int(place[2]), 0
                for letter in place[1].upper():
                    self._column = 26 * self._column + ord(letter) - ord("A") + 1
        elif tag in ("v", "is"):
            if self._row > self._height or self._column > self._width:
                self._height, self._width = max(self._height, self._row), max(self._width, self._column)
                check_shape(self._name, self._height, self._width)
            if self._is_shared:
                self.parser.CharacterDataHandler = self._use_text
        elif tag == "row":
            self._row, self._column = int(attributes.get("r", self._row + 1)), 0
        elif tag == "si":
            self._lengths.append(0)
            check_size(self._name, "cells", len(self._lengths))
            self.parser.CharacterDataHandler = self._define_text
        elif tag == "sst":
            check_size(self._name, "cells", int(attributes.get("uniqueCount", 0)))

    def _define_text(self, text: str) -> None:
        self._lengths[-1] += len(text)

    def _use_text(self, text: str) -> None:
        if text.strip():
            self._letters += self._lengths[int(text)]
            check_size(self._name, "bytes unpacked", self._letters)
