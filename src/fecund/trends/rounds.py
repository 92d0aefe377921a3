"""The rounds that a trend is given: their order and names, and the groups that they have in common."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fecund.areas.maps.matching import name_key, name_text
from fecund.support.errors import DataError
from fecund.support.limits import whole_number
from fecund.support.messages import option
from fecund.support.notes import Note
from fecund.support.wording import listed, some
from fecund.surveys.estimates.fertility import refuse_mothers_only
from fecund.surveys.estimates.sample import Key, Sample, age_range, group_name, picked_by_age
from fecund.surveys.records.coverage import CHILDBEARING_AGES
from fecund.surveys.schema.groups import bare_name
from fecund.surveys.survey import Survey, sample_of
from fecund.trends.lexis import year_of

Surveys = Survey | Sequence[Survey] | Mapping[str, Survey]
CutOffs = int | Sequence[int | None] | Mapping[str, int] | None

_YOUNGEST_MOTHERS = 10
_EARLIEST_CUT_OFF = 10


@dataclass(frozen=True, eq=False)
class Round:
    """``cut_off`` is the year from whose January its births got more questions, if that is known."""

    name: str
    sample: Sample
    cut_off: int | None = None

    @property
    def interviews(self) -> np.ndarray:
        return self.sample.records.interview[self.sample.women].astype(np.intp)

    @property
    def youngest(self) -> int:
        """The youngest age that it covers up to the interview. Women aged 15 stand for all younger ages."""
        youngest = self.sample.coverage[0].ages[0]
        if picked_by_age(self.sample):
            youngest = max(youngest, self.sample.known_ages()[0])
        return youngest if youngest > CHILDBEARING_AGES[0] else _YOUNGEST_MOTHERS

    @property
    def oldest(self) -> int:
        """The oldest age that it covers."""
        oldest = min(self.sample.coverage[0].ages[1], self.sample.known_ages()[1])
        # In a survey of women aged 15-44, a few have a birthday between being listed and being interviewed.
        return oldest - 1 if oldest % 5 == 0 else oldest

    @property
    def country(self) -> str:
        """DHS's two letters, or ""."""
        surveys = self.sample.records.surveys
        return surveys.codes[surveys.of_woman[self.sample.women[0]]][:2]

    def named_in(self, error: DataError) -> DataError:
        return DataError(f"Round {self.name}: " + error.message)


def rounds_of(surveys: Surveys, cut_offs: CutOffs) -> list[Round]:
    """In order of time. A file that holds several surveys gives a round for each."""
    rounds = [each for name, survey in _named(surveys) for each in _split(name, sample_of(survey))]
    rounds = _with_cut_offs(_with_distinct_names(rounds), cut_offs)
    _refuse_repeats(rounds)
    if len(countries := sorted({each.country for each in rounds} - {""})) > 1:
        raise DataError(
            f"These surveys are of different countries, by their codes {listed(countries)}. A trend pools "
            "the rounds of one population, so give each country's on their own."
        )
    return sorted(rounds, key=lambda each: each.interviews.mean())


def _named(surveys: Surveys) -> list[tuple[str | None, Survey]]:
    named: list[tuple[str | None, Survey]]
    if isinstance(surveys, Mapping):
        named = [(str(name), survey) for name, survey in surveys.items()]
    elif isinstance(surveys, Sequence) and not isinstance(surveys, str):
        named = [(None, survey) for survey in surveys]
    else:
        named = [(None, surveys)]
    if not named:
        raise DataError("A trend needs at least one survey. Get it from read_survey.")
    for _, survey in named:
        if not isinstance(survey, Survey):
            raise DataError(
                f"A trend takes surveys, not a {type(survey).__name__}. Give each file to read_survey first."
            )
    return named


def _split(name: str | None, sample: Sample) -> list[Round]:
    refuse_mothers_only(sample, "Trends in fertility")
    if sample.picked_by_marriage:
        raise DataError(
            "Women picked by their marital status at the interview do not stand for those of earlier years. "
            "Take all women."
        )
    if sample.picked_by & sample.age_columns:
        raise DataError(
            "Women picked by a column of ages were of other ages in earlier years. Take all women, and "
            "choose the ages at a birth with " + option("ages") + "."
        )
    sample = sample.with_births_of_last(12).usable("own birth date")
    surveys = sample.records.surveys
    parts = [sample.where(surveys.of_woman[sample.women] == each) for each in surveys.among(sample.women)]
    rounds = [Round("", part) for part in parts]
    if name is None:
        return [replace(each, name=_fieldwork(each)) for each in rounds]
    if len(rounds) == 1:
        return [replace(rounds[0], name=name)]
    return [replace(each, name=f"{name} {_fieldwork(each)}") for each in rounds]


def _fieldwork(survey: Round) -> str:
    """Such as "2009" or "2019-21"."""
    first, last = year_of(survey.interviews).min(), year_of(survey.interviews).max()
    return str(first) if first == last else f"{first}-{last % 100:02}"


def _with_distinct_names(rounds: list[Round]) -> list[Round]:
    times, seen, named = Counter(each.name for each in rounds), Counter[str](), []
    for each in rounds:
        seen[each.name] += 1
        named.append(replace(each, name=f"{each.name} ({seen[each.name]})") if times[each.name] > 1 else each)
    return named


