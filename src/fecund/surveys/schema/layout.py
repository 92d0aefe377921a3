"""Which column plays which role, by the user's mapping or its usual name, and which columns are in doubt."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from fecund.files.records.column import Column
from fecund.support.errors import DataError, require_choice
from fecund.support.messages import Message, columns_option, option, sentences
from fecund.support.notes import Note
from fecund.support.wording import shortened
from fecund.surveys.schema.answers import Answers
from fecund.surveys.schema.calendars import in_gregorian, without_calendar
from fecund.surveys.schema.groups import caste_codes
from fecund.surveys.schema.merging import covering_all, first_given
from fecund.surveys.schema.schemes import (
    MULTIPLES,
    NSFG,
    SEXES,
    Scheme,
    is_numbered,
    other_file,
    schemes_of,
    stem,
)
from fecund.surveys.schema.source import Source, in_number_order

# The columns that list a woman's births.
HISTORY = ("child_birth_date", "child_sex", "child_order", "child_multiple", "pregnancy_outcome", "babies")

_ONE_COLUMN = (
    "weight",
    "interview_date",
    "birth_date",
    "age",
    "children",
    "marital_status",
    "marriage_date",
    "age_at_marriage",
    "all_women_factor",
)
# Several columns are added up, or identify something together.
_SEVERAL = ("id", "survey", "sons", "daughters")
# Facts about each child that do not show whether a slot is in use, and are read only when needed.
_DEATH_ROLES = ("child_alive", "child_age_at_death")
ROLES = [*_SEVERAL, "cluster", *_ONE_COLUMN, *HISTORY, *_DEATH_ROLES, "mother_id"]
# In months; as DHS's unit and number in one; or as a unit beside child_death_number.
AGE_AT_DEATH_ROLES = ("child_age_at_death", "child_death_code", "child_death_unit")
# Columns that are only evidence of what the file is.
_EVIDENCE = (
    "first_birth_date",
    "survey_code",
    "year",
    "ever_married_sample",
    "interview_result",
    "husband",
    "event_number",
)
_DATES = ("interview_date", "birth_date", "marriage_date", "child_birth_date")
# Every result uses these, so a doubt about one of them is a doubt about the file.
_DESIGN = ("id", "mother_id", "survey", "weight", "cluster")
# Without any of these, a file has nothing to tabulate.
_SUBSTANCE = {"children", "sons", "daughters", "child_birth_date", "child_sex", "marital_status"}
_USUAL_CODES = {"child_sex": SEXES, "child_multiple": MULTIPLES}

# --- Doubts about columns ---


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
        raise ColumnDoubt(error.message, roles) from error


# --- The roles of columns ---


def as_names(argument: str, value: str | Sequence[str] | None) -> list[str]:
    """One column name or several, as a list."""
    names = [] if value is None else list(value) if isinstance(value, list | tuple) else [value]
    if not all(isinstance(name, str) for name in names):
        raise DataError(
            f"{argument} takes the name of a column or a list of names, not {shortened(repr(value), 60)}."
        )
    return [str(name) for name in names]


@dataclass(frozen=True)
class Layout:
    """``columns`` holds only the roles that the files can fill. ``mapped`` are those that the user named.

    The columns on children are in ``births``, which is ``women`` itself unless there are two files.
    ``doubts`` has the roles whose columns were set aside, each with the reason.
    """

    women: Source
    births: Source
    schemes: Sequence[Scheme]
    columns: Mapping[str, list[str]]
    mapped: frozenset[str]
    row_per_birth: bool
    doubts: Mapping[str, str] = field(default_factory=dict)

    def without(self, doubt: ColumnDoubt) -> "Layout":
        """The layout less the doubted columns. If that leaves nothing sound, the file is refused."""
        roles = {role for role in doubt.roles if role in self.columns and role not in _DESIGN}
        # The other columns of the history cannot show alone which of its slots are births.
        still_lists_births = (self.columns.keys() - roles) & {"child_birth_date", "child_sex"}
        if roles & set(HISTORY) and not still_lists_births:
            roles |= set(self.child_roles)
        columns = {role: names for role, names in self.columns.items() if role not in roles}
        # In a file of births, the rows decide which women there are.
        loses_women = self.only_births and not columns.keys() & set(HISTORY)
        loses_births = self.motherless and bool(roles & {"child_birth_date", "interview_date"})
        if not roles or loses_women or loses_births or not columns.keys() & _SUBSTANCE:
            raise DataError(sentences(dict.fromkeys([*self.doubts.values(), doubt.message]))) from None
        return replace(self, columns=columns, doubts={**self.doubts, **dict.fromkeys(roles, doubt.message)})

    @property
    def history_doubt(self) -> str:
        """Why some columns of the birth history were set aside, if any were."""
        return sentences(dict.fromkeys(self.doubts[role] for role in HISTORY if role in self.doubts))

    @property
    def only_births(self) -> bool:
        """Whether there is one file, with a row for each birth or pregnancy."""
        return self.row_per_birth and not self.joined

    @property
    def joined(self) -> bool:
        return self.births is not self.women

    @property
    def motherless(self) -> bool:
        """Whether there are births that cannot be told to their mothers."""
        return "id" not in self.columns and (self.row_per_birth or self.joined)

    @property
    def lacks_mothers(self) -> str:
        usual = next(iter(self.schemes[0].choices("id")), ["identifier"])
        return (
            f"{self.women.name} has no {', '.join(usual)} to tell whose birth each is. Name the mother's "
            "identifier: " + columns_option("id") + ". Without one, families cannot be known."
        )

    @property
    def file_notes(self) -> list[Note]:
        """What was assumed or set aside in reading the files' cells."""
        return [*self.women.notes, *(n.about(self.births.name) for n in self.births.notes if self.joined)]

    @property
    def child_roles(self) -> list[str]:
        return [role for role in HISTORY if role in self.columns]

    @property
    def latest_first(self) -> bool:
        """How births are taken to be listed, where nothing else gives their order."""
        return self.schemes[0].latest_first and not self.mapped & set(HISTORY)

    @property
    def slots(self) -> int:
        """The number of births, or pregnancies, that a row has room for."""
        return min((len(self.columns[role]) for role in self.child_roles), default=0)

    def source(self, role: str) -> Source:
        return self.births if role.startswith("child_") or role in (*HISTORY, "mother_id") else self.women

    def known_codes(self, name: str) -> Mapping[int, str] | None:
        """What a column's codes mean by the documentation of its kind of survey."""
        return _scheme_codes(self.schemes, name) or caste_codes(self.women, name)

    def answers(self, role: str, name: str) -> Answers:
        """A column of the role, with a record for each row of its file."""
        known = self.known_codes(name)
        is_standard = known is not None or role not in self.mapped
        return Answers.of(self.source(role).coded(name), known or _USUAL_CODES.get(role, {}), is_standard)

    def gather(self, role: str, row: np.ndarray, slot: np.ndarray, names: Sequence[str] = ()) -> Answers:
        """A record for each birth, from its row of the column for its slot."""
        names = names or self.columns[role]
        self.source(role).load(names)
        return Answers.gathered([self.answers(role, name) for name in names], row, slot)

    def child_columns(self, role: str) -> list[str]:
        """The columns of a further fact about each child, if there is one for every slot."""
        if role in self.mapped:
            return self.columns.get(role, [])
        found = _known_columns(self.births, self.schemes, role, set())
        return found if len(found) == self.slots else []


