"""Reads chosen columns of a large text file or sheet that has a row for each woman or birth."""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from fecund.files.cells import (
    Cell,
    as_text,
    choose_mark,
    clean,
    describe_overflow,
    filled,
    first_filled,
    is_ambiguous,
    is_missing,
    is_note,
    is_remark,
    is_total,
    is_value,
    list_rows,
    plain,
    proven_marks,
    readings,
    starts_note,
)
from fecund.files.records.column import Column, Part
from fecund.files.records.formats import renumbered
from fecund.files.text import (
    ReadingOptions,
    decode,
    decode_each,
    find_separator,
    marked_encoding,
    plain_line_ends,
    rows_of,
)
from fecund.files.workbook import workbook_rows
from fecund.support.errors import DataError
from fecund.support.messages import option_name
from fecund.support.notes import Note

# -- Finds a survey's header and records among the rows of a CSV file or a sheet, and reads their numbers.

# A row's number in the file, and its cells.
Row = tuple[int, list[Any]]

HEAD_ROWS, FOOT_ROWS = 100, 50
# The first columns are enough to tell what a row is.
_COLUMNS_SEEN = 60
_DIGIT, _SPACE = re.compile(r"\d"), re.compile(r"\s")
_UNIT = re.compile(r"[-–—%]*|[(\[]\D*[)\]]|years?|months?|days?|date|cmc|count|number", re.IGNORECASE)


