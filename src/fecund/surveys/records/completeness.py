"""Checks whether a file lists all the births of its women, only the recent ones, or other things too."""

from dataclasses import dataclass

import numpy as np

from fecund.files.records.column import Column
from fecund.support.arrays import Bools, Floats, Ints
from fecund.support.errors import DataError
from fecund.support.messages import columns_option
from fecund.support.notes import Note
from fecund.surveys.records.dates import DATE_REMEDY
from fecund.surveys.records.fields import Fields
from fecund.surveys.records.history import History, lacks_recent_births
from fecund.surveys.records.sampling import Surveys
from fecund.surveys.schema.answers import State
from fecund.surveys.schema.calendars import without_calendar
from fecund.surveys.schema.groups import find_group
from fecund.surveys.schema.schemes import is_numbered, stem
from fecund.surveys.schema.source import folded
from fecund.surveys.schema.words import ALIVE

# This share of the dates may be slips, and this share of the women may lack a birth within the span.
_STRAY_DATES, _STRAY_WOMEN = 0.005, 0.001

# In months. Anything longer is a missing code.
_LONGEST_INTERVAL = 480
_USE_ALL_BIRTHS = "as in a children's (KR) recode. Use the women's (IR) or the full births (BR) recode."
_NAME_THE_OUTCOME = (
    "If the rows are pregnancies, name their outcome: " + columns_option("pregnancy_outcome") + "."
)

_STATE_THE_NUMBER = "or name their number of children: " + columns_option("children") + "."

# --- Histories of recent births ---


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
    if thickness <= 0.5 or births < 500:
        return False
    if np.isnan(age).all():
        return bool(longest <= 84)
    # Even the oldest mothers have no birth listed from before they were 23.
    return bool(longest <= 186 and longest < 12 * (np.nanquantile(age, 0.95) - 23))


def check_recent_births(
    fields: Fields, history: History, months: Floats, stated: Floats, first_ago: Floats, age: Floats
) -> None:
    """Refuse a list of recent births that lacks some of them.

    ``months`` has the span of each woman's survey, ``stated`` her number of children, and ``first_ago`` the
    months since her first birth. Her number cannot vouch for the list, as it does for a whole one.
    """
    is_recent = np.isfinite(months) & (months > 0) & fields.faults.usable
    if not is_recent.any():
        return
    listed = np.diff(history.start)
    began_in_span = is_recent & (first_ago < months)
    too_young_for_others = is_recent & (age < 14 + months / 12) & (stated > 0)
    # The women who can be checked, those of them who lack a birth, and the share that slips may explain.
    checks = [
        (began_in_span, (listed < stated) | (listed == 0), 0.02),
        (too_young_for_others, listed == 0, 0.15),
        (is_recent & (listed > 0), lacks_recent_births(fields, history, stated), 0.02),
    ]
    for checked, lacks, most in checks:
        if (checked & lacks).sum() > max(most * checked.sum(), 10):
            raise DataError(
                f"The file lists recent births only, but {(checked & lacks).sum():,} mothers lack some of "
                "those too. Give all the births of those years, the first-born and the dead included."
            )
    places = [*fields.layout.columns.get("cluster", []), find_group(fields.source, "region")]
    for place in fields.columns([name for name in places if name]):
        _check_places(place, is_recent & ~(age < 20) & ~(age >= 40), listed > 0)


def _check_places(place: Column, women: Bools, has_birth: Bools) -> None:
    """Refuse far more clusters or regions without a birth than chance would give."""
    women = women & place.present
    sizes = np.bincount(place.index[women])
    mothers = np.bincount(place.index[women], has_birth[women])
    if not mothers.any():
        return
    chance_of_none = (1 - mothers.sum() / sizes[mothers > 0].sum()) ** sizes[sizes > 0]
    is_empty = mothers[sizes > 0] == 0
    are_many = is_empty.sum() > 2 * chance_of_none.sum() + 0.05 * len(is_empty) + 3
    if are_many or (sizes[sizes > 0][is_empty] >= 100).any():
        raise DataError(
            f"No birth is listed for {is_empty.sum():,} whole values of {place.name}, so the list seems to "
            "cover only part of the survey. Give all the births, or only the women whom it covers."
        )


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


# --- Births that are missing, or are no births ---


def lacking_births(fields: Fields, history: History, is_stated: bool, first_birth: Floats) -> Bools:
    """The women of whom the file shows births that it does not list. ``first_birth`` is a stated date."""
    layout, listed = fields.layout, np.diff(history.start)[history.woman]
    if "pregnancy_outcome" in layout.columns:
        return np.zeros(len(fields.row), dtype=bool)  # The order may be the pregnancy's.
    beyond = history.order > listed
    if is_stated or not layout.child_roles:
        return history.any_birth(beyond)

    def numbers(role: str) -> Floats:
        try:
            if names := layout.child_columns(role):
                return layout.gather(role, history.row, history.slot, names).numbers()
        except DataError:
            pass  # These columns are only evidence, and one that cannot be read gives none.
        return np.full(len(listed), np.nan)

    # Her first birth has no interval before it, and the date that the women's questions give it.
    is_first, interval = ~history.follows_sibling, numbers("child_interval")
    beyond |= (numbers("child_index") > listed) | (is_first & (interval > 0) & (interval < _LONGEST_INTERVAL))
    earlier = history.date - first_birth[history.woman]
    return history.any_birth(beyond | (is_first & (earlier > 1) & (earlier < _LONGEST_INTERVAL)))