def _scheme_codes(schemes: Sequence[Scheme], name: str) -> Mapping[int, str] | None:
    return next((scheme.codes[stem(name)] for scheme in schemes if stem(name) in scheme.codes), None)


def _offers(source: Source, schemes: Sequence[Scheme], role: str, taken: set[str]) -> list[list[str]]:
    """The sets of columns that have the role's usual names, best first."""
    find = source.numbered if role.startswith("child_") else source.like
    offers = []
    for choice in (choice for scheme in schemes for choice in scheme.choices(role)):
        parts = [find(name) for name in choice]
        names = [name for part in parts for name in part]
        if (all(parts) or (role == "child_sex" and parts[0])) and taken.isdisjoint(names):
            offers.append(names)
        if role in _DATES:
            offers += [own for own in _in_own_calendars(source, choice[0]) if taken.isdisjoint(own)]
    return offers


def _in_own_calendars(source: Source, wanted: str) -> list[list[str]]:
    """IPUMS's twins of a date's columns, a set for each calendar."""
    found = (source.like(f"{wanted}*_{country}*") for country in ("np", "af", "et"))
    return [own for names in found if (own := [name for name in names if stem(name) == wanted])]


def _known_columns(source: Source, schemes: Sequence[Scheme], role: str, taken: set[str]) -> list[str]:
    """The role's columns under their usual names. Of a role that takes one, all that are on offer."""
    offers = _offers(source, schemes, role, taken)
    if role in _DATES:
        return _merged_dates(source, schemes, offers)
    if role == "weight" and NSFG in schemes and offers and len(offers[0]) > 1:
        source.derive(offers[0][0], offers[0], _weight_of_several_cycles)
        return offers[0][:1]
    if role in (*_ONE_COLUMN, "cluster", "survey"):
        return list(dict.fromkeys(name for names in offers for name in names))
    return offers[0] if offers else []


