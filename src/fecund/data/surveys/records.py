"""The women of a survey file as arrays, checked record by record."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fecund.data.arrays import Floats, Ints
from fecund.data.errors import DataError
from fecund.data.limits import MAX_BIRTHS
from fecund.data.surveys.column import Column
from fecund.data.surveys.faults import Faults, Topic
from fecund.data.surveys.history import History, read_history
from fecund.data.surveys.layout import Layout
from fecund.data.surveys.sampling import Sampling, cross, find_sampling
from fecund.data.surveys.source import Source

NEVER_MARRIED, MARRIED, FORMERLY_MARRIED = 0, 1, 2
_STATUS = {
    r"never|^single|^unmarried|gauna not": NEVER_MARRIED,
    r"widow|divorc|separat|desert|former|no longer|not living": FORMERLY_MARRIED,
    r"^(currently )?(married|living (with|together)|in union|cohabit)": MARRIED,
}
# v501 has all six codes, and v502 the first three.
_STATUS_CODES = {"v501": dict(enumerate([0, 1, 1, 2, 2, 2])), "v502": dict(enumerate([0, 1, 2]))}
YOUNGEST, OLDEST = 8, 94
_OLDEST_MOTHER = 60


@dataclass(frozen=True, eq=False)
class Records:
    """Arrays have an entry per woman, with NaN where a value is unknown. Dates are in months."""

    source: Source
    layout: Layout
    faults: Faults
    sampling: Sampling
    history: History
    row: Ints
    weight: Floats
    age: Floats
    interview: Floats
    born: Floats
    children: Floats
    sons: Floats
    daughters: Floats
    status: Floats
    # Infinite for a woman who has not married.
    married_on: Floats
    mothers_only: bool
    ever_married_only: bool
    notes: tuple[str, ...]

    def column(self, name: str) -> Column:
        return self.source[name].at(self.row)


def read_records(
    source: Source, layout: Layout, strata: list[list[str]], chosen: bool, mothers_only: bool
) -> Records:
    return _Reader(source, layout).records(strata, chosen, mothers_only)


class _Reader:
    def __init__(self, source: Source, layout: Layout) -> None:
        self.source, self.layout = source, layout
        self.notes: list[str] = []
        self.woman_of_row = self._identify()
        self.row = np.unique(self.woman_of_row, return_index=True)[1]
        self.faults = Faults(len(self.row))

    def _identify(self) -> Ints:
        rows = len(self.source[next(v for role, v in self.layout.columns.items() if role != "id")[0]].index)
        if rows == 0:
            raise DataError(f"{self.source.name} has no rows. Give a file with a row per woman or per birth.")
        if not self.layout.row_per_birth:
            return np.arange(rows)
        for name in self.layout.columns["id"]:
            if not (present := self.source[name].present).all():
                raise DataError(
                    f"Row {present.argmin() + 1} has no {name}, so its mother is unknown. Fill it in."
                )
        # Identifiers may start again in each cluster, or in each survey of a pooled file.
        names = [
            name for role in ("id", "cluster", "interview_date") for name in self.layout.columns.get(role, [])
        ]
        return cross([self.source[name].index.astype(np.intp) + 1 for name in names], rows)

    def _columns(self, names: Sequence[str]) -> list[Column]:
        return [self.source[name].at(self.row) for name in names]

    def _role(self, role: str) -> Column | None:
        """The role's first column that is not blank."""
        return next((c for c in self._columns(self.layout.columns.get(role, [])) if c.values), None)

    def _values(self, role: str, decode: Callable[[Column], Floats] = Column.numbers) -> Floats:
        column = self._role(role)
        return decode(column) if column else np.full(len(self.row), np.nan)

    def records(self, strata: list[list[str]], chosen: bool, mothers_only: bool) -> Records:
        weight, sampling = self._design(strata, chosen)
        interview, born = (
            self._values("interview_date", Column.months),
            self._values("birth_date", Column.months),
        )
        age = self._age(interview, born)
        if self.faults.fails("everything").all():
            reason = self.faults.to_frame()["reason"].mode()[0]
            raise DataError(f"No record of {self.source.name} can be used: {reason}. Check that column.")
        history = read_history(self.source, self.layout, self.woman_of_row)
        children, sons, daughters = self._family_sizes(history)
        self._check_history(history, children, interview, born)
        status, married_on = self._marriage(interview, born, history)
        mothers_only = self._mothers_only(mothers_only, children)
        return Records(
            *(self.source, self.layout, self.faults, sampling, history, self.row),
            *(weight / weight[~self.faults.fails("everything")].mean(), age, interview, born),
            *(children, sons, daughters, status, married_on, mothers_only, self._ever_married_only(status)),
            notes=(*sampling.notes, *self.notes),
        )

    def _design(self, strata: list[list[str]], chosen: bool) -> tuple[Floats, Sampling]:
        name = self.layout.columns.get("weight", [None])[0]
        weight = self._values("weight") if name else np.ones(len(self.row))
        self.faults.add("everything", ~(weight > 0), f"the weight ({name}) is missing, zero or negative")
        clusters = self._columns(self.layout.columns.get("cluster", []))
        sampling = find_sampling(len(self.row), clusters, list(map(self._columns, strata)), chosen, name)
        self.faults.add("everything", sampling.cluster < 0, "the cluster or stratum is missing")
        return weight, sampling

    def _age(self, interview: Floats, born: Floats) -> Floats:
        by_dates, stated = np.floor((interview - born) / 12), np.floor(self._values("age"))
        plausible = (by_dates >= YOUNGEST) & (by_dates <= OLDEST)
        if np.isnan(by_dates).all():
            self.faults.lack(
                "own birth date", "the dates of the interview (v008) and of the woman's birth (v011)"
            )
            if np.isnan(stated).all():
                return stated
        elif plausible.sum() < np.isfinite(by_dates).sum() / 2:
            raise DataError(
                f"By the dates of interview and birth, the median woman is {np.nanmedian(by_dates):.0f} years "
                "old. Dates must be in months (DHS's century-month codes), or dates such as 2015-03-21."
            )
        age = np.where(
            (stated >= YOUNGEST) & (stated <= OLDEST), stated, np.where(plausible, by_dates, np.nan)
        )
        self.faults.add(
            "everything", np.isnan(age), f"the age is missing, or not from {YOUNGEST} to {OLDEST}"
        )
        if self.faults.has("own birth date"):
            reason = "her date of birth or of interview is missing, or does not match her age"
            self.faults.add("own birth date", ~(np.abs(by_dates - age) <= 1), reason)
        return age

    def _stated(self, role: str) -> Floats | None:
        if self._role(role) is None:
            return None
        parts = np.array([column.numbers() for column in self._columns(self.layout.columns[role])])
        valid = ((parts >= 0) & (parts == np.floor(parts))).all(axis=0) & (parts.sum(axis=0) <= MAX_BIRTHS)
        return np.where(valid, parts.sum(axis=0), np.nan)

    def _family_sizes(self, history: History) -> list[Floats]:
        """Children, sons and daughters: as stated, or else counted in the birth history."""
        children, sons, daughters = map(self._stated, ("children", "sons", "daughters"))
        listed = np.diff(history.start).astype(float)
        if children is None and sons is not None and daughters is not None:
            children = sons + daughters
        if children is None and self.layout.child_roles:
            children = np.where(listed <= MAX_BIRTHS, listed, np.nan)
        if sons is None and daughters is None and "child_sex" in self.layout.columns:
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
                self.faults.lack(topic, f"the number of {topic} ever born ({columns})")
                continue
            self.faults.add(topic, np.isnan(size), f"the number of {topic} is unknown or impossible")
            if topic != "children" and children is not None and sons is not None and daughters is not None:
                wrong = (np.abs(sons + daughters - children) > 0) | (np.minimum(sons, daughters) < 0)
                self.faults.add(topic, wrong, "sons and daughters do not add up to the children ever born")
        return [np.full(len(self.row), np.nan) if size is None else size for _, size, _ in sizes]

    def _check_history(self, history: History, children: Floats, interview: Floats, born: Floats) -> None:
        def any_birth(found: np.ndarray) -> np.ndarray:
            return history.per_woman(found) > 0

        partial = np.diff(history.start) != children
        if self.layout.row_per_birth and partial.mean() > 0.25 and partial.sum() > 2:
            raise DataError(
                f"{partial.mean():.0%} of the mothers have other births than those listed, as in a children's "
                "(KR) recode. Use the women's (IR) or the full births (BR) recode."
            )
        later, gap = history.follows_sibling, np.diff(history.date, prepend=np.nan)
        disordered = any_birth(later & ((gap < 0) | (np.diff(history.order, prepend=np.nan) == 0)))
        topics: list[Topic] = []
        if "child_sex" in self.layout.columns:
            topics.append("birth sexes")
            self.faults.add("birth sexes", any_birth(np.isnan(history.male)), "the sex of a child is missing")
            if not self.layout.columns.keys() & {"child_birth_date", "child_order"}:
                first = "first" if "child_sex" in self.layout.mapped else "latest"
                self.notes.append(
                    f"Births have no date or order, so are taken as listed {first} birth first."
                )
            if "child_sex" in self.layout.mapped:
                column = self.source[self.layout.columns["child_sex"][0]]
                if 1 in column.values and not column.labels:
                    self.notes.append(
                        f"In {column.name}, 1 is read as male and 2 as female. If not, give labels=."
                    )
        else:
            self.faults.lack("birth sexes", "the sex of each child (b4)")
        if "child_birth_date" in self.layout.columns and np.isfinite(interview).any():
            topics.append("birth dates")
            gaps = gap[later & history.opens_delivery & (gap > 0)]
            if len(gaps) >= 10 and not 9 <= np.median(gaps) <= 240:
                raise DataError(
                    f"The median time between births is {np.median(gaps):.0f} months. Dates must be in months "
                    "(DHS's century-month codes), or dates such as 2015-03-21."
                )
            unknown = np.isnan(interview) | any_birth(np.isnan(history.date))
            self.faults.add("birth dates", unknown, "the date of a birth or of the interview is missing")
            ago, mother_age = (
                interview[history.woman] - history.date,
                (history.date - born[history.woman]) / 12,
            )
            self.faults.add("birth dates", any_birth(ago < 0), "a birth is dated after the interview")
            impossible = (mother_age < YOUNGEST) | (mother_age > _OLDEST_MOTHER) | (ago > 12 * OLDEST)
            reason = f"a birth is dated before she was {YOUNGEST} or after she was {_OLDEST_MOTHER}"
            self.faults.add("birth dates", any_birth(impossible), reason)
        else:
            self.faults.lack("birth dates", "the dates of each birth (b3) and of the interview (v008)")
        for topic in topics:
            self.faults.add(topic, partial, "the births listed are not as many as the children ever born")
            self.faults.add(topic, disordered, "birth orders repeat, or contradict the dates")

    def _marriage(self, interview: Floats, born: Floats, history: History) -> tuple[Floats, Floats]:
        def decode(column: Column) -> Floats:
            codes = _STATUS_CODES.get(column.name.casefold(), {})
            return column.meanings(_STATUS, codes, "never married, married, widowed, divorced or separated")

        status, date = self._values("marital_status", decode), self._values("marriage_date", Column.months)
        if self._role("marital_status"):
            self.faults.add("marital status", np.isnan(status), "the marital status is unknown")
        else:
            self.faults.lack("marital status", "the marital status (v501)")
        if np.isnan(date).all() or np.isnan(interview).all():
            self.faults.lack(
                "marriage date", "the dates of first marriage (v509) and of the interview (v008)"
            )
            return status, date
        if self.faults.has("marital status"):
            date[status == NEVER_MARRIED] = np.inf
        else:
            date[np.isnan(date)] = np.inf
            self.notes.append(
                "There is no marital status, so women without a date of marriage count as single."
            )
        possible = np.isinf(date) | ((date <= interview) & ~(date < np.fmax(born, interview - 12 * OLDEST)))
        reason = "the date of marriage is missing, after the interview or before her birth"
        self.faults.add("marriage date", ~possible | np.isnan(interview), reason)
        early = (history.per_woman(history.date < date[history.woman]) > 0) & np.isfinite(date) & possible
        self.faults.add("first birth interval", early, "the first birth came before marriage")
        return status, date

    def _mothers_only(self, stated: bool, children: Floats) -> bool:
        childless = int((children == 0).sum())
        if stated and childless:
            raise DataError(f"mothers_only is true, yet {childless:,} women have no birth. Leave it out.")
        if stated or (self.layout.row_per_birth and not childless):
            self.notes.append("The file has mothers only: women without a birth are not in it.")
            return True
        if not childless and self.faults.has("children"):
            self.notes.append(
                "Every woman has a birth. If only mothers were sampled, give mothers_only=True."
            )
        return False

    def _ever_married_only(self, status: Floats) -> bool:
        flag = self.source.find("v020")
        kinds = self.source[flag].values if flag else []
        flagged = any(kind == 1 or str(kind).casefold().startswith("ever") for kind in kinds)
        factor = self._role("all_women_factor")
        if (status == NEVER_MARRIED).any():
            return False
        if flagged or (factor is not None and not set(factor.values) <= {1, 100}):
            return True
        if self.faults.has("marital status"):
            self.notes.append(
                "No woman is never-married, so the sample is taken to be of ever-married women."
            )
        return self.faults.has("marital status")