def _with_cut_offs(rounds: list[Round], cut_offs: CutOffs) -> list[Round]:
    names = [each.name for each in rounds]
    if cut_offs is None:
        return rounds
    if isinstance(cut_offs, Mapping):
        if unknown := [str(name) for name in cut_offs if str(name) not in names]:
            raise DataError(f"cut_offs names {listed(unknown)}, but the rounds are {listed(names)}.")
        by_name = {str(name): year for name, year in cut_offs.items()}
        years: Sequence[int | None] = [by_name.get(name) for name in names]
    else:
        years = cut_offs if isinstance(cut_offs, Sequence) else [cut_offs]
    if len(years) != len(rounds):
        raise DataError(
            f"There are {len(rounds)} rounds ({listed(names)}) and {len(years)} cut-offs. Give a year for "
            "each round, in the same order."
        )
    given = []
    for each, year in zip(rounds, years, strict=True):
        began = int(year_of(each.interviews).min())
        if year is not None:
            year = whole_number(
                f"The cut-off year of {each.name}", year, began - _EARLIEST_CUT_OFF, began - 1
            )
        given.append(replace(each, cut_off=year))
    return given


def _refuse_repeats(rounds: list[Round]) -> None:
    """The same women twice would halve every variance."""
    for position, first in enumerate(rounds):
        for second in rounds[position + 1 :]:
            if first.sample.records is second.sample.records:
                is_repeat = bool(np.isin(first.sample.women, second.sample.women).any())
            else:
                is_repeat = np.array_equal(_birth_dates(first), _birth_dates(second))
            if is_repeat:
                raise DataError(
                    f"The rounds {first.name} and {second.name} hold the same women. Give each survey once."
                )


def _birth_dates(survey: Round) -> np.ndarray:
    return np.sort(survey.sample.records.born[survey.sample.women])


def ages_of(rounds: Sequence[Round], ages: object) -> tuple[int, int]:
    """The ages asked for, or else those of 15-49 that some round covers."""
    first, last = min(each.youngest for each in rounds), max(each.oldest for each in rounds)
    if ages is None:
        start = max(first, CHILDBEARING_AGES[0])
        ages = start, max(min(last, CHILDBEARING_AGES[1]), start)
    youngest, oldest = age_range(ages)
    if youngest < first or oldest > last:
        raise DataError(
            f"These surveys show births at ages {first} to {last} at most. Keep "
            + option("ages")
            + " within those."
        )
    return youngest, oldest


def spelling_of(group: Hashable) -> tuple[str, ...]:
    """What the names of one group have in common, such as "[jm] Jammu & Kashmir" and "jammu and kashmir"."""
    names = map(name_text, group if isinstance(group, tuple) else [group])
    return tuple(name_key(bare_name(name) or name) for name in names)


def common_groups(rounds: Sequence[Round], by: Sequence[str]) -> tuple[dict[Key, list[Round]], list[Note]]:
    """Each group's part of each round that has it. A group is called what the latest such round calls it."""
    names: dict[tuple[str, ...], Key] = {}
    parts: dict[tuple[str, ...], list[Round]] = {}
    coded: list[str] = []
    for each in reversed(rounds):
        try:
            groups = list(each.sample.groups(by))
        except DataError as error:
            raise each.named_in(error) from None
        if groups[0][1].picked_by_marriage or groups[0][1].picked_by & each.sample.age_columns:
            raise DataError(
                "Groups by age or marital status at the interview do not stand for the same women in earlier "
                "years. Choose another column in " + option("by") + "."
            )
        for key, group in groups:
            spelling = spelling_of(key)
            names.setdefault(spelling, key)
            earlier = parts.setdefault(spelling, [])
            if earlier and earlier[0].name == each.name:
                raise DataError(
                    f"Round {each.name} has two groups spelled alike, as {group_name(by, key)}. Give "
                    "them one name, or names that differ in more than case, spacing and accents."
                )
            earlier.insert(0, replace(each, sample=group))
        if any(name_text(part).isdecimal() for key, _ in groups for part in key):
            coded.insert(0, each.name)
    matched = {names[spelling]: own for spelling, own in parts.items()}
    return matched, _matching_notes(matched, by, rounds, coded) if len(rounds) > 1 else []


def _matching_notes(
    groups: Mapping[Key, list[Round]], by: Sequence[str], rounds: Sequence[Round], coded: list[str]
) -> list[Note]:
    notes = [
        Note(
            "groups_by_name",
            "Groups are matched by name, and taken to be the same in each round. A state that was divided "
            "keeps its name, and women are grouped as they were at the interview.",
        )
    ]
    if coded:
        text = (
            f"The groups of {listed(coded)} are codes without names, and a code can mean another place in "
            "another round. Check them, or label the columns."
        )
        notes.append(Note.warning("groups_by_code", text))
    partial = [
        f"{group_name(by, key)} (only {listed(each.name for each in own)})"
        for key, own in groups.items()
        if len(own) < len(rounds)
    ]
    if partial:
        text = (
            f"Some groups are not in every round, and rest on those that have them: {some(partial, 12)}. If "
            "two names mean one group, pool each survey's subset of it, or give it one name in both files."
        )
        notes.append(Note.warning("groups_not_matched", text))
    return notes
