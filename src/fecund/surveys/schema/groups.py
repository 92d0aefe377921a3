"""Groups of women: the columns behind names such as "state", their missing codes, and their values."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fecund.files.records.column import Column
from fecund.files.where import matching_values
from fecund.support.errors import DataError
from fecund.surveys.schema.merging import by_name, first_given, merged_places
from fecund.surveys.schema.source import Source, folded
from fecund.surveys.schema.words import means_not_applicable, means_not_known, unaccented

# Each name's columns in DHS, MICS and IPUMS-DHS, best first.
GROUP_NAMES = {
    "region": ["v024", "hh7"],
    "state": ["v024", "hh7"],
    "residence": ["v025", "hh6", "urban"],
    "education": ["v106", "welevel", "educlvl"],
    "religion": ["v130"],
    "caste": [],
    "wealth": ["v190", "windex5", "wealthq"],
    "district": ["sdist", "sdistri", "ssdist"],
}
# IPUMS has a column for each sample, such as GEO_IA2019, and some for several, such as GEO_IA1992_2019.
_IPUMS_PLACES = {"region": "geo", "state": "geo", "district": "geoalt"}
# By v000. Rounds 1 to 3 of NFHS are as in C. Pörtner's programs on birth spacing and sex selection.
_CASTE_COLUMNS = {"IA2": "v131", "IA3": "v131", "IA5": "s118", "IA6": "s116", "IA7": "s116"}
_CASTE_CODES = {8: "not known", 9: "not known"}
# DHS leaves the code for a missing answer without a label.
_MISSING_CODE = re.compile(r"9+[789]|9")
_TAG = re.compile(r"\[[^\]]*\]")


def find_group(source: Source, name: str) -> str | None:
    """The column that a user means by a name such as v024 or region."""
    if own := source.find(name):
        return own
    name = folded(name)
    if name == "caste":
        return _find_caste(source)
    found = _candidates(source, name)
    if len(set(map(folded, found))) > 1 and name in _IPUMS_PLACES:
        # Appended surveys may each have their places in a column of their own.
        return merged_places(source, "region" if name == "state" else name, found)
    return source.find(found[0]) if found else None


def group_column(source: Source, name: str, also: Sequence[str] = ()) -> str:
    if found := find_group(source, name):
        return found
    known = [alias for alias in GROUP_NAMES if find_group(source, alias)]
    return source.require(name, [*also, *known])


def usual_group_columns(source: Source) -> list[str]:
    """All that may lie behind the usual names, so that one pass over the file can read them."""
    found = [
        name for alias in GROUP_NAMES for name in [*source.spellings(alias), *_candidates(source, alias)]
    ]
    return found + [name for wanted in _CASTE_COLUMNS.values() for name in source.spellings(wanted)]


def _candidates(source: Source, name: str) -> list[str]:
    found = [column for usual in GROUP_NAMES.get(name, []) for column in source.spellings(usual)]
    if name in _IPUMS_PLACES and not found:
        pattern = re.compile(rf"{_IPUMS_PLACES[name]}_[a-z]{{2}}\d{{4}}(_\d{{4}})?")
        # A sample's own column has the places as they were at the time, so it comes first.
        found = sorted((column for column in source.names if pattern.fullmatch(folded(column))), key=len)
    return found


def _find_caste(source: Source) -> str | None:
    """NFHS asks about caste under another number in each round, and reuses the numbers for other things."""
    code = source.find("v000")
    usual = {_CASTE_COLUMNS.get(str(value).upper()) for value in source[code].values} if code else set()
    if code and len(usual) > 1:
        return _castes_of_several_rounds(source, code)
    if wanted := next(iter(usual), None):
        return source.find(wanted)
    for name in filter(None, map(source.find, ("s116", "s118", "v131"))):
        texts = [text for text in source[name].names() if isinstance(text, str)]
        if any(re.search("caste|tribe", text.casefold()) for text in texts):
            return name
        if not texts and not code and folded(name) == "s116":
            return name
    return None


def _castes_of_several_rounds(source: Source, code: str) -> str | None:
    """A column made of each round's own. Their codes differ too, so castes are known by name."""
    parts = list(filter(None, map(source.find, dict.fromkeys(_CASTE_COLUMNS.values()))))
    if not parts:
        return None

    def merge(columns: Sequence[Column]) -> Column:
        codes, *candidates = columns
        wanted = np.array([*(_CASTE_COLUMNS.get(str(value).upper()) for value in codes.values), None])
        own = []
        for column in candidates:
            column = without_missing_codes(column.without_missing(), _CASTE_CODES)
            in_round = (wanted == folded(column.name))[codes.index]
            own.append(by_name(replace(column, index=np.where(in_round, column.index, -1))))
        return first_given(own, {})

    source.derive("caste", [code, *parts], merge)
    return "caste"