def check_whole(
    fields: Fields,
    history: History,
    lacking: Bools,
    shortened: Bools,
    stated: Floats,
    interview: Floats,
    age: Floats,
) -> None:
    """Refuse a birth history that lists only some of the births, or other things too.

    The earlier births of the ``shortened`` women are left out by design, which is no fault.
    """
    layout, listed = fields.layout, np.diff(history.start)
    if not layout.child_roles:
        return
    mothers = max(int(((listed > 0) | (stated > 0)).sum()), 1)
    fewer, more = ((listed < stated) | lacking) & ~shortened, listed > stated
    confirmed = (listed == stated).sum() > len(listed) / 2
    _check_orphans(fields, confirmed and not shortened.any())
    if layout.row_per_birth and more.sum() > max(mothers / 4, 2):
        raise DataError(
            f"{more.sum() / mothers:.0%} of the mothers have more rows than children ever born. Remove "
            "any duplicates. " + _NAME_THE_OUTCOME + " Check too that the number includes the dead."
        )
    if layout.row_per_birth and fewer.sum() > max(mothers / 4, 2):
        raise DataError(
            f"{fewer.sum() / mothers:.0%} of the mothers have other births than those listed, "
            + (f"so {layout.births.name} lacks some, " if layout.joined else "")
            + _USE_ALL_BIRTHS
        )
    if shortened.any() or not confirmed:
        _check_unconfirmed(fields, history, bool(shortened.any()), interview, age)


def _check_unconfirmed(
    fields: Fields, history: History, is_recent: bool, interview: Floats, age: Floats
) -> None:
    """Where the number ever born cannot vouch for the list, the births themselves are the only evidence."""
    layout, births = fields.layout, len(history.woman)
    has_orders = "child_order" in layout.columns
    _check_numbering(fields)
    numbered = [name for name in ("pidx", "pregordr") if layout.births.find(name)]
    if numbered and layout.row_per_birth and not layout.columns.keys() & {"pregnancy_outcome", "babies"}:
        raise DataError(
            f"The rows are numbered by {numbered[0]}, so may not be live births. " + _NAME_THE_OUTCOME
        )
    if births < 100:
        return
    if not is_recent:
        _check_largest_families(fields, history)
    if births >= 1000 and (is_recent or not has_orders):
        _check_living_and_dead(fields, history)
    if (repeats := (~history.opens_delivery & ~history.said_twin).mean()) > 0.25:
        raise DataError(
            f"{repeats:.0%} of the births are in the same month as another of the same mother, which is too "
            f"many for twins. Remove duplicated rows. {DATE_REMEDY}"
        )
    ago = interview[history.woman] - history.date
    ago = ago[np.isfinite(ago)]
    if layout.only_births and not has_orders and stops_short(ago, age[np.diff(history.start) > 0]):
        years = np.quantile(ago, 0.995) / 12
        raise DataError(f"Only births of the last {years:.0f} years are listed, {_USE_ALL_BIRTHS}")
    if layout.row_per_birth and not layout.columns.keys() & {"pregnancy_outcome", "babies"}:
        _check_for_pregnancies(fields, history)
    if not has_orders and np.ptp(history.male) == 0:
        fields.faults.doubt(
            "everything",
            Note.warning("one_sex", "Every child listed is of one sex. Are some births left out?"),
        )


def _check_living_and_dead(fields: Fields, history: History) -> None:
    if not (names := fields.layout.child_columns("child_alive")):
        return
    try:
        alive = fields.layout.gather("child_alive", history.row, history.slot, names).meanings(ALIVE)
    except DataError:
        return  # Only the results that need survival are refused for that.
    alive = alive[np.isfinite(alive)]
    if len(alive) >= 1000 and np.ptp(alive) == 0:
        state, lacking = ("alive", "dead") if alive[0] else ("dead", "living")
        raise DataError(
            f"By {names[0]}, all {len(alive):,} children are {state}. Give all births, the {lacking} too."
        )


def _check_numbering(fields: Fields) -> None:
    names = fields.layout.columns[fields.layout.child_roles[0]]
    if fields.layout.row_per_birth or {stem(name) for name in names} != {stem(names[0])} or len(names) == 1:
        return
    numbers = {int(without_calendar(name).rpartition("_")[2]) for name in names if is_numbered(name)}
    # Columns named for years, say, do not count from 1.
    if min(numbers, default=5) < 5 and (absent := sorted(set(range(1, max(numbers))) - numbers)):
        raise DataError(
            f"The birth history has {names[-1]}, but no such column numbered {absent[0]}. Keep all its "
            "columns."
        )


