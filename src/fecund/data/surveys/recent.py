"""Finds the birth histories that list only recent births, and how far back they can be trusted."""

from dataclasses import dataclass

import numpy as np

from fecund.data.arrays import Bools, Floats
from fecund.data.surveys.fields import Fields
from fecund.data.surveys.history import History
from fecund.data.surveys.pooling import Surveys

# This share of the dates may be slips, and this share of the women may lack a birth within the span.
_STRAY_DATES, _STRAY_WOMEN = 0.005, 0.001


@dataclass(frozen=True)
class Span:
    """A survey lists every birth of the last ``months``. If that is not all births, ``why`` says so."""

    months: float = np.inf
    why: str = ""

    @property
    def is_whole(self) -> bool:
        return self.months == np.inf


def find_spans(
    fields: Fields,
    surveys: Surveys,
    history: History,
    fewer: Bools,
    is_stated: bool,
    interview: Floats,
    age: Floats,
) -> tuple[list[Span], Bools]:
    """Each survey's span, and the women whose earlier births it leaves out by design.

    ``fewer`` marks those who are known to have had more births than are listed, and ``is_stated`` says
    whether the file gives their numbers of children.
    """
    layout, listed = fields.layout, np.diff(history.start)
    spans, shortened = [Span()] * len(surveys), np.zeros(len(listed), dtype=bool)
    ago = interview[history.woman] - history.date
    # In a file of births alone, women without a recent birth are absent, and no rate can be had.
    if layout.only_births or not np.isfinite(ago).any():
        return spans, shortened
    room = int(listed.max()) if layout.row_per_birth else layout.slots
    for number in range(len(surveys)):
        women = (surveys.of_woman == number) & fields.faults.usable & np.isfinite(interview)
        births = women[history.woman] & (ago >= 0)
        mothers = int((women & ((listed > 0) | fewer)).sum())
        many_lack_births = (women & fewer).sum() > 0.05 * mothers
        is_cut_by_date = (many_lack_births or not is_stated) and stops_short(
            ago[births], age[women & (listed > 0)], many_lack_births
        )
        if is_cut_by_date:
            months = _months_listed(history.date[births], ago[births], interview[women])
            spans[number] = Span(months, f"the file lists only the births of the last {months:.0f} months")
            shortened |= women
        # With no number ever born, a row that is full may or may not have had room for all.
        full = women & (listed >= room) & (fewer | (is_cut_by_date and not is_stated))
        if full.sum() > max(0.01 * mothers, 10) and (is_cut_by_date or not layout.row_per_birth):
            months = _months_with_room(fields, history, full, interview, int(women.sum()))
            if months < spans[number].months:
                why = (
                    f"{full.sum():,} mothers have had more births than the {room} that the file has room for"
                )
                spans[number] = Span(months, why)
            shortened |= full
    return spans, shortened


def stops_short(ago: Floats, age: Floats, many_lack_births: bool = False) -> bool:
    """Whether births stop at some date. Whole histories thin out toward the past, and reach back decades.

    ``ago`` has the months since each birth, and ``age`` the mothers' ages.
    """
    births = len(ago)
    if births < (30 if many_lack_births else 100):
        return False
    longest = np.quantile(ago, 1 - _STRAY_DATES)
    # The births of the earliest year, against those of an average one.
    thickness = (ago > longest - 12).sum() / births * max(longest, 12) / 12
    if many_lack_births and longest <= 186 and thickness > 0.5:
        return True
    older = age[age >= 40]
    if len(older) >= 30:
        none_young = longest < 12 * (np.median(older) - 23)
        return bool(longest <= 186 or (none_young and thickness > 0.25 and births >= 1000))
    return bool(longest <= 84 and thickness > 0.5 and births >= 500 and not np.isfinite(age).any())


def _months_listed(date: Floats, ago: Floats, interview: Floats) -> float:
    """The list may stop so many months before each interview, or at one date for all women.

    ``date`` and ``ago`` have an entry for each birth, and ``interview`` one for each woman.
    """
    is_early = date + ago < np.quantile(interview, 0.25) + 1
    longest = [
        np.quantile(part, 1 - _STRAY_DATES, method="higher") for part in (ago, ago[is_early]) if len(part)
    ]
    if min(longest) == max(longest) and is_early.mean() < 0.9:
        return float(longest[0])
    earliest = np.quantile(date, _STRAY_DATES, method="lower")
    return float(min(*longest, np.quantile(interview, _STRAY_WOMEN, method="lower") - earliest))


def _months_with_room(fields: Fields, history: History, full: Bools, interview: Floats, women: int) -> float:
    """A woman whose row is full may have had another birth just before the earliest one that it lists."""
    if not fields.layout.row_per_birth and not _lists_latest_births(fields, history):
        return 0
    reach = np.sort(interview[full] - history.date[history.start[:-1][full]])
    return float(np.nan_to_num(reach[min(int(_STRAY_WOMEN * women), len(reach) - 1)]))


def _lists_latest_births(fields: Fields, history: History) -> bool:
    """Whether a row's first slot has her latest birth, so that the slots cut off held the earliest."""
    steps = np.diff(history.slot, prepend=0)[history.follows_sibling]
    return bool((steps < 0).mean() > 0.9) if len(steps) else fields.layout.latest_first
