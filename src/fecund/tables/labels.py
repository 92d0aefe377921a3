"""Reads and writes the labels of count cells and age groups: 3, "3-4", "7+", "7 or more"."""

import math
import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise, zip_longest
from numbers import Real
from typing import NamedTuple

from fecund.support.errors import DataError
from fecund.support.limits import MAX_COUNT_LABEL

_WORDS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten")
_NUMBER_WORDS = {word: str(n) for n, word in enumerate(_WORDS)} | {"none": "0", "nil": "0"}
_NOUN = r"(?:sons?|boys?|daughters?|girls?|child|children|births?|cycles?|age[ds]?)"
_UNIT = re.compile(r"(?<![a-z])(?:(months?|mos?|mths?)|years?|yrs?|ans?|a[nñ]os?)\b\.?")
_SIGNS = str.maketrans(
    dict.fromkeys("‐‑‒–—―−－", "-") | {"＋": "+", "≥": ">=", "⩾": ">=", "≤": "<=", "⩽": "<="}
)
_N = r"(\d+(?:[.,]\d+)?(?:e[-+]\d\d)?)"
_FORMS = {
    "exactly": _N,
    "range": rf"{_N} ?(?:--?|to|[aà]) ?{_N}",
    "half open": rf"\[ ?{_N} ?(?:, |;|,(?=\d+ ?\))) ?{_N} ?\)|{_N} ?(?:-|to) ?(?:<|under|less than) ?{_N}",
    "at least": (
        rf"(?:>=|=>|at least) ?{_N}|"
        rf"{_N} ?(?:\+|plus|(?:or|and|&) ?(?:more|over|above|higher|older|longer|greater|up)|"
        r"(?:et|ou) plus|[yo] m[aá]s|(?:e|ou) mais)"
    ),
    "above": rf"(?:>|more than|over|above|greater than) ?{_N}",
    "at most": rf"(?:<=|at most|up to) ?{_N}|{_N} (?:or|and) (?:less|fewer|under|below)",
    "below": rf"(?:<|less than|fewer than|under|below) ?{_N}",
}
_MONTH = r"(?:jan|feb|m[aä]r|mrz|a[pvb]r|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_DATE = re.compile(
    rf"\d{{1,2}}[-/. ]+{_MONTH}(?:[-/. ]+\d{{2,4}})?|{_MONTH}[-/. ]+\d{{1,4}}(?:, \d{{4}})?|"
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}(?:[ t]\d\d?:.*)?|\d{1,2}/\d{1,2}",
    re.IGNORECASE,
)


class Label(NamedTuple):
    """What a label says, before it is known to be of counts or of durations."""

    form: str
    first: float
    last: float
    unit: str | None


@lru_cache(maxsize=4096)
def split_label(text: str) -> Label | None:
    """The form, numbers and unit of a label such as "24-35 months", or None for other text."""
    text = text.casefold().translate(_SIGNS).rstrip("*†‡")  # A footnote's mark.
    unit = None
    if unit_word := _UNIT.search(text):
        unit = "months" if unit_word[1] else "years"
    text = re.sub(rf"^no {_NOUN}$", "0", text.strip())
    text = re.sub(rf"\b{_NOUN}\b", " ", _UNIT.sub(" ", text))
    text = re.sub("[a-z]+", lambda word: _NUMBER_WORDS.get(word[0], word[0]), text)
    text = " ".join(text.split())
    for form, pattern in _FORMS.items():
        if match := re.fullmatch(pattern, text):
            numbers = [float(number.replace(",", ".")) for number in match.groups() if number]
            return Label(form, numbers[0], numbers[-1], unit)
    return None


def refuse_date(text: str) -> None:
    """Refuse a range such as 3-4 that a spreadsheet has turned into a date or a date's serial number."""
    serial = re.fullmatch(r"(?:3[6-9]|4\d)\d{3}", text)
    if serial or _DATE.fullmatch(text):
        raise DataError(
            f"{text!r} is {'the serial number of ' if serial else ''}a date. Spreadsheets turn ranges such "
            "as 3-4 into dates: format the column as text and type the range again, or write '3 to 4'."
        )


