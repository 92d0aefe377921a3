"""Tells which woman each row belongs to, and gives the file's columns as one value per woman."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from fecund.files.records.column import Column, cross
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError
from fecund.support.messages import columns_option
from fecund.support.notes import Note
from fecund.surveys.records.faults import Faults, Topic
from fecund.surveys.schema.answers import Answers
from fecund.surveys.schema.groups import find_group
from fecund.surveys.schema.layout import Layout, doubting

_OWN_ROLES = ("birth_date", "age", "children", "weight")

YOUNGEST, OLDEST = 8, 94
_MOST_COLUMNS_SEARCHED = 200
# What cannot be had once a role's columns are in doubt.
_NEEDS_ROLE: dict[str, tuple[Topic, ...]] = {
    "interview_date": ("birth dates", "own birth date", "marriage date"),
    "birth_date": ("own birth date",),
    "children": ("children",),
    "sons": ("sons",),
    "daughters": ("daughters",),
    "marital_status": ("marital status",),
    "marriage_date": ("marriage date",),
    "all_women_factor": ("never married",),
    "child_birth_date": ("birth dates",),
    "child_sex": ("birth sexes",),
}

# --- The woman of each row ---


def _combined(columns: Sequence[Column], rows: int) -> Ints:
    """A number for each combination of values, with a blank as one more value."""
    return cross([column.index.astype(np.intp) + 1 for column in columns], rows)


def _contexts(layout: Layout, strata: Sequence[str]) -> list[str]:
    """The columns within which identifiers may start again."""
    roles = ("survey", "year", "cluster", "interview_date")
    names = [name for role in roles for name in layout.columns.get(role, [])]
    return list(dict.fromkeys(filter(None, [*names, *strata, find_group(layout.women, "region")])))


def find_women(layout: Layout, strata: Sequence[str]) -> tuple[Ints, list[Note]]:
    """The woman of each row of the women's file, and doubts about rows that repeat."""
    source, ids = layout.women, layout.columns.get("id", [])
    first = next(names[0] for role, names in layout.columns.items() if layout.source(role) is source)
    rows = len(source[first].index)
    if rows == 0:
        raise DataError(f"{source.name} has no rows. Give a file with a row per woman or per birth.")
    if not ids:
        if not layout.motherless:
            _check_unnamed(layout, rows)
        return np.arange(rows), []
    if len(ids) == 1 and len(source[ids[0]].values) == rows:
        return np.arange(rows), []
    woman = _combined([source[name] for name in [*ids, *_contexts(layout, strata)]], rows)
    named = np.all([source[name].present for name in ids], axis=0)
    if layout.only_births:
        if not named.all():
            raise DataError(f"Row {named.argmin() + 1} does not identify its mother. Fill in {ids[0]}.")
        return woman, []
    return np.arange(rows), _check_repeats(layout, woman[named], np.flatnonzero(named))


def _own_columns(layout: Layout) -> list[Column]:
    return [layout.women[name] for role in _OWN_ROLES for name in layout.columns.get(role, [])]


def _check_repeats(layout: Layout, woman: Ints, rows: Ints) -> list[Note]:
    """Rows with one identifier are one woman if they agree on the rest too."""
    repeats = len(woman) - np.count_nonzero(np.bincount(woman))
    if not repeats:
        return []
    facts = _combined([column.at(rows) for column in _own_columns(layout)], len(rows))
    copies = len(rows) - 1 - int(cross([woman, facts], len(rows)).max())
    name = " and ".join(layout.columns["id"])
    if copies > max(0.01 * len(rows), 2) and copies > 0.9 * repeats:
        raise _several_rows(layout, f"{copies:,} rows repeat an earlier row's {name} and her answers")
    note = f"Rows that repeat an earlier row's {name}: {repeats:,}. Each counts as another woman"
    if copies > 0.5 * repeats:
        return [Note.warning("repeated_rows", f"{note}, so remove any that are duplicates.")]
    return [
        Note.warning(
            "repeated_identifiers",
            f"{note}, as their answers mostly differ. Check that no other survey has been appended.",
        )
    ]