class Rows:
    """The header found in a file's first rows. ``start`` is the number of the row after it."""

    def __init__(
        self, name: str, head: Sequence[Row], separator: str | None, decimal: str | None, notes: list[Note]
    ) -> None:
        self._name, self._separator, self._decimal, self._notes = name, separator, decimal, notes
        rows = [(number, cells) for number, raw in head if filled(cells := _start_of(raw))]
        if not rows:
            raise DataError(f"{name} is empty. Check that it is the right file.")
        at, depth = _header_position([cells for _, cells in rows])
        self.header_row, self.start = rows[at][0], rows[at + depth - 1][0] + 1
        self._titles = [number for number, _ in rows[: at + depth] if number != self.header_row]
        self._header = rows[at][1]
        titles = [as_text(clean(cell)) for cell in dict(head)[self.header_row]]
        body = [cells for number, cells in head if number >= self.start and cells]
        # R leaves its row numbers out of the header.
        if (
            separator != ","
            and len(body) > 1
            and all(len(row) == len(titles) + 1 and row[-1] for row in body)
        ):
            titles = ["", *titles] if len({row[0] for row in body}) == len(body) else titles
        self.names = [title or f"column {n}" for n, title in enumerate(titles, 1)]
        self._marks = proven_marks(cell for _, cells in rows[at + depth :] for cell in cells)
        self.restart()

    def restart(self) -> None:
        self._aside, self._blank, self._short = list(self._titles), list[int](), list[int]()

    def records(self, rows: Iterable[Row], *, ends_file: bool) -> Iterator[list[Any]]:
        """The cells of the rows that are records, each as wide as the header."""
        rows, width = [row for row in rows if row[0] >= self.start], len(self.names)
        foot = []
        while ends_file and rows and self._is_footer(cells := _start_of(rows[-1][1]), rows[-1][1]):
            foot += [rows[-1][0]] if filled(cells) else []
            rows.pop()
        for number, raw in rows:
            is_plain = raw and (not isinstance(raw[0], str) or raw[0].lstrip()[:1].isdigit())
            if not is_plain and not self._is_record(number, raw):
                continue
            if len(raw) > width and any(clean(cell) != "" for cell in raw[width:]):
                raise DataError(f"{self._name}, row {number}: " + describe_overflow(len(raw), width))
            if len(raw) < width and not all(map(_is_unnamed, self.names[len(raw) :])):
                self._short.append(number)
            yield raw if len(raw) == width else [*raw[:width], *[""] * (width - len(raw))]
        self._aside += reversed(foot)

    def _is_record(self, number: int, raw: list[Any]) -> bool:
        # Most rows are known by their first cell.
        first = clean(raw[0]) if raw else ""
        if str(first)[:1].isalnum() and not starts_note(first) and first != self._header[0]:
            return True
        cells = _start_of(raw)
        if not filled(cells):
            if any(clean(cell) != "" for cell in raw[_COLUMNS_SEEN:]) and not any(cells):
                return True
            self._blank += [number] if len(raw) > 1 or len(self.names) == 1 else []
            return False
        if is_note(cells) or cells == self._header:
            self._aside.append(number)
            return False
        return True

    def _is_footer(self, cells: list[Cell], raw: list[Any]) -> bool:
        if not filled(cells):
            return all(clean(cell) == "" for cell in raw[_COLUMNS_SEEN:])
        first = first_filled(cells)
        if is_total(first) or (starts_note(first) and is_remark(cells, len(self.names))):
            return True
        if filled(cells) == 1 < len(self.names) and isinstance(first, str) and not is_value(first):
            return " " in first and re.search(r"[^\W\d]{2}", first) is not None
        return is_remark(cells, len(self.names)) and not any(map(_is_data, cells[1:]))

    def finish(self, cut_at: int | None = None) -> None:
        """Note what a pass over the file met. ``cut_at`` is the last row, if no line end closes it."""
        if self._short == [cut_at]:
            raise DataError(
                f"{self._name} ends in the middle of row {cut_at}. Download it again, or complete the row."
            )
        for code, what, rows in (
            ("rows_set_aside", "Titles, notes and totals were set aside", self._aside),
            ("empty_rows", "Rows of empty cells were set aside", self._blank),
            ("short_rows", "Rows shorter than the header were taken to end in empty cells", self._short),
        ):
            if rows:
                self._notes.append(Note(code, f"{what}: {list_rows(rows)}."))
        self.restart()

    def values(self, column: str, cells: Sequence[Any]) -> list[Any]:
        """A column's distinct cells. If it holds numbers, those such as 1.234,5 are read."""
        cells = list(map(_plain_text, cells))
        if "#NULL!" in cells:
            self._notes.append(
                Note(
                    "spss_null",
                    "#NULL!, which SPSS writes to Excel for a missing value, was read as missing.",
                )
            )
        marked = {}
        for cell in cells:
            if isinstance(cell, str) and not cell.isalnum() and _DIGIT.search(cell):
                marked[cell] = " ".join(cell.split())
                if not readings(marked[cell]):
                    return list(cells)
        mark = self._decimal or self._mark(column, list(marked.values()))
        numbers, needs_one_mark = {}, self._decimal or any(map(is_ambiguous, marked.values()))
        for cell, text in marked.items():
            found = readings(text)
            if mark not in found and needs_one_mark:
                raise DataError(
                    f"{self._name}: {cell!r} under {column!r} does not fit the decimal mark {mark!r} of "
                    "the other numbers or of the option "
                    + option_name("decimal")
                    + ". Write all numbers the same way."
                )
            numbers[cell] = found.get(mark, next(iter(found.values())))
        return [numbers.get(cell, cell) if isinstance(cell, str) else cell for cell in cells]

    def _mark(self, column: str, marked: list[str]) -> str:
        # Programs that write tabs do not group digits with points, so 1.234 there is a weight.
        is_plain = self._separator != ";" and not any("," in text for text in marked)
        try:
            mark, note = choose_mark(
                column, marked, lambda: self._marks, None if is_plain else self._separator
            )
        except DataError as error:
            raise DataError(f"{self._name}: " + error.message) from None
        if note:
            self._notes.append(note.about(f"In {column}"))
        return mark


def _plain_text(cell: Any) -> Any:
    """Runs of spaces stay, since DHS's identifiers are told apart by them."""
    if not isinstance(cell, str):
        return cell
    # One reader drops the spaces before a cell and the other does not, so they must make no difference.
    cell = cell.strip(" ")
    if cell.isascii() and cell.isprintable() and cell[:1] not in "'=":
        return cell
    return _SPACE.sub(" ", plain(cell))


