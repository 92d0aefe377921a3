"""Tells from names and contents what each column of a frequency table is for."""

import re
from collections.abc import Iterable, Sequence

from fecund.files.cells import is_missing, is_number, is_value, name_key, readings
from fecund.files.tables.printed import is_pair
from fecund.files.tables.sheet import Sheet
from fecund.support.errors import DataError
from fecund.support.messages import option_changes_that, option_name
from fecund.support.notes import Note
from fecund.tables.about import About

SON_WORDS = frozenset({"sons", "son", "boys", "males", "male"})
DAUGHTER_WORDS = frozenset({"daughters", "daughter", "girls", "females", "female"})
CHILD_WORDS = frozenset({"children", "parity", "ceb", "size", "kids"})
DURATION_WORDS = frozenset({"duration", "interval", "ivl", "gap", "wait", "waiting", "time", "spacing"})
UNIT_WORDS = frozenset({"days", "weeks", "months", "years"})
VALUE_WORDS = frozenset({"births", "cycles", "cycle", "order", "value", "cell", "label", "x", "k"}).union(
    SON_WORDS, DAUGHTER_WORDS, CHILD_WORDS, DURATION_WORDS, UNIT_WORDS
)
COUNT_WORDS = frozenset(
    {"women", "mothers", "families", "couples", "respondents", "cases", "freq", "frequency", "frequencies"}
)
_BARE_COUNT_WORDS = frozenset(
    {"count", "counts", "n", "f", "number", "total", "observed", "obs", "intervals"}
)
_FILLERS = frozenset({"no", "of", "weighted", "unweighted"})
_PERCENT = re.compile(r"%|per_?cent|pct|(^|_)(share|prop|proportion|fraction|probability|relative)s?(_|$)")
_DERIVED = re.compile(r"(^|_)(cum|cumul|cumulative|expected|fitted|mean|median|average)(_|$)")
_INDEX = re.compile(r"unnamed_\d+|column_1|index|row|#|s[lr]?_?no|serial(_.*)?|no")
_IDENTIFIER = re.compile(r"(.*_)?id|caseid|(woman|mother|family|respondent|couple)(_no|_number)?")
_WEIGHT = re.compile(r"^v005$|(weights?|wg?t|wght)\d*(_|$)")
_TITLED = re.compile(r"(?:number|no\.?) of (sons|daughters|children)\b|\b(sons|daughters|children) ever.born")

HEADER_NAMES = VALUE_WORDS | COUNT_WORDS | {"count", "n", "percent", "lower", "upper", "sequence"}


def words(name: str) -> set[str]:
    return set(name_key(re.sub(r"(?<=[a-z])(?=[A-Z])|,", " ", name)).split("_"))


def measure_named(name: str) -> About:
    """What a column's name says that it counts, in the terms of a survey table's ``about``."""
    found = words(name)
    if match := re.fullmatch(r"order_of_son_(\d+)", name_key(name)):
        return About(measure="first_son", sons=int(match[1]))
    if found & {"cycle", "cycles"}:
        return About(measure="cycles")
    if found & {"order", "until", "till", "first"}:
        return About(measure="first_son") if found & SON_WORDS else About()
    if found & SON_WORDS and found & DAUGHTER_WORDS:
        return About()
    kinds = {"sons": SON_WORDS, "daughters": DAUGHTER_WORDS, "children": CHILD_WORDS | {"births"}}
    return next((About(measure=measure) for measure, known in kinds.items() if found & known), About())


def measure_titled(sheet: Sheet, column: str) -> About:
    """What a column counts, by its name or, if that says nothing, by the titles above the table."""
    if words(column) & VALUE_WORDS - {"value", "cell", "label", "x", "k"}:
        return measure_named(column)
    found = {kind for match in _TITLED.findall(sheet.title.casefold()) for kind in match if kind}
    if len(found) != 1 or words(sheet.title) & {"male", "female", "order", "until", "till", "first"}:
        return measure_named(column)
    sheet.note(
        Note("measure_from_title", f"From the title, the values were taken to be numbers of {min(found)}.")
    )
    return About(measure=min(found))


def is_key_name(name: str) -> bool:
    """Whether a column of numbers says which row this is, as ages and years do."""
    return re.fullmatch(r"ages?(_.*)?|year|period.*|parity|duration", name_key(name)) is not None


def is_count_name(name: str) -> bool:
    if name_key(name).startswith("count_of_"):  # As a pivot table heads its counts.
        return True
    found = words(re.sub(r" \(\d+\)$", "", name)) - _FILLERS
    if found & COUNT_WORDS and not found & SON_WORDS:
        return True
    return bool(found) and found <= _BARE_COUNT_WORDS


def is_percent_name(name: str) -> bool:
    return _PERCENT.search(name_key(name)) is not None


def is_derived_name(name: str) -> bool:
    return _DERIVED.search(name_key(name)) is not None


def is_percent(sheet: Sheet, name: str) -> bool:
    return is_percent_name(name) or any(str(cell).endswith("%") for cell in sheet.columns[name][:5])


def is_weight_name(name: str) -> bool:
    return _WEIGHT.search(name_key(name)) is not None


def is_identifier(name: str) -> bool:
    return _IDENTIFIER.fullmatch(name_key(name)) is not None


