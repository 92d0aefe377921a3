"""Finds the live births among a file's rows and slots, lists each woman's in order, and checks them."""

from dataclasses import dataclass

import numpy as np

from fecund.support.arrays import Bools, Floats, Ints
from fecund.support.limits import MAX_BIRTHS
from fecund.support.messages import columns_option, labels_option, option
from fecund.support.notes import Note
from fecund.surveys.records.dates import DATE_REMEDY
from fecund.surveys.records.faults import Topic
from fecund.surveys.records.fields import OLDEST, YOUNGEST, Fields
from fecund.surveys.schema.answers import Answers, State
from fecund.surveys.schema.layout import HISTORY, ColumnDoubt, Layout, doubting
from fecund.surveys.schema.source import folded
from fecund.surveys.schema.words import LATER_TWIN, LIVE_BIRTH, SEX

_MOST_BABIES = 6

_OLDEST_MOTHER = 60
_TOPICS: tuple[Topic, ...] = ("birth sexes", "birth dates")

# --- Live births among rows and slots ---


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


# --- Each woman's births in order ---


@dataclass(frozen=True, eq=False)
class History:
    """Woman ``i`` has the births from ``start[i]`` up to ``start[i + 1]``. Unknown values are NaN.

    Every live birth has an entry, and nothing else has, however the file gives twins and pregnancies.
    """

    start: Ints
    woman: Ints
    date: np.ndarray
    male: np.ndarray
    # As the file numbers them, which may be by delivery or by pregnancy.
    order: np.ndarray
    # False for the second and later children of a multiple birth.
    opens_delivery: Bools
    # Whether the file itself says that the child may be such a one.
    said_twin: Bools
    # Where in the file each birth was found.
    row: np.ndarray
    slot: np.ndarray

    def births_of(self, women: Ints) -> tuple[Ints, Ints, Ints]:
        """For each birth to these women: its position here, its mother's among them, and its order from 1."""
        number = self.start[women + 1] - self.start[women]
        mother = np.repeat(np.arange(len(women)), number)
        earlier = np.arange(len(mother)) - (np.cumsum(number) - number)[mother]
        return self.start[women][mother] + earlier, mother, earlier + 1

    def first_of_delivery(self, birth: Ints) -> Ints:
        """For births as ``births_of`` lists them, where in that list each one's delivery begins."""
        return np.maximum.accumulate(np.where(self.opens_delivery[birth], np.arange(len(birth)), 0))

    def per_woman(self, values: np.ndarray) -> Floats:
        return np.bincount(self.woman, values, len(self.start) - 1).astype(float)

    def any_birth(self, found: Bools) -> Bools:
        """Whether each woman has such a birth."""
        return np.bincount(self.woman[found], minlength=len(self.start) - 1) > 0

    @property
    def follows_sibling(self) -> Bools:
        return np.diff(self.woman, prepend=-1) == 0


def read_history(fields: Fields, entries: Entries, date: Floats) -> History:
    """``date`` has the month of each entry."""
    layout, women = fields.layout, len(fields.row)
    woman, row, slot, baby = entries.woman, entries.row, entries.slot, entries.baby
    male = order = multiple = np.full(len(row), np.nan)
    if "child_sex" in layout.columns:
        # One row's twins have a column each, or only the first has a known sex.
        column = baby if layout.row_per_birth else np.where(baby == 0, slot, -1)
        male = is_male(fields, layout.gather("child_sex", row, column))
    if "child_order" in layout.columns:
        with doubting("child_order"):
            order = layout.gather("child_order", row, slot).numbers("birth orders from 1", 1, MAX_BIRTHS)
    if layout.columns.get("child_multiple") not in (None, layout.columns.get("babies")):
        with doubting("child_multiple"):
            multiple = layout.gather("child_multiple", row, slot).meanings(LATER_TWIN, fields.notes)

    # The place in the file decides only where order and date do not.
    place = (row if layout.row_per_birth else slot) * (-1 if layout.latest_first else 1)
    all_numbered = np.bincount(woman, np.isnan(order), women)[woman] == 0
    # The sort is stable, so one row's babies stay in their order.
    ranked = np.lexsort([place, date, np.where(all_numbered, order, 0), woman])
    woman, date, said_twin = woman[ranked], date[ranked], (multiple == 1)[ranked]
    gap, same_mother = np.diff(date, prepend=np.nan), np.diff(woman, prepend=-1) == 0
    _refuse_count_as_flag(layout, said_twin, same_mother & ~(gap > 1))
    counted = baby[ranked] > 0
    # Twins can be born either side of the end of a month.
    twin = same_mother & ((gap == 0) | ((gap == 1) & said_twin) | counted)
    start = np.searchsorted(woman, np.arange(women + 1))
    months, sexes, orders = (values.astype(np.float32) for values in (date, male[ranked], order[ranked]))
    return History(start, woman, months, sexes, orders, ~twin, said_twin | counted, row[ranked], slot[ranked])


def is_male(fields: Fields, sexes: Answers) -> Floats:
    bare = {answer.value for answer in sexes.distinct if answer.state == State.GIVEN and not answer.words}
    if bare == {0, 1}:
        raise ColumnDoubt(
            f"The column {sexes.name} should hold sexes, and its 0 and 1 could be either way round. Give "
            + labels_option(sexes.pattern, ("0", "meaning"))
            + ", and the same for 1.",
            ["child_sex"],
        )
    assumed: list[Note] = []
    with doubting("child_sex"):
        male = sexes.meanings(SEX, assumed)
    for note in assumed:
        for topic in topics_from_sexes(fields.layout):
            fields.faults.doubt(topic, note)
    return male


