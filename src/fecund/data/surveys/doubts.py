"""A doubt about some of a file's columns, which blocks the results that use them and no others."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from fecund.data.errors import DataError

# The columns that list a woman's births.
HISTORY = ("child_birth_date", "child_sex", "child_order", "child_multiple", "pregnancy_outcome", "babies")


class ColumnDoubt(DataError):
    """The columns in these ``roles`` cannot be trusted. The file is then read again without them."""

    def __init__(self, message: str, roles: Sequence[str]) -> None:
        super().__init__(message)
        self.roles = tuple(roles)


@contextmanager
def doubting(*roles: str) -> Iterator[None]:
    """Lay any refusal in this block to the columns of these roles, unless it names its own."""
    try:
        yield
    except ColumnDoubt:
        raise
    except DataError as error:
        raise ColumnDoubt(str(error), roles) from error
