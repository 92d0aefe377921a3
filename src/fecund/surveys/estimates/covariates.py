"""The covariates of a survey's women, or of their birth intervals, as numbers or categories."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fecund.files.records.column import Column, as_number, code_order, cross
from fecund.support.arrays import Bools, Floats, Ints
from fecund.support.errors import DataError
from fecund.support.messages import Message, missing_option
from fecund.support.notes import Note
from fecund.support.wording import listed
from fecund.surveys.estimates.living import DEAD, LIVING, at_birth
from fecund.surveys.estimates.sample import DERIVED_GROUPS, Sample, age_label, find_nestings
from fecund.surveys.records.faults import Topic
from fecund.surveys.schema.answers import Answer, Answers, State
from fecund.surveys.schema.groups import GROUP_NAMES, find_group, group_column, unlabelled_missing_codes
from fecund.surveys.schema.source import folded
from fecund.surveys.schema.words import means_zero
from fecund.tables.covariates import in_years, is_time, plain_level

_LIKE_A_CODE = re.compile(r"9+[0-9](\.\d)?|[789]|88+|77+|-[1-9]|-9+[6-9]")

_OF_WOMEN = ("age", "years_married", *DERIVED_GROUPS)
_BIRTHS_SO_FAR = ("parity", "sons", "daughters", *LIVING, *DEAD)
_AT_START = ("age", "age_group", "years_married", "date", *_BIRTHS_SO_FAR)
_ROLES_OF_CATEGORIES = ("marital_status", "cluster", "strata", "survey")
# DHS's counts of children, and its dates and ages of births.
_RECORD_OF_BIRTHS = re.compile(r"v2(0[1-9]|1[0-2]|1[89]|2[0-24]|38)|(b\d+|bord|bidx)_\d+")
_ROUNDINGS = {
    "age": "age is in completed years",
    "date": "date is the middle of the calendar year",
    "years_married": "years_married is the completed years since first marriage plus ½, or 0 before it",
}

# --- Numbers or categories ---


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


def as_categories(column: Column, answers: Answers, name: str) -> tuple[pd.Categorical, list[Note]]:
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


def as_numbers(answers: Answers, name: str) -> tuple[Floats, list[Note]]:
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


def _blanked(answers: Answers, special: Sequence[bool], name: str) -> list[Note]:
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
    return (
        [
            Note(
                "covariate_codes_missing",
                f"In the covariate {name}, taken as missing: {listed(shown[:6] + more)}.",
            )
        ]
        if used
        else []
    )


def _suspects(answers: Answers, special: Sequence[bool], name: str, role: str) -> list[Note]:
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
        Note.warning(
            "covariate_code_suspect",
            f"The covariate {name} has {listed(map(str, codes))}, far from its other values, and takes each "
            f"as {role}. If that stands for none or not known, give "
            + Message("read_survey ", "")
            + missing_option(answers.name, codes)
            + ".",
        )
    ]


# --- Covariates of women and of intervals ---


@dataclass(frozen=True, eq=False)
class Starts:
    """For each interval: its woman's place in the sample, its first month, and her births by then."""

    woman: Ints
    month: Floats
    parity: Ints


def file_names(sample: Sample, names: Sequence[str]) -> list[str]:
    """The column of each of a woman's covariates, apart from her age."""
    source = sample.records.source
    own = [name for name in names if name != "age"]
    return [name if _is_derived(sample, name) else group_column(source, name, _OF_WOMEN) for name in own]


def _is_derived(sample: Sample, name: str) -> bool:
    found = sample.records.source.find(name)
    return name in _OF_WOMEN and (not found or (name == "age" and found in sample.age_columns))


def covariates_of(
    sample: Sample, names: Sequence[str], starts: Starts | None = None
) -> tuple[Sample, pd.DataFrame | None]:
    """A row for each woman, or for each interval that ``starts``. The sample gains the notes."""
    if not names or (starts and not len(starts.woman)):
        return sample, None
    source, woman = sample.records.source, starts.woman if starts else np.arange(len(sample.women))
    timed = [name for name in names if name in _AT_START] if starts else []
    derived = [name for name in names if name in timed or _is_derived(sample, name)]
    offered = tuple(dict.fromkeys([*_OF_WOMEN, *_AT_START])) if starts else _OF_WOMEN
    own = {name: group_column(source, name, offered) for name in names if name not in derived}
    source.load(own.values())
    columns: dict[str, Floats | pd.Categorical] = {}
    notes: list[Note] = []
    for name in names:
        if name in own:
            columns[name], said = _of_file(sample, name, own[name], woman)
            notes += said + _doubts(sample, name, own[name], pd.isna(columns[name]), starts)
        elif starts and name in (*LIVING, *DEAD) and starts.parity.any():
            columns[name], said = at_birth(sample, name, starts.woman, starts.parity, starts.month)
            notes += said
        elif starts and name in timed:
            columns[name] = _at_start(sample, name, starts)
        else:
            columns[name] = _at_interview(sample, name)[woman]
    if timed:
        later = [name for name in names if name not in timed and name != "survey"]
        others = f", and {listed(later)} as at the interview" if later else ""
        notes.append(
            Note("covariates_at_start", f"Covariates: {listed(timed)} as at the interval's start{others}.")
        )
    if rounded := [_ROUNDINGS[name] for name in derived if name in _ROUNDINGS and (starts or name != "age")]:
        notes.append(Note("covariates_rounded", f"So that cases share cells, {'; '.join(rounded)}."))
    return sample.noting(*notes), pd.DataFrame(columns)


