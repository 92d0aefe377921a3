"""Finds the values of a column that ``where=`` or ``Survey.subset`` asks for."""

import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence

from fecund.files.cells import as_text, readings
from fecund.support.errors import DataError, suggest
from fecund.tables.labels import split_label


def matching_values(
    source: str, column: str, wanted: object, values: Sequence[object], labels: Sequence[object] | None = None
) -> list[int]:
    """The positions, among a column's distinct ``values``, of those wanted: one, or a list of several.

    ``labels`` has a name for each value, and is tried where no value matches. Case, spacing and the
    spelling of a number or a range do not matter. Each wanted value must be there.

    >>> matching_values("a.dta", "v025", ["RURAL", "1"], [1, 2, 9], ["urban", "rural", "missing"])
    [0, 1]
    """
    if isinstance(wanted, Iterable) and not isinstance(wanted, str | bytes | Mapping):
        each = list(wanted)
    else:
        each = [wanted]
    if not each:
        raise DataError(f"The list of values for {column} is empty. Give at least one value to keep.")
    found: set[int] = set()
    for spelling in (_as_written, _as_range):
        for candidates in (values, labels or ()):
            if not each:
                break
            positions: dict[Hashable, list[int]] = {}
            for position, candidate in enumerate(candidates):
                positions.setdefault(spelling(candidate), []).append(position)
            found.update(position for value in each for position in positions.get(spelling(value), []))
            each = [value for value in each if spelling(value) not in positions]
    if each:
        choices = (as_text(name) if isinstance(name, float) else name for name in labels or values)
        raise DataError(
            f"{source} has no row where {column} is {each[0]!r}: the column has no value like it. "
            f"{suggest(each[0], choices)}"
        )
    return sorted(found)


def _as_written(value: object) -> Hashable:
    if isinstance(value, int | float):
        return value
    text = " ".join(unicodedata.normalize("NFC", str(value)).casefold().split())
    if text.isdecimal() and len(text) < 40:
        return int(text)  # A long identifier has more digits than a float.
    numbers = readings(text)
    return {"true": 1, "false": 0}.get(text, numbers.get(".", numbers.get(",", text)))


def _as_range(value: object) -> Hashable:
    label = split_label(str(value))
    return label if label and label.form != "exactly" else _as_written(value)
