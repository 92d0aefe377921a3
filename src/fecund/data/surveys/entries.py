"""Finds the live births among a file's rows and slots, some of which are unused or other pregnancies."""

from dataclasses import dataclass

import numpy as np

from fecund.data.arrays import Bools, Floats, Ints
from fecund.data.surveys.answers import Answers, State
from fecund.data.surveys.doubts import HISTORY, doubting
from fecund.data.surveys.fields import Fields
from fecund.data.surveys.layout import Layout
from fecund.data.surveys.source import folded
from fecund.data.surveys.words import LIVE_BIRTH

_MOST_BABIES = 6


@dataclass(frozen=True, eq=False)
class Entries:
    """An entry for each live birth, in no order. ``baby`` counts from 0 within one row and slot.

    ``uncounted`` marks the women who may have had more births or fewer. ``other_events`` is whether the
    rows are of pregnancies, say, so that women without any may be absent. ``has_event`` marks those with one.
    """

    woman: Ints
    row: np.ndarray
    slot: np.ndarray
    baby: np.ndarray
    uncounted: Bools
    other_events: bool
    has_event: Bools


def find_entries(fields: Fields, stated: Floats) -> Entries:
    """``stated`` is each woman's number of children, where known. It settles entries that are in doubt."""
    layout, women = fields.layout, len(fields.row)
    if not layout.child_roles:
        nothing, nobody = np.empty(0, np.intp), np.zeros(women, dtype=bool)
        return Entries(nothing, nothing, nothing, nothing, nobody, False, nobody)
    filled, not_known, gap = _in_rows(fields) if layout.row_per_birth else _in_slots(layout)
    slot, row = np.nonzero((filled | not_known | gap) & (fields.mother >= 0))
    row, slot = row.astype(np.int32), slot.astype(np.int16)
    woman, sure, maybe = fields.mother[row], filled[slot, row], gap[slot, row]
    with doubting(*HISTORY):
        babies, outcome_open, number_open = _babies(fields, woman, row, slot)
    sure &= ~outcome_open

    settled = (np.bincount(woman, babies * sure, women) == stated)[woman] & ~sure
    babies[settled] = 0
    uncounted = np.bincount(woman, (maybe | outcome_open | number_open) & (babies > 0), women) > 0
    is_pregnancies = "pregnancy_outcome" in layout.columns or "pidx" in map(
        folded, layout.columns.get("event_number", [])
    )
    has_others = (settled & (stated[woman] > 0)).sum() > max(0.02 * len(row), 2) or (babies == 0)[sure].any()
    entry = np.repeat(np.arange(len(row)), babies)
    baby = (np.arange(len(entry)) - (np.cumsum(babies) - babies)[entry]).astype(np.int16)
    other_events = layout.row_per_birth and bool(is_pregnancies or has_others)
    has_event = np.bincount(woman, minlength=women) > 0
    if layout.only_births:
        for name in layout.columns.get("event_number", []):
            has_event[fields.mother[layout.women[name].present]] = True
        # An empty row may then be a lost pregnancy as well as a woman who has had none.
        has_event |= not layout.columns.keys() & {"event_number", "pregnancy_outcome", "babies"}
    return Entries(woman[entry], row[entry], slot[entry], baby, uncounted, other_events, has_event)


def _telling(layout: Layout) -> dict[str, list[Answers]]:
    """The columns that show a slot to be in use. Those of twins do not: unused slots may be 0, for single."""
    roles = [role for role in layout.child_roles if role != "child_multiple"] or layout.child_roles
    return {r: [layout.answers(r, name) for name in layout.columns[r][: layout.slots]] for r in roles}


def _in_slots(layout: Layout) -> tuple[Bools, Bools, Bools]:
    """By slot and row: where there is an answer, a birth of which nothing is known, and a gap."""
    filled = not_known = unused = np.zeros((1, 1), dtype=bool)
    for columns in _telling(layout).values():
        states = np.array([column.states for column in columns])
        filled, unused = filled | (states == State.GIVEN), unused | (states == State.NONE)
        for code in _codes_for_not_known(columns, states):
            not_known = not_known | code
    used = filled | (not_known & ~unused)
    before_last = np.logical_or.accumulate(used[::-1])[::-1]
    # Some files fill the slots from the last one, so that the first are the unused ones.
    from_first = (before_last[0] & ~used[0]).sum() <= max(0.05 * before_last[0].sum(), 1)
    inside = before_last if from_first else before_last & np.logical_or.accumulate(used)
    return filled, used & ~filled, inside & ~used & ~unused


