"""The calendars of Nepal, Afghanistan and Ethiopia, and IPUMS's columns in them.

Their surveys count months as DHS's century-month codes do, but from a year of their own calendars. Those
calendars have twelve months a year too, so that adding a fixed number converts a date to within a month.
"""

import re
from dataclasses import dataclass, replace

from fecund.files.records.column import Column
from fecund.surveys.schema.source import folded


@dataclass(frozen=True)
class Calendar:
    """``shift`` is the number of months to add for a Gregorian century-month code."""

    name: str
    shift: int


NEPALI = Calendar("Nepali", -681)
# Nepal's survey of 1996 counts from the Nepali year 2000, and its later ones from 1900.
NEPALI_OF_1996 = Calendar("Nepali", 519)
AFGHAN = Calendar("Afghan", 255)
ETHIOPIAN = Calendar("Ethiopian", 92)
BY_COUNTRY = {"NP": NEPALI, "AF": AFGHAN, "ET": ETHIOPIAN}

# IPUMS marks such columns, as in INTDATECMC_NP and KIDDOBCMC_NP_01.
_SUFFIX = re.compile(r"(?<=cmc)(?P<slot>_\d+)?_(?P<country>np|af|et)(?=(_\d+)?$)")
# In Nepal's survey of 1996 no date is as late as this, and in its others none is as early.
BETWEEN_NEPALS_ORIGINS = 1000
# Century-month codes end below this, even in Nepal's calendar.
LAST_MONTH_CODE = 2600


def without_calendar(name: str) -> str:
    """
    >>> without_calendar("KIDDOBCMC_NP_01"), without_calendar("DOBCMC_ET"), without_calendar("b3_01")
    ('kiddobcmc_01', 'dobcmc', 'b3_01')
    """
    return _SUFFIX.sub(r"\g<slot>", folded(name))


def in_gregorian(column: Column) -> Column:
    """The column itself, unless its name says that it is in another calendar."""
    suffix = _SUFFIX.search(folded(column.name))
    if suffix is None:
        return column
    country = suffix["country"].upper()

    def converted(value: object) -> object:
        if not isinstance(value, int) or not 0 < value < LAST_MONTH_CODE:
            return value
        if value in column.labels or value in column.missing:
            return value
        is_from_1996 = country == "NP" and value < BETWEEN_NEPALS_ORIGINS
        return value + (NEPALI_OF_1996 if is_from_1996 else BY_COUNTRY[country]).shift

    return replace(column, values=[converted(value) for value in column.values])
