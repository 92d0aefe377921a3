"""Finds a sheet's error cells and its formulas without a result, which calamine returns as empty or as 0.

The layouts are those of ECMA-376 (xlsx), [MS-XLSB], [MS-XLS] with [MS-CFB], and OpenDocument.
"""

import io
import posixpath
import re
import struct
import zipfile
from collections.abc import Iterator, Sequence
from itertools import product
from xml.etree import ElementTree

from fecund.files.cells import UNCALCULATED, is_error
from fecund.support import limits

# The text to show, by row and column from 0.
Errors = dict[tuple[int, int], str]

_CODES = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}
_OTHER_ERROR = "#ERROR!"
# The types of the records that are read.
_XLSB_ROW = 0
_XLSB_ERRORS = (3, 11)
_XLSB_SHEET = 156
_XLS_FORMULA = 0x06
_XLS_END = 0x0A
_XLS_SHEET = 0x85
_XLS_BOOLEAN_OR_ERROR = 0x205
_XLS_START = 0x809


def error_cells(data: bytes, title: str, position: int) -> Errors:
    """Those of the sheet with this title, which is at this position in the workbook."""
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


def column_number(letters: str) -> int:
    """1 for the column A, and 27 for AA."""
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(reversed(letters)))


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
        row = int(element.get("r", row + 2)) - 1
        column = -1
        for cell in element:
            letters = cell.get("r", "").rstrip("0123456789")
            column = column_number(letters) - 1 if letters else column + 1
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
    table = {_attributes(table)["name"]: table for table in tables}[title]
    row = 0
    for element in table.iterfind(".//{*}table-row"):
        rows = range(row, row + int(_attributes(element).get("number-rows-repeated", 1)))
        column = 0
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
            value |= (part[at] & 127) << shift
            at += 1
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
        if kind == _XLS_START:
            depth += 1
        elif kind == _XLS_END:
            depth -= 1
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
    if all(is_blank.values()):
        errors |= dict.fromkeys(is_blank, UNCALCULATED)
    return errors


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