def _unless_faulty(sample: Sample, topic: Topic, values: Floats) -> Floats:
    """The sample's values, with NaN for women whose records fail. A file without the topic is refused."""
    faults = sample.records.faults
    faults.screen(sample.women, (topic,))
    return np.where(faults.fails(topic), np.nan, values)[sample.women]


def _years_married(sample: Sample, woman: Ints | slice, month: Floats) -> Floats:
    months = month - _unless_faulty(sample, "marriage date", sample.records.married_on)[woman]
    return np.where(months < 0, 0, np.floor(np.maximum(months, 0) / 12) + 0.5)


def _at_interview(sample: Sample, name: str) -> Floats | pd.Categorical:
    if name == "years_married":
        return _years_married(sample, slice(None), sample.records.interview[sample.women])
    if name == "age":
        sample.known_ages()
        return sample.records.age[sample.women]
    (column,) = sample.columns([name])
    if name == "married":
        return np.where(column.present, column.index, np.nan)
    return as_categories(column, Answers.of(column, {}), name)[0]


def _at_start(sample: Sample, name: str, starts: Starts) -> Floats | pd.Categorical:
    records = sample.records
    if name == "date":
        return 1900.5 + (starts.month - 1) // 12
    if name == "years_married":
        return _years_married(sample, starts.woman, starts.month)
    if name in _BIRTHS_SO_FAR:
        if not starts.parity.any():
            raise DataError(
                f"Intervals from marriage start before any birth. Leave out the covariate {name}."
            )
        return starts.parity.astype(float) if name == "parity" else _so_far(sample, starts, name == "sons")
    age = (starts.month - _unless_faulty(sample, "own birth date", records.born)[starts.woman]) // 12
    if name == "age":
        return age
    groups = pd.Categorical(age // 5 * 5)
    return groups.rename_categories([age_label(int(age), int(age) + 4) for age in groups.categories])


def _so_far(sample: Sample, starts: Starts, male: bool) -> Floats:
    history = sample.records.history
    born = np.append(0, np.cumsum(history.male == male))
    first = history.start[sample.women[starts.woman]]
    unknown = _unless_faulty(sample, "birth sexes", np.zeros(len(sample.records.row)))[starts.woman]
    return born[first + starts.parity] - born[first] + unknown


def _of_file(sample: Sample, name: str, own: str, woman: Ints) -> tuple[Floats | pd.Categorical, list[Note]]:
    records, layout, history = sample.records, sample.records.layout, sample.records.history
    whole = records.source.coded(own)
    one_file_of_births = layout.row_per_birth and not layout.joined
    if one_file_of_births and (whole.index[history.row] != whole.index[records.row[history.woman]]).any():
        raise DataError(
            f"{own} differs between one woman's births, and a covariate from the file must describe the "
            "woman. Choose another column."
        )
    column = whole.with_unused_categories().at(records.row[sample.women[woman]])
    answers = Answers.of(column, layout.known_codes(own) or unlabelled_missing_codes(whole))
    groups = {find_group(records.source, alias) for alias in GROUP_NAMES}
    groups |= {found for usual in GROUP_NAMES.values() for found in map(records.source.find, usual)}
    groups |= {found for role in _ROLES_OF_CATEGORIES for found in layout.columns.get(role, [])}
    is_group = own in groups and not any(isinstance(value, float) for value in column.values)
    if not (is_group or holds_categories(column, answers)):
        return as_numbers(answers, name)
    levels, notes = as_categories(column, answers, name)
    for nesting in find_nestings(records, own):
        parent = nesting.parent[sample.women[woman]]
        pairs = cross([levels.codes, parent], len(parent))
        if pairs.max() + 1 <= len(levels.remove_unused_categories().categories):
            continue
        found = f"One value of {own} occurs in more than one {nesting.parent_name}"
        if nesting.certain:
            levels = _within(sample.columns([nesting.parent_name])[0].at(woman), levels)
            notes.append(
                Note(
                    "places_kept_apart",
                    f"{found}, so each pair of the two is a level of the covariate {name}.",
                )
            )
        else:
            notes.append(
                Note.warning(
                    "places_mixed", f"{found}. The covariate {name} takes it for the same place in each."
                )
            )
    return levels, notes


def _within(parent: Column, levels: pd.Categorical) -> pd.Categorical:
    outer = as_categories(parent, Answers.of(parent, {}), parent.name)[0]
    pair = cross([outer.codes, levels.codes], len(levels))
    codes, first = np.unique(pair, return_index=True)
    return pd.Categorical.from_codes(pair, [f"{outer[row]} {levels[row]}" for row in first[codes >= 0]])


def _doubts(sample: Sample, name: str, own: str, missing: Bools, starts: Starts | None) -> list[Note]:
    """Whether the covariate follows from the births that it is meant to explain."""
    records, notes = sample.records, []
    roles = [role for role, columns in records.layout.columns.items() if own in columns]
    is_of_births = any(
        role in ("children", "sons", "daughters") or role.startswith("child_") for role in roles
    )
    if is_of_births or _RECORD_OF_BIRTHS.fullmatch(folded(own)):
        instead = " For her births by an interval's start, use parity, sons and daughters." if starts else ""
        notes.append(
            Note.warning(
                "covariate_of_births",
                f"The covariate {name} is itself a record of her births, so its effect need not be one "
                f"on fertility, and holding it fixed distorts the effects of the others.{instead}",
            )
        )
    childless = records.children[sample.women[starts.woman] if starts else sample.women] == 0
    if childless.sum() >= 5 and missing[childless].all() and missing[~childless].mean() < 0.5:
        notes.append(
            Note.warning(
                "covariate_of_mothers",
                f"The covariate {name} is known only for mothers. A fit that uses it leaves out every "
                "childless woman, yet takes the rest for all women, and so is biased.",
            )
        )
    return notes
