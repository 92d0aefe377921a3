"""Shows a result as a heading, a table and notes, in a terminal or a notebook."""

import html
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence

import pandas as pd

from fecund.support.wording import figure


def format_number(value: float) -> str:
    """Five significant digits, and never fewer than the whole part."""
    return f"{value:,.1f}" if 1000 <= abs(value) < 1e12 else f"{value:.5g}"


def format_pvalue(pvalue: float) -> str:
    """It never rounds to a level that a verdict turns on."""
    return "p < 0.0001" if pvalue < 1e-4 else f"p = {figure(pvalue, '.4f', marks=(0.01, 0.05))}"


class Displayed(ABC):
    """A result with a ``table`` and ``notes``."""

    @abstractmethod
    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        """The heading, the table and the notes."""

    def __repr__(self) -> str:
        heading, table, notes = self._shown()
        body = [table.to_string(float_format=format_number, na_rep="", max_rows=60)] if len(table) else []
        wrapped = [textwrap.fill(note, 100, initial_indent="- ", subsequent_indent="  ") for note in notes]
        return "\n\n".join([heading, *body, *(["\n".join(wrapped)] if notes else [])])

    def _repr_html_(self) -> str:
        heading, table, notes = self._shown()
        lines = "<br>".join(html.escape(line) for line in heading.splitlines())
        items = "".join(f"<li>{html.escape(note)}</li>" for note in notes)
        body = table.to_html(float_format=format_number, na_rep="", max_rows=60)
        return f"<div><p><b>{lines}</b></p>{body}<ul>{items}</ul></div>"


def shown(result: Displayed) -> tuple[str, pd.DataFrame, Sequence[str]]:
    """A result's heading, table and notes, for another way of printing them."""
    return result._shown()
