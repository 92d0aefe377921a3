"""Prints headings, tables, notes and JSON. Text is never read as markup, and no number is cut short."""

import json
import re
import shutil
import textwrap
from collections.abc import Collection, Iterable, Mapping
from numbers import Real
from typing import Any, TextIO

import pandas as pd
from rich.cells import cell_len
from rich.console import Console
from rich.segment import Segment, Segments

from fecund.estimation.inference.display import format_number
from fecund.support.messages import for_command_line
from fecund.support.notes import Note, note_codes
from fecund.support.wording import encodable, one_line

_GAP = 2
_WIDEST_PROSE = 100


def prose_width() -> int:
    return min(max(shutil.get_terminal_size().columns, 40), _WIDEST_PROSE)


def wrapped(text: str, first: str = "", later: str = "", width: int | None = None) -> list[str]:
    return textwrap.wrap(
        one_line(text),
        min(width or prose_width(), _WIDEST_PROSE),
        initial_indent=first,
        subsequent_indent=later,
        break_long_words=False,
        break_on_hyphens=False,
    )


class Printer:
    def __init__(self, stream: TextIO | None = None) -> None:
        self._console = Console(file=stream, soft_wrap=True, markup=False, emoji=False, highlight=False)
        self._width = max(self._console.width, 40)
        self._started = False

    def _block(self, lines: Iterable[str], style: str = "", spaced: bool = True) -> None:
        if spaced and self._started:
            self._console.print()
        self._started = True
        # The lines are laid out already, and rich would take longer over them than a fit does.
        text = Segment("\n".join(lines), self._console.get_style(style or "none"))
        self._console.print(Segments([text, Segment.line()]))

    def _wrapped(self, text: str, first: str = "", later: str = "") -> list[str]:
        return wrapped(text, first, later, self._width)

    def heading(self, text: str) -> None:
        lines = self._wrapped(text)
        self._block([*lines, "=" * max(map(cell_len, lines), default=0)], "bold")

    def text(self, text: str, style: str = "") -> None:
        self._block((line for part in text.split("\n") for line in self._wrapped(part)), style)

    def notes(self, notes: Iterable[str], title: str = "Notes", *, as_written: bool = False) -> None:
        """List notes, with options spelled as flags unless they come from an analysis file."""
        spelled = dict.fromkeys(notes if as_written else map(for_command_line, notes))
        lines = [line for note in spelled for line in self._wrapped(note, "- ", "  ")]
        if lines:
            self._block([title, *lines] if title else lines)

    def table(self, frame: pd.DataFrame, title: str = "") -> None:
        """Print the columns of a frame. Those that do not fit follow below, beside the labels again."""
        if title:
            self.text(title, "bold")
        columns = [_Column(str(name), values.tolist()) for name, values in frame.items()]
        leading = next((i for i, column in enumerate(columns) if column.is_numeric), len(columns))
        labels, rest = columns[: max(leading, 1)], columns[max(leading, 1) :]
        beside = self._width - _span(rest) - _GAP if rest else self._width
        _narrow(labels, beside if beside >= self._width // 2 else self._width * 2 // 3)
        blocks: list[list[_Column]] = [[]]
        for column in rest:
            _narrow([column], self._width - _span(labels) - _GAP)
            if blocks[-1] and _span([*labels, *blocks[-1], column]) > self._width:
                blocks.append([])
            blocks[-1].append(column)
        for block in blocks:
            self._block(_lines([*labels, *block]))


class _Column:
    def __init__(self, name: str, values: list[Any]) -> None:
        present = [value for value in values if not _is_empty(value)]
        self.is_numeric = all(issubclass(kind, Real) and kind is not bool for kind in set(map(type, present)))
        places = _places(present) if self.is_numeric else None
        self.name = one_line(name)
        grouped = self.is_numeric and any(abs(value) >= 10_000 for value in present)  # Years are not.
        self.cells = [_cell(value, places, grouped) for value in values]
        if self.is_numeric and re.fullmatch(r"p([-_ ]?value)?", name):
            self.cells = [_pvalue(value) for value in values]
        self.width = max(map(cell_len, [self.name, *self.cells]))
        if self.is_numeric and self.width > 12:  # A long name folds, and its numbers do not.
            self.width = max(map(cell_len, [*self.name.split(), *self.cells, " " * 12]))

    def fold(self, text: str) -> list[str]:
        lines = (
            [text]
            if cell_len(text) <= self.width
            else textwrap.wrap(text, self.width, break_on_hyphens=False)
        )
        spaces = [" " * (self.width - cell_len(line)) for line in lines]
        return [
            gap + line if self.is_numeric else line + gap for line, gap in zip(lines, spaces, strict=True)
        ]


def _is_empty(value: object) -> bool:
    return value is None or value is pd.NA or value != value


def _places(numbers: list[float]) -> int | None:
    """The decimals of a column that was rounded already, so that its points line up."""
    return next((n for n in range(5) if all(abs(v) < 1e15 and round(v, n) == v for v in numbers)), None)


def _cell(value: Any, places: int | None, grouped: bool) -> str:
    if _is_empty(value):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if places is not None:
        return f"{value + 0:{',' if grouped else ''}.{places}f}"
    return format_number(value) if isinstance(value, float) else one_line(str(value))


def _pvalue(value: float) -> str:
    if _is_empty(value):
        return ""
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def _span(columns: list[_Column]) -> int:
    return sum(column.width for column in columns) + _GAP * max(len(columns) - 1, 0)


def _narrow(columns: list[_Column], room: int) -> None:
    """Fold the widest columns of text until all fit, but not inside a word or a number."""
    if _span(columns) <= room:
        return
    least = {id(c): max(map(cell_len, " ".join([c.name, *c.cells, "-"]).split())) for c in columns}
    while _span(columns) > room:
        foldable = [c for c in columns if not c.is_numeric and c.width > min(least[id(c)], 40)]
        if not foldable:
            return
        max(foldable, key=lambda column: column.width).width -= 1


def _lines(columns: list[_Column]) -> list[str]:
    rows = [
        [c.name for c in columns],
        ["-" * c.width for c in columns],
        *zip(*(c.cells for c in columns), strict=True),
    ]
    lines = []
    for row in rows:
        cells = list(zip(columns, row, strict=True))
        if all(len(text) <= c.width and text.isascii() for c, text in cells):
            padded = (text.rjust(c.width) if c.is_numeric else text.ljust(c.width) for c, text in cells)
            lines.append((" " * _GAP).join(padded).rstrip())
            continue
        folded = [column.fold(text) for column, text in cells]
        for depth in range(max(map(len, folded))):
            parts = [
                f[depth] if depth < len(f) else " " * c.width for f, c in zip(folded, columns, strict=True)
            ]
            lines.append((" " * _GAP).join(parts).rstrip())
    return lines


def notes_record(notes: Collection[Note]) -> dict[str, object]:
    """Notes as JSON has them: a list of texts, and beside it the code and severity of each."""
    return {"notes": list(notes), "note_codes": note_codes(notes)}


def print_json(command: str, record: Mapping[str, object]) -> None:
    """Print strict JSON. A missing number is null, and an infinite one is "inf", as in a saved fit."""
    from fecund.estimation.inference.storage import plain

    whole = {"format": f"fecund-{command}-results", "version": 1, **record}
    print(json.dumps(plain(_strict(whole)), indent=2, allow_nan=False))


def _strict(value: object) -> object:
    if isinstance(value, float):
        return None if value != value else value
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, Mapping):
        return {_strict(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, str):
        return encodable(value)
    return None if _is_empty(value) else value
