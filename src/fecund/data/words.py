"""Wording that notes and errors share."""

from collections.abc import Iterable, Sequence


def listed(items: Iterable[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def some(names: Sequence[str], most: int = 4) -> str:
    """The first few of these names, which may hold commas, and how many more there are."""
    return "; ".join(names[:most]) + f"; and {len(names) - most:,} more" * (len(names) > most)


def shortened(text: str, longest: int, mark: str = "…") -> str:
    return text if len(text) <= longest else text[: longest - len(mark)].rsplit(" ", 1)[0] + mark
