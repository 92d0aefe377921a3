"""Reads the cells of one sheet of an Excel or OpenDocument workbook, its error cells among them."""

import datetime
import io
import re
import struct
import zipfile
import zlib
from collections.abc import Iterable
from typing import TYPE_CHECKING

from fecund.files.cells import RawCell
from fecund.files.error_cells import column_number, error_cells
from fecund.support import limits
from fecund.support.errors import DataError, suggest
from fecund.support.messages import option_changes_that, option_name
from fecund.support.notes import Note

if TYPE_CHECKING:
    from python_calamine import CalamineWorkbook

ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
WORKBOOK_PARTS = frozenset({"xl/workbook.xml", "xl/workbook.bin", "content.xml"})
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
TOO_LARGE = "Keep only the rows and columns needed. A survey may be larger, as a CSV file."


class SheetError(DataError):
    """The sheet to read is not named though several hold data, or is named but is not in the file."""


def not_a_workbook(name: str) -> SheetError:
    return SheetError(f"{name} is not a workbook, so leave out the option " + option_name("sheet") + ".")


def is_workbook(data: bytes) -> bool:
    return data.startswith((ZIP, _OLD_EXCEL))


def check_cells(name: str, cells: int) -> None:
    if cells > limits.MAX_FILE_CELLS:
        raise DataError(f"{name} spans more than {limits.MAX_FILE_CELLS:,} cells, the limit. {TOO_LARGE}")


def workbook_rows(name: str, data: bytes, sheet: str | int | None, notes: list[Note]) -> list[list[RawCell]]:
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
        rows: list[list[RawCell]] = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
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


def _only_sheet(name: str, book: "CalamineWorkbook", notes: list[Note]) -> str:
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
        rows = set(re.findall(rb"""\sr=["'][A-Z]{1,3}(\d{1,12})""", xml))
        check_cells(name, column_number(last.decode()) * max(map(int, rows)))