def caste_codes(source: Source, name: str) -> Mapping[int, str] | None:
    """The missing codes of this column, if it is the one of caste."""
    is_caste = folded(name) in _CASTE_COLUMNS.values() and name == _find_caste(source)
    return _CASTE_CODES if is_caste else None


def without_missing_codes(column: Column, usual: Mapping[int, str]) -> Column:
    """The column with blanks for "don't know", "not applicable" and the like, which are no group."""
    usual = {**unlabelled_missing_codes(column), **usual}
    words = {value: column.labels.get(value, value) for value in column.values}
    texts = [text for text in words.values() if isinstance(text, str)]
    # Among abbreviations, such as those of states, "ND" and "NR" are names too.
    are_abbreviations = 2 * sum(len(text) <= 2 for text in texts) > len(texts)

    def is_missing(value: Any) -> bool:
        text = words[value] if isinstance(words[value], str) else usual.get(value)
        if text is None or (are_abbreviations and len(text) <= 2):
            return False
        return means_not_known(text) or means_not_applicable(text)

    return replace(column, missing=frozenset(filter(is_missing, column.values))).without_missing()


def unlabelled_missing_codes(column: Column) -> dict[int, str]:
    """Codes such as 9 and 998, if they alone have no label and are above all that have one."""
    named = [value for value in column.values if isinstance(value, str)] + list(column.labels)
    bare = [value for value in column.values if not isinstance(value, str) and value not in column.labels]
    if len(named) < 2 or not all(_MISSING_CODE.fullmatch(str(value)) for value in bare):
        return {}
    # Where labels have replaced their codes, there must have been a code for each.
    last = max((code for code in named if isinstance(code, int)), default=len(named))
    return {value: "not known" for value in bare if value > last}


def wanted_values(source: str, column: Column, wanted: object) -> list[list[int]]:
    """For each value wanted, the positions among the column's values that it may stand for.

    A name has several where places share it, as Bihar's and Maharashtra's Aurangabad do.
    """
    is_one = isinstance(wanted, str | bytes | Mapping)
    each = list(wanted) if isinstance(wanted, Iterable) and not is_one else [wanted]
    names, found = column.names(), []
    for value in each or [[]]:
        # Appended rounds may each spell a name in their own way, so an exact match is not the only one.
        alike = _named_alike(column, value) if isinstance(value, str) else []
        try:
            exact = matching_values(source, column.name, value, column.values, names)
        except DataError:
            if not alike:
                raise
            exact = []
        is_own_label = exact and all(column.values[at] in column.labels for at in exact)
        found.append(exact if is_own_label else sorted({*exact, *alike}))
    return found


def _named_alike(column: Column, wanted: str) -> list[int]:
    labels = [column.labels.get(value, value) for value in column.values]
    bare = bare_name(wanted)
    return [at for at, label in enumerate(labels) if isinstance(label, str) and bare_name(label) == bare]


def bare_name(name: str) -> str:
    """
    >>> bare_name("[jm] Jammu & Kashmir") == bare_name("jammu and kashmir")
    True
    """
    return "".join(_TAG.sub("", unaccented(name)).replace("&", "and").split())


def refuse_shared_name(column: Column, positions: Sequence[int]) -> None:
    """``column`` has the women who were picked, and ``positions`` are the values that one name stands for."""
    found = [at for at in positions if np.any(column.index == at)]
    if len(found) > 1 and all(column.values[at] in column.labels for at in found):
        choices = " or ".join(repr(column.names()[at]) for at in found)
        raise DataError(
            f"Several values of {column.name} have that name. Name the state too, or choose {choices}."
        )