def _check_largest_families(fields: Fields, history: History) -> None:
    """Large families are ever rarer, unless only the first or last few births were kept."""
    sizes = np.bincount(np.diff(history.start))
    most, mothers = len(sizes) - 1, sizes[1:].sum()
    layout = fields.layout
    # In a row per woman, orders that count down to 1 show that nothing is left out.
    ordered = "child_order" in layout.columns and layout.latest_first and not layout.row_per_birth
    if ordered or sizes[most] <= max(0.02 * mothers, 10):
        return
    message = (
        f"{sizes[most]:,} mothers have {most} listed and none has more, so some births may be left out. "
        "Give all the births, or name the number ever born: " + columns_option("children") + "."
    )
    # The known surveys have no limit. Another study may have, such as couples who stop at four.
    is_known = layout.mapped.isdisjoint(layout.child_roles)
    if is_known and most >= 3 and mothers >= 500 and sizes[most] > 1.5 * sizes[most - 1]:
        raise DataError(message)
    fields.faults.doubt("everything", Note.warning("largest_families_cut", message))


def _check_for_pregnancies(fields: Fields, history: History) -> None:
    layout = fields.layout
    if "child_sex" in layout.columns:
        sexes = layout.gather("child_sex", history.row, history.slot)
        if 0.1 < (share := np.isin(sexes.states, (State.BLANK, State.NONE, State.DECLARED)).mean()) < 1:
            raise DataError(
                f"{share:.0%} of the rows have no sex in {sexes.name}, so may not be live births. "
                + _NAME_THE_OUTCOME
                + " If they are births, leave the sex out: "
                + columns_option("child_sex", [])
                + "."
            )
    elif found := [name for name in layout.births.names if "outcome" in folded(name)]:
        note = Note.warning(
            "rows_may_be_pregnancies",
            f"Every row counts as a live birth, whatever its {found[0]}. " + _NAME_THE_OUTCOME,
        )
        fields.faults.doubt("everything", note)


def _check_orphans(fields: Fields, confirmed: bool) -> None:
    orphans, layout = fields.mother < 0, fields.layout
    if not orphans.any():
        return
    found = f"{orphans.sum():,} of the {len(orphans):,} rows of {layout.births.name} match no woman"
    if confirmed:
        fields.faults.doubt("everything", Note("births_without_mother", f"{found}, and are left out."))
    elif orphans.mean() > 0.1:
        raise DataError(
            f"{found}, so their mothers may pass for childless. Check the identifiers. If the women are a "
            "selection, select their births too, or name their number of children: "
            + columns_option("children")
            + "."
        )
    else:
        note = Note.warning(
            "births_without_mother",
            f"{found}. If their mothers are in the file under other identifiers, births are too few.",
        )
        fields.faults.doubt("everything", note)


# --- Women who are missing ---


def check_joined_mothers(fields: Fields, cluster: Ints, children: Floats, age: Floats) -> None:
    """Where births are counted in a second file, a woman whose births it lacks passes for childless."""
    name, usable = fields.layout.births.name, fields.faults.usable & (cluster >= 0) & np.isfinite(children)
    grown = usable & ~(age < 25)
    women, mothers = np.bincount(cluster[grown]), np.bincount(cluster[grown], children[grown] > 0)
    if not mothers.any():
        return
    childless = max(1 - mothers.sum() / women[mothers > 0].sum(), 0.2)
    # One such cluster may be a hostel or a convent.
    barren = (mothers == 0) & (childless**women < 1e-5)
    if barren.sum() > max(0.02 * np.count_nonzero(women), 2):
        raise DataError(
            f"In {barren.sum():,} whole clusters, no woman has a birth in {name}, so it seems to hold "
            "only part of the survey. Give all the births, or only the women whom it covers, "
            + _STATE_THE_NUMBER
        )
    older = children[usable & (age >= 35)]
    if len(older) >= 100 and (share := (older == 0).mean()) > 0.35:
        note = Note.warning(
            "many_childless",
            f"{share:.0%} of the women of 35 and over have no birth in {name}, and count as childless. "
            "Check that it is whole, " + _STATE_THE_NUMBER,
        )
        fields.faults.doubt("everything", note)


def check_both_sexes(fields: Fields, sons: Floats, daughters: Floats) -> None:
    """Among many small families, some have no son and some no daughter."""
    known = fields.faults.usable & (sons + daughters > 0)
    sons, daughters = sons[known], daughters[known]
    if len(sons) < 100 or not (sons.any() and daughters.any()) or (0.5 ** (sons + daughters)).sum() < 20:
        return
    for child, number in (("son", sons), ("daughter", daughters)):
        if number.all():
            note = Note.warning(
                "picked_by_sex",
                f"Every mother has a {child}. If they were picked for that, they are not typical.",
            )
            fields.faults.doubt("everything", note)
