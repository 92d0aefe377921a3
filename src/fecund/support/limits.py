"""Sizes past which input is refused. Each lies far above real use."""

from numbers import Integral

from fecund.support.errors import DataError

MAX_COUNT_LABEL = 200
MAX_BIRTHS = 40
MAX_DURATION_YEARS = 100
MAX_CELLS = 200_000
MAX_CELLS_WITH_COVARIATES = 10_000_000
MAX_FILE_CELLS = 20_000_000
MAX_TOTAL = 1e12
MAX_DRAWS = 100_000
MAX_PROJECTION_YEARS = 300
MAX_TABLE_BYTES = 200 * 2**20
MAX_MAP_BYTES = 2 * 2**30
MAX_UNZIPPED_BYTES = 50 * 2**30


def whole_number(name: str, value: object, least: int, most: int) -> int:
    """The value of an argument that counts something, checked against its limits."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise DataError(f"{name} must be a whole number from {least:,} to {most:,}, not {value!r}.")
    return int(value)
