"""Makes one column of several that hold the same thing for different women, as appended surveys have."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fecund.files.records.column import Column
from fecund.surveys.schema.answers import Answers, State
from fecund.surveys.schema.source import Source, folded

# Which of a woman's answers in several columns is kept. "Not known" says more than "not in universe".
_PRECEDENCE = [State.GIVEN, State.NOT_KNOWN, State.DECLARED, State.NONE, State.BLANK]


def first_given(columns: Sequence[Column], usual: Mapping[int, str]) -> Column:
    """Each row's value in the first of the columns that gives one. ``usual`` has their missing codes."""
    if len(columns) == 1:
        return columns[0]
    rank = np.argsort(_PRECEDENCE).astype(np.int8)
    chosen = np.argmin([rank[Answers.of(column, usual).states] for column in columns], axis=0)
    index, values = np.full(len(chosen), -1, dtype=np.int32), list[Any]()
    for number, column in enumerate(columns):
        rows = (chosen == number) & column.present
        used, position = np.unique(column.index[rows], return_inverse=True)
        index[rows] = position + len(values)
        values += [column.values[at] for at in used]
    return replace(
        Column.of(columns[0].name, (index, values)),
        labels={code: label for column in reversed(columns) for code, label in column.labels.items()},
        missing=frozenset().union(*(column.missing for column in columns)),
    )


def covering_all(columns: Sequence[Column]) -> Column | None:
    """The first column that has a value wherever any of them has."""
    anywhere = np.any([column.present for column in columns], axis=0)
    return next((column for column in columns if column.present[anywhere].all()), None)


def merged_places(source: Source, name: str, parts: Sequence[str]) -> str:
    """The name of a column that has every woman's place. It is made of the ``parts`` if none of them has."""
    source.load(parts)
    if whole := covering_all([source[part] for part in parts]):
        return whole.name
    countries = {_country(part) for part in parts}

    def merge(columns: Sequence[Column]) -> Column:
        named = [by_name(column.without_missing(), len(countries) > 1) for column in columns]
        return first_given(named, {})

    source.derive(name, parts, merge)
    return name


def _country(name: str) -> str:
    """The IA of GEO_IA2019."""
    return folded(name).partition("_")[2][:2].upper()


def by_name(column: Column, with_country: bool = False) -> Column:
    """A code means another place in each column, so places are known by their names, or else by both."""
    prefix = f"{_country(column.name)} " if with_country else ""
    names = [prefix + name if isinstance(name, str) else f"{column.name} {name}" for name in column.names()]
    return Column(column.name, column.index, names)
