"""Checks that each woman's birth history is possible."""

import numpy as np

from fecund.data.arrays import Bools, Floats
from fecund.data.surveys.dates import DATE_REMEDY
from fecund.data.surveys.doubts import ColumnDoubt
from fecund.data.surveys.faults import Topic
from fecund.data.surveys.fields import OLDEST, YOUNGEST, Fields
from fecund.data.surveys.history import History, topics_from_sexes

_OLDEST_MOTHER = 60
_TOPICS: tuple[Topic, ...] = ("birth sexes", "birth dates")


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
        shortened, _lacks_recent_births(fields, history, children), lacking | (listed != children)
    )
    mothers = np.where(shortened, listed > 0, children != 0)
    for topic in filter(fields.faults.has, _TOPICS):
        fields.faults.add(topic, partial, "the births listed are not as many as the children ever born")
        fields.faults.add(topic, disordered, "birth orders repeat, or contradict the dates")
        # Only mothers can have a faulty history, so setting many aside would lower every rate.
        fields.faults.refuse_if_common(topic, mothers, "the mothers")


def _lacks_recent_births(fields: Fields, history: History, children: Floats) -> Bools:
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
            "birth sexes", f"Births have no date or order, so are taken as listed {first} birth first."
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
            faults.doubt(topic, f"In {name}, 1 is read as male and 2 as female. If not, give labels=.")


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
