"""Reads a cell: numbers with either decimal mark, names, notes and a spreadsheet's errors."""

import datetime
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from numbers import Number, Real

import pandas as pd

from fecund.support.errors import DataError
from fecund.support.messages import Message, option_changes_that, option_name
from fecund.support.notes import Note
from fecund.support.wording import one_line
from fecund.tables.labels import split_label

Cell = str | float
# A cell as a text file or a workbook holds it, before it is cleaned.
RawCell = str | float | datetime.date | datetime.time | datetime.timedelta

# In place of a separator, for a workbook, where a number is text only if the spreadsheet could not read it.
TEXT_CELLS = "cells"

_MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "<na>", ".", "..", "...", "…", "-", "–", "—"}

_SIGNS = str.maketrans("−–’٫", "--'.")

# A spreadsheet splits at its own locale's separator, and then takes no notice of our quotation marks.
_CELL_START = r"(?:^|(?<=[;,|]))"
_FORMULA = r"""(?=['"\s]*[=+\-@＝＋－＠])"""
_NUMBER = r" ?[-+](?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\Z"
_RANGE = r"\d[^';,|]*(?:[;,|]|\Z)"
_UNMARKED = re.compile(rf"{_CELL_START}{_FORMULA}(?!{_NUMBER})|^(?='+{_RANGE})")
_MARKED = re.compile(rf"{_CELL_START}'{_FORMULA}|^'(?='*{_RANGE})")

# Stands for a formula whose result the workbook does not hold.
UNCALCULATED = "#UNCALCULATED!"

