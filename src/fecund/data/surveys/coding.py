"""Decides whether a survey's column holds numbers or categories, and keeps its special codes out of both.

Its own categories, and its dates and durations, are taken as they are in a table: see ``data.covariates``.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from fecund.data.arrays import Floats
from fecund.data.covariates import in_years, is_time, plain_level
from fecund.data.surveys.answers import Answer, Answers, State
from fecund.data.surveys.column import Column, as_number, code_order
from fecund.data.surveys.faults import Caution
from fecund.data.surveys.words import means_zero
from fecund.data.words import listed

_LIKE_A_CODE = re.compile(r"9+[0-9](\.\d)?|[789]|88+|77+|-[1-9]|-9+[6-9]")


def holds_categories(column: Column, answers: Answers) -> bool:
    """Labels on a few codes, as on 97 and 98, leave a column of numbers what it is."""
    given = [answer for answer in answers.distinct if answer.state in (State.GIVEN, State.NONE)]
    named = sum(answer.words is not None or isinstance(answer.value, pd.Interval) for answer in given)
    if column.categories is None:
        return 2 * named > len(given)
    # This is how pandas.read_stata gives a column of numbers with a label on its 98.
    has_not_known = any(isinstance(a.value, str) and a.state == State.NOT_KNOWN for a in answers.distinct)
    are_numbers = all(isinstance(column.categories[answer.value], int | float) for answer in given)
    return bool(named) or not (has_not_known and are_numbers)


def as_categories(column: Column, answers: Answers, name: str) -> tuple[pd.Categorical, list[str]]:
    """The levels are in the column's order. "None" is an answer, and "not known" is not."""
    unknown = [answer.state in (State.NOT_KNOWN, State.DECLARED) for answer in answers.distinct]
    order = [position for position in column.order() if not unknown[position]]
    place = np.full(len(unknown) + 1, -1)
    place[order] = np.arange(len(order))
    # A category such as "01" keeps its spelling, and "1" is the code 1 as elsewhere in a survey.
    spelling = {value: own for value, own in (column.categories or {}).items() if str(own) != str(value)}
    names = column.names() if column.labels else [spelling.get(value, value) for value in column.values]
    levels = [plain_level(names[position]) for position in order]
    if any(isinstance(level, str) for level in levels):
        levels = [str(level) for level in levels]
    values = pd.Categorical.from_codes(place[answers.index], levels)
    if column.categories is None:
        values = values.remove_unused_categories()
    return values, _blanked(answers, unknown, name) + _suspects(answers, unknown, name, "a level")


def as_numbers(answers: Answers, name: str) -> tuple[Floats, list[str]]:
    is_timed = [is_time(answer.value) and answer.state == State.GIVEN for answer in answers.distinct]
    if 2 * sum(is_timed) > sum(answer.state == State.GIVEN for answer in answers.distinct):
        times = [a.value if timed else None for a, timed in zip(answers.distinct, is_timed, strict=True)]
        if (converted := in_years(name, pd.Series(times, dtype=object))) is not None:
            years, notes = converted
            return answers.spread(years), _blanked(answers, np.isnan(years).tolist(), name) + notes
    numbers = [as_number(answer.value) for answer in answers.distinct]
    from_zero = 1 in numbers
    special = [
        np.isnan(number) or not _is_number(answer, from_zero)
        for answer, number in zip(answers.distinct, numbers, strict=True)
    ]
    values = answers.spread(np.where(special, np.nan, numbers))
    return values, _blanked(answers, special, name) + _suspects(answers, special, name, "a number")


def _is_number(answer: Answer, from_zero: bool) -> bool:
    """A labelled code is a number only as 6 is in "6+", or as the 0 of "no education" before a 1."""
    if answer.declared or answer.state == State.NOT_KNOWN:
        return False
    if answer.value == 0 and means_zero(answer.words or ""):
        return True
    if answer.state == State.NONE:
        return False
    if answer.words is None or (answer.value == 0 and from_zero):
        return True
    return bool(re.match(rf"{re.escape(str(answer.value))}(\+| or | and | ?years?| ?months?)", answer.words))


def _blanked(answers: Answers, special: Sequence[bool], name: str) -> list[str]:
    used = [
        a
        for a, is_special, n in zip(answers.distinct, special, answers.uses, strict=True)
        if is_special and n
    ]
    shown = [
        repr(a.value) if a.words in (None, a.value) else f"{a.value} ({a.words})"
        for a in sorted(used, key=lambda a: code_order(a.value))
    ]
    more = [f"{len(shown) - 6:,} more"] if len(shown) > 6 else []
    return [f"In the covariate {name}, taken as missing: {listed(shown[:6] + more)}."] if used else []


def _suspects(answers: Answers, special: Sequence[bool], name: str, role: str) -> list[str]:
    """Unlabelled codes such as 98 and 99, with a gap between them and all the other values."""
    kept = [a for a, is_special in zip(answers.distinct, special, strict=True) if not is_special]
    numbers = sorted(answer.value for answer in kept if isinstance(answer.value, int | float))
    like = {a.value for a in kept if not a.words and _LIKE_A_CODE.fullmatch(str(a.value))}
    if not (others := [number for number in numbers if number not in like]):
        return []
    # A run of values such as 6, 7, 8, 9 has no gap.
    most = others[-1]
    for number in numbers:
        most = number if most < number <= most + max(2, most / 20) else most
    negative = [number for number in numbers if number < 0]
    is_scale = others[0] < 0 or (-1 in negative and (-2 in negative or len(others) < 3))
    used = {answer.value for answer, uses in zip(answers.distinct, answers.uses, strict=True) if uses}
    codes = sorted(code for code in like & used if code > most or (code < 0 and not is_scale))
    if not codes:
        return []
    return [
        Caution(
            f"The covariate {name} has {listed(map(str, codes))}, far from its other values, and takes each "
            f"as {role}. If that stands for none or not known, give read_survey "
            f"missing={{{answers.name!r}: {codes}}}."
        )
    ]
