"""The options that all readers of frequency tables share, and the rows that they keep."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Real

from fecund.files.cells import as_text, is_missing
from fecund.files.tables.roles import choose_count, is_percent
from fecund.files.tables.sheet import Sheet
from fecund.files.where import matching_values
from fecund.support.errors import DataError, require_choice
from fecund.support.limits import MAX_TOTAL
from fecund.support.messages import option_name
from fecund.support.notes import Note
from fecund.tables.labels import split_label

Names = str | Sequence[str] | None

# The group that is made when several columns of counts are read at once.
COLUMN_GROUP = "column"
# Added to a covariate's name, for a column that makes it a category and orders its levels.
LEVEL_CODE = "_level_code"

_UNKNOWN = re.compile(
    r"missing|unknown|don['’]?t know.*|dk|not (?:stated|known|reported)|no answer|refused|\(blank\)",
    re.IGNORECASE,
)
_HIGH_CODE = re.compile(r"(?:88+|9+[789])(?:[.,]0{1,2})?")
_NEGATIVE_CODE = re.compile(r"-(?:1|[789]|88+|9+[789])(?:[.,]0{1,2})?")


def as_names(names: Names) -> list[str]:
    if names is None:
        return []
    return [str(name) for name in names] if isinstance(names, list | tuple) else [str(names)]


@dataclass(frozen=True)
class Selection:
    """The options that say which rows to read, how they are grouped and where their counts are."""

    by: list[str]
    where: Mapping[str, object]
    count: list[str]
    layout: str | None
    total: float | str | None
    add_up: bool
    drop_missing: bool
    covariates: Sequence[str] = ()

    def __post_init__(self) -> None:
        require_choice("layout", self.layout or "long", ("long", "across", "records"))
        if not isinstance(self.where, Mapping):
            raise DataError(
                "The option "
                + option_name("where")
                + " takes columns and their values, as in {'state': 'Bihar'}."
            )
        is_number_of_women = isinstance(self.total, Real) and 0 < self.total <= MAX_TOTAL
        if not (is_number_of_women or isinstance(self.total, str | None)):
            raise DataError(
                "The option "
                + option_name("total")
                + f" takes a number of women above 0 or a column, not {self.total!r}."
            )

    @property
    def names(self) -> list[str]:
        """The columns that the user named."""
        total = [self.total] if isinstance(self.total, str) else []
        return [*self.by, *self.where, *self.count, *total, *self.covariate_columns]

    @property
    def covariate_columns(self) -> list[str]:
        """The columns of the covariates, and any that number their levels."""
        return [column for name in self.covariates for column in (name, name + LEVEL_CODE)]

    def resolved(self, sheet: Sheet) -> "Selection":
        """The same options, with columns spelled as in the sheet."""
        for name in self.covariates:
            sheet.require(name)
        return replace(
            self,
            by=list(dict.fromkeys(sheet.require(name) for name in self.by)),
            where={sheet.require(name): value for name, value in self.where.items()},
            total=sheet.require(self.total) if isinstance(self.total, str) else self.total,
        )

    def taken(self, sheet: Sheet) -> list[str]:
        """Those of the columns named that the sheet has."""
        return [found for name in self.names if (found := sheet.find(name))]


def fill_down(sheet: Sheet, columns: Sequence[str]) -> Sheet:
    """Repeat a group's name down its rows, where it is written once, as merged cells leave it."""
    filled = dict(sheet.columns)
    for name in columns:
        cells = sheet.columns[name]
        written_once = all(cell == "" or cell != below for cell, below in pairwise(cells))
        if cells[0] != "" and "" in cells and written_once:
            filled[name] = [cells[0]]
            for cell in cells[1:]:
                filled[name].append(filled[name][-1] if cell == "" else cell)
            sheet.note(
                Note(
                    "groups_filled_down",
                    f"Empty cells under {name!r} were taken to continue the group above them.",
                )
            )
    return replace(sheet, columns=filled)


def select_rows(sheet: Sheet, where: Mapping[str, object], *, noted: bool = True) -> Sheet:
    for column, wanted in where.items():
        sheet.refuse_errors([column])
        cells = sheet.columns[column]
        distinct = list(dict.fromkeys(cells))
        kept = {distinct[at] for at in matching_values(sheet.source, column, wanted, distinct)}
        sheet = sheet.take(i for i, cell in enumerate(cells) if cell in kept)
        if noted:
            sheet.note(
                Note.routine(
                    "rows_selected",
                    f"Only rows where {column} is {' or '.join(sorted(map(as_text, kept)))} were read.",
                )
            )
    return sheet


