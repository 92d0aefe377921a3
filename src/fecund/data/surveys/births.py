"""Reads each woman's numbers of children, and checks her birth history."""

import numpy as np

from fecund.data.arrays import Floats
from fecund.data.errors import DataError
from fecund.data.limits import MAX_BIRTHS
from fecund.data.surveys.faults import Topic
from fecund.data.surveys.fields import DATE_REMEDY, OLDEST, YOUNGEST, Fields
from fecund.data.surveys.history import History

_OLDEST_MOTHER = 60


def _stated(fields: Fields, role: str) -> Floats | None:
    if fields.role(role) is None:
        return None
    columns = fields.columns(fields.layout.columns[role])
    parts = np.array([column.numbers() for column in columns])
    valid = ((parts >= 0) & (parts == np.floor(parts))).all(axis=0) & (parts.sum(axis=0) <= MAX_BIRTHS)
    return np.where(valid, parts.sum(axis=0), np.nan)


def family_sizes(fields: Fields, history: History) -> list[Floats]:
    """Children, sons and daughters ever born: as stated, or else counted in the birth history."""
    children, sons, daughters = (_stated(fields, role) for role in ("children", "sons", "daughters"))
    listed = np.diff(history.start).astype(float)
    if children is None and sons is not None and daughters is not None:
        children = sons + daughters
    if children is None and fields.layout.child_roles:
        children = np.where(listed <= MAX_BIRTHS, listed, np.nan)
    if sons is None and daughters is None and "child_sex" in fields.layout.columns:
        sons = np.where(listed == children, history.per_woman(history.male), np.nan)
    if children is not None and daughters is None and sons is not None:
        daughters = children - sons
    if children is not None and sons is None and daughters is not None:
        sons = children - daughters
    sizes: list[tuple[Topic, Floats | None, str]] = [
        ("children", children, "v201"),
        ("sons", sons, "v202, v204 and v206, or b4"),
        ("daughters", daughters, "v203, v205 and v207, or b4"),
    ]
    for topic, size, columns in sizes:
        if size is None:
            fields.faults.lack(topic, f"the number of {topic} ever born ({columns})")
            continue
        fields.faults.add(topic, np.isnan(size), f"the number of {topic} is unknown or impossible")
        if topic != "children" and children is not None and sons is not None and daughters is not None:
            wrong = (np.abs(sons + daughters - children) > 0) | (np.minimum(sons, daughters) < 0)
            fields.faults.add(topic, wrong, "sons and daughters do not add up to the children ever born")
        fields.faults.refuse_if_common(topic, np.ones(len(size), dtype=bool), "the women")
    return [np.full(len(listed), np.nan) if size is None else size for _, size, _ in sizes]


def check_history(
    fields: Fields, history: History, children: Floats, interview: Floats, born: Floats
) -> None:
    partial = np.diff(history.start) != children
    if fields.layout.row_per_birth and partial.sum() > max(len(partial) / 4, 2):
        raise DataError(
            f"{partial.mean():.0%} of the mothers have other births than those listed, as in a "
            "children's (KR) recode. Use the women's (IR) or the full births (BR) recode."
        )
    _check_sexes(fields, history)
    _check_dates(fields, history, interview, born)
    backwards = (np.diff(history.date, prepend=np.nan) < 0) | (np.diff(history.order, prepend=np.nan) == 0)
    disordered = history.any_birth(history.follows_sibling & backwards)
    topics: list[Topic] = ["birth sexes", "birth dates"]
    for topic in filter(fields.faults.has, topics):
        fields.faults.add(topic, partial, "the births listed are not as many as the children ever born")
        fields.faults.add(topic, disordered, "birth orders repeat, or contradict the dates")
        # Only mothers can have a faulty history, so setting many aside would lower every rate.
        fields.faults.refuse_if_common(topic, children != 0, "the mothers")


def _check_sexes(fields: Fields, history: History) -> None:
    roles, mapped = fields.layout.columns, "child_sex" in fields.layout.mapped
    if "child_sex" not in roles:
        fields.faults.lack("birth sexes", "the sex of each child (b4)")
        return
    fields.faults.add("birth sexes", history.any_birth(np.isnan(history.male)), "a child's sex is missing")
    if not roles.keys() & {"child_birth_date", "child_order"}:
        first = "first" if mapped else "latest"
        fields.notes.append(f"Births have no date or order, so are taken as listed {first} birth first.")
    column = fields.source[roles["child_sex"][0]]
    if mapped and 1 in column.values and not column.labels:
        fields.notes.append(f"In {column.name}, 1 is read as male and 2 as female. If not, give labels=.")


def _check_dates(fields: Fields, history: History, interview: Floats, born: Floats) -> None:
    if "child_birth_date" not in fields.layout.columns or np.isnan(interview).all():
        fields.faults.lack("birth dates", "the dates of each birth (b3) and of the interview (v008)")
        return
    gap = np.diff(history.date, prepend=np.nan)
    gaps = gap[history.follows_sibling & (gap > 0)]
    if len(gaps) >= 10 and not 9 <= np.median(gaps) <= 240:
        raise DataError(f"The median time between births is {np.median(gaps):.0f} months. {DATE_REMEDY}")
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


def has_mothers_only(fields: Fields, stated: bool, children: Floats) -> bool:
    childless = int((children == 0).sum())
    if stated and childless:
        raise DataError(f"mothers_only is true, yet {childless:,} women have no birth. Leave it out.")
    if stated or (fields.layout.row_per_birth and not childless):
        fields.notes.append("The file has mothers only: women without a birth are not in it.")
        return True
    if not childless and fields.faults.has("children"):
        fields.notes.append("Every woman has a birth. If only mothers were sampled, give mothers_only=True.")
    return False
