"""``fertility_trend`` and its result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from fecund.estimation.inference.display import Displayed
from fecund.estimation.inference.intervals import critical_value
from fecund.support.errors import DataError
from fecund.support.limits import whole_number
from fecund.support.messages import option
from fecund.support.notes import Note, distinct
from fecund.support.wording import listed, some
from fecund.surveys.estimates.sample import Key, age_label, group_name
from fecund.surveys.records.faults import NoRecords
from fecund.surveys.schema.layout import as_names
from fecund.trends.cut_offs import with_cut_offs_found
from fecund.trends.lexis import PUBLISHED_YEARS, Lexis, lexis_of, months_of
from fecund.trends.remarks import for_any_group, remarks
from fecund.trends.rounds import CutOffs, Round, Surveys, ages_of, common_groups, rounds_of, spelling_of
from fecund.trends.tables import Reconstruction, Tables

Outside: TypeAlias = pd.Series | pd.DataFrame | Mapping[int, float]

_USUAL_YEARS, _MOST_YEARS = 15, 30
_HIGHEST_TFR = 15


@dataclass(frozen=True, eq=False, repr=False)
class FertilityTrend(Displayed):
    """Fertility by calendar year, from one survey or several. Get one from ``fertility_trend``.

    With groups, each table's index begins with the columns of ``by``.

    table
        By year: total fertility at the trend's ``ages``, as ``estimate``, ``se``, ``lower`` and ``upper``.
        ``uncorrected`` and its limits leave errors of reporting in. The estimate is the sum of the part
        ``observed``, at ages that some round saw in that year, and the part ``modelled``. ``rounds`` is the
        number that saw the year, and ``date`` the middle of the part of it that they saw.
    rounds
        By round: its ``direct`` total for the three years before the interview, whose middle is ``date``,
        and the one ``reconstructed`` from all rounds for the same ages and months. A round is ``checked`` if
        a later one saw its recent years. If any is, ``omission`` is the share of recent births that it lacks,
        ``displacement`` the share of one year's that it moved back, and ``omitted`` and ``displaced`` say
        whether those are clear.
    by_age
        By year and age group: births per woman-year, and whether those ages were ``seen``.
    by_round
        By round and year: total fertility from that round's births alone, neither smoothed nor corrected,
        with the ``months`` of that year that it covers.
    """

    table: pd.DataFrame
    rounds: pd.DataFrame
    by_age: pd.DataFrame
    by_round: pd.DataFrame
    ages: tuple[int, int]
    by: tuple[str, ...]
    level: float
    notes: tuple[Note, ...]

    @property
    def is_corrected(self) -> bool:
        """Whether rounds overlap, so that errors of reporting were estimated and taken out."""
        return "omission" in self.rounds

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        names = self.rounds["date"].groupby(level="round").mean().sort_values().index
        heading = f"Total fertility at ages {age_label(*self.ages)}, from the {_surveys_named(names)}"
        columns = ["estimate", "lower", "upper", "modelled"]
        if self.is_corrected:
            heading += ", corrected for errors of reporting"
            heading += " where rounds overlap" if self.rounds["omission"].isna().any() else ""
            columns.insert(3, "uncorrected")
        heading += f"\nIntervals are at {100 * self.level:g}%. Each round's own figure is in .rounds."
        if "outside" in self.table:
            columns.append("outside")
        return heading, self.table[columns].round(2), self.notes


def _surveys_named(names: Sequence[str]) -> str:
    return f"survey {names[0]}" if len(names) == 1 else f"surveys {listed(names)}"


def fertility_trend(
    surveys: Surveys,
    *,
    ages: Sequence[int] | None = None,
    by: str | Sequence[str] | None = None,
    years: int | None = None,
    correct: bool = True,
    cut_offs: CutOffs = None,
    outside: Outside | None = None,
    match_outside: bool = False,
    level: float = 0.95,
) -> FertilityTrend:
    """Fertility by calendar year and age, pooled over the rounds of a survey, each checked by the next.

    surveys
        One ``Survey``, a list of them, or a dict of them by name. Otherwise a round is named by its years.
    ages
        The youngest and oldest age at a birth, such as ``(15, 34)``. By default they are 15 to 49, or as
        many of those as a round covers.
    by
        Columns whose groups each get a trend, such as "state". Groups are matched by name.
    years
        How many years before each interview to use. By default it is 15, or as many as a file lists.
    correct
        Whether to estimate each round's omission and displacement of recent births, where rounds overlap.
    cut_offs
        For each round, the year from whose January births got further questions: a list, or a dict by
        name. By default it is the January at which the round's births clearly step down, or else five
        years before each interview.
    outside
        Another source's total fertility at the same ages, by year: a Series or a dict. With ``by`` it is a
        DataFrame with a column for each group.
    match_outside
        Whether that series sets the level. The surveys then give only the shape.
    level
        Of the intervals.

    Returns a ``FertilityTrend``, with the trend in ``.table`` and the check of each round in ``.rounds``.

    >>> import fecund as fc
    >>> survey = fc.read_survey(fc.data_path("simulated_survey.csv.gz"), progress=False)
    >>> list(fertility_trend(survey, ages=(15, 34)).table.columns[:4])
    ['estimate', 'se', 'lower', 'upper']
    """
    critical_value(level)
    if match_outside and outside is None:
        raise DataError("match_outside needs a series to match. Give it as " + option("outside") + ".")
    rounds = rounds_of(surveys, cut_offs)
    by = as_names("by", by)
    span = ages_of(rounds, ages)
    depth, notes = _years_used(rounds, years)
    on_cut_offs: list[Note] = []
    if correct and len(rounds) > 1:
        rounds, on_cut_offs = with_cut_offs_found(rounds, span, depth)

    def reconstruct(own: Sequence[Round], key: Key = (), trends: int = 1) -> tuple[Tables, list[Note]]:
        own, lexis, notes = _tabulated(own, span, depth, may_leave_out=bool(by))
        series = _outside_series(outside, by, key, match_outside)
        if outside is not None and series is None:
            notes.append(Note("no_outside", "The outside series has no figures under this name."))
        found = Reconstruction(own, lexis, span, correct, series, match_outside)
        tables = found.tables(level, trends)
        return tables, [*remarks(found, tables, correct, match_outside), *notes]

    if not by:
        tables, own_notes = reconstruct(rounds)
        notes += on_cut_offs if "omission" in tables.rounds else []
        return FertilityTrend(
            **vars(tables), ages=span, by=(), level=level, notes=distinct([*own_notes, *notes])
        )

    groups, matching_notes = common_groups(rounds, by)
    results, too_small = {}, []
    for key, own in groups.items():
        try:
            results[key] = reconstruct(own, key, len(groups))
        except NoRecords as error:
            too_small.append((key, error))
    if not results:
        raise too_small[0][1]
    if too_small:
        left_out = some([group_name(by, key) for key, _ in too_small], 12)
        notes.append(Note("empty_groups", f"Left out for want of births or of clusters: {left_out}."))
    notes += on_cut_offs if any("omission" in tables.rounds for tables, _ in results.values()) else []
    notes = [*matching_notes, *notes, *_across_groups(by, {key: own for key, (_, own) in results.items()})]
    frames = {
        name: pd.concat({key: getattr(tables, name) for key, (tables, _) in results.items()}, names=by)
        for name in ("table", "rounds", "by_age", "by_round")
    }
    for fault in {"omitted", "displaced"} & set(frames["rounds"]):
        frames["rounds"][fault] = frames["rounds"][fault].eq(True)
    return FertilityTrend(**frames, ages=span, by=tuple(by), level=level, notes=distinct(notes))


def _years_used(rounds: Sequence[Round], years: int | None) -> tuple[dict[str, int], list[Note]]:
    """How many years before the interview each round gives."""
    if years is not None:
        years = whole_number("years", years, PUBLISHED_YEARS, _MOST_YEARS)
        return {each.name: years for each in rounds}, []
    depth, notes = {}, []
    for each in rounds:
        depth[each.name] = max(int(min(each.sample.span.months / 12, _USUAL_YEARS)), PUBLISHED_YEARS)
        if depth[each.name] < _USUAL_YEARS:
            text = (
                f"Round {each.name} gives only its last {depth[each.name]} years, as {each.sample.span.why}."
            )
            notes.append(Note("recent_births_only", text))
    return depth, notes


def _tabulated(
    rounds: Sequence[Round], ages: tuple[int, int], depth: Mapping[str, int], may_leave_out: bool
) -> tuple[list[Round], list[Lexis], list[Note]]:
    """The rounds that can be used, their tables, and what was done to each."""
    used, tables, notes = [], [], []
    for each in rounds:
        try:
            table = lexis_of(months_of(each.sample, ages, depth[each.name]), each.cut_off)
        except DataError as error:
            if not (may_leave_out and isinstance(error, NoRecords)):
                raise each.named_in(error) from None
            text = f"Round {each.name} has too few births or clusters, and is left out."
            notes.append(Note("round_left_out", text))
            continue
        used.append(each)
        tables.append(table)
        sampling = table.sample.records.sampling
        own = [Note("design", f"Design: {sampling.description}."), *table.sample.notes]
        notes += [note.about(f"Round {each.name}") for note in (*own, *sampling.thinness(table.sample.women))]
    if not used:
        raise NoRecords(
            "No round has enough births and clusters in any group. Take wider groups, or more ages."
        )
    return used, tables, notes


def _across_groups(by: Sequence[str], notes: Mapping[Key, list[Note]]) -> list[Note]:
    """Each note once. One that not every group has is given the names of those that do."""
    groups_with: dict[Note, list[str]] = {}
    for key, own in notes.items():
        for note in distinct(map(for_any_group, own)):
            groups_with.setdefault(note, []).append(group_name(by, key))
    return [
        note if len(names) == len(notes) or note.code == "design" else note.about(some(names))
        for note, names in groups_with.items()
    ]


def _outside_series(
    outside: Outside | None, by: Sequence[str], key: Key, is_required: bool
) -> pd.Series | None:
    """The series of one group, by year."""
    if outside is None:
        return None
    if not key:
        return _checked_series(outside)
    if not isinstance(outside, pd.DataFrame):
        raise DataError("With groups, outside must be a DataFrame by year, with a column for each group.")

    by_year = _by_year(outside)
    for column in by_year:
        if spelling_of(column) == spelling_of(key) and by_year[column].notna().any():
            return _checked_series(by_year[column])
    if is_required:
        raise DataError(
            f"The outside series has no figures for {group_name(by, key)}, so it cannot set its level. "
            "Add its column, or leave the group out with subset."
        )
    return None


def _by_year(frame: pd.DataFrame) -> pd.DataFrame:
    """A table that was read from a file has its years in a column."""
    years = [column for column in frame if spelling_of(column) == ("year",)]
    return frame.set_index(years[0]) if years else frame


def _checked_series(given: object) -> pd.Series:
    if isinstance(given, pd.DataFrame):
        frame = _by_year(given)
        given = frame.iloc[:, 0] if frame.shape[1] == 1 else None
    form = "Give births per woman by calendar year, as {2015: 2.3, 2016: 2.3}."
    if not isinstance(given, pd.Series | Mapping):
        raise DataError(f"outside is not one series. {form}")
    try:
        series = pd.Series(given, dtype=float).dropna()
        year = series.index.astype(float).to_numpy()
    except (TypeError, ValueError):
        raise DataError(f"outside has years or values that are not numbers. {form}") from None
    if not (year % 1 == 0).all() or len(np.unique(year)) < len(year):
        raise DataError(f"outside has a year twice, or one that is not whole. {form}")
    if not (is_rate := series.between(0, _HIGHEST_TFR, "neither")).all():
        raise DataError(f"outside is {series[~is_rate].iloc[0]:g} in {is_rate.idxmin()}. {form}")
    return series.set_axis(year.astype(int))
