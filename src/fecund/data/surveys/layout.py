"""Which column of a file plays which role: by the user's mapping, or else by its DHS name."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fecund.data.errors import DataError, require_choice
from fecund.data.surveys.source import Source, folded, in_number_order

# Each role's DHS columns, best first.
_WOMAN = {
    "id": ["caseid"],
    "weight": ["v005"],
    "cluster": ["v021", "v001"],
    "interview_date": ["v008"],
    "birth_date": ["v011"],
    "age": ["v012"],
    "children": ["v201"],
    "marital_status": ["v501", "v502"],
    "marriage_date": ["v509"],
    "all_women_factor": ["awfactt"],
}
# At home, elsewhere and dead: the three are added.
_SUMS = {"sons": ["v202", "v204", "v206"], "daughters": ["v203", "v205", "v207"]}
_CHILD = {"child_birth_date": "b3", "child_sex": "b4", "child_order": "bord", "child_multiple": "b0"}
ROLES = [*_WOMAN, *_SUMS, *_CHILD]

GROUP_NAMES = {
    "region": ["v024"],
    "residence": ["v025"],
    "education": ["v106"],
    "religion": ["v130"],
    "wealth": ["v190"],
    "district": ["sdist", "sdistri"],
}


def as_names(argument: str, value: str | Sequence[str] | None) -> list[str]:
    """One column name or several, as a list."""
    names = [] if value is None else list(value) if isinstance(value, list | tuple) else [value]
    if not all(isinstance(name, str) for name in names):
        raise DataError(f"{argument} takes the name of a column or a list of names, not {value!r}.")
    return [str(name) for name in names]


def group_column(source: Source, name: str, also: Sequence[str] = ()) -> str:
    """The column that a user means by a name such as v024 or region."""
    found = (source.find(candidate) for candidate in [name, *GROUP_NAMES.get(folded(name), [])])
    known = [alias for alias, names in GROUP_NAMES.items() if any(map(source.find, names))]
    return next(filter(None, found), None) or source.require(name, [*also, *known])


def dhs_child_columns(source: Source, stem: str) -> list[str]:
    """A births file's column of that name, or a women's file's numbered ones, latest birth first."""
    numbered = in_number_order([name for name in source.names if re.fullmatch(rf"{stem}_\d+", folded(name))])
    return numbered or list(filter(None, [source.find(stem)]))


@dataclass(frozen=True)
class Layout:
    """``columns`` holds only the roles that the file can fill. ``mapped`` are those that the user named."""

    columns: Mapping[str, list[str]]
    mapped: frozenset[str]
    row_per_birth: bool

    @property
    def child_roles(self) -> list[str]:
        return [role for role in _CHILD if role in self.columns]


def find_layout(source: Source, mapping: Mapping[str, str | Sequence[str]]) -> Layout:
    if not isinstance(mapping, Mapping):
        raise DataError("columns takes a mapping of roles to the file's columns: {'weight': 'wt'}.")
    columns = {role: list(filter(None, map(source.find, names))) for role, names in (_WOMAN | _SUMS).items()}
    columns |= {role: [] for role in _SUMS if len(columns[role]) < len(_SUMS[role])}
    columns |= {role: dhs_child_columns(source, stem) for role, stem in _CHILD.items()}
    if not columns["id"] and all(parts := [source.find(name) for name in ("v001", "v002", "v003")]):
        columns["id"] = list(filter(None, parts))
    for role, given in mapping.items():
        require_choice("role in columns", role, ROLES)
        columns[role] = [name for pattern in as_names(role, given) for name in source.matching(pattern)]
        if len(columns[role]) > 1 and role in _WOMAN and role != "id":
            raise DataError(f"The role {role} takes one column, not {', '.join(columns[role])}.")
    columns = {role: names for role, names in columns.items() if names}
    if not columns.keys() & {"children", "sons", "child_birth_date", "child_sex", "marital_status"}:
        raise DataError(
            f"{source.name} has none of the DHS columns on births (v201, v202-v207, b3, b4). Give a women's "
            f"(IR) or births (BR) recode, or name the columns: columns={{role: column}}, with roles from "
            f"{', '.join(ROLES)}."
        )
    return Layout(columns, frozenset(mapping), _has_row_per_birth(columns, mapping))


def _has_row_per_birth(columns: Mapping[str, list[str]], mapping: Mapping[str, object]) -> bool:
    child = {role: columns[role] for role in _CHILD if role in columns}
    if len({len(names) for names in child.values()}) > 1:
        sizes = ", ".join(f"{len(names)} for {role}" for role, names in child.items())
        raise DataError(f"The birth history has unequal numbers of columns: {sizes}. Keep as many of each.")
    single = [
        len(names) == 1 and (role in mapping or "_" not in folded(names[0])) for role, names in child.items()
    ]
    if any(single) and "id" not in columns:
        raise DataError(
            "The file has a row per birth, but no caseid to tell whose birth it is. "
            "Name the mother's identifier: columns={'id': column}."
        )
    return any(single)