def _check_unnamed(layout: Layout, rows: int) -> None:
    """Without identifiers, other columns can still show that women have several rows."""
    source, roles = layout.women, layout.columns
    for name in roles.get("event_number", []):
        if len(source[name].values) > 1:
            raise _several_rows(layout, f"its rows are numbered by {name}")
    if rows < 100 or not roles.keys() >= {"cluster", "birth_date"}:
        return
    cluster, born = source[roles["cluster"][0]], source[roles["birth_date"][0]]
    # In small clusters, few women share a month of birth by chance.
    if len(born.values) > 100 and rows < 200 * len(cluster.values):
        columns = [*_own_columns(layout), *(source[name] for name in _contexts(layout, []))]
        if (copies := rows - 1 - int(_combined(columns, rows).max())) > 0.3 * rows:
            raise _several_rows(layout, f"{copies:,} rows repeat an earlier row's cluster, dates and answers")


def _several_rows(layout: Layout, evidence: str) -> DataError:
    return DataError(
        f"{layout.women.name} has several rows for one woman: {evidence}. If they are duplicates, or one "
        "for each pregnancy, child or month, keep one row a woman. If they are births, name their "
        "columns: "
        + columns_option("id")
        + " and "
        + columns_option("child_birth_date")
        + ". If they are of different surveys, name the column that says which: "
        + columns_option("survey")
        + "."
    )


def contradictions(layout: Layout, woman_of_row: Ints, first_row: Ints) -> np.ndarray:
    """The women whose rows of a births file differ in facts about the woman herself."""
    found = np.zeros(len(first_row), dtype=bool)
    if len(first_row) == len(woman_of_row):
        return found
    several = np.count_nonzero(np.bincount(woman_of_row) > 1)
    for column in _own_columns(layout):
        first = column.index[first_row][woman_of_row]
        differ = np.unique(woman_of_row[(column.index != first) & column.present & (first >= 0)])
        if len(differ) > max(0.05 * several, 2):
            raise DataError(
                f"For {len(differ):,} values of {' and '.join(layout.columns['id'])}, the rows differ in "
                f"{column.name}, so they are not of one mother. Name all the columns that identify her "
                "together, such as her household and line: "
                + columns_option("id", ["column", "column"])
                + "."
            )
        found[differ] = True
    return found


def find_mothers(layout: Layout, strata: Sequence[str]) -> Ints:
    """The row in the women's file for each row of the births file, or -1 if there is none."""
    women, births, ids = layout.women, layout.births, layout.columns["id"]
    theirs = layout.columns.get("mother_id") or [name for name in map(births.find, ids) if name]
    if len(theirs) != len(ids):
        raise DataError(
            f"Women are identified by {', '.join(ids)}. Name as many columns of {births.name} that hold "
            "the same: " + columns_option("mother_id") + ", or a list."
        )
    pairs = list(zip(ids, theirs, strict=True))
    within = [(name, other) for name in _contexts(layout, strata) if (other := births.find(name))]
    births.load([*theirs, *(other for _, other in within)])
    rows = len(women[ids[0]].index)
    # Other columns join in only as far as they are needed, since two files may code them differently.
    while True:
        key = _joint_key([(women[name], births[other]) for name, other in pairs])
        known = key[:rows][key[:rows] >= 0]
        if not (repeats := len(known) - len(np.unique(known))):
            break
        if not within:
            raise DataError(
                f"{repeats:,} rows of {women.name} repeat an earlier row's {' and '.join(ids)}, so births "
                "cannot be joined to them. Remove duplicates, or name all the columns that identify a "
                "woman in both files: "
                + columns_option("id", ["column", "column"])
                + ". The women's file comes first."
            )
        if women[within[0][0]].present.any() and births[within[0][1]].present.any():
            pairs.append(within[0])
        within.pop(0)
    row_of_key = np.full(key.max() + 2, -1)
    row_of_key[known] = np.flatnonzero(key[:rows] >= 0)
    mother = row_of_key[key[rows:]]
    if not (mother >= 0).any():
        raise DataError(
            f"No row of {births.name} has the {' and '.join(ids)} of a woman in {women.name}. Check that "
            "the files are of one survey, and that "
            + columns_option("id")
            + " and "
            + columns_option("mother_id")
            + " hold the same."
        )
    return mother