def _merged_dates(source: Source, schemes: Sequence[Scheme], offers: Sequence[list[str]]) -> list[str]:
    """A column for each slot, which has each woman's date from whichever of the offers gives it."""
    if not offers:
        return []
    slots: dict[str, list[str]] = {}
    for name in (name for names in offers for name in names):
        if is_numbered(name) == is_numbered(offers[0][0]):
            slots.setdefault(without_calendar(name).removeprefix(stem(name)), []).append(name)
    for names in slots.values():
        source.derive(names[0], names, partial(_gregorian_dates, _scheme_codes(schemes, names[0]) or {}))
    return [slots[slot][0] for slot in in_number_order(list(slots))]


def _gregorian_dates(codes: Mapping[int, str], columns: Sequence[Column]) -> Column:
    return first_given([in_gregorian(column) for column in columns], codes)


def _weight_of_several_cycles(columns: Sequence[Column]) -> Column:
    """The weight that was made for all the cycles together, if there is one, and else each cycle's own."""
    return covering_all(columns) or first_given(columns, {})


def find_layout(women: Source, births: Source, mapping: Mapping[str, str | Sequence[str]]) -> Layout:
    columns = _mapped_columns(women, births, mapping)
    schemes = schemes_of([women, births], columns)
    taken = {name for role in columns.keys() - {"id", "cluster", "survey"} for name in columns[role]}
    doubts: dict[str, str] = {}
    for role in [*ROLES, *_EVIDENCE]:
        source = births if role in HISTORY else women
        if role in mapping and role in _DATES:
            for name in columns[role]:
                source.derive(name, [name], partial(_gregorian_dates, {}))
        if role in mapping or role in _DEATH_ROLES:
            continue
        try:
            columns[role] = _known_columns(source, schemes, role, set() if role == "babies" else taken)
        except DataError as error:
            if role in (*_DESIGN, *HISTORY):
                raise
            doubts[role] = error.message
    columns = {role: names for role, names in columns.items() if names}
    if doubts and not columns.keys() & _SUBSTANCE:
        raise DataError(sentences(doubts.values()))
    _require_births(women, births, columns)
    doubts |= _shorter_than_the_history(columns, mapping)
    columns = {role: names for role, names in columns.items() if role not in doubts}
    row_per_birth = _has_row_per_birth(columns, mapping)
    layout = Layout(women, births, schemes, columns, frozenset(mapping), row_per_birth, doubts)
    for role in _DEATH_ROLES:
        if role in columns and len(columns[role]) != layout.slots:
            raise DataError(
                f"The role {role} has {len(columns[role])} columns, and the birth history {layout.slots}. "
                "Name one for each birth."
            )
    if layout.motherless and (layout.joined or not _gives_mortality(layout)):
        which = "are to be joined to their mothers" if layout.joined else "have a row each"
        raise DataError(f"The births {which}, but " + layout.lacks_mothers)
    return layout


