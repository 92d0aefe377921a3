"""Reads and writes the labels of count cells: 3, "3-4", "7+"."""

import math
import re
from numbers import Real

from fecund.data.errors import DataError
from fecund.data.limits import MAX_COUNT_LABEL

_FORMS = re.compile(r"(\d+)\s*(?:(\+)|-\s*(\d+))?")


def parse_count_label(label: object) -> tuple[float, float]:
    """The lowest and highest count in a cell. The highest of an open cell is infinite."""
    if isinstance(label, Real) and float(label).is_integer():
        label = int(float(label))
    match = _FORMS.fullmatch(str(label).strip())
    if match is None:
        raise DataError(f"{label!r} is not a count. Write a whole number, a range such as 3-4, or 7+.")
    lower = float(match[1])
    upper = math.inf if match[2] else float(match[3] or lower)
    if upper < lower:
        raise DataError(f"The range {label!r} runs backwards. Put its lower end first.")
    if (lower if match[2] else upper) > MAX_COUNT_LABEL:
        raise DataError(f"The cell {label!r} is above the limit of {MAX_COUNT_LABEL}. Is it a missing code?")
    return lower, upper


def count_label(lower: float, upper: float) -> str:
    """The label that ``parse_count_label`` reads back."""
    if upper == math.inf:
        return f"{lower:.0f}+"
    return f"{lower:.0f}" if lower == upper else f"{lower:.0f}-{upper:.0f}"