def _joint_key(pairs: Sequence[tuple[Column, Column]]) -> Ints:
    """A number for each row of the first file and then of the second, equal where their values are."""
    indexes = []
    for ours, theirs in pairs:
        position = {value: number for number, value in enumerate(ours.values)}
        moved = np.array([*(position.get(value, -1) for value in theirs.values), -1])
        indexes.append(np.concatenate([ours.index, moved[theirs.index]]))
    return cross(indexes, len(indexes[0]))


# --- One value per woman ---


class Fields:
    """``row`` is each woman's first row in her file, and ``mother`` the woman of each row with births.

    ``notes`` say what was done. What puts a result in doubt goes to ``faults``, and so reaches the result.
    """

    def __init__(self, layout: Layout, strata: Sequence[str]) -> None:
        self.source, self.layout = layout.women, layout
        self.notes: list[Note] = []
        _refuse_unreadable(layout)
        woman_of_row, doubts = find_women(layout, strata)
        self.row = np.unique(woman_of_row, return_index=True)[1]
        self.mother = find_mothers(layout, strata) if layout.joined else woman_of_row
        self.faults = Faults(len(self.row))
        for doubt in doubts:
            self.faults.doubt("everything", doubt)
        differ = contradictions(layout, woman_of_row, self.row)
        self.faults.add("everything", differ, "her rows differ in her age, weight or number of children")
        self._block_doubted_topics()

    def _block_doubted_topics(self) -> None:
        layout = self.layout
        for role, reason in layout.doubts.items():
            for topic in _NEEDS_ROLE.get(role, ()):
                self.faults.block(topic, reason)
            self.notes.append(Note("column_in_doubt", "A column is in doubt, and is not used. " + reason))
        # Sexes are of use only in the order of birth.
        has_order = layout.columns.keys() & {"child_birth_date", "child_order"}
        if not has_order and layout.doubts.keys() & {"child_birth_date", "child_order"}:
            self.faults.block("birth sexes", layout.history_doubt)
        if not layout.child_roles and (reason := layout.history_doubt):
            self.faults.block("birth history", reason)

    def columns(self, names: Sequence[str]) -> list[Column]:
        return [self.source[name].at(self.row) for name in names]

    def all_answers(self, role: str) -> list[Answers]:
        return [self.layout.answers(role, name).at(self.row) for name in self.layout.columns.get(role, [])]

    def answers(self, role: str) -> Answers | None:
        """From the role's first column that is not blank."""
        with doubting(role):
            return next((answers for answers in self.all_answers(role) if answers.distinct), None)

    def numbers(self, role: str) -> Floats:
        """NaN where a value is unknown, and everywhere if the file lacks the role."""
        answers = self.answers(role)
        with doubting(role):
            return answers.numbers() if answers else np.full(len(self.row), np.nan)

    def unused_columns(self) -> Iterator[Answers]:
        """The columns without a role, of files small enough to be read whole."""
        used = {name for names in self.layout.columns.values() for name in names}
        for source in dict.fromkeys([self.layout.women, self.layout.births]):
            names = [name for name in source.names if name not in used and source.names.count(name) == 1]
            if len(names) <= _MOST_COLUMNS_SEARCHED:
                source.load(names)
                for name in names:
                    with suppress(DataError):  # A column that nothing uses may have errors.
                        yield Answers.of(source.coded(name), {})


def _refuse_unreadable(layout: Layout) -> None:
    """Lay a spreadsheet's error in a cell to its own column, before anything else stumbles on it."""
    for role, names in layout.columns.items():
        with doubting(role):
            for name in names:
                layout.source(role).coded(name)
