"""Reads an age at death, or a group of such ages, as a span of months."""

import re

import numpy as np

from fecund.data.arrays import Floats
from fecund.data.errors import DataError
from fecund.data.surveys.answers import Answer, Answers, State
from fecund.data.surveys.column import as_number
from fecund.data.surveys.words import ALIVE, means_not_known, plain, unaccented

# A death is at ``lower`` months or more, and under ``upper``. Both are NaN if that is not known.
Span = tuple[float, float]

_UNKNOWN: Span = (np.nan, np.nan)
_DAY = 12 / 365.25
_UNITS = {
    "days?|jours?|dias?": _DAY,
    "weeks?|semaines?|semanas?": 7 * _DAY,
    "months?|mos?|mois|mes(es)?": 1.0,
    "years?|yrs?|ans?|annees?|anos?": 12.0,
}
_UNDER = r"(<|under|less than|moins d[e']|menos de) ?"
_OVER = r" ?(\+|(or|and) (more|over|older)|(ou|et) plus|[oy] mas|ou mais)"
# After DHS's digit for the unit, numbers from here on say that the number is not known.
_FIRST_SPECIAL = 97
_USUAL_MISSING_CODES = (77, 88, 97, 98, 99)


def span_in_words(label: str) -> Span | None:
    """
    >>> [span_in_words(text) for text in ("under 1 month", "2-4 years", "10+ years", "months: 3", "7")]
    [(0.0, 1.0), (24.0, 60.0), (120.0, inf), (3.0, 4.0), None]
    """
    text = " ".join(unaccented(label).replace(":", " ").replace(",", " ").split())
    text = re.sub(r"^one\b", "1", text)
    if re.fullmatch(r"(died )?on (the )?day of birth", text):
        return 0.0, 1.0
    units = [(words, size) for words, size in _UNITS.items() if re.search(rf"(?<![a-z])({words})\b", text)]
    if len(units) != 1:
        return None
    ((words, size),) = units
    text = " ".join(re.sub(rf"(?<![a-z])({words})\b", "", text).split())
    if found := re.fullmatch(rf"{_UNDER}(?P<end>\d+)", text):
        return _in_months(0, int(found["end"]), size)
    if found := re.fullmatch(rf"(\d+){_OVER}", text):
        return _in_months(int(found[1]), np.inf, size)
    if found := re.fullmatch(r"(\d+)(?: ?(?:-|–|to|a) ?(\d+))?", text):
        return _in_months(int(found[1]), int(found[2] or found[1]) + 1, size)
    if means_not_known(text.removeprefix("number ")):
        # Only deaths in the first month are given in days.
        return (0.0, 1.0) if size == _DAY else _UNKNOWN
    return None


def _in_months(first: float, end: float, unit: float) -> Span | None:
    """DHS's first month is days 0 to 30."""
    lower = float(np.floor(first * unit))
    return (lower, float(max(np.ceil(end * unit - _DAY), lower + 1))) if end > first else None


def _span_in_units(unit: float, number: float) -> Span:
    """The unit is 1 for days, 2 for months and 3 for years."""
    if unit not in (1, 2, 3) or not 0 <= number < _FIRST_SPECIAL:
        # Only deaths in the first month are given in days.
        return (0.0, 1.0) if unit == 1 else _UNKNOWN
    return _in_months(number, number + 1, (_DAY, 1.0, 12.0)[int(unit) - 1]) or _UNKNOWN


def says_alive(answer: Answer) -> bool:
    words = plain(answer.words or "")
    return answer.state == State.NONE or (len(words) > 4 and ALIVE.read([words]).get(words) == 1)


def read_spans(answers: Answers, coded: bool) -> tuple[Floats, Floats]:
    """Bare numbers are completed months, or if ``coded``, a digit for the unit and then two for the age."""

    def span(answer: Answer) -> Span:
        number = as_number(answer.value)
        if answer.state != State.GIVEN or says_alive(answer):
            return _UNKNOWN
        if coded and np.isfinite(number):
            return _span_in_units(*divmod(number, 100))
        if not answer.words:
            return (np.floor(number), np.floor(number) + 1) if 0 <= number < np.inf else _UNKNOWN
        if (found := span_in_words(answer.words)) is None and "missing" not in answer.words.casefold():
            raise DataError(
                f"The column {answers.name} should hold ages at death, and what {answer.words!r} means is "
                f"not certain. Say what each code means, with its unit: labels={{{answers.pattern!r}: "
                f"{{{answer.value!r}: '1-2 months'}}}}. 'alive' and 'not known' are labels too."
            )
        return found or _UNKNOWN

    spans = [span(a) if used else _UNKNOWN for a, used in zip(answers.distinct, answers.uses, strict=True)]
    return answers.spread(lower for lower, _ in spans), answers.spread(upper for _, upper in spans)


def spans_from_units(unit: Answers, number: Answers) -> tuple[Floats, Floats]:
    pairs, position = np.unique(
        np.nan_to_num(np.column_stack([unit.numbers(), number.numbers()]), nan=-1),
        axis=0,
        return_inverse=True,
    )
    spans = np.array([_span_in_units(*pair) for pair in pairs]).reshape(-1, 2)[position.ravel()]
    return spans[:, 0], spans[:, 1]


def check_months(answers: Answers, lower: Floats, ago: Floats) -> None:
    """Refuse a user's column whose bare numbers are not months. ``lower`` is NaN but for the dead."""
    bare = answers.spread((not answer.words for answer in answers.distinct), False, bool)
    known = np.isfinite(lower)
    months = lower[bare & known]
    remedy = (
        f"Say what each code means, as in labels={{{answers.pattern!r}: {{1: 'under 1 month', 2: '1-2 "
        "months', 88: 'alive', 99: 'not known'}}, or give a column of completed months."
    )
    grouped = answers.spread(
        ((span_in_words(a.words or "") or [a.value])[0] != a.value for a in answers.distinct), False, bool
    )
    if len(months) and len(np.unique(lower[grouped & known])) > 1:
        raise DataError(
            f"{answers.name} has groups of ages at death, but {months[0]:.0f} has no label. {remedy}"
        )
    late = months[(months > 60) & (months < 120) & (months % 12 > 0)]
    for code in _USUAL_MISSING_CODES:
        if (uses := int((months == code).sum())) > 2 + (late != code).sum() / 5:
            raise DataError(
                f"{answers.name} is {code} for {uses:,} children, which looks like a code and not an age at "
                f"death in months. {remedy}"
            )
    # Everywhere, over a tenth of deaths come in the first month, and over a twenty-fifth after two years.
    older = lower[bare & known & (ago >= 60)]
    expected = 0.04 * len(older)
    if len(months) >= 30 and lower[known].min() > 0:
        evidence = f"none of {len(months):,} children died in the first month"
    elif (older >= 24).sum() < expected - 2.5 * np.sqrt(expected) or (len(older) >= 40 and older.max() < 12):
        evidence = f"only {(older >= 24).sum():,} of {len(older):,} deaths came after 24 months"
    else:
        return
    raise DataError(
        f"Read as months, {answers.name} says that {evidence}, so it seems to hold groups of ages, or "
        f"years. {remedy}"
    )
