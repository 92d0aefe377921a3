"""Tells apart the surveys in a file that has several."""

from dataclasses import dataclass, replace

import numpy as np

from fecund.data.arrays import Floats, Ints
from fecund.data.errors import DataError
from fecund.data.surveys.column import Column, cross
from fecund.data.surveys.faults import Caution
from fecund.data.surveys.fields import Fields

# No survey's fieldwork pauses for this many months.
_LONGEST_PAUSE = 18


@dataclass(frozen=True, eq=False)
class Surveys:
    """``of_woman`` has each woman's survey, which has a name, DHS's code for it or "", and a first year."""

    of_woman: Ints
    names: list[str]
    codes: list[str]
    years: list[float]
    evidence: str

    def __len__(self) -> int:
        return len(self.names)

    def members(self) -> list[Ints]:
        return [np.flatnonzero(self.of_woman == survey) for survey in range(len(self))]

    def among(self, women: Ints) -> Ints:
        return np.unique(self.of_woman[women]) if len(self) > 1 else np.zeros(1, dtype=np.intp)

    def doubts(self, women: Ints) -> list[str]:
        if (number := len(self.among(women))) == 1:
            return []
        return [
            Caution(
                f"These women are from {number} surveys (by {self.evidence}), each with its own clusters and "
                "strata. Each counts by the sum of its weights, which in DHS is the size of its sample and "
                "not of its population. To keep them apart, give 'survey' in by=."
            )
        ]


def find_surveys(fields: Fields, interview: Floats) -> Surveys:
    women = len(fields.row)
    named = [_tidied(c) for c in fields.columns(fields.layout.columns.get("survey", [])) if c.values]
    survey = cross([column.index + 1 for column in named], women)
    evidence = [column.name for column in named if np.ptp(column.index)]
    year, year_name = _years(fields, interview)
    month = interview if np.isfinite(interview).any() else 12 * (year - 1900)
    if "survey" not in fields.layout.mapped:
        rounds, clusters = (
            np.zeros(women, dtype=np.intp),
            fields.columns(fields.layout.columns.get("cluster", [])),
        )
        for number in range(survey.max() + 1):
            own = np.flatnonzero(survey == number)
            rounds[own] = _by_pauses(month[own])
            if clusters and year_name and not rounds[own].any():
                rounds[own] = _by_reused_clusters(year[own], month[own], clusters[0].index[own])
        if rounds.any():
            evidence.append(year_name or fields.layout.columns["interview_date"][0])
            survey = cross([survey, rounds], women)
    first = np.unique(survey, return_index=True)[1]
    years = [float(np.fmin.reduce(year[survey == number])) for number in range(len(first))]
    names = [" ".join(_name(column, woman) for column in named) for woman in first]
    dhs = fields.columns(fields.layout.columns.get("survey_code", []))
    codes = ["".join(_name(column, woman) for column in map(_tidied, dhs)).upper() for woman in first]
    if len(set(names)) < len(names):
        names = [f"{name} {first_year:.0f}".strip() for name, first_year in zip(names, years, strict=True)]
    return Surveys(survey, names, codes, years, " and ".join(evidence))


def check_weights(surveys: Surveys, weight: Floats) -> None:
    """DHS stores weights times a million. Beside those, a survey with plain ones would count for nothing."""
    valid = weight > 0
    totals, sizes = (
        np.bincount(surveys.of_woman[valid], values[valid]) for values in (weight, weight * 0 + 1)
    )
    means = totals[sizes > 0] / sizes[sizes > 0]
    if len(means) and means.max() > 1e5 * means.min():
        raise DataError(
            f"The surveys in the file (by {surveys.evidence}) have mean weights from {means.min():.3g} to "
            f"{means.max():.3g}. Put their weights on one scale."
        )


def _tidied(column: Column) -> Column:
    """Neither the case of a survey's name nor a few blanks make another survey."""
    first: dict[str, int] = {}
    moved = [
        first.setdefault(str(value).casefold(), position) for position, value in enumerate(column.values)
    ]
    blank = 0 if len(first) == 1 and column.present.mean() > 0.99 else -1
    return replace(column, index=np.array([*moved, blank])[column.index])


def _name(column: Column, woman: int) -> str:
    return str(column.names()[column.index[woman]]) if column.index[woman] >= 0 else "blank"


def _years(fields: Fields, interview: Floats) -> tuple[Floats, str | None]:
    """The year of each interview, and the column that states it if one does."""
    for column in fields.columns(fields.layout.columns.get("year", [])):
        year = column.numbers()
        # Older DHS files have two digits.
        year = np.where(year < 100, year + np.where(year < 50, 2000, 1900), year)
        is_afghan = (year > 1380) & (year < 1450)
        if (((year > 1950) & (year < 2150)) | is_afghan).mean() > 0.9:
            return year, column.name
    return 1900 + (interview - 1) // 12, None


def _by_pauses(month: Floats) -> Ints:
    """The round of fieldwork of each interview. A few stray dates make no round."""
    months, interviews = np.unique(month[np.isfinite(month)], return_counts=True)
    starts = np.flatnonzero(np.diff(months, prepend=-np.inf) > _LONGEST_PAUSE)
    sizes = np.add.reduceat(interviews, starts) if len(starts) else interviews
    firsts = months[starts[sizes >= max(0.02 * len(month), 20)]]
    return np.searchsorted(firsts[1:], np.nan_to_num(month, nan=-np.inf), side="right")


def _by_reused_clusters(year: Floats, month: Floats, cluster: np.ndarray) -> Ints:
    """Yearly rounds follow without a pause, but use each cluster's number again. A cluster takes days."""
    known = np.isfinite(year) & np.isfinite(month) & (cluster >= 0)
    if not known.any() or np.ptp(year[known]) == 0:
        return np.zeros(len(year), dtype=np.intp)
    first, last = np.full(int(cluster.max()) + 1, np.inf), np.full(int(cluster.max()) + 1, -np.inf)
    np.minimum.at(first, cluster[known], month[known])
    np.maximum.at(last, cluster[known], month[known])
    if np.median((last - first)[np.isfinite(first)]) < 9:
        return np.zeros(len(year), dtype=np.intp)
    return np.unique(np.where(known, year, year[known].min()), return_inverse=True)[1]
