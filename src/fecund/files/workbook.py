"""Reads the cells of one sheet of an Excel or OpenDocument workbook, its error cells among them."""

import datetime
import io
import posixpath
import re
import struct
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import Any
from xml.etree import ElementTree

from fecund.files.cells import UNCALCULATED, is_error
from fecund.support import limits
from fecund.support.errors import DataError, suggest
from fecund.support.messages import option_changes_that, option_name
from fecund.support.notes import Note

# -- Finds a sheet's error cells and its formulas without a result, which calamine returns as empty or as 0.
#
# The layouts are those of ECMA-376 (xlsx), [MS-XLSB], [MS-XLS] with [MS-CFB], and OpenDocument.

# The text to show, by row and column from 0.
Errors = dict[tuple[int, int], str]

_CODES = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}
_OTHER_ERROR = "#ERROR!"
_XLSB_ROW, _XLSB_ERRORS, _XLSB_SHEET = 0, (3, 11), 156
_XLS_FORMULA, _XLS_END, _XLS_SHEET, _XLS_BOOLEAN_OR_ERROR, _XLS_START = 0x06, 0x0A, 0x85, 0x205, 0x809


def error_cells(data: bytes, title: str, position: int) -> Errors:
    if not data.startswith(b"PK"):
        return _in_xls(_workbook_stream(data), position)
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = {name.casefold(): name for name in archive.namelist()}

        def read(name: str) -> bytes:
            return archive.read(parts[name.casefold()])

        if "content.xml" in parts:
            return _in_ods(read("content.xml"), title)
        is_binary = "xl/workbook.bin" in parts
        name = "workbook.bin" if is_binary else "workbook.xml"
        book = read(f"xl/{name}")
        link = _xlsb_links(book)[title] if is_binary else _xlsx_links(book)[title]
        targets = {
            e.get("Id"): e.get("Target", "") for e in ElementTree.fromstring(read(f"xl/_rels/{name}.rels"))
        }
        target = targets[link] if targets[link].startswith(("/", "xl/")) else f"xl/{targets[link]}"
        sheet = read(posixpath.normpath(target).lstrip("/"))
    if is_binary:
        return _in_xlsb(sheet)
    return _in_xlsx(sheet, bool(re.search(rb"""fullCalcOnLoad=["'](?:1|true)""", book)))


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {_local(name): value for name, value in element.items()}


def _xlsx_links(book: bytes) -> dict[str, str]:
    sheets = map(_attributes, ElementTree.fromstring(book).iterfind(".//{*}sheet"))
    return {sheet["name"]: sheet["id"] for sheet in sheets}


def _in_xlsx(sheet: bytes, awaits_calculation: bool) -> Errors:
    if not re.search(rb"""t=["']e["']|[<:]f[ >/]""", sheet):
        return {}
    errors: Errors = {}
    results, row = {}, -1
    for _, element in ElementTree.iterparse(io.BytesIO(sheet)):
        if _local(element.tag) != "row":
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element:
            letters = cell.get("r", "").rstrip("0123456789")
            named = sum((ord(letter) - 64) * 26**place for place, letter in enumerate(reversed(letters)))
            column = named - 1 if letters else column + 1
            inside = {_local(child.tag): child.text or "" for child in cell}
            if cell.get("t") == "e":
                errors[row, column] = inside["v"] if is_error(inside.get("v")) else _OTHER_ERROR
            elif "f" in inside:
                results[row, column] = inside.get("v")
                is_text = "is" in inside or (cell.get("t") == "str" and "v" in inside)
                if not inside.get("v") and not is_text:
                    errors[row, column] = UNCALCULATED
        element.clear()
    # Programs that cannot calculate store 0 for every formula, and ask Excel to do it on opening.
    if awaits_calculation and set(results.values()) == {"0"}:
        errors |= dict.fromkeys(results, UNCALCULATED)
    return errors


def _in_ods(content: bytes, title: str) -> Errors:
    if b":formula=" not in content and b'value-type="error"' not in content:
        return {}
    errors: Errors = {}
    tables = ElementTree.fromstring(content).iterfind(".//{*}spreadsheet/{*}table")
    table, row = {_attributes(table)["name"]: table for table in tables}[title], 0
    for element in table.iterfind(".//{*}table-row"):
        rows, column = range(row, row + int(_attributes(element).get("number-rows-repeated", 1))), 0
        for cell in element:
            about = _attributes(cell)
            columns = range(column, column + int(about.get("number-columns-repeated", 1)))
            if text := _ods_error(cell, "formula" in about):
                # Past the limit the sheet is refused, which its far corner alone brings about.
                is_small = rows.stop * columns.stop <= limits.MAX_FILE_CELLS
                errors |= dict.fromkeys(
                    product(rows, columns) if is_small else [(rows[-1], columns[-1])], text
                )
            column = columns.stop
        row = rows.stop
    return errors