def with_count(
    sheet: Sheet, selection: Selection, values: Sequence[str], taken: Sequence[str]
) -> tuple[Sheet, Selection, str | None]:
    """Settle the column of counts. Several such columns become groups."""
    columns = [sheet.require(name) for name in selection.count]
    reserved = [name for name in taken if taken.count(name) > 1]
    if set(columns) & {*values, *selection.where, *reserved} or set(selection.by) & {*values, *columns}:
        raise DataError("One column is given two roles, such as value and count. Check the options.")
    if twice := [name for name in selection.covariates if sheet.find(name) in (*values, *columns)]:
        raise DataError(f"{twice[0]!r} holds the values or their counts, so it cannot be a covariate too.")
    if len(columns) > 1:
        name = "percent " if all(is_percent(sheet, column) for column in columns) else "count "
        stacked = stack(sheet, {column: column for column in columns}, COLUMN_GROUP, name)
        return stacked, replace(selection, by=[*selection.by, COLUMN_GROUP]), name
    return sheet, selection, columns[0] if columns else choose_count(sheet, values, taken, selection.layout)


def stack(sheet: Sheet, labels: dict[str, str], label_name: str, count_name: str) -> Sheet:
    """Put the labelled columns under one another. Each cell keeps its row number."""
    repeats = len(labels)
    columns = {
        name: [cell for cell in cells for _ in range(repeats)]
        for name, cells in sheet.columns.items()
        if name not in labels
    }
    if label_name in columns or count_name in columns:
        clash = label_name if label_name in columns else count_name
        raise DataError(f"{sheet.source}: the column {clash!r} is in the way of the counts. Rename it.")
    columns[label_name] = [*labels.values()] * len(sheet.rows)
    columns[count_name] = [
        cell for row in zip(*(sheet.columns[n] for n in labels), strict=True) for cell in row
    ]
    return replace(sheet, columns=columns, rows=[row for row in sheet.rows for _ in range(repeats)])


def unknown_rows(
    sheet: Sheet, selection: Selection, values: Sequence[str], totals: Sequence[int]
) -> list[int]:
    """The positions of such rows. They are refused unless the selection drops them."""
    found: dict[int, str] = {}
    for name in values:
        texts = sheet.text(name)
        causes = unknown_causes(set(texts), name.strip())
        found |= {i: causes[text] for i, text in enumerate(texts) if text in causes}
    for name in selection.by:
        cause = f"the value under {name.strip()!r} is missing"
        found |= {i: cause for i, cell in enumerate(sheet.columns[name]) if cell == ""}
    # SPSS lists its missing values last, under a heading in the first column.
    stub = next(iter(sheet.columns.values()))
    if stub[:1] == ["Valid"] and "Missing" in stub:
        found |= dict.fromkeys(range(stub.index("Missing"), len(stub)), "the value is listed as missing")
    unknown = sorted(set(found) - set(totals))
    if unknown and not selection.drop_missing:
        raise sheet.error(
            unknown[0],
            (
                f"{found[unknown[0]]}. Fill it in, or set the option "
                + option_name("drop_missing")
                + f" to leave out such rows ({len(unknown):,} in all)."
            ),
        )
    if unknown:
        sheet.note(
            Note(
                "missing_values_set_aside",
                f"Missing values were set aside: {sheet.name_rows(unknown)}.",
            )
        )
    return unknown


def unknown_causes(texts: set[str], column: str) -> dict[str, str]:
    """Why each of a column's cells that is not a value is taken as unknown."""
    causes = {
        t: f"the value under {column!r} is missing" for t in texts if is_missing(t) or _UNKNOWN.fullmatch(t)
    }
    codes = {text: float(text.replace(",", ".")) for text in texts if _is_code(text)}
    if not codes:
        return causes
    labels = [label.last for text in texts - set(codes) if (label := split_label(text))]
    for text, code in codes.items():
        # Among intervals of up to 120 months, 99 is an ordinary value.
        if labels and (code < 0 or code > 2 * max(labels)):
            where = "negative" if code < 0 else "far above the other values"
            causes[text] = f"{as_text(code)} under {column!r} is {where}, and looks like a missing code"
    return causes


def _is_code(text: str) -> bool:
    return bool(_HIGH_CODE.fullmatch(text) or _NEGATIVE_CODE.fullmatch(text))
