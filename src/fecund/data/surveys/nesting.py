"""Finds the columns whose codes name a place only together with another column."""

import re
from dataclasses import dataclass

import numpy as np

from fecund.data.arrays import Ints
from fecund.data.errors import DataError
from fecund.data.surveys.column import Column, share_straddling
from fecund.data.surveys.faults import Caution
from fecund.data.surveys.groups import find_group
from fecund.data.surveys.records import Records
from fecund.data.surveys.source import folded

_DISTRICT = re.compile(r"(s[sh]?)?dist(ri(ct|to)?)?([_ ]?(id|code))?")


@dataclass(frozen=True, eq=False)
class Nesting:
    """``parent`` has each woman's state, say. ``certain`` is whether the codes surely start again in each."""

    name: str
    parent_name: str
    parent: np.ndarray
    certain: bool

    def check(self, women: Ints) -> list[str]:
        """Refuse women who were picked by one code but are of several places, or note that they may be."""
        parents = self.parent[women]
        parents = parents[parents >= 0]
        if not len(parents) or parents.min() == parents.max():
            return []
        found = f"One value of {self.name} occurs in more than one {self.parent_name}"
        remedy = f"Give {self.parent_name} too, in by= or in the subset."
        if self.certain:
            raise DataError(f"{found}, so different places would be taken for one. {remedy}")
        return [Caution(f"{found}, and may not be the same place in each. {remedy}")]


def find_nestings(records: Records, name: str) -> list[Nesting]:
    source, surveys = records.source, records.surveys
    region = next(
        filter(None, (find_group(source, parent) for parent in ("region", "state", "province"))), None
    )
    is_cluster = name in records.layout.columns.get("cluster", [])
    is_local = is_cluster or bool(_DISTRICT.fullmatch(folded(name)))
    if not is_local and name != region:
        return []
    column, found = source[name].at(records.row), []
    if len(surveys) > 1:
        countries = np.unique([code[:2] for code in surveys.codes], return_inverse=True)[1]
        if _is_coded(column) and countries.any():
            found.append(Nesting(name, "survey", countries[surveys.of_woman], certain=True))
        if _is_coded(column) or is_local:
            found.append(Nesting(name, "survey", surveys.of_woman, certain=is_cluster))
    if is_local and region:
        parent = source[region].index[records.row]
        if share := share_straddling(column.index, parent):
            found.append(Nesting(name, region, parent, certain=share > 0.25))
    return found


def _is_coded(column: Column) -> bool:
    return not any(isinstance(value, str) for value in column.values)