def parse_count_label(label: object) -> tuple[float, float]:
    """The lowest and highest count in a cell. The highest of an open cell is infinite.

    >>> parse_count_label("7 or more"), parse_count_label("<3")
    ((7.0, inf), (0.0, 2.0))
    """
    if isinstance(label, Real) and abs(float(label)) < 1e15 and float(label).is_integer():
        label = int(float(label))
    text = "" if label is None else str(label).strip()
    refuse_date(text)
    found = split_label(text)
    # In "1,000" and "1.000" the mark may group digits.
    if found is None or found.first % 1 or found.last % 1 or re.search(r"[1-9][.,]000(?!\d)", text):
        raise DataError(f"{label!r} is not a count. Write a whole number, a range such as 3-4, or 7+.")
    lower = {"above": found.first + 1, "at most": 0.0, "below": 0.0}.get(found.form, found.first)
    upper = found.last - 1 if found.form in ("below", "half open") else found.last
    if (upper < found.first and found.form != "below") or upper < 0:
        raise DataError(f"The range {label!r} runs backwards. Put its lower end first.")
    if found.last > MAX_COUNT_LABEL:
        raise DataError(f"The cell {label!r} is above the limit of {MAX_COUNT_LABEL}. Is it a missing code?")
    return lower, math.inf if found.form in ("at least", "above") else upper


def age_groups(labels: Sequence[Label]) -> list[tuple[float, float | None]]:
    """The exact ages at which each group starts and stops, from labels in years and in order of age.

    An upper end is the last completed age in 1-4, 5-9, and the next group's start in 1-5, 5-10. Only the
    neighbours tell which. A bare number has no stop of its own. Gaps and overlaps are left to the caller.

    >>> age_groups([split_label(text) for text in ("<1 year", "1-5", "5-10", "over 10")])
    [(0.0, 1.0), (1.0, 5.0), (5.0, 10.0), (10.0, inf)]
    """
    touching = _ranges_touch(labels)
    groups: list[tuple[float, float | None]] = []
    for label, following in zip_longest(labels, labels[1:]):
        start = lowest_of(label)
        stop: float | None
        if label.form == "exactly":
            stop = None
        elif label.form in ("below", "half open"):
            stop = label.last
        elif label.form == "at least":
            stop = math.inf
        elif label.form == "above":
            # "Over 85" starts at 85 after 80-84, 80-85 or a bare 80, and at 86 after 81-85.
            follows_on = bool(groups) and start in _stops_of(*groups[-1])
            if not follows_on:
                start += 1
            stop = math.inf
        elif following is None:
            # After 40-45, both 45-50 and 45-49 are five years.
            is_as_wide = bool(groups) and label.last + 1 - start == start - groups[-1][0]
            stop = label.last if touching and start < label.last and not is_as_wide else label.last + 1
        else:
            # Many tables write infants as 0-1, and then go on with 1-4, 5-9.
            may_touch = touching or (start, label.last) == (0, 1)
            stop = label.last if may_touch and start < label.last == following.first else label.last + 1
        groups.append((start, stop))
    return groups


def lowest_of(label: Label) -> float:
    return 0.0 if label.form in ("below", "at most") else label.first


def _stops_of(start: float, stop: float | None) -> tuple[float, ...]:
    """Where a group may stop. A bare number may be a single age, or start five."""
    return (start + 1, start + 5) if stop is None else (stop,)


def _ranges_touch(labels: Sequence[Label]) -> bool:
    """Whether each range ends on the number that starts the next. The youngest may be written otherwise."""
    pairs = [
        (label, following)
        for label, following in pairwise(labels)
        if label.form in ("range", "at most") and lowest_of(label) < label.last
    ]
    # In "81-85, over 85" the 85 is shared whatever the range means, so it tells only if nothing else does.
    telling = [(label, following) for label, following in pairs if following.form != "above"] or pairs
    past_infancy = [(label, following) for label, following in telling if lowest_of(label) > 0] or telling
    return bool(pairs) and all(label.last == following.first for label, following in past_infancy)


def count_label(lower: float, upper: float) -> str:
    """The label that ``parse_count_label`` reads back."""
    if upper == math.inf:
        return f"{lower:.0f}+"
    return f"{lower:.0f}" if lower == upper else f"{lower:.0f}-{upper:.0f}"