def is_index(sheet: Sheet, name: str) -> bool:
    """Whether a column only numbers the rows."""
    if not _INDEX.fullmatch(name_key(name)) or name != next(iter(sheet.columns)):
        return False
    numbers = [next(iter(readings(cell).values())) for cell in sheet.columns[name] if is_number(cell)]
    if name == "column 1" and sheet.header_row is None:
        return False
    if any(is_value(cell) and not is_number(cell) for cell in sheet.columns[name][-50:]):
        return False  # Row numbers do not end in 7+.
    return len(set(numbers)) == len(numbers) > 0


def holds_values(sheet: Sheet, name: str) -> bool:
    """Whether a column holds mostly numbers or labels such as 3-4."""
    cells = [cell for cell in sheet.columns[name][:500] if not is_missing(cell)]
    return sum(map(is_value, cells)) >= max(len(cells) / 2, 1)


def named(sheet: Sheet, *names: str) -> str | None:
    """The first of these columns that the sheet has."""
    return next((found for name in names if (found := sheet.find(name))), None)


def quoted(names: Iterable[str]) -> str:
    names = list(names)
    return ", ".join(map(repr, names[:12])) + (", …" if len(names) > 12 else "")


def choose_value(sheet: Sheet, taken: Sequence[str]) -> str:
    """The column that says how many sons, or how long an interval."""
    free = [
        n for n in sheet.columns if n not in taken and not is_percent(sheet, n) and not is_derived_name(n)
    ]
    by_name = [n for n in free if words(n) & VALUE_WORDS and not is_count_name(n) and not is_identifier(n)]
    numeric = [name for name in free if holds_values(sheet, name)]
    by_name = [name for name in by_name if name in numeric] or by_name
    unnamed = [name for name in numeric if not is_count_name(name) and not is_identifier(name)]
    if len(numeric) > 2:
        unnamed = [name for name in unnamed if not is_index(sheet, name)]
    for found in (by_name, unnamed):
        if len(found) == 1:
            return found[0]
    if len(unnamed) == 2 and (sheet.header_row is None or _are_labels_and_counts(sheet, unnamed)):
        sheet.note(
            Note(
                "value_column_assumed",
                f"The values were taken from {unnamed[0]!r}. " + option_changes_that("value"),
            )
        )
        return unnamed[0]
    raise DataError(
        f"{sheet.source}: it is not clear which column holds the values, such as numbers of "
        "sons. Set the option "
        + option_name("value")
        + f" to one of {quoted(sheet.columns)}, or the option "
        + option_name("layout")
        + " if they run across."
    )


def _are_labels_and_counts(sheet: Sheet, pair: list[str]) -> bool:
    """Of two columns, labels come first by custom. Repeats there would be two facts about each woman."""
    both_count_children = all(words(name) & (SON_WORDS | DAUGHTER_WORDS | CHILD_WORDS) for name in pair)
    return _is_unique(sheet, pair[:1]) and not both_count_children


def choose_count(sheet: Sheet, values: Sequence[str], taken: Sequence[str], layout: str | None) -> str | None:
    """The column that says how many women each row stands for, or None if each row is one woman."""
    if layout == "records":
        return None
    others = [name for name in sheet.columns if name not in (*values, *taken) and not is_index(sheet, name)]
    has_identifier = any(map(is_identifier, others))
    others = [name for name in others if not is_identifier(name) and not is_derived_name(name)]
    numeric = [
        name
        for name in others
        if holds_values(sheet, name) or is_count_name(name) or is_pair(sheet.columns[name][0])
    ]
    percents = [name for name in numeric if is_percent(sheet, name)]
    numeric = [name for name in numeric if name not in percents]
    by_name = [name for name in numeric if is_count_name(name)]
    possible = [name for name in numeric if not is_key_name(name)]
    if by_name or percents:
        found = by_name or possible or percents
        # Beside Urban and Rural, a Total column is one table among several.
        if len(found) == 1 and not (name_key(found[0]) == "total" and len(numeric) > 1):
            return found[0]
    elif layout is None and (has_identifier or _are_records(sheet, [*values, *taken], others, possible)):
        return None
    elif len(possible) == 1:
        count = possible[0]
        if layout or _is_unique(sheet, [*values, *taken, *(name for name in others if name != count)]):
            remedy = "The options " + option_name("count") + " and " + option_name("layout") + " change that."
            sheet.note(Note("count_column_assumed", f"The counts were taken from {count!r}. " + remedy))
            return count
    raise DataError(
        f"{sheet.source}: it is not clear which column holds the counts. Set the option "
        + option_name("count")
        + f" to one of {quoted(numeric + percents or sheet.columns)}, or the option "
        + option_name("layout")
        + " to 'records' if each row is one woman."
    )


def _is_unique(sheet: Sheet, names: Sequence[str]) -> bool:
    return _distinct_rows(sheet, names) == len(sheet.rows)


def _distinct_rows(sheet: Sheet, names: Sequence[str]) -> int:
    return len(set(zip(*(sheet.columns[name] for name in names), strict=True)))


def _are_records(sheet: Sheet, keys: list[str], others: list[str], possible_counts: list[str]) -> bool:
    """Whether rows repeat too much for a frequency table, whichever column were its counts."""
    return all(
        _distinct_rows(sheet, [*keys, *(name for name in others if name != count)]) <= len(sheet.rows) / 2
        for count in possible_counts
    )
