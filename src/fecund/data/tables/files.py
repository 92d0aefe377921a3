"""Opens a table's file: unpacks it within the limits, and reads a workbook's cells."""

import importlib
import io
import re
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path

from fecund.data.errors import DataError, suggest
from fecund.data.limits import MAX_FILE_CELLS, MAX_TABLE_BYTES

_COMPRESSED = {b"\x1f\x8b": "gzip", b"BZh9": "bz2", b"\xfd7zXZ": "lzma"}
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def load_bytes(path: Path) -> bytes:
    """The contents of a file, unpacked if it is compressed or is a zip of one file."""
    try:
        with path.open("rb") as stream:
            _check_size(path.name, path.stat().st_size)
            data = stream.read(MAX_TABLE_BYTES + 1)
    except FileNotFoundError:
        beside = sorted(other.name for other in path.parent.glob("*") if other.suffix == path.suffix)
        hint = suggest(path.name, beside) if beside else "Check the name and the folder."
        raise DataError(f"There is no file {path}. {hint}") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise DataError(f"Cannot read {path}: {cause}. Name a CSV, TSV or Excel file.") from None
    try:
        for magic, module in _COMPRESSED.items():
            if data.startswith(magic):
                with importlib.import_module(module).open(io.BytesIO(data)) as stream:
                    data = stream.read(MAX_TABLE_BYTES + 1)
        _check_size(path.name, len(data))
        return _unzip(path.name, data) if data.startswith(_ZIP) else data
    except DataError:
        raise
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile, _lzma_error()) as error:
        raise DataError(f"Cannot unpack {path.name} ({error}). Save or download it again.") from None


def _lzma_error() -> type[Exception]:
    import lzma

    return lzma.LZMAError


def _check_size(name: str, size: int) -> None:
    if size > MAX_TABLE_BYTES:
        raise DataError(
            f"{name} holds more than {MAX_TABLE_BYTES // 2**20} MB, the limit for a table. "
            "Keep only the columns needed, or read it as a survey."
        )


def check_cells(name: str, cells: int) -> None:
    if cells > MAX_FILE_CELLS:
        raise DataError(
            f"{name} spans more than {MAX_FILE_CELLS:,} cells, the limit for a table. "
            "Keep only the rows and columns needed, or read it as a survey."
        )


def _unzip(name: str, data: bytes) -> bytes:
    """The one file in an archive. A workbook is checked and returned as it is."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX")]
        _check_size(name, sum(member.file_size for member in members))

        def contents(member: zipfile.ZipInfo) -> bytes:
            # Reading to the end verifies the checksum, which exposes a size that was understated.
            with archive.open(member) as stream:
                return stream.read(member.file_size + 1)

        if _WORKBOOK_PARTS.intersection(archive.namelist()):
            for member in members:
                _check_extent(name, contents(member))
            return data
        if len(members) != 1:
            raise DataError(f"{name} holds {len(members)} files. Unzip it and name the one with the table.")
        inner = contents(members[0])
    if inner.startswith(_ZIP):
        raise DataError(f"{name} holds a workbook or another archive. Unzip it first.")
    return inner


def _check_extent(name: str, xml: bytes) -> None:
    """A sheet is held as a full rectangle, so one stray cell far away would exhaust the memory."""
    columns = set(re.findall(rb"""\sr=["']([A-Z]{1,3})\d""", xml))
    if columns:
        last = max(columns, key=lambda letters: (len(letters), letters))
        width = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(last)))
        check_cells(name, width * max(map(int, set(re.findall(rb"""\sr=["'][A-Z]{1,3}(\d{1,12})""", xml)))))


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_EXCEL))


def workbook_rows(name: str, data: bytes, sheet: str | int | None, notes: list[str]) -> list[list[object]]:
    """The cells of the sheet with this name or number (from 1), or of the only sheet with a table."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = book.sheet_names
        if sheet is None:
            used = [title for title in names if book.get_sheet_by_name(title).height] or names[:1]
            tables = [
                title for title in used if _holds_table(book.get_sheet_by_name(title).to_python(nrows=100))
            ]
            if len(used) > 1 and len(tables) == 1:
                used = tables
                notes.append(
                    f"Only the sheet {used[0]!r} holds a table, and was read. The option sheet changes that."
                )
            if len(used) > 1:
                raise DataError(
                    f"{name} has several sheets. Set the option sheet to one of: {', '.join(used)}."
                )
            sheet = used[0]
        known = {str(n): title for n, title in enumerate(names, 1)} | {t.casefold(): t for t in names}
        if str(sheet).casefold() not in known:
            raise DataError(f"{name} has no sheet {sheet!r}. {suggest(sheet, names)}")
        cells = book.get_sheet_by_name(known[str(sheet).casefold()]).to_python(skip_empty_area=False)
    except CalamineError as error:
        raise DataError(f"Cannot read {name} as a workbook ({error}). Save it as xlsx or CSV.") from None
    return [list(row) for row in cells]


def _holds_table(rows: Iterable[Iterable[object]]) -> bool:
    """Whether several rows hold a number or a short code, as opposed to prose alone."""
    return sum(any(re.fullmatch(r"[-+.,\d ]+|[BGMF]+", str(cell)) for cell in row) for row in rows) > 1
