"""Array types, and the checks that turn a user's numbers, Series and seeds into arrays and generators."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import is_list_like

from fecund.support.errors import DataError

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]

Given = TypeVar("Given")

_REMEDY = "Take both from one DataFrame, or use .to_numpy() to pair them by position."

Seed = int | np.random.Generator | None


def as_floats(name: str, values: object) -> Floats:
    """A new float array of the values. Text and missing values are refused."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"{name} must hold numbers only ({error}).") from None
    if np.isnan(array).any():
        position = np.flatnonzero(np.isnan(array))[0] + 1
        raise DataError(f"{name} has a missing value at position {position}. Fill it in or leave it out.")
    return array


def paired(required: Mapping[str, Given], optional: Mapping[str, Given] | None = None) -> dict[str, Given]:
    """The same arguments, with every Series and DataFrame in the order of the first one's index.

    The keys are what errors call them. Lists, arrays and single values stay as they are. An ``optional``
    Series may lack some cases, which then have a missing value, if every case is in one of them.
    """
    optional = optional or {}
    given = {**required, **optional}
    indexes = {name: v.index for name, v in given.items() if isinstance(v, pd.Series | pd.DataFrame)}
    if not indexes:
        return given
    first = next(iter(indexes))
    if first in optional:
        first = max(indexes, key=lambda name: len(indexes[name]))
    cases = indexes[first]
    unlabelled = [name for name, values in given.items() if name not in indexes and is_list_like(values)]
    # Which cases have a value in some optional argument.
    covered = np.full(len(cases), any(name in optional for name in unlabelled))
    partial = []
    for name, index in indexes.items():
        if index.equals(cases):
            if name in optional:
                covered[:] = True
            continue
        places = _places(name, index, first, cases)
        if unlabelled and (np.diff(places) < 0).any():
            raise DataError(
                f"The indexes of {first} and {name} are in different orders, and {unlabelled[0]} has no "
                "index to say which it follows. Make that a Series too, or give them all in one order."
            )
        if name in optional:
            covered[places] = True
            partial.append(name)
        elif len(index) < len(cases):
            raise _unmatched(first, name, cases.delete(places))
        given[name] = given[name].reindex(cases)  # type: ignore[attr-defined]
    if partial and not covered.all():
        raise _unmatched(first, partial[0], cases[~covered])
    return given


def _places(name: str, index: pd.Index, first: str, cases: pd.Index) -> Ints:
    """Where each row lies among the cases."""
    for own, labels in ((first, cases), (name, index)):
        if labels.has_duplicates:
            raise DataError(
                f"The indexes of {first} and {name} differ, and that of {own} repeats the label "
                f"{labels[labels.duplicated()].tolist()[0]!r}, so their rows cannot be paired. {_REMEDY}"
            )
    if index.dtype != cases.dtype or index.nlevels != cases.nlevels or isinstance(cases, pd.IntervalIndex):
        # As plain labels, so that a number does not match the interval that holds it, nor a text a date.
        places = cases.to_flat_index().astype(object).get_indexer(index.to_flat_index().astype(object))
    else:
        places = cases.get_indexer(index)
    if (places < 0).any():
        raise _unmatched(name, first, index[places < 0])
    return places


def _unmatched(holder: str, lacking: str, labels: pd.Index) -> DataError:
    others = f" and {len(labels) - 1:,} more" if len(labels) > 1 else ""
    return DataError(
        f"The indexes of {holder} and {lacking} differ, so their rows cannot be paired: only {holder} has "
        f"the label {labels[:1].tolist()[0]!r}{others}. {_REMEDY}"
    )


def generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise DataError(f"seed must be a whole number of 0 or more, or None, not {seed!r}.") from None
