"""Reads chosen columns of a survey saved as a workbook or as text, which is streamed and so of any size."""

import codecs
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from operator import itemgetter
from pathlib import Path

import numpy as np

from fecund.files.cells import RawCell
from fecund.files.header import HEAD_ROWS
from fecund.files.records.column import Column, Part
from fecund.files.records.formats import Advance, Labels, renumbered
from fecund.files.records.rows import Rows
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

# The bytes read at first, and then at a time.
_HEAD = 2**20
_BLOCK = 2**23
# The last rows are kept together, as they may be notes.
_FOOT_ROWS = 50
# A cell may hold line ends, but not this many.
_MOST_LINES_IN_A_ROW = 200


class Workbook:
    """One sheet, which is read whole."""

    def __init__(self, path: Path, name: str, options: ReadingOptions, notes: list[Note]) -> None:
        numbered = list(enumerate(workbook_rows(name, path.read_bytes(), options.sheet, notes), 1))
        self._rows = Rows(name, numbered[:HEAD_ROWS], None, options.decimal, notes)
        self.names = self._rows.names
        self.labels: Labels = {}
        records = list(self._rows.records(numbered, ends_file=True))
        self._rows.finish()
        self._parts = {name: _part(records, at) for at, name in enumerate(self.names)}

    def read(self, names: list[str], advance: Advance) -> Iterable[Column]:
        for name in names:
            index, cells = self._parts[name]
            yield Column.of(name, (index, self._rows.values(name, cells)))
            advance(1 / len(names))


class Delimited:
    """Arrow cuts the columns out of each block of regular rows. Other blocks are read row by row."""

    def __init__(self, path: Path, name: str, options: ReadingOptions, notes: list[Note]) -> None:
        self._path = path
        self._name = name
        self._notes = notes
        with path.open("rb") as stream:
            start = stream.read(_HEAD)
        self._encoding = options.encoding or marked_encoding(start)
        head = next(self._blocks(lambda share: None))[0]
        text = decode(name, head, self._encoding and "utf-8", [])
        self._separator, text = find_separator(text, options.separator)
        rows = list(islice(rows_of(name, text, self._separator), HEAD_ROWS))
        self._rows = Rows(name, rows, self._separator, options.decimal, notes)
        self.names = self._rows.names
        self.labels: Labels = {}
        header = head.split(b"\n", self._rows.header_row)[self._rows.header_row - 1].rstrip(b"\r")
        if not header.isascii():
            decode(name, header, self._encoding and "utf-8", notes)
        self._irregular = _irregular_lines(self._separator.encode(), header.removeprefix(codecs.BOM_UTF8))

    def _pieces(self, advance: Advance) -> Iterator[bytes]:
        """The file with a line feed after each row, in UTF-8 unless its encoding is unknown."""
        decoder = self._encoding and codecs.getincrementaldecoder(self._encoding)()
        size = self._path.stat().st_size
        held = b""  # A carriage return may be the first half of a line end.
        has_bare_returns = False
        with self._path.open("rb") as stream:
            while piece := stream.read(_BLOCK if stream.tell() else _HEAD):
                advance(len(piece) / size)
                is_last = stream.tell() == size
                try:
                    if decoder:
                        piece = decoder.decode(piece, is_last).encode()
                except UnicodeError:
                    raise DataError(
                        f"{self._name} is not {self._encoding} text. Set the option "
                        + option_name("encoding")
                        + " to its own."
                    ) from None
                piece = held + piece
                end = len(piece) if is_last else len(piece.rstrip(b"\r"))
                piece, held = piece[:end], piece[end:]
                # Windows' line ends are left, since Arrow reads them and a rewrite is slow.
                if stream.tell() <= _HEAD:
                    has_bare_returns = piece.count(b"\r") > piece.count(b"\r\n")
                if has_bare_returns:
                    piece = plain_line_ends(piece.decode("latin-1")).encode("latin-1")
                yield piece

    def _blocks(self, advance: Advance) -> Iterator[tuple[bytes, bool]]:
        """Blocks of whole rows, and whether each is the last, which holds the file's foot."""
        rest, least = b"", HEAD_ROWS  # The first block holds the file's head.
        for piece in self._pieces(advance):
            rest += piece
            if end := _end_of_rows(rest, least):
                block, rest, least = rest[:end], rest[end:], 0
                yield block, False
        yield rest.rstrip(b"\x1a\0"), True

    def read(self, names: list[str], advance: Advance) -> Iterable[Column]:
        positions = [self.names.index(name) for name in names]
        codes: list[dict[bytes, int]] = [{} for _ in names]
        pieces: list[list[np.ndarray]] = [[np.empty(0, np.int8)] for _ in names]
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


def _part(records: list[Sequence[RawCell]], position: int) -> Part:
    cells = list(map(itemgetter(position), records))
    known = {cell: number for number, cell in enumerate(dict.fromkeys(cells))}
    return np.fromiter(map(known.get, cells), np.min_scalar_type(-len(known) - 1), len(cells)), list(known)


def _head_apart(blocks: Iterator[tuple[bytes, bool]]) -> Iterator[tuple[bytes, bool]]:
    """The same, with the first cut soon after the file's head, so that Arrow may have the rest of it."""
    first, is_last = next(blocks)
    end = 0 if is_last else _end_of_rows(first[: len(first) // 16], HEAD_ROWS)
    if end:
        yield first[:end], False
    yield first[end:], is_last
    yield from blocks


def _end_of_rows(data: bytes, least: int) -> int:
    """Where to cut so that the last lines are kept back and no quoted cell is split; 0 for nowhere."""
    end = len(data)
    for _ in range(_FOOT_ROWS):
        end = max(data.rfind(b"\n", 0, end), 0)
    if not end or (least and data.count(b"\n", 0, end) < least):
        return 0
    cut = end
    quotes = data.count(b'"', 0, end) if b'"' in data else 0
    for _ in range(_MOST_LINES_IN_A_ROW):
        if quotes % 2 == 0:
            return cut + 1
        if (before := data.rfind(b"\n", 0, cut)) < 0:
            break
        quotes -= data.count(b'"', before, cut)
        cut = before
    return end + 1  # The odd mark is inside a cell, as in 5'4".