# In every language Excel's errors are # and capitals, and all but the forms of #N/A end in ! or ?.
_ERROR = re.compile(
    r"#[¡¿]?[^\W\d][\w/. ]{0,20}[!?]|#\w[/.]\w\.?|#{3,}|[^\W\d]{3,7} ?: ?5[0-4]\d|"
    r"#(?:NV|YOK|N/DISP|HIÁNYZIK|NENÍ_K_DISPOZICI|NEDOSTUPNÝ|GETTING_DATA)"
)
_NOTE = re.compile(r"(?:sources?|notes?|n\.?b\.?|footnotes?)\s*(?::|$)|#|[*†‡©].*\s", re.IGNORECASE)
_TOTAL = re.compile(r"(?:grand |sub-? ?)?totals?\b(?! fert).*|sum:?|all ages|कुल|योग", re.IGNORECASE)
_RULE = re.compile(r"[-=_+:]{3,}|```\w*")
_CONTROL = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1b\x7f\x9b]")
# Drops invisible marks and narrows full-width forms. NFKC would also turn a footnote's ¹ into a digit.
_PLAIN = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\xad")) | {
    c + 0xFEE0: c for c in range(33, 127)
}


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    # Thousands (1,234,567), or lakhs and crores (12,34,567).
    grouped = rf"(?!0)(?:\d{{1,3}}(?:[{group} ']\d{{3}})+|\d{{1,2}}(?:[{group} ']\d\d)+[{group} ']\d{{3}})"
    return re.compile(rf"[-+]?(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


@lru_cache(maxsize=65536)
def readings(cell: Cell) -> dict[str, float]:
    """The value of a cell under each decimal mark that can read it.

    >>> readings("1,234"), readings("12,34,567")
    ({'.': 1234.0, ',': 1.234}, {'.': 1234567.0})
    """
    if not isinstance(cell, str):
        return dict.fromkeys(_PATTERNS, cell)
    text = cell.translate(_SIGNS).removesuffix("%").strip()
    if text.casefold() in ("inf", "+inf", "infinity", "∞"):
        return dict.fromkeys(_PATTERNS, math.inf)
    return {
        mark: float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }


def is_number(cell: Cell) -> bool:
    return bool(readings(cell))


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


def is_ambiguous(cell: Cell) -> bool:
    return len(set(readings(cell).values())) > 1


def proven_marks(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks that some cell needs, such as "," for 12,5."""
    return {mark for cell in set(cells) if len(readings(cell)) == 1 for mark in readings(cell)}


def choose_mark(
    column: str,
    cells: Sequence[Cell],
    proven_elsewhere: Callable[[], set[str]],
    separator: str | None,
    counts: bool = False,
) -> tuple[str, Note | None]:
    """The decimal mark of a column's distinct cells, and a note if it took judgement."""
    for cell in cells:
        if len(readings(cell)) == 1:
            return next(iter(readings(cell))), None
    doubtful = [str(cell) for cell in cells if is_ambiguous(cell)]
    if not doubtful:
        return ".", None
    sign, other = (",", ".") if "," in doubtful[0] else (".", ",")
    plain = [readings(cell)["."] for cell in cells if readings(cell) and not is_ambiguous(cell)]
    small_whole = counts and any(plain) and max(plain) < 1000
    elsewhere = proven_elsewhere()
    both = readings(doubtful[0])
    is_english_file = separator in (",", None) and not (sign == "." and small_whole)
    is_grouped_in_workbook = separator == TEXT_CELLS and sign == ","
    if len(elsewhere) == 1:
        mark = min(elsewhere)
    elif small_whole and any(cell.endswith("0") for cell in doubtful):
        mark = other  # Whoever writes 472 without decimals would not write 2.180 with a last zero.
    elif is_english_file or is_grouped_in_workbook:
        mark = "."
    else:
        raise DataError(
            f"{doubtful[0]!r} under {column!r} is ambiguous. Set the option "
            + option_name("decimal")
            + f" to '.' if it is {both['.']:g}, or to ',' if it is {both[',']:g}."
        )
    note = Note(
        "decimal_mark_assumed",
        f"Numbers such as {doubtful[0]} were read as {both[mark]:g}. " + option_changes_that("decimal"),
    )
    is_worth_noting = "," in (sign, mark) or (counts and len(elsewhere) != 1)
    return mark, note if is_worth_noting else None


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def protect(cell: object) -> object:
    """A label on one line, with an apostrophe, the mark for text, wherever a formula could start."""
    if isinstance(cell, Number) or (pd.api.types.is_scalar(cell) and pd.isna(cell)):
        return cell
    return _UNMARKED.sub("'", one_line(str(cell)))


def unprotect(text: str) -> str:
    """Remove the marks that keep a cell as text in a spreadsheet: '=x, a;'=x, '3-4 and ="3-4"."""
    return text[2:-1] if re.fullmatch(r'="[^"]*"', text) else _MARKED.sub("", text).strip()


@lru_cache(maxsize=65536, typed=True)
def clean(cell: object) -> Cell:
    if isinstance(cell, str):
        if cell.isascii() and cell.isalnum():
            return cell
        if re.fullmatch(r"[.,]0+", cell):  # As SPSS prints zero.
            return f"0{cell}"
        return " ".join(plain(cell).split())
    if cell is None or cell is pd.NA or cell != cell:
        return ""
    return float(cell) if isinstance(cell, Real) and not isinstance(cell, bool) else str(cell)


def plain(text: str) -> str:
    """Text without invisible marks, nor those that keep it as text in a spreadsheet."""
    return unprotect(unicodedata.normalize("NFC", _CONTROL.sub("", text).translate(_PLAIN)).strip())


def is_error(cell: object) -> bool:
    """Whether a cell shows a spreadsheet's error.

    >>> [is_error(cell) for cell in ("#DIV/0!", "#¡VALOR!", "#Н/Д", "Err:502", "#12", "# sons?")]
    [True, True, True, True, False, False]
    """
    if not isinstance(cell, str) or not _ERROR.fullmatch(cell):
        return False
    return cell == cell.upper() if cell[0] == "#" else cell.startswith(("Err", "Fehler", "Fout", "Ошибка"))


def describe_error(cell: object, column: str) -> str:
    if cell == UNCALCULATED:
        return (
            f"the formula under {column.strip()!r} has no stored result. Open the workbook in a spreadsheet "
            "program, recalculate it and save it again."
        )
    return (
        f"the cell under {column.strip()!r} shows the spreadsheet error {cell}. Mend its formula or type its "
        "value. If it has none, empty the cell."
    )


def is_value(cell: Cell) -> bool:
    """Whether a cell is a number, an error in place of one, or a label such as 3-4, as opposed to a name."""
    if is_number(cell):
        return True
    text = str(cell)
    return len(text) < 40 and (split_label(text) is not None or is_error(text))


def is_value_or_date(cell: Cell) -> bool:
    text = str(cell)
    is_dated = re.search(r"^\d|\b\d\d?(?:st|nd|rd|th)?,? \d{4}$", text) is not None
    return is_value(cell) or (is_dated and len(re.findall(r"[^\W\d]{3,}", text)) < 2)


def name_key(name: object) -> str:
    """A column's name without its case, spaces and punctuation.

    >>> name_key(" No. of Sons ")
    'no_of_sons'
    """
    return re.sub(r"[\s_.()\[\]/\\:*-]+", "_", str(name).casefold()).strip("_")


def is_total(cell: Cell) -> bool:
    return isinstance(cell, str) and _TOTAL.fullmatch(cell) is not None


def starts_note(cell: Cell) -> bool:
    return isinstance(cell, str) and _NOTE.match(cell) is not None and not is_error(cell)


def filled(cells: Sequence[Cell]) -> int:
    """How many cells of a row hold something. A ruled line holds nothing."""
    may_be_rule = len(cells) > 0 and not str(cells[0])[:1].isalnum()
    if may_be_rule and all(cell == "" or _RULE.fullmatch(str(cell)) for cell in cells):
        return 0
    return len(cells) - cells.count("")


def first_filled(cells: Sequence[Cell]) -> Cell:
    return cells[0] or next(cell for cell in cells if cell != "")


def is_note(cells: Sequence[Cell]) -> bool:
    """Whether a row is marked as a note, and so is one wherever it stands."""
    return starts_note(first_filled(cells)) and not any(map(is_number, cells))


def is_remark(cells: Sequence[Cell], width: int) -> bool:
    """Whether a row at the foot of the table is prose."""
    first = first_filled(cells)
    if not isinstance(first, str) or is_value(first):
        return False
    if starts_note(first):
        return first[0].isalpha() or sum(map(is_value, cells)) < 2
    is_prose = len(re.findall(r"[^\W\d]{2,}", first)) > 2 or ":" in first
    has_numbers = any(is_number(cell) or is_error(cell) for cell in cells)
    is_lone_phrase = filled(cells) == 1 and " " in first and width > 4
    return (is_prose and not has_numbers) or is_lone_phrase


def list_rows(rows: Sequence[int]) -> str:
    more = f" and {len(rows) - 6:,} more" if len(rows) > 6 else ""
    return f"row{'s' if len(rows) > 1 else ''} {', '.join(map(str, rows[:6]))}{more}"


def describe_overflow(cells: int, width: int) -> Message:
    return (
        f"there are {cells} cells, but the table has {width} columns. Put quotes around "
        "numbers or names that hold the separator, or set the option " + option_name("separator") + "."
    )


def describe_other_mark(text: str, column: str, mark: str) -> Message:
    return (
        f"{text!r} under {column!r} does not fit the decimal mark {mark!r} of the other numbers or of "
        "the option " + option_name("decimal") + ". Write all numbers the same way."
    )