def _ods_error(cell: ElementTree.Element, is_formula: bool) -> str | None:
    kinds = [value for name, value in cell.items() if _local(name) == "value-type"]
    if not is_formula and "error" not in kinds:
        return None
    shown = ["".join(line.itertext()) for line in cell.iterfind("{*}p")]
    # OpenOffice stores an error as the number 0, and only its text tells.
    if shown and is_error(shown[0]):
        return shown[0]
    if "error" in kinds:
        return _OTHER_ERROR
    has_value = any(_local(name).endswith("value") for name in cell.attrib)
    return None if has_value or shown else UNCALCULATED


def _xlsb_records(part: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0

    def number() -> int:
        """Seven bits to a byte, whose eighth says that another follows."""
        nonlocal at
        value = 0
        for shift in range(0, 28, 7):
            value, at = value | (part[at] & 127) << shift, at + 1
            if part[at - 1] < 128:
                break
        return value

    while at < len(part):
        kind, size = number(), number()
        yield kind, part[at : at + size]
        at += size


def _xlsb_links(book: bytes) -> dict[str, str]:
    links = {}
    for kind, record in _xlsb_records(book):
        if kind == _XLSB_SHEET:
            end = 12 + 2 * int.from_bytes(record[8:12], "little")
            links[record[end + 4 :].decode("utf-16-le", "replace")] = record[12:end].decode(
                "utf-16-le", "replace"
            )
    return links


def _in_xlsb(sheet: bytes) -> Errors:
    errors, row = {}, 0
    for kind, record in _xlsb_records(sheet):
        if kind == _XLSB_ROW:
            row = int.from_bytes(record[:4], "little")
        elif kind in _XLSB_ERRORS:
            errors[row, int.from_bytes(record[:4], "little")] = _CODES.get(record[8], _OTHER_ERROR)
    return errors


def _xls_records(stream: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    """The records of the part that starts here, without those of the charts within it."""
    depth = 0
    while at + 4 <= len(stream):
        kind, size = struct.unpack_from("<HH", stream, at)
        depth += (kind == _XLS_START) - (kind == _XLS_END)
        if depth < 1:
            return
        if depth == 1:
            yield kind, stream[at + 4 : at + 4 + size]
        at += 4 + size


def _in_xls(stream: bytes, position: int) -> Errors:
    starts = [record[:4] for kind, record in _xls_records(stream, 0) if kind == _XLS_SHEET]
    errors: Errors = {}
    is_blank = {}
    for kind, record in _xls_records(stream, int.from_bytes(starts[position], "little")):
        if kind == _XLS_BOOLEAN_OR_ERROR and record[7]:
            errors[struct.unpack_from("<HH", record)] = _CODES.get(record[6], _OTHER_ERROR)
        elif kind == _XLS_FORMULA:
            # A result that is no number starts with its type: 2 for an error, and 3 for empty text.
            result = record[6] if record[12:14] == b"\xff\xff" else None
            is_blank[struct.unpack_from("<HH", record)] = result == 3
            if result == 2:
                errors[struct.unpack_from("<HH", record)] = _CODES.get(record[8], _OTHER_ERROR)
    # Programs that cannot calculate store empty text for every formula.
    return errors | (dict.fromkeys(is_blank, UNCALCULATED) if all(is_blank.values()) else {})


def _workbook_stream(data: bytes) -> bytes:
    """An xls file is a small file system, which holds the workbook as a chain of sectors."""
    size = 1 << struct.unpack_from("<H", data, 30)[0]
    directory, _, small_below, small_table, _, more, more_count = struct.unpack_from("<7I", data, 48)
    sectors = [data[at : at + size] for at in range(size, len(data), size)]
    tables = _numbers(data[76:512])
    for _ in range(min(more_count, len(sectors))):
        *listed, more = _numbers(sectors[more])
        tables += listed
    following = _numbers(b"".join(sectors[at] for at in tables[: len(sectors)] if at < len(sectors)))
    listing = _chain(sectors, following, directory)
    entries = [listing[at : at + 128] for at in range(0, len(listing), 128)]
    names = [entry[:64].decode("utf-16-le", "replace").partition("\0")[0].casefold() for entry in entries]
    named = dict(zip(reversed(names), reversed(entries), strict=True))
    start, length = struct.unpack_from("<II", named.get("workbook") or named["book"], 116)
    if length < small_below:
        store = _chain(sectors, following, struct.unpack_from("<I", entries[0], 116)[0])
        following = _numbers(_chain(sectors, following, small_table))
        sectors = [store[at : at + 64] for at in range(0, len(store), 64)]
    return _chain(sectors, following, start)[:length]


def _numbers(data: bytes) -> list[int]:
    return list(struct.unpack_from(f"<{len(data) // 4}I", data))


def _chain(sectors: Sequence[bytes], following: Sequence[int], at: int) -> bytes:
    chain: list[bytes] = []
    while at < len(sectors) and len(chain) < len(sectors):
        chain.append(sectors[at])
        at = following[at]
    return b"".join(chain)


# -- Reads the cells of one sheet of an Excel or OpenDocument workbook.

ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
WORKBOOK_PARTS = frozenset({"xl/workbook.xml", "xl/workbook.bin", "content.xml"})
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
TOO_LARGE = "Keep only the rows and columns needed. A survey may be larger, as a CSV file."


class SheetError(DataError):
    """The sheet to read is not named though several hold data, or is named but is not in the file."""


def is_workbook(data: bytes) -> bool:
    return data.startswith((ZIP, _OLD_EXCEL))


def check_cells(name: str, cells: int) -> None:
    if cells > limits.MAX_FILE_CELLS:
        raise DataError(f"{name} spans more than {limits.MAX_FILE_CELLS:,} cells, the limit. {TOO_LARGE}")


def workbook_rows(name: str, data: bytes, sheet: str | int | None, notes: list[Note]) -> list[list[Any]]:
    """The cells of the sheet with this name or number (from 1), or of the only sheet with a table."""
    from python_calamine import CalamineError, CalamineWorkbook

    damage = (zipfile.BadZipFile, zlib.error, struct.error, SyntaxError, LookupError, EOFError)
    try:
        if data.startswith(ZIP):
            _check_parts(name, data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = book.sheet_names
        sheet = _only_sheet(name, book, notes) if sheet is None else sheet
        known = {str(n): title for n, title in enumerate(names, 1)} | {t.casefold(): t for t in names}
        if str(sheet).casefold() not in known:
            raise SheetError(f"{name} has no sheet {sheet!r}. {suggest(sheet, names)}")
        title = known[str(sheet).casefold()]
        rows: list[list[Any]] = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
        errors = error_cells(data, title, names.index(title))
    except (CalamineError, *damage) as error:
        raise DataError(f"Cannot read {name} as a workbook ({error}). Save it as xlsx or CSV.") from None
    height = max([len(rows), *(row + 1 for row, _ in errors)])
    width = max([*map(len, rows[:1]), *(column + 1 for _, column in errors)], default=0)
    check_cells(name, height * width)
    rows += ([] for _ in range(height - len(rows)))
    for cells in rows:
        cells += [""] * (width - len(cells))
    for (row, column), text in errors.items():
        rows[row][column] = text
    return rows


def _only_sheet(name: str, book: Any, notes: list[Note]) -> str:
    used: list[str] = [t for t in book.sheet_names if book.get_sheet_by_name(t).start] or book.sheet_names[:1]
    if len(used) == 1:
        return used[0]
    tables = [title for title in used if _holds_table(book.get_sheet_by_name(title).to_python(nrows=100))]
    if len(tables) != 1:
        raise SheetError(
            f"{name} has several sheets. Set the option "
            + option_name("sheet")
            + f" to one of: {', '.join(used)}."
        )
    notes.append(
        Note.routine(
            "only_sheet",
            f"Only the sheet {tables[0]!r} holds a table, and was read. " + option_changes_that("sheet"),
        )
    )
    return tables[0]


def _holds_table(rows: Iterable[Iterable[object]]) -> bool:
    """Whether several rows hold a number, a date or a short code, as opposed to prose alone."""

    def is_data(cell: object) -> bool:
        return isinstance(cell, datetime.date) or bool(re.fullmatch(r"[-+.,\d ]+|[BGMF]+", str(cell)))

    return sum(any(map(is_data, row)) for row in rows) > 1


def _check_parts(name: str, data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.MAX_TABLE_BYTES:
            most = f"{limits.MAX_TABLE_BYTES / 2**20:.3g} MB"
            raise DataError(f"{name} unzips to over {most}, the limit for a workbook. {TOO_LARGE}")
        for member in archive.infolist():
            # Reading to the end verifies the checksum, which exposes a size that was understated.
            with archive.open(member) as stream:
                _check_extent(name, stream.read(member.file_size + 1))


def _check_extent(name: str, xml: bytes) -> None:
    """A sheet is held as a full rectangle, so one stray cell far away would exhaust the memory."""
    columns = set(re.findall(rb"""\sr=["']([A-Z]{1,3})\d""", xml))
    if columns:
        last = max(columns, key=lambda letters: (len(letters), letters))
        width = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(last)))
        check_cells(name, width * max(map(int, set(re.findall(rb"""\sr=["'][A-Z]{1,3}(\d{1,12})""", xml)))))
