"""A reader for each file format. Each lists its columns at once, and reads only those asked for."""

import codecs
import csv
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Protocol

import pandas as pd

from fecund.data.surveys import stata
from fecund.data.surveys.column import Column, ColumnBuilder, part_of

Advance = Callable[[float], None]

# ReadStat holds every value it returns as 8 bytes or more, so it is asked for this many at a time.
_VALUES_AT_ONCE = 10_000_000
_DECIMAL_COMMA = re.compile(rb"^(\s*-?\d+),(\d+\s*)$")


class Format(Protocol):
    names: list[str]
    labels: Mapping[str, Mapping[Any, str]]

    def read(self, names: list[str], advance: Advance) -> Iterable[Column]:
        """The columns, in any order. ``advance`` is told the shares of the work as they are done."""


class Frame:
    def __init__(self, frame: pd.DataFrame) -> None:
        self.names = [str(name) for name in frame.columns]
        self.labels: Mapping[str, Mapping[Any, str]] = {}
        self._frame = frame.copy(deep=False).set_axis(self.names, axis=1)

    def read(self, names: list[str], advance: Advance) -> Iterable[Column]:
        for name in names:
            yield Column.of(name, part_of(self._frame[name]))
            advance(1 / len(names))


class ReadStat:
    """SPSS, SAS and Stata files, through pyreadstat."""

    def __init__(self, path: Path) -> None:
        import pyreadstat

        kind = path.suffix.lower()[1:].replace("zsav", "sav").replace("xpt", "xport")
        self._path, self._reader, self._encoding = path, getattr(pyreadstat, f"read_{kind}"), None
        try:
            _, self._header = self._call(metadataonly=True)
        except (UnicodeDecodeError, pyreadstat.ReadstatError):
            # Older files often declare the wrong encoding. Latin-1 accepts any bytes.
            self._encoding = "LATIN1"
            _, self._header = self._call(metadataonly=True)
        self.names: list[str] = self._header.column_names
        self.labels: Mapping[str, Mapping[Any, str]] = self._header.variable_value_labels

    def _call(self, **options: Any) -> Any:
        return self._reader(str(self._path), encoding=self._encoding, output_format="dict", **options)

    def read(self, names: list[str], advance: Advance) -> Iterable[Column]:
        builders = {name: ColumnBuilder(name) for name in names}
        step, done, total = _VALUES_AT_ONCE // len(names), 0, self._header.number_rows
        while True:
            chunk, _ = self._call(usecols=names, row_offset=done, row_limit=step)
            rows = len(chunk[names[0]])
            for name in names:
                builders[name].add(part_of(pd.Series(chunk.pop(name))))
            done += rows
            advance(rows / total if total else 0)
            if rows < step or done == total:
                return [builder.column() for builder in builders.values()]


class Stata(ReadStat):
    def read(self, names: list[str], advance: Advance) -> Iterable[Column]:
        layout = stata.row_layout(self._path, len(self.names))
        positions = {name: self.names.index(name) for name in names}
        display = self._header.original_variable_types
        dates = ("%t", "%d", "%-t", "%-d")
        plain = [
            n for n in names if layout and layout.holds(positions[n]) and not display[n].startswith(dates)
        ]
        if layout and plain:
            wanted = [positions[name] for name in plain]
            parts = stata.cut_columns(self._path, layout, self._header.number_rows, wanted, advance)
            yield from (Column.of(name, part) for name, part in zip(plain, parts, strict=True))
        if others := [name for name in names if name not in plain]:
            yield from super().read(others, advance)


class Parquet:
    def __init__(self, path: Path) -> None:
        import pyarrow.parquet

        self._path = path
        self.names: list[str] = pyarrow.parquet.read_schema(path).names
        self.labels: Mapping[str, Mapping[Any, str]] = {}

    def read(self, names: list[str], advance: Advance) -> Iterable[Column]:
        import pyarrow.parquet

        with pyarrow.parquet.ParquetFile(self._path) as file:
            for name in names:
                yield Column.of(name, part_of(file.read([name]).column(0).to_pandas()))
                advance(1 / len(names))


class Delimited:
    def __init__(self, path: Path) -> None:
        with path.open("rb") as stream:
            head = stream.read(2**20)
        wide = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        # Values stay bytes until they are decoded one by one, so "utf8" passes any 8-bit encoding through.
        self._path, self._encoding = path, "utf-16" if wide else "utf8"
        line = (head.splitlines() or [b""])[0]
        try:
            header = head.decode("utf-16", "ignore").splitlines()[0] if wide else line.decode("utf-8-sig")
        except UnicodeDecodeError:
            header = line.decode("cp1252", "replace")
        self._separator = max(",;\t|", key=header.count)
        self.names: list[str] = next(csv.reader([header], delimiter=self._separator), [])
        self.labels: Mapping[str, Mapping[Any, str]] = {}

    def read(self, names: list[str], advance: Advance) -> Iterable[Column]:
        import pyarrow as pa
        from pyarrow import csv as arrow_csv

        builders = {name: ColumnBuilder(name) for name in names}
        size, block = self._path.stat().st_size, 2**23
        as_bytes = dict.fromkeys(names, pa.dictionary(pa.int32(), pa.binary()))
        with arrow_csv.open_csv(
            self._path,
            arrow_csv.ReadOptions(
                column_names=self.names, skip_rows=1, encoding=self._encoding, block_size=block
            ),
            arrow_csv.ParseOptions(delimiter=self._separator, newlines_in_values=True),
            arrow_csv.ConvertOptions(include_columns=names, column_types=as_bytes),
        ) as batches:
            for batch in batches:
                for name in names:
                    values = batch[name].dictionary.to_pylist()
                    if self._separator == ";":
                        values = [_DECIMAL_COMMA.sub(rb"\1.\2", value) for value in values]
                    builders[name].add((batch[name].indices.to_numpy(), values))
                advance(block / size)
        return [builder.column() for builder in builders.values()]


FORMATS: dict[str, Callable[[Path], Format]] = {
    ".dta": Stata,
    **dict.fromkeys([".sav", ".zsav", ".sas7bdat", ".xpt"], ReadStat),
    **dict.fromkeys([".parquet", ".pq"], Parquet),
    **dict.fromkeys([".csv", ".tsv", ".txt"], Delimited),
}
