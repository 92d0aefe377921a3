"""Which children have died, and at what age. The columns are read when they are first needed."""

import re
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from fecund.files.records.column import as_number
from fecund.support.arrays import Bools, Floats
from fecund.support.errors import DataError
from fecund.support.messages import Message, columns_option, labels_option, option
from fecund.support.notes import Note
from fecund.surveys.records.records import Records
from fecund.surveys.schema.answers import Answer, Answers, State
from fecund.surveys.schema.layout import AGE_AT_DEATH_ROLES, Layout
from fecund.surveys.schema.words import ALIVE, means_not_known, plain, unaccented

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

_WORRYING_SHARE, _MISLEADING_SHARE = 0.05, 0.25

# --- Ages at death as spans of months ---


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
                "not certain. Say what each code means, with its unit: "
                + labels_option(answers.pattern, (repr(answer.value), "'1-2 months'"))
                + ". 'alive' and 'not known' are labels too."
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
        "Say what each code means, as in "
        + labels_option(
            answers.pattern,
            ("1", "'under 1 month'"),
            ("2", "'1-2 months'"),
            ("88", "'alive'"),
            ("99", "'not known'"),
        )
        + ", or give a column of completed months."
    )
    grouped = answers.spread(
        ((span_in_words(a.words or "") or [a.value])[0] != a.value for a in answers.distinct), False, bool
    )
    if len(months) and len(np.unique(lower[grouped & known])) > 1:
        raise DataError(
            f"{answers.name} has groups of ages at death, but {months[0]:.0f} has no label. " + remedy
        )
    late = months[(months > 60) & (months < 120) & (months % 12 > 0)]
    for code in _USUAL_MISSING_CODES:
        if (uses := int((months == code).sum())) > 2 + (late != code).sum() / 5:
            raise DataError(
                f"{answers.name} is {code} for {uses:,} children, which looks like a code and not an age "
                "at death in months. " + remedy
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
        "years. " + remedy
    )


# --- The deaths of a survey's children ---


@dataclass(frozen=True, eq=False)
class Deaths:
    """An entry for each birth of the history. ``dead`` is 1, 0 or NaN.

    A death came at ``lower`` months or more, and under ``upper``. Both are NaN if that is not known.
    """

    dead: Floats
    lower: Floats
    upper: Floats
    notes: tuple[Note, ...]


_READ: WeakKeyDictionary[Records, dict[bool, Deaths]] = WeakKeyDictionary()


def deaths_of(records: Records, timed: bool = True) -> Deaths:
    """Unless they must be ``timed``, survival alone will do."""
    known = _READ.setdefault(records, {})
    if timed not in known:
        known[timed] = _read(records, timed)
    return known[timed]


def _read(records: Records, timed: bool) -> Deaths:
    layout, history = records.layout, records.history
    records.faults.require("birth history")
    names = {role: layout.child_columns(role) for role in ("child_alive", *_age_roles(layout, timed))}
    layout.births.load(name for columns in names.values() for name in columns)
    gathered = {r: layout.gather(r, history.row, history.slot, found) for r, found in names.items() if found}
    alive = gathered.get("child_alive")
    # Where one column is blank throughout, the next is tried.
    role = min(
        (r for r in AGE_AT_DEATH_ROLES if r in gathered), key=lambda r: not gathered[r].distinct, default=""
    )
    if role == "child_death_unit" and "child_death_number" not in gathered:
        role = ""
    if not role and (timed or alive is None):
        what, wanted = (
            ("age at death (b7)", AGE_AT_DEATH_ROLES[0]) if timed else ("survival (b5)", "child_alive")
        )
        raise DataError(f"This needs each child's {what}, which the file lacks. " + _name_it(wanted))
    notes: list[Note] = []
    dead = _dead_by_age(gathered[role], notes) if alive is None else 1 - alive.meanings(ALIVE, notes)
    # A row that stands for twins does not say which of them died.
    shared = (np.diff(history.row, prepend=-1) == 0) & (np.diff(history.slot, prepend=-1) == 0)
    dead[(shared | np.roll(shared, -1)) & (dead == 1)] = np.nan
    usable = records.faults.usable[history.woman]
    _check_survival(alive or gathered[role], dead[usable], notes)
    if not timed:
        return Deaths(dead, np.nan * dead, np.nan * dead, tuple(notes))

    ages, ago = gathered[role], records.interview[history.woman] - history.date
    if role == "child_death_unit":
        lower, upper = spans_from_units(ages, gathered["child_death_number"])
    else:
        lower, upper = read_spans(ages, coded=role == "child_death_code")
    if at_odds := int((usable & (dead == 0) & (lower <= ago)).sum()):
        notes.append(
            Note(
                "living_with_death_age",
                f"Living children with an age at death in {ages.name}: {at_odds:,}. They count as alive.",
            )
        )
    lower = np.where(dead == 1, lower, np.nan)
    # In another survey, a column may be called b7 by chance.
    if role == "child_age_at_death" and layout.mapped & {role, "child_birth_date"}:
        check_months(ages, np.where(usable, lower, np.nan), ago)
    # Dates are whole months, so a death may seem to come one month after the interview.
    too_late = lower > ago + 1
    _check_ages(ages, usable & (dead == 1), np.isnan(lower), too_late, notes)
    lower = np.where(too_late, np.nan, np.where(lower > ago, ago, lower))
    return Deaths(dead, lower, np.where(np.isnan(lower), np.nan, upper), tuple(notes))