def _codes_for_not_known(columns: list[Answers], states: np.ndarray) -> list[Bools]:
    """Where each missing code is, but for those that fill unused slots: they run on to the last one."""
    open_states = (State.NOT_KNOWN, State.DECLARED)
    codes = {answer.value for column in columns for answer in column.distinct if answer.state in open_states}
    places = [
        np.array([c.spread((a.value == code for a in c.distinct), False, bool) for c in columns])
        for code in codes
    ]
    if not places:
        return []
    most = max([np.isin(states, (State.BLANK, State.NONE)).sum(), *(place.sum() for place in places)])

    def fills(place: Bools) -> bool:
        rows = place.any(axis=0).sum()
        return bool(max(place[-1].sum(), place[0].sum()) > rows / 2 and place.sum() >= min(most, 3 * rows))

    return [place for place in places if not fills(place)]


def _in_rows(fields: Fields) -> tuple[Bools, Bools, Bools]:
    """The same for a file with a row per birth, where an empty row may stand for a childless woman."""
    columns = [columns[0] for columns in _telling(fields.layout).values()]
    states = np.array([column.states for column in columns])
    filled = (states == State.GIVEN).any(axis=0)
    empty = ~filled & ~(states == State.NONE).any(axis=0)
    alone = np.bincount(fields.mother + 1)[fields.mother + 1] == 1
    lone_empty = empty & alone & ~(states == State.NOT_KNOWN).any(axis=0)
    # A code that other women have between their births is not the one for no birth.
    codes = columns[0].index[empty & ~alone]
    lone_empty &= ~np.isin(columns[0].index, codes if fields.layout.joined else codes[codes >= 0])
    # Childless women are never as few as this, so these are births too.
    rare = lone_empty.sum() < 0.02 * len(fields.row)
    not_known = empty if rare else empty & ~lone_empty
    return filled[None], not_known[None], np.zeros((1, len(filled)), dtype=bool)


def _babies(fields: Fields, woman: Ints, row: np.ndarray, slot: np.ndarray) -> tuple[Ints, Bools, Bools]:
    """The number born alive in each entry, and whether its outcome or that number is not known."""
    layout = fields.layout
    live, number = np.ones(len(row)), np.ones(len(row))
    if "pregnancy_outcome" in layout.columns:
        live = layout.gather("pregnancy_outcome", row, slot).meanings(LIVE_BIRTH, fields.notes)
    if "babies" in layout.columns:
        answers = layout.gather("babies", row, slot)
        number = np.floor(answers.numbers("the number of babies born alive", 0, _MOST_BABIES))
        skipped = np.isin(answers.states, (State.BLANK, State.NONE, State.DECLARED))
        if not (number == 1).any():
            number[skipped] = 1  # Only multiple births have a number.
        elif "pregnancy_outcome" not in layout.columns:
            sexed = "child_sex" in layout.columns and layout.gather("child_sex", row, slot).given
            live[skipped & ~np.asarray(sexed)] = np.nan if (number == 0).any() else 0
        live[np.isnan(live) & (number > 0)] = 1
        if _twins_have_rows(layout, woman, row, slot, number > 1):
            number = np.minimum(number, 1)
    babies = np.where(live == 0, 0, np.nan_to_num(number, nan=1)).astype(np.intp)
    return babies, np.isnan(live), np.isnan(number)


def _twins_have_rows(layout: Layout, woman: Ints, row: np.ndarray, slot: np.ndarray, several: Bools) -> bool:
    """Whether each twin has an entry already, which repeats the size of the delivery."""
    if "child_birth_date" not in layout.columns or not several.any():
        return False
    date = layout.gather("child_birth_date", row[several], slot[several]).index
    sizes = np.unique(np.column_stack([woman[several], date]), axis=0, return_counts=True)[1]
    return bool((sizes > 1).mean() > 0.5)
