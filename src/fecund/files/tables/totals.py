"""Checks a table's Total rows against the rows that they sum."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from fecund.files.cells import is_total, list_rows
from fecund.files.tables.sheet import Sheet
from fecund.support.arrays import Floats
from fecund.support.notes import Note


def total_rows(sheet: Sheet, keys: Sequence[str]) -> list[int]:
    """The positions of the rows that say Total in one of these columns."""
    found: set[int] = set()
    for cells in (sheet.columns[name] for name in keys):
        words = {cell for cell in set(cells) if is_total(cell)}
        # A column that says Total throughout, as a census's "Total, Rural or Urban" may, marks no sums.
        if words and not words.issuperset(cells):
            found.update(i for i, cell in enumerate(cells) if cell in words)
    return sorted(found)


def check_totals(
    sheet: Sheet,
    keys: Sequence[str],
    column: str,
    values: Floats,
    totals: Sequence[int],
    *,
    rounded: bool = False,
) -> None:
    """Compare each Total with the other rows that share its keys. An empty key matches any.

    ``rounded`` allows for whole numbers that were rounded, as populations in thousands are.
    """
    labels = list(zip(*(sheet.text(name) for name in keys), strict=True)) or [()] * len(values)
    parts = sorted(set(range(len(labels))) - set(totals))
    by_pattern: dict[tuple[int, ...], dict[tuple[str, ...], list[int]]] = {}
    for row in totals:
        pattern = tuple(k for k, label in enumerate(labels[row]) if label and not is_total(label))
        if pattern not in by_pattern:
            by_pattern[pattern] = defaultdict(list)
            for i in parts:
                by_pattern[pattern][tuple(labels[i][k] for k in pattern)].append(i)
        summed = np.nan_to_num(values[by_pattern[pattern][tuple(labels[row][k] for k in pattern)]])
        gap = abs(summed.sum() - values[row])
        if gap and len(totals) > 1 and _closes_block(values, totals, row):
            continue
        if len(summed) and gap > 1e-9 * abs(values[row]):
            sums = f"the Total under {column.strip()!r} is {values[row]:,.10g}, "
            sums += f"but its cells add up to {summed.sum():,.10g}"
            if gap > _rounding_slack(summed, values[row], rounded):
                raise sheet.error(
                    row, f"{sums}. Correct the cell that is wrong or missing, or delete the Total."
                )
            sheet.note(
                Note(
                    "total_rounded",
                    f"In row {sheet.rows[row]}, {sums}. The difference was taken as rounding.",
                )
            )


def _closes_block(values: Floats, totals: Sequence[int], row: int) -> bool:
    """Whether a Total is the sum of the rows since the one before, as SPSS's of valid cases is."""
    block = values[max((total + 1 for total in totals if total < row), default=0) : row]
    return len(block) > 0 and bool(np.isclose(block.sum(), values[row], rtol=1e-9))


def note_totals(sheet: Sheet, totals: Sequence[int], checked: bool) -> None:
    if totals:
        done = "checked and set aside" if checked else "set aside"
        sheet.note(
            Note(
                "totals_set_aside",
                f"Totals were {done}: {list_rows(sorted({sheet.rows[i] for i in totals}))}.",
            )
        )


def decimal_places(values: Floats) -> int:
    """How many decimals the values were rounded to; 9 if they were not."""
    return next((n for n in range(9) if np.allclose(values, values.round(n), rtol=1e-12, atol=0)), 9)


def _rounding_slack(parts: Floats, total: float, rounded: bool) -> float:
    """How far rounding can move a sum from its total."""
    places = decimal_places(parts)
    if places == 0:
        return min(float(np.sqrt(len(parts))), total / 1000) if rounded else 0
    slack = 0.5 * 10.0**-places * (len(parts) + 1)
    is_total_rounded_whole = total % 1 == 0 and total > 100
    return slack + 0.5 if is_total_rounded_whole else slack
