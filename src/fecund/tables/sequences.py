"""The sexes of each family's births, in order."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fecund.support.arrays import Floats, as_floats, paired
from fecund.support.errors import DataError
from fecund.support.limits import MAX_BIRTHS, MAX_DURATION_YEARS
from fecund.tables.about import About
from fecund.tables.table import Table
from fecund.tables.tally import Tally

_TO_BITS = str.maketrans("BMGF", "1100")
_TO_LETTERS = str.maketrans("10", "BG")


def encode_sequence(sequence: object) -> int:
    """A sequence as a binary number: a leading 1, then 1 for each son and 0 for each daughter."""
    letters = re.sub(r"[\s,;-]", "", sequence).upper() if isinstance(sequence, str) else "?"
    if not re.fullmatch("[BG]*|[MF]*", letters):
        raise DataError(f"{sequence!r} is not a birth sequence. Write B and G, or M and F, as in 'GGB'.")
    if len(letters) > MAX_BIRTHS:
        raise DataError(f"A sequence has {len(letters)} births, and the limit is {MAX_BIRTHS}. Check it.")
    return int("1" + letters.translate(_TO_BITS), 2)


class Sequences(Tally):
    """A cell is (encoded sequence, open interval). The open interval of a complete family is infinite."""

    name = "BirthSequences"

    def _check_cells(self) -> None:
        waited = self.open_interval[self.open_interval != np.inf]
        if ((waited < 0) | (waited > MAX_DURATION_YEARS)).any():
            raise DataError(
                f"Open intervals run from {waited.min():g} to {waited.max():g}. "
                f"Give them in years, from 0 to {MAX_DURATION_YEARS}."
            )

    @property
    def sequences(self) -> list[str]:
        """Each cell's births as B and G."""
        return [f"{int(code):b}"[1:].translate(_TO_LETTERS) for code in self.cells[:, 0]]

    @property
    def open_interval(self) -> Floats:
        return self.cells[:, 1]

    @property
    def labels(self) -> list[str]:
        return [
            (sequence or "no births") + ("" if waited == np.inf else f" then {waited:.3g} years")
            for sequence, waited in zip(self.sequences, self.open_interval, strict=True)
        ]


class BirthSequences(Table[Sequences], holds=Sequences):
    """The sexes of each family's births from first to last, as B and G or as M and F.

    Give one string per family, or a mapping of strings to numbers of families. ``open_interval`` is
    the time in years from each last birth to the interview. Without it, families count as complete.
    Series are paired by index.

    >>> BirthSequences(["GGB", "ffm", "BG"])
    <BirthSequences of 3: BG: 1, GGB: 2>
    """

    def __init__(
        self,
        sequences: Iterable[str] | Mapping[str, float],
        *,
        count: ArrayLike = 1,
        open_interval: ArrayLike = np.inf,
    ) -> None:
        if isinstance(sequences, str):
            raise DataError(f"Give a list with one sequence per family, such as [{sequences!r}].")
        given: dict[str, Any] = {"sequences": sequences, "count": count, "open_interval": open_interval}
        by_sequence = any(
            isinstance(v, pd.Series) and v.index.inferred_type == "string" for v in given.values()
        )
        if isinstance(sequences, Mapping) and by_sequence:
            given["sequences"] = pd.Series(list(sequences), index=list(sequences))
        _, count, open_interval = paired(given).values()
        if isinstance(sequences, Mapping):
            count = as_floats("count", count) * as_floats("The numbers of families", list(sequences.values()))
        codes = np.array([encode_sequence(sequence) for sequence in sequences], dtype=float)
        columns = as_floats("open_interval", open_interval), as_floats("count", count)
        if any(column.shape not in ((), codes.shape) for column in columns):
            raise DataError(f"count and open_interval need one value for each of the {len(codes)} sequences.")
        waited, families = (np.broadcast_to(column, codes.shape) for column in columns)
        self._inner = Sequences(np.column_stack([codes, waited]), families, About())

    @property
    def sequences(self) -> list[str]:
        """Each cell's births as B and G."""
        return self._inner.sequences

    @property
    def open_interval(self) -> Floats:
        return self._inner.open_interval

    def _cell_columns(self) -> dict[str, ArrayLike]:
        columns: dict[str, ArrayLike] = {"sequence": self.sequences}
        if np.isfinite(self.open_interval).any():
            columns["open_interval"] = self.open_interval
        return columns