def _age_roles(layout: Layout, timed: bool) -> tuple[str, ...]:
    if not timed and layout.child_columns("child_alive"):
        return ()
    named = layout.columns.keys() & {"child_age_at_death"}
    return tuple(named) or (*AGE_AT_DEATH_ROLES, "child_death_number")


def _dead_by_age(ages: Answers, notes: list[Note]) -> Floats:
    """Without a column of survival, the living are those with no age at death."""
    living = ages.spread(map(says_alive, ages.distinct), True, bool)
    declared = ages.states == State.DECLARED
    codes = [
        a.value for a, n in zip(ages.distinct, ages.uses, strict=True) if n and a.state == State.DECLARED
    ]
    if len(codes) > 1 or (codes and living.any() and not living.sum() > declared.sum()):
        raise DataError(
            option("missing")
            + f" does not say whether {codes[0]!r} in {ages.name} is a living child or a death at an "
            "unknown age. Give "
            + labels_option(ages.pattern, ("code", "'alive'"), ("code", "'not known'"))
            + ", or name the column of survival: "
            + columns_option("child_alive")
            + "."
        )
    living |= declared & ~living.any()
    notes.append(
        Note(
            "survival_from_death_age",
            f"The file has no column of survival, so a child with no age at death ({ages.name}) is alive.",
        )
    )
    return (~living).astype(float)


def _check_survival(answers: Answers, dead: Floats, notes: list[Note]) -> None:
    unknown, known = np.isnan(dead).mean() if len(dead) else 0, dead[np.isfinite(dead)]
    if unknown > _MISLEADING_SHARE:
        raise DataError(
            f"By {answers.name}, survival is not known for {unknown:.0%} of the children, and the rest "
            "would mislead. Fill in the column, or say what its codes mean in " + option("labels") + "."
        )
    if unknown > _WORRYING_SHARE:
        notes.append(
            Note.warning(
                "unknown_survival",
                f"Survival is not known for {unknown:.0%} of the children, who may be the dead.",
            )
        )
    if len(known) >= 30 and known.mean() > 0.6:
        raise DataError(
            f"By {answers.name}, {known.mean():.0%} of the children have died. Say which code is that of "
            "a living child: "
            + labels_option(answers.pattern, ("code", "'alive'"))
            + ". The file must list the living too."
        )
    if len(known) >= 1000 and not known.any():
        raise DataError(f"By {answers.name}, none of {len(known):,} children has died. Give the dead too.")


def _check_ages(ages: Answers, dead: Bools, unknown: Bools, too_late: Bools, notes: list[Note]) -> None:
    deaths, late, lost = (int(found.sum()) for found in (dead, dead & too_late, dead & (unknown | too_late)))
    if late > max(_WORRYING_SHARE * deaths, 2):
        example = ages.distinct[np.bincount(ages.index[dead & too_late]).argmax()].value
        raise DataError(
            f"By {ages.name}, {late:,} of {deaths:,} deaths come after the interview, such as those at "
            f"{example!r}. The ages must be in completed months. Say what any code means, as in "
            + labels_option(ages.pattern, (repr(example), "'not known'"))
            + ", or 'alive'."
        )
    if lost > _MISLEADING_SHARE * deaths and lost > min(2, deaths - 1):
        raise DataError(
            f"{ages.name} gives no age for {lost:,} of the {deaths:,} deaths, and the rest would mislead. "
            + _name_it(AGE_AT_DEATH_ROLES[0])
        )
    if late:
        notes.append(
            Note(
                "deaths_after_interview",
                f"Deaths that {ages.name} puts after the interview, and so at no known age: {late:,}.",
            )
        )
    if lost > max(_WORRYING_SHARE * deaths, 2):
        notes.append(
            Note.warning("unknown_death_ages", f"The age is not known for {lost / deaths:.0%} of the deaths.")
        )


def _name_it(role: str) -> Message:
    return (
        "If it is there under another name, give " + Message("read_survey ", "") + columns_option(role) + "."
    )
