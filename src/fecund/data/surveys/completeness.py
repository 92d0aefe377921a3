"""Checks that a file lists all the births of its women, and nothing else."""

import numpy as np

from fecund.data.arrays import Bools, Floats
from fecund.data.errors import DataError
from fecund.data.surveys.answers import State
from fecund.data.surveys.calendars import without_calendar
from fecund.data.surveys.dates import DATE_REMEDY
from fecund.data.surveys.faults import Caution
from fecund.data.surveys.fields import Fields
from fecund.data.surveys.history import History
from fecund.data.surveys.recent import stops_short
from fecund.data.surveys.schemes import is_numbered, stem
from fecund.data.surveys.source import folded
from fecund.data.surveys.words import ALIVE

# In months. Anything longer is a missing code.
_LONGEST_INTERVAL = 480
_USE_ALL_BIRTHS = "as in a children's (KR) recode. Use the women's (IR) or the full births (BR) recode."
_NAME_THE_OUTCOME = "If the rows are pregnancies, name their outcome: columns={'pregnancy_outcome': column}."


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
            f"{more.sum() / mothers:.0%} of the mothers have more rows than children ever born. Remove any "
            f"duplicates. {_NAME_THE_OUTCOME} Check too that the number includes the dead."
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
            f"The rows are numbered by {numbered[0]}, so may not be live births. {_NAME_THE_OUTCOME}"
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
            "everything", Caution("Every child listed is of one sex. Are some births left out?")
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
        f"{sizes[most]:,} mothers have {most} listed and none has more, so some births may be left out. Give "
        "all the births, or name the number ever born: columns={'children': column}."
    )
    # The known surveys have no limit. Another study may have, such as couples who stop at four.
    is_known = layout.mapped.isdisjoint(layout.child_roles)
    if is_known and most >= 3 and mothers >= 500 and sizes[most] > 1.5 * sizes[most - 1]:
        raise DataError(message)
    fields.faults.doubt("everything", Caution(message))


def _check_for_pregnancies(fields: Fields, history: History) -> None:
    layout = fields.layout
    if "child_sex" in layout.columns:
        sexes = layout.gather("child_sex", history.row, history.slot)
        if 0.1 < (share := np.isin(sexes.states, (State.BLANK, State.NONE, State.DECLARED)).mean()) < 1:
            raise DataError(
                f"{share:.0%} of the rows have no sex in {sexes.name}, so may not be live births. "
                f"{_NAME_THE_OUTCOME} If they are births, leave the sex out: columns={{'child_sex': []}}."
            )
    elif found := [name for name in layout.births.names if "outcome" in folded(name)]:
        note = f"Every row counts as a live birth, whatever its {found[0]}. {_NAME_THE_OUTCOME}"
        fields.faults.doubt("everything", Caution(note))


def _check_orphans(fields: Fields, confirmed: bool) -> None:
    orphans, layout = fields.mother < 0, fields.layout
    if not orphans.any():
        return
    found = f"{orphans.sum():,} of the {len(orphans):,} rows of {layout.births.name} match no woman"
    if confirmed:
        fields.faults.doubt("everything", f"{found}, and are left out.")
    elif orphans.mean() > 0.1:
        raise DataError(
            f"{found}, so their mothers may pass for childless. Check the identifiers. If the women are a "
            "selection, select their births too, or name their number of children: columns={'children': "
            "column}."
        )
    else:
        note = f"{found}. If their mothers are in the file under other identifiers, births are too few."
        fields.faults.doubt("everything", Caution(note))