def topics_from_sexes(layout: Layout) -> list[Topic]:
    """What rests on the sexes in the birth history."""
    return ["birth sexes"] if "sons" in layout.columns else ["birth sexes", "sons", "daughters"]


def _refuse_count_as_flag(layout: Layout, said_twin: Bools, close_to_last: Bools) -> None:
    alone = said_twin & ~close_to_last & ~np.roll(close_to_last, -1)
    if alone.sum() > max(0.8 * said_twin.sum(), 5) and "babies" not in layout.columns:
        name = layout.columns["child_multiple"][0]
        raise ColumnDoubt(
            f"{alone.sum():,} births are multiple by {name}, but no twin of theirs is listed. If it is "
            "the number born alive, give it as "
            + columns_option("babies", repr(name))
            + ". Otherwise the file lacks some births, or the column needs "
            + option("labels")
            + ".",
            HISTORY,
        )


# --- Impossible histories ---


def check_history(
    fields: Fields,
    history: History,
    lacking: Bools,
    shortened: Bools,
    children: Floats,
    interview: Floats,
    born: Floats,
) -> None:
    """Set aside the women whose history cannot be right.

    ``lacking`` marks those known to lack births, and ``shortened`` those whose earlier births the file
    leaves out by design. ``born`` may be known only to a year.
    """
    _check_sexes(fields, history)
    _check_dates(fields, history, interview, born)
    gap, step = np.diff(history.date, prepend=np.nan), np.diff(history.order, prepend=np.nan)
    backwards = (gap < 0) | ((step == 0) & ~(history.said_twin & ~history.opens_delivery))
    disordered = history.any_birth(history.follows_sibling & backwards)
    listed = np.diff(history.start)
    partial = np.where(
        shortened, lacks_recent_births(fields, history, children), lacking | (listed != children)
    )
    mothers = np.where(shortened, listed > 0, children != 0)
    for topic in filter(fields.faults.has, _TOPICS):
        fields.faults.add(topic, partial, "the births listed are not as many as the children ever born")
        fields.faults.add(topic, disordered, "birth orders repeat, or contradict the dates")
        # Only mothers can have a faulty history, so setting many aside would lower every rate.
        fields.faults.refuse_if_common(topic, mothers, "the mothers")


def lacks_recent_births(fields: Fields, history: History, children: Floats) -> Bools:
    """In a list of her latest births, the orders run without a gap up to her number of children."""
    listed = np.diff(history.start)
    if "pregnancy_outcome" in fields.layout.columns:
        return listed > children  # The order may be the pregnancy's.
    skips = history.follows_sibling & (np.diff(history.order, prepend=np.nan) > 1) & history.opens_delivery
    is_latest = np.diff(history.woman, append=-1) != 0
    # Some files number only the births that they list.
    ends_early = (
        is_latest & (history.order < children[history.woman]) & (history.order != listed[history.woman])
    )
    return (listed > children) | history.any_birth(skips | ends_early)


def _check_sexes(fields: Fields, history: History) -> None:
    layout, faults = fields.layout, fields.faults
    if "child_sex" not in layout.columns:
        faults.lack("birth sexes", "the sex of each child (b4)")
        return
    faults.add("birth sexes", history.any_birth(np.isnan(history.male)), "a child's sex is missing")
    if not layout.columns.keys() & {"child_birth_date", "child_order"}:
        first = "latest" if layout.latest_first else "first"
        faults.doubt(
            "birth sexes",
            Note(
                "births_as_listed",
                f"Births have no date or order, so are taken as listed {first} birth first.",
            ),
        )
    else:
        unplaced = history.any_birth(np.isnan(history.date)) & history.any_birth(np.isnan(history.order))
        faults.add(
            "birth sexes", unplaced & (np.diff(history.start) > 1), "the order of her births is unknown"
        )
    name = layout.columns["child_sex"][0]
    guessed = [a for a in layout.answers("child_sex", name).distinct if a.usual and not a.words]
    if guessed and "child_sex" in layout.mapped and not layout.known_codes(name):
        for topic in topics_from_sexes(layout):
            faults.doubt(
                topic,
                Note(
                    "sexes_assumed",
                    f"In {name}, 1 is read as male and 2 as female. If not, give " + option("labels") + ".",
                ),
            )


def _check_dates(fields: Fields, history: History, interview: Floats, born: Floats) -> None:
    if "child_birth_date" not in fields.layout.columns or np.isnan(interview).all():
        fields.faults.lack("birth dates", "the dates of each birth (b3) and of the interview (v008)")
        return
    gap = np.diff(history.date, prepend=np.nan)
    gaps = gap[history.follows_sibling & (gap > 0)]
    if len(gaps) >= 10 and not 9 <= np.median(gaps) <= 240:
        raise ColumnDoubt(
            f"By {fields.layout.columns['child_birth_date'][0]}, the median time between births is "
            f"{np.median(gaps):.0f} months. {DATE_REMEDY}",
            ["child_birth_date"],
        )
    ago = interview[history.woman] - history.date
    age = (history.date - born[history.woman]) / 12
    missing = np.isnan(interview) | history.any_birth(np.isnan(history.date))
    impossible = history.any_birth((age < YOUNGEST) | (age > _OLDEST_MOTHER) | (ago > 12 * OLDEST))
    for women, reason in [
        (missing, "the date of a birth or of the interview is missing"),
        (history.any_birth(ago < 0), "a birth is dated after the interview"),
        (impossible, f"a birth is dated before she was {YOUNGEST} or after she was {_OLDEST_MOTHER}"),
    ]:
        fields.faults.add("birth dates", women, reason)