def _start_of(raw: Sequence[Any]) -> list[Cell]:
    return [clean(cell) for cell in raw[:_COLUMNS_SEEN]]


def _is_unnamed(name: str) -> bool:
    return re.fullmatch(r"column \d+", name) is not None


def _is_data(cell: Cell) -> bool:
    """Whether a cell is a value or a date."""
    text = str(cell)
    is_dated = re.search(r"^\d|\b\d\d?(?:st|nd|rd|th)?,? \d{4}$", text) is not None
    return is_value(cell) or (is_dated and len(re.findall(r"[^\W\d]{3,}", text)) < 2)


def _header_position(rows: list[list[Cell]]) -> tuple[int, int]:
    """Where the header is, and 2 if a row of descriptions or units follows, or else 1."""
    data = [sum(map(_is_data, cells)) for cells in rows]
    widths = sorted(filled(cells) for cells, n in zip(rows, data, strict=True) if n) or [
        max(map(filled, rows))
    ]
    width = widths[len(widths) // 2]
    named: list[int] = []
    for at, cells in enumerate(rows):
        is_wide = filled(cells) >= min(width, max(2, width // 2 + 1))
        is_wide &= not (starts_note(cells[0]) and " " in str(cells[0]))
        if is_wide and named and data[at]:
            break
        if is_wide and data[at] < filled(cells) / 2:
            named.append(at)
    if not named:
        return 0, 1

    def likeness(at: int) -> tuple[int, int, int]:
        """A header's cells are distinct, and more of them are single words than a title's."""
        names = {str(cell) for cell in rows[at][1:] if not is_missing(cell) and not _is_data(cell)}
        return len(names), sum(" " not in str(cell) for cell in rows[at]), -at

    best = max(named, key=likeness)
    below = rows[best + 1 : best + 3]
    is_described = (
        len(below) == 2
        and data[best + 1] == 0
        and any(" " in str(cell) for cell in below[0])
        and sum(not is_missing(cell) for cell in below[0]) >= filled(rows[best]) > 2
        and data[best + 2] > 1
    )
    has_units = len(below) == 2 and len(below[0]) > 1 and all(_UNIT.fullmatch(str(cell)) for cell in below[0])
    return best, 1 + (is_described or has_units)


# -- Reads a survey saved as text or as a workbook. Text is streamed, so it may be of any size.

_HEAD, _BLOCK = 2**20, 2**23
# A cell may hold line ends, but not this many.
_MOST_LINES_IN_A_ROW = 200


class Workbook:
    def __init__(self, path: Path, name: str, options: ReadingOptions, notes: list[Note]) -> None:
        numbered = list(enumerate(workbook_rows(name, path.read_bytes(), options.sheet, notes), 1))
        self._rows = Rows(name, numbered[:HEAD_ROWS], None, options.decimal, notes)
        self.names = self._rows.names
        self.labels: Mapping[str, Mapping[Any, str]] = {}
        records = list(self._rows.records(numbered, ends_file=True))
        self._rows.finish()
        self._parts = {name: _part(records, at) for at, name in enumerate(self.names)}

    def read(self, names: list[str], advance: Callable[[float], None]) -> Iterable[Column]:
        for name in names:
            index, cells = self._parts[name]
            yield Column.of(name, (index, self._rows.values(name, cells)))
            advance(1 / len(names))


class Delimited:
    """Arrow cuts the columns out of each block of regular rows. Other blocks are read row by row."""

    def __init__(self, path: Path, name: str, options: ReadingOptions, notes: list[Note]) -> None:
        self._path, self._name, self._notes = path, name, notes
        with path.open("rb") as stream:
            start = stream.read(_HEAD)
        self._encoding = options.encoding or marked_encoding(start)
        head = next(self._blocks(lambda share: None))[0]
        text = decode(name, head, self._encoding and "utf-8", [])
        self._separator, text = find_separator(text, options.separator)
        rows = [row for row, _ in zip(rows_of(name, text, self._separator), range(HEAD_ROWS), strict=False)]
        self._rows = Rows(name, rows, self._separator, options.decimal, notes)
        self.names = self._rows.names
        self.labels: Mapping[str, Mapping[Any, str]] = {}
        header = head.split(b"\n", self._rows.header_row)[self._rows.header_row - 1].rstrip(b"\r")
        if not header.isascii():
            decode(name, header, self._encoding and "utf-8", notes)
        self._irregular = _irregular_lines(self._separator.encode(), header.removeprefix(codecs.BOM_UTF8))

    def _pieces(self, advance: Callable[[float], None]) -> Iterator[bytes]:
        """The file with a line feed after each row, in UTF-8 unless its encoding is unknown."""
        decoder = self._encoding and codecs.getincrementaldecoder(self._encoding)()
        size, held, has_bare_returns = self._path.stat().st_size, b"", False
        with self._path.open("rb") as stream:
            while piece := stream.read(_BLOCK if stream.tell() else _HEAD):
                advance(len(piece) / size)
                try:
                    piece = held + (
                        decoder.decode(piece, stream.tell() == size).encode() if decoder else piece
                    )
                except UnicodeError:
                    raise DataError(
                        f"{self._name} is not {self._encoding} text. Set the option "
                        + option_name("encoding")
                        + " to its own."
                    ) from None
                end = len(piece) if stream.tell() == size else len(piece.rstrip(b"\r"))
                piece, held = piece[:end], piece[end:]
                # Windows' line ends are left, since Arrow reads them and a rewrite is slow.
                if stream.tell() <= _HEAD:
                    has_bare_returns = piece.count(b"\r") > piece.count(b"\r\n")
                yield (
                    plain_line_ends(piece.decode("latin-1")).encode("latin-1") if has_bare_returns else piece
                )

    def _blocks(self, advance: Callable[[float], None]) -> Iterator[tuple[bytes, bool]]:
        """Blocks of whole rows, and whether each is the last, which holds the file's foot."""
        rest, least = b"", HEAD_ROWS  # The first block holds the file's head.
        for piece in self._pieces(advance):
            rest += piece
            if end := _end_of_rows(rest, least):
                block, rest, least = rest[:end], rest[end:], 0
                yield block, False
        yield rest.rstrip(b"\x1a\0"), True

    def read(self, names: list[str], advance: Callable[[float], None]) -> Iterable[Column]:
        positions = [self.names.index(name) for name in names]
        codes: list[dict[bytes, int]] = [{} for _ in names]
        pieces = [[np.empty(0, np.int8)] for _ in names]
        line, block = 1, b""
        self._rows.restart()
        for block, is_last in _head_apart(self._blocks(advance)):
            parts = None if line == 1 or is_last else self._by_arrow(block, positions)
            parts = parts or self._by_row(block, positions, line, is_last)
            for known, own, part in zip(codes, pieces, parts, strict=True):
                own.append(renumbered(part, known))
            line += block.count(b"\n")
        self._rows.finish(None if block.endswith(b"\n") else line)
        for name in names:
            texts = decode_each(self._name, list(codes.pop(0)), None, self._notes)
            yield Column.of(name, (np.concatenate(pieces.pop(0)), self._rows.values(name, texts)))

    def _by_arrow(self, block: bytes, positions: list[int]) -> list[Part] | None:
        import pyarrow as pa
        from pyarrow import csv

        separator = self._separator
        if len(self.names) == 1:  # An empty line may be a missing value, and must be noted.
            return None
        if separator.startswith(" ") or not separator.isascii():
            return None
        if _has_padded_quote(block, separator.encode()):
            return None
        if self._irregular.search(block) or self._irregular.match(b"\n" + block[: block.find(b"\n") + 1]):
            return None
        wanted = list(map(str, positions))
        try:
            table = csv.read_csv(
                pa.py_buffer(block),
                csv.ReadOptions(
                    column_names=list(map(str, range(len(self.names)))),
                    block_size=len(block) + 1,
                    use_threads=False,
                ),
                csv.ParseOptions(delimiter=separator, newlines_in_values=True),
                csv.ConvertOptions(
                    include_columns=wanted,
                    column_types=dict.fromkeys(wanted, pa.dictionary(pa.int32(), pa.binary())),
                ),
            )
        except pa.ArrowInvalid:
            return None
        # Arrow lets a quotation mark that is left open swallow the rows after it.
        if b'"' in block and table.num_rows != block.count(b"\n"):
            return None
        columns = [table[name].combine_chunks() for name in wanted]
        return [(column.indices.to_numpy(), column.dictionary.to_pylist()) for column in columns]

    def _by_row(self, block: bytes, positions: list[int], line: int, is_last: bool) -> list[Part]:
        # Bytes that are not UTF-8 pass through, to be decoded with the rest of their column.
        text = plain_line_ends(block.decode(errors="surrogateescape"))
        rows = rows_of(self._name, text.removeprefix("\ufeff"), self._separator, line)
        records = list(self._rows.records(rows, ends_file=is_last))
        parts = (_part(records, at) for at in positions)
        return [(index, [c.encode(errors="surrogateescape") for c in cells]) for index, cells in parts]


def _irregular_lines(separator: bytes, header: bytes) -> re.Pattern[bytes]:
    """Finds the start of any line that ``Rows`` might not take for a record, however it is padded."""
    mark = re.escape(separator)
    padding = rb"[\"' \t%b]*+" % mark
    first_name = re.findall(rb"%b([^\"%b]*)" % (padding, mark), header)[0].strip()[:200]
    starts = [
        rb"[#*=_+:`]|-[-=_+:]|(?i:source|note|n\.?b|footnote)",  # A note or a rule.
        # The line's end, other control characters, and UTF-8's wide spaces, invisible marks and daggers.
        rb"[\x00-\x1f\x7f\xc2\xe2\xef]|\xe1\x9a\x80|\xe3\x80\x80",
        rb"%b[^\w\n%b]*+%b" % (re.escape(first_name), mark, mark),  # The header again.
    ]
    # Both readers pass over a line with nothing on it.
    return re.compile(rb"\n(?!\r?\n|\Z)%b(?:%b)" % (padding, b"|".join(starts)))


def _has_padded_quote(block: bytes, separator: bytes) -> bool:
    """Whether spaces come before a cell's opening quotation mark, which Arrow would then keep as text."""
    if b' "' not in block:
        return False
    return re.search(rb'[\r\n%b] +"' % re.escape(separator), b"\n" + block) is not None


def _part(records: list[list[Any]], position: int) -> Part:
    cells = list(map(itemgetter(position), records))
    known = {cell: number for number, cell in enumerate(dict.fromkeys(cells))}
    return np.fromiter(map(known.get, cells), np.min_scalar_type(-len(known) - 1), len(cells)), list(known)


def _head_apart(blocks: Iterator[tuple[bytes, bool]]) -> Iterator[tuple[bytes, bool]]:
    """The same, with the first cut soon after the file's head, so that Arrow may have the rest of it."""
    first, is_last = next(blocks)
    if end := 0 if is_last else _end_of_rows(first[: len(first) // 16], HEAD_ROWS):
        yield first[:end], False
    yield first[end:], is_last
    yield from blocks


def _end_of_rows(data: bytes, least: int) -> int:
    """Where to cut so that the last lines are kept back and no quoted cell is split; 0 for nowhere."""
    end = len(data)
    for _ in range(FOOT_ROWS):
        end = max(data.rfind(b"\n", 0, end), 0)
    if not end or (least and data.count(b"\n", 0, end) < least):
        return 0
    cut, quotes = end, data.count(b'"', 0, end) if b'"' in data else 0
    for _ in range(_MOST_LINES_IN_A_ROW):
        if quotes % 2 == 0:
            return cut + 1
        if (before := data.rfind(b"\n", 0, cut)) < 0:
            break
        cut, quotes = before, quotes - data.count(b'"', before, cut)
    return end + 1  # The odd mark is inside a cell, as in 5'4".
