"""Readers of DataFrames and of statistical programs' files. Each reads only the columns asked for."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fecund.files.records import stata
from fecund.files.records.column import Column, Part, part_of
from fecund.files.records.dates import UNKNOWN_CODES, DateForm, date_form
from fecund.files.text import ReadingOptions, decode_each
from fecund.support.notes import Note

Advance = Callable[[float], None]
# By column, the label of each code.
Labels = Mapping[str, Mapping[Any, str]]

# ReadStat holds every value it returns as 8 bytes or more, so it is asked for this many at a time.
_VALUES_AT_ONCE = 10_000_000
# The program behind each suffix, and pyreadstat's reader.
_PROGRAMS = {
    ".dta": ("stata", "read_dta"),
    ".sav": ("spss", "read_sav"),
    ".zsav": ("spss", "read_sav"),
    ".sas7bdat": ("sas", "read_sas7bdat"),
    ".xpt": ("sas", "read_xport"),
}


class Format(Protocol):
    names: list[str]
    labels: Labels

    def read(self, names: list[str], advance: Advance) -> Iterable[Column]:
        """The columns, in any order. ``advance`` is told the shares of the work as they are done."""


class Frame:
    def __init__(self, frame: pd.DataFrame) -> None:
        self.names = [str(name) for name in frame.columns]
        self.labels: Labels = {}
        self._frame = frame.copy(deep=False).set_axis(self.names, axis=1)

    def read(self, names: list[str], advance: Advance) -> Iterable[Column]:
        for name in names:
            yield Column.of_series(name, self._frame[name])
            advance(1 / len(names))


class ReadStat:
    """SPSS, SAS and Stata files, through pyreadstat. Values that a file declares missing are missing."""

    def __init__(self, path: Path, name: str, options: ReadingOptions, notes: list[Note]) -> None:
        import pyreadstat

        self._path = path
        self._name = name
        self._encoding = options.encoding
        self._notes = notes
        self._program, reader = _PROGRAMS[path.suffix.lower()]
        self._reader = getattr(pyreadstat, reader)
        self._misread = (UnicodeDecodeError, pyreadstat.ReadstatError)
        self._month_codes: dict[str, bool] = {}
        try:
            self._read_header(as_bytes=self._encoding is not None or self._declares_no_encoding())
        except self._misread:
            self._read_header(as_bytes=True)
        header = self._header
        self.names: list[str] = self._texts(header.column_names)
        displays = (header.original_variable_types.get(name) for name in header.column_names)
        forms = zip(self.names, (date_form(self._program, display) for display in displays), strict=True)
        self._forms = {name: form for name, form in forms if form}
        self.labels = self._decoded_labels()

    def _decoded_labels(self) -> Labels:
        stored = self._header.variable_value_labels
        pairs = (pair for labels in stored.values() for pair in labels.items())
        texts = sorted({text for pair in pairs for text in pair if isinstance(text, str)})
        decoded = dict(zip(texts, self._texts(texts), strict=True))
        return {
            name: {decoded.get(code, code): decoded.get(text, text) for code, text in stored[own].items()}
            for name, own in zip(self.names, self._header.column_names, strict=True)
            if own in stored
        }

    def _declares_no_encoding(self) -> bool:
        return False

    def _read_header(self, as_bytes: bool) -> None:
        # Files often hold bytes that their declared encoding forbids. Latin-1 passes any byte through.
        self._as_bytes = as_bytes
        _, self._header = self._call(metadataonly=True)

    def _call(self, **options: Any) -> Any:
        encoding = "LATIN1" if self._as_bytes else None
        return self._reader(
            str(self._path),
            encoding=encoding,
            output_format="dict",
            disable_datetime_conversion=True,
            **options,
        )

    def _texts(self, values: list[Any]) -> list[Any]:
        """The values, with their text decoded."""
        if self._as_bytes:
            values = [value.encode("latin-1") if isinstance(value, str) else value for value in values]
        stored = [value for value in values if isinstance(value, bytes)]
        texts = iter(decode_each(self._name, stored, self._encoding, self._notes))
        return [next(texts) if isinstance(value, bytes) else value for value in values]

    def read(self, names: list[str], advance: Advance) -> Iterable[Column]:
        dated: dict[str, dict[str, Part]] = {}
        for name, (index, values) in self._parts(names, advance):
            if name in self._forms:
                dated.setdefault(self._forms[name].unit, {})[name] = index, self._texts(values)
            else:
                yield Column.of(name, (index, self._texts(values)))
        for parts in dated.values():
            yield from self._as_dates(parts)

    def _as_dates(self, parts: dict[str, Part]) -> Iterable[Column]:
        """Columns whose dates share a unit."""
        numbers = {name: _dated_numbers(part, self.labels.get(name, {})) for name, part in parts.items()}
        first = next(iter(parts))
        form: DateForm = self._forms[first]
        if form.unit not in self._month_codes:
            self._month_codes[form.unit] = form.are_month_codes({n for own in numbers.values() for n in own})
            if self._month_codes[form.unit]:
                self._notes.append(
                    Note(
                        "dates_as_month_codes",
                        f"Columns such as {first} have a date's display format, but their numbers are not "
                        "credible as such dates. They were read as plain numbers, as century-month codes "
                        "are.",
                    )
                )
            elif form.unit == "week":
                self._notes.append(
                    Note("weeks_dated", f"Weeks, as in {first}, were dated by their first day.")
                )
        for name, (index, values) in parts.items():
            dates = {} if self._month_codes[form.unit] else self._forms[name].dates(numbers[name])
            yield Column.of(name, (index, [dates.get(value, value) for value in values]))

    def _parts(self, names: list[str], advance: Advance) -> Iterable[tuple[str, Part]]:
        try:
            return self._read_rows(names, advance)
        except self._misread:
            if self._as_bytes:
                raise
        self._read_header(as_bytes=True)
        return self._read_rows(names, advance)

    def _read_rows(self, names: list[str], advance: Advance) -> list[tuple[str, Part]]:
        stored = [self._header.column_names[self.names.index(name)] for name in names]
        codes: list[dict[Any, int]] = [{} for _ in names]
        pieces: list[list[NDArray[np.integer]]] = [[] for _ in names]
        step = _VALUES_AT_ONCE // len(names)
        total = self._header.number_rows
        done = 0
        while True:
            chunk, _ = self._call(usecols=stored, row_offset=done, row_limit=step)
            rows = len(chunk[stored[0]])
            for name, known, own in zip(stored, codes, pieces, strict=True):
                own.append(renumbered(part_of(pd.Series(chunk.pop(name))), known))
            done += rows
            advance(rows / total if total else 0)
            if rows < step or done == total:
                return [
                    (n, (np.concatenate(p), list(c))) for n, p, c in zip(names, pieces, codes, strict=True)
                ]


class Stata(ReadStat):
    def _declares_no_encoding(self) -> bool:
        """Before Stata 14, text is in whatever encoding its writer used."""
        with self._path.open("rb") as stream:
            head = stream.read(40)
        return not head.startswith(b"<stata_dta>") or b"<release>117" in head

    def _parts(self, names: list[str], advance: Advance) -> Iterable[tuple[str, Part]]:
        layout = stata.row_layout(self._path, len(self.names))
        positions = {name: self.names.index(name) for name in names}
        plain = [name for name in names if layout and layout.holds(positions[name])]
        if layout and plain:
            wanted = [positions[name] for name in plain]
            parts = stata.cut_columns(self._path, layout, self._header.number_rows, wanted, advance)
            yield from zip(plain, parts, strict=True)
        if others := [name for name in names if name not in plain]:
            yield from super()._parts(others, advance)


class Parquet:
    def __init__(self, path: Path, name: str, options: ReadingOptions, notes: list[Note]) -> None:
        import pyarrow.parquet

        self._path = path
        self.names: list[str] = pyarrow.parquet.read_schema(path).names
        self.labels: Labels = {}

    def read(self, names: list[str], advance: Advance) -> Iterable[Column]:
        import pyarrow.parquet

        # Until pandas has handed Arrow a period, Arrow reads periods and intervals as their bare numbers.
        pyarrow.array(pd.array([], dtype="period[M]"))
        with pyarrow.parquet.ParquetFile(self._path) as file:
            described = (file.schema_arrow.pandas_metadata or {}).get("columns", [])
            categorical = {own.get("field_name") for own in described if own["pandas_type"] == "categorical"}
            for name in names:
                series = file.read([name]).column(0).to_pandas()
                # Arrow restores categories of text. Of others, the file says only that they were categories.
                yield Column.of_series(name, series.astype("category") if name in categorical else series)
                advance(1 / len(names))


def _dated_numbers(part: Part, labels: Mapping[Any, str]) -> list[float]:
    """The numbers that stand for dates. One with a label does not, nor a 9999 that outnumbers every date."""
    index, values = part
    uses = dict(zip(values, np.bincount(index[index >= 0], minlength=len(values)).tolist(), strict=True))
    numbers = [value for value in values if isinstance(value, int | float) and value not in labels]
    most = max((uses[number] for number in numbers if number not in UNKNOWN_CODES), default=0)
    return [number for number in numbers if number not in UNKNOWN_CODES or uses[number] <= 2 * most]


def renumbered(part: Part, known: dict[Any, int]) -> NDArray[np.integer]:
    """The index of some rows among the values ``known`` from all rows so far, to which theirs are added."""
    index, values = part
    moved = [known.setdefault(value, len(known)) for value in values]
    return np.array([*moved, -1], dtype=np.min_scalar_type(-len(known) - 1))[index]