def _mapped_columns(
    women: Source, births: Source, mapping: Mapping[str, str | Sequence[str]]
) -> dict[str, list[str]]:
    """The columns of the roles that the user named."""
    if not isinstance(mapping, Mapping):
        raise DataError("columns takes a mapping of roles to the file's columns: {'weight': 'wt'}.")
    columns: dict[str, list[str]] = {}
    for role, given in mapping.items():
        require_choice("role in columns", role, ROLES)
        source = births if role in (*HISTORY, *_DEATH_ROLES, "mother_id") else women
        columns[role] = [name for pattern in as_names(role, given) for name in source.matching(pattern)]
        if len(columns[role]) > 1 and role in (*_ONE_COLUMN, "cluster"):
            raise DataError(f"The role {role} takes one column, not {', '.join(columns[role])}.")
    if "mother_id" in mapping and births is women:
        raise DataError(
            "The role mother_id is for a second file, given as " + option("births") + ". In one file, use id."
        )
    return columns


def _gives_mortality(layout: Layout) -> bool:
    aged = any(map(layout.child_columns, AGE_AT_DEATH_ROLES))
    return aged and layout.columns.keys() >= {"child_birth_date", "interview_date"}


def _require_births(women: Source, births: Source, columns: Mapping[str, list[str]]) -> None:
    if births is not women and not columns.keys() & {"child_birth_date", "child_sex"}:
        raise DataError(
            f"{births.name} has no known column for a child's date of birth or sex. Name them: "
            + columns_option("child_birth_date")
            + " and "
            + columns_option("child_sex")
            + ". The women's file comes first."
        )
    if columns.keys() & _SUBSTANCE:
        return
    if kind := other_file(women):
        raise DataError(f"{women.name} is {kind}, not one of women and their births. Give the women's file.")
    raise DataError(
        f"{women.name} has none of the DHS columns on births (v201, v202-v207, b3, b4), nor those of "
        "IPUMS-DHS, MICS or the NSFG. Give a women's (IR) or births (BR) recode, or name the columns: "
        + Message("columns={role: column}", "--columns role=column")
        + f", with roles from {', '.join(ROLES)}."
    )


def _slot_columns(columns: Mapping[str, list[str]]) -> dict[str, list[str]]:
    """The roles that have a column for each slot of the birth history."""
    child = {role: columns[role] for role in HISTORY if role in columns}
    # A delivery's row may have a column for the sex of each of its babies.
    if len(child.get("babies", [])) == 1:
        child.pop("child_sex", None)
    return child


def _shorter_than_the_history(
    columns: Mapping[str, list[str]], mapping: Mapping[str, object]
) -> dict[str, str]:
    """The roles that lack some of the birth history's slots, each with the reason to set it aside."""
    child = _slot_columns(columns)
    slots = max(map(len, child.values()), default=0)
    shorter = {role for role, names in child.items() if len(names) < slots}
    sizes = ", ".join(f"{len(names)} for {role}" for role, names in child.items())
    reason = (
        f"The birth history has unequal numbers of columns: {sizes}. Keep as many of each. If a row has "
        "the sexes of twins side by side, name their number too: " + columns_option("babies") + "."
    )
    is_named_by_user = child.keys() & mapping.keys()
    still_lists_births = (child.keys() - shorter) & {"child_birth_date", "child_sex"}
    for role in shorter:
        is_further_fact = role not in ("pregnancy_outcome", "babies") and is_numbered(child[role][0])
        if is_named_by_user or not still_lists_births or not is_further_fact:
            raise DataError(reason)
    return dict.fromkeys(shorter, reason)


def _has_row_per_birth(columns: Mapping[str, list[str]], mapping: Mapping[str, object]) -> bool:
    return any(
        len(names) == 1 and (role in mapping or not is_numbered(names[0]))
        for role, names in _slot_columns(columns).items()
    )
