"""Which children have died, and at what age. The columns are read when they are first needed."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from fecund.data.arrays import Bools, Floats
from fecund.data.errors import DataError
from fecund.data.surveys.answers import Answers, State
from fecund.data.surveys.death_ages import check_months, read_spans, says_alive, spans_from_units
from fecund.data.surveys.faults import Caution
from fecund.data.surveys.layout import AGE_AT_DEATH_ROLES, Layout
from fecund.data.surveys.records import Records
from fecund.data.surveys.words import ALIVE

_WORRYING_SHARE, _MISLEADING_SHARE = 0.05, 0.25
_NAME_IT = "If it is there under another name, give read_survey columns={{{!r}: column}}."


@dataclass(frozen=True, eq=False)
class Deaths:
    """An entry for each birth of the history. ``dead`` is 1, 0 or NaN.

    A death came at ``lower`` months or more, and under ``upper``. Both are NaN if that is not known.
    """

    dead: Floats
    lower: Floats
    upper: Floats
    notes: tuple[str, ...]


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
        raise DataError(f"This needs each child's {what}, which the file lacks. {_NAME_IT.format(wanted)}")
    notes: list[str] = []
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
            f"Living children with an age at death in {ages.name}: {at_odds:,}. They count as alive."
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


def _dead_by_age(ages: Answers, notes: list[str]) -> Floats:
    """Without a column of survival, the living are those with no age at death."""
    living = ages.spread(map(says_alive, ages.distinct), True, bool)
    declared = ages.states == State.DECLARED
    codes = [
        a.value for a, n in zip(ages.distinct, ages.uses, strict=True) if n and a.state == State.DECLARED
    ]
    if len(codes) > 1 or (codes and living.any() and not living.sum() > declared.sum()):
        raise DataError(
            f"missing= does not say whether {codes[0]!r} in {ages.name} is a living child or a death at an "
            f"unknown age. Give labels={{{ages.pattern!r}: {{code: 'alive', code: 'not known'}}}}, or name "
            "the column of survival: columns={'child_alive': column}."
        )
    living |= declared & ~living.any()
    notes.append(
        f"The file has no column of survival, so a child with no age at death ({ages.name}) is alive."
    )
    return (~living).astype(float)


def _check_survival(answers: Answers, dead: Floats, notes: list[str]) -> None:
    unknown, known = np.isnan(dead).mean() if len(dead) else 0, dead[np.isfinite(dead)]
    if unknown > _MISLEADING_SHARE:
        raise DataError(
            f"By {answers.name}, survival is not known for {unknown:.0%} of the children, and the rest would "
            "mislead. Fill in the column, or say what its codes mean in labels=."
        )
    if unknown > _WORRYING_SHARE:
        notes.append(
            Caution(f"Survival is not known for {unknown:.0%} of the children, who may be the dead.")
        )
    if len(known) >= 30 and known.mean() > 0.6:
        raise DataError(
            f"By {answers.name}, {known.mean():.0%} of the children have died. Say which code is that of a "
            f"living child: labels={{{answers.pattern!r}: {{code: 'alive'}}}}. The file must list the living "
            "too."
        )
    if len(known) >= 1000 and not known.any():
        raise DataError(f"By {answers.name}, none of {len(known):,} children has died. Give the dead too.")


def _check_ages(ages: Answers, dead: Bools, unknown: Bools, too_late: Bools, notes: list[str]) -> None:
    deaths, late, lost = (int(found.sum()) for found in (dead, dead & too_late, dead & (unknown | too_late)))
    if late > max(_WORRYING_SHARE * deaths, 2):
        example = ages.distinct[np.bincount(ages.index[dead & too_late]).argmax()].value
        raise DataError(
            f"By {ages.name}, {late:,} of {deaths:,} deaths come after the interview, such as those at "
            f"{example!r}. The ages must be in completed months. Say what any code means, as in "
            f"labels={{{ages.pattern!r}: {{{example!r}: 'not known'}}}}, or 'alive'."
        )
    if lost > _MISLEADING_SHARE * deaths and lost > min(2, deaths - 1):
        raise DataError(
            f"{ages.name} gives no age for {lost:,} of the {deaths:,} deaths, and the rest would mislead. "
            f"{_NAME_IT.format(AGE_AT_DEATH_ROLES[0])}"
        )
    if late:
        notes.append(f"Deaths that {ages.name} puts after the interview, and so at no known age: {late:,}.")
    if lost > max(_WORRYING_SHARE * deaths, 2):
        notes.append(Caution(f"The age is not known for {lost / deaths:.0%} of the deaths."))
