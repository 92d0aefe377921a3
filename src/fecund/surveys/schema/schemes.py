"""The names, codes and strata that DHS, IPUMS-DHS, MICS and the NSFG give their columns."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from fecund.surveys.schema.calendars import without_calendar
from fecund.surveys.schema.source import Source, folded

# --- Names and codes ---

Codes = Mapping[int, str]

SEXES: Codes = {1: "male", 2: "female"}
MULTIPLES: Codes = {0: "single", 1: "1st of multiple"} | dict.fromkeys(range(2, 9), "multiple")
_NEVER, _MARRIED, _FORMERLY, _LIVE, _NOT_LIVE = (
    "never married",
    "married",
    "formerly married",
    "live birth",
    "no live birth",
)


def _not_known(*codes: int) -> dict[int, str]:
    return dict.fromkeys(codes, "not known")


@dataclass(frozen=True, eq=False)
class Scheme:
    """``columns`` lists each role's choices, best first, separated by spaces. A+B are needed together.

    The scheme applies to a file that has one of the ``marks``, since names such as age prove nothing.
    """

    name: str
    marks: str
    columns: Mapping[str, str]
    codes: Mapping[str, Codes] = field(default_factory=dict)
    latest_first: bool = False

    def choices(self, role: str) -> list[list[str]]:
        return [choice.split("+") for choice in self.columns.get(role, "").split()]


DHS = Scheme(
    "DHS",
    "v005 v008 v011 v201 v202 v501 b3 b4",
    {
        "id": "caseid v001+v002+v003",
        "survey": "v000 survey survey_id surveyid",
        "survey_code": "v000",
        "weight": "v005",
        "cluster": "v021 v001",
        "strata": "v022 v023 v024+v025",
        "interview_date": "v008",
        "birth_date": "v011",
        "age": "v012",
        "children": "v201",
        # At home, elsewhere and dead.
        "sons": "v202+v204+v206",
        "daughters": "v203+v205+v207",
        "marital_status": "v501 v502",
        "marriage_date": "v509",
        "all_women_factor": "awfactt",
        "child_birth_date": "b3",
        "child_sex": "b4",
        "child_order": "bord",
        "child_multiple": "b0",
        "pregnancy_outcome": "p32",
        "child_alive": "b5",
        "child_age_at_death": "b7",
        "child_death_code": "b6",
        "child_index": "bidx",
        "child_interval": "b11",
        "first_birth_date": "v211",
        "year": "v007",
        "ever_married_sample": "v020",
        "age_at_marriage": "v511",
        "husband": "mv001 mv012 mcaseid",
        "event_number": "pidx bidx midx hidx",
    },
    {
        "v020": {0: "all women", 1: "ever married"},
        "v501": {
            0: _NEVER,
            1: _MARRIED,
            2: _MARRIED,
            3: _FORMERLY,
            4: _FORMERLY,
            5: _FORMERLY,
            **_not_known(9),
        },
        "v502": {0: _NEVER, 1: _MARRIED, 2: _FORMERLY, **_not_known(9)},
        "v509": {9996: "none", **_not_known(9997, 9998, 9999)},
        "v511": _not_known(97, 98, 99),
        "v106": _not_known(8, 9),
        # 9 is a religion, or none.
        "v130": _not_known(98, 99),
        **{name: {0: "dead", 1: "alive", **_not_known(8, 9)} for name in ("b5", "p5")},
        **dict.fromkeys(["b6", "p6", "b7", "p7", "b11"], _not_known(997, 998, 999)),
        "p32": {1: _LIVE, 2: _NOT_LIVE, 3: _NOT_LIVE, 4: _NOT_LIVE},
    },
    latest_first=True,
)
# DHS-8 asks for every pregnancy, and gives each column of the birth history a twin that starts with p.
_PREGNANCY_COLUMNS = {
    "child_birth_date": "p3",
    "child_sex": "p4",
    "child_order": "pord",
    "child_multiple": "p0",
    "child_alive": "p5",
    "child_age_at_death": "p7",
    "child_death_code": "p6",
}
_DHS_ROW_PER_PREGNANCY = replace(
    DHS,
    columns={**DHS.columns, **{role: f"{DHS.columns[role]} {p}" for role, p in _PREGNANCY_COLUMNS.items()}},
)
# A women's file lists pregnancies apart from births, so the slots of the two lists do not line up.
_DHS_SLOT_PER_PREGNANCY = replace(
    DHS,
    columns={
        **DHS.columns,
        **_PREGNANCY_COLUMNS,
        "pregnancy_outcome": "p32_*",
        "child_index": "",
        "child_interval": "",
    },
)
_IPUMS_DATE = {**_not_known(9997, 9998), 9999: "NIU"}
IPUMS = Scheme(
    "IPUMS-DHS",
    "idhspid idhspsu perweight intdatecmc dobcmc cheb kiddobcmc kidsex",
    {
        "id": "idhspid caseid",
        "survey": "sample samplestr country+year",
        "weight": "perweight",
        "cluster": "idhspsu psu clusterno",
        "strata": "idhsstrata strata domain",
        "interview_date": "intdatecmc",
        "birth_date": "dobcmc",
        "age": "age",
        "children": "cheb",
        "sons": "sonsathome+sonsawayhome+sonsdied",
        "daughters": "dausathome+dausawayhome+dausdied",
        "marital_status": "marstat currmarr",
        "marriage_date": "mar1stcmc",
        "age_at_marriage": "agefrstmar",
        "ever_married_sample": "evmarallsamp",
        "all_women_factor": "awfactt",
        "child_birth_date": "kiddobcmc",
        "child_sex": "kidsex",
        "child_order": "kidbord",
        "child_multiple": "kidtwin",
        "child_alive": "kidalive",
        "child_age_at_death": "kidagediedimp",
        "child_death_code": "kidagedeath",
        "child_index": "bidx",
        "year": "year",
        "event_number": "bidx",
    },
    {
        "marstat": {10: _NEVER, 11: _NEVER, **_not_known(98), 99: "NIU"}
        | dict.fromkeys([20, 21, 22], _MARRIED)
        | dict.fromkeys(range(30, 36), _FORMERLY),
        "mar1stcmc": {9996: "none", **_IPUMS_DATE},
        "currmarr": {**DHS.codes["v502"], **_not_known(8), 9: "NIU"},
        "evmarallsamp": DHS.codes["v020"],
        "agefrstmar": {**_not_known(95, 96, 97, 98), 99: "NIU"},
        "educlvl": _not_known(8, 9),
        **dict.fromkeys(["intdatecmc", "dobcmc", "kiddobcmc"], _IPUMS_DATE),
        **dict.fromkeys(["cheb", "sonsathome", "sonsawayhome", "sonsdied"], _not_known(98, 99)),
        **dict.fromkeys(["dausathome", "dausawayhome", "dausdied"], _not_known(98, 99)),
        "kidsex": {**SEXES, **_not_known(7, 8), 9: "NIU"},
        "kidbord": {**_not_known(98), 99: "NIU"},
        "kidtwin": {10: "single", **dict.fromkeys(range(20, 30), "multiple"), **_not_known(98), 99: "NIU"},
        "kidagediedimp": {**_not_known(997, 998), 999: "NIU"},
        "kidagedeath": {**_not_known(997, 998), 999: "NIU"},
        "kidalive": {0: "dead", 1: "alive", **_not_known(8), 9: "NIU"},
    },
    latest_first=True,
)
# Questions are renumbered between rounds. Her age is WB2 in rounds 4 and 5, where WB4 is her schooling. CM10
# is dead girls in round 6 and all children before it. The readers of those roles check which round it is.
# brthord is not the birth order, but a group of orders.
_MICS_DATE = _not_known(9997, 9998, 9999)
MICS = Scheme(
    "MICS",
    "wmweight wdoi wdob wdom bh4c ccdob bhln",
    {
        "id": "hh1+hh2+ln wm1+wm2+ln",
        "weight": "wmweight",
        "cluster": "psu hh1 wm1",
        "strata": "stratum strata hh7+hh6",
        "interview_date": "wdoi",
        "birth_date": "wdob",
        "age": "wb2 wb4",
        "interview_result": "wm17 wm7",
        "children": "ceb",
        "sons": "cm3+cm6+cm9",
        "daughters": "cm4+cm7+cm10",
        "marital_status": "mstatus",
        "marriage_date": "wdom wcom",
        "age_at_marriage": "wagem",
        "child_birth_date": "bh4c ccdob",
        "child_sex": "bh3",
        "child_order": "bhln bh0",
        "child_multiple": "bh2",
        "child_alive": "bh5",
        "child_age_at_death": "bh9c",
        "child_death_unit": "bh9u bh9a",
        "child_death_number": "bh9n bh9b",
        "event_number": "bhln",
    },
    {
        "mstatus": {1: _MARRIED, 2: _FORMERLY, 3: _NEVER, **_not_known(9)},
        **dict.fromkeys(["wdob", "wdom", "bh4c", "ccdob"], _MICS_DATE),
        **dict.fromkeys(["wb2", "wb4", "wagem"], _not_known(97, 98, 99)),
        "welevel": _not_known(9),
        "bh2": {1: "single", 2: "multiple", **_not_known(9)},
        "bh3": {**SEXES, **_not_known(9)},
        "bh5": {1: "alive", 2: "dead", **_not_known(9)},
    },
)
_NSFG_DATE = _not_known(9797, 9898, 9997, 9998, 9999)
NSFG = Scheme(
    "NSFG",
    "cmintvw cmbirth datend nbrnaliv",
    {
        "id": "caseid",
        # From 2011 on, the weight is named for its cycle, as in wgt2011_2013.
        "weight": "finalwgt wgtq1q16 wgt20??_20?? weight",
        "cluster": "secu secu_r",
        "strata": "sest",
        "interview_date": "cmintvw",
        "birth_date": "cmbirth",
        "age": "ager",
        "children": "parity",
        "marital_status": "fmarital",
        "marriage_date": "mardat01",
        "child_birth_date": "datend",
        "child_sex": "babysex1+babysex2+babysex3",
        "pregnancy_outcome": "outcome",
        "babies": "nbrnaliv",
        "event_number": "pregordr",
    },
    {
        "fmarital": {1: _MARRIED, 2: _FORMERLY, 3: _FORMERLY, 4: _FORMERLY, 5: _NEVER},
        "outcome": {1: _LIVE, **dict.fromkeys(range(2, 7), _NOT_LIVE)},
        "nbrnaliv": _not_known(7, 8, 9),
        "mardat01": _NSFG_DATE,
        "datend": _NSFG_DATE,
        **{f"babysex{baby}": {**SEXES, **_not_known(7, 8, 9)} for baby in (1, 2, 3)},
    },
)

_TELLING_ROLES = ("weight", "interview_date", "birth_date", "age", "children", "marriage_date")
# Columns that give away a file of other people.
_OTHER_FILES = {
    "a men's file": "mv005 mv201 perweightmn chebmn mnweight mwdoi",
    "a file of households or their members": "hv005 hvidx hv001 hhweight hl1",
    "a file of young children": "chweight uf1",
}


def stem(name: str) -> str:
    """A column's name without its calendar, or the number of its slot."""
    return re.sub(r"_\d+$", "", without_calendar(name))


def is_numbered(name: str) -> bool:
    """Whether the column is one of a set such as b3_01, b3_02."""
    return stem(name) != without_calendar(name)


def schemes_of(sources: Sequence[Source], mapped: Mapping[str, Sequence[str]]) -> list[Scheme]:
    """Those that apply, the best attested first. DHS's names are too odd to be there by chance.

    But the World Fertility Survey has the same names for other things, which the user's mapping shows.
    """
    dhs_role = {name: role for role in _TELLING_ROLES for name in DHS.columns[role].split()}
    if any(
        dhs_role.get(folded(name), role) != role for role in _TELLING_ROLES for name in mapped.get(role, [])
    ):
        return [Scheme("another survey", "", {})]
    stems = {stem(name) for source in sources for name in source.names}
    marks = {scheme: len(stems & set(scheme.marks.split())) for scheme in (DHS, IPUMS, MICS, NSFG)}
    ranked = sorted((s for s, found in marks.items() if found or s is DHS), key=lambda s: -marks[s])
    return [_dhs_for(sources[-1], stems) if scheme is DHS else scheme for scheme in ranked]


def _dhs_for(births: Source, stems: set[str]) -> Scheme:
    """A name as plain as p3 is taken for DHS's only beside p32, the outcome of the pregnancy."""
    if births.spellings("p32"):
        return _DHS_ROW_PER_PREGNANCY
    if stems >= {"p3", "p32"} and "b3" not in stems:
        return _DHS_SLOT_PER_PREGNANCY
    return DHS


def other_file(source: Source) -> str | None:
    """What the file is, if its columns show that it is not of women."""
    for kind, names in _OTHER_FILES.items():
        if found := [name for wanted in names.split() for name in source.like(wanted)]:
            return f"{kind} (it has {found[0]})"
    return None


# --- Strata that are not v022 ---

# The DHS surveys whose strata are not v022, which in older files often pairs neighbouring clusters.
#
# The facts are from the DHS Program's Survey_strata.do (Shireen Assaf, March 2021), which leaves out the
# malaria, AIDS and interim surveys.

_SURVEYS = {
    "v023": "AL5 AM4 AZ5 BD5 BF3 BJ4 CI3 CM4 EG2 ET4 GA3 GH3 GN3 ID2 ID3 KE2 KE3 KK3 KM6 KY3 LB6 MB4 MD3 MD4 "
    "ML3 MW2 MZ3 NG3 NG4 NM4 PE5 SN2 TR3 TR4 TR6 TZ2 UG3 UZ3 ZM3 ZW3 ZW4",
    "v024 v025": "BD4 BJ3 BJ6 CD5 CF3 CG5 CO2 CO3 DR3 DR4 DR5 EG3 EG4 GH2 GY4 HT4 HT5 IA2 IA3 ID4 ID5 JO2 "
    "JO3 KM3 LS4 LS5 MA2 MD2 NG2 NI2 NI3 NM2 NM5 PE4 PH5 PK2 PY2 RW2 SN4 ST5 SZ5 TD4 TG3 TR5 TZ3 UA5 UG4 UG5 "
    "UG6 VNT YE2 ZA3 ZM2 ZM4 ZW ZW5",
    "v023 v025": "BD3 BF4 BO4 BR2 BR3 DR2 GH4 GN4 GU3 HN5 JO5 KE4 MA4 ML4 ML5 MW4 MZ4 NC3 NC4 NI5 NP4 NP5 "
    "NP6 PE2 PE3 PH2 PH3 PH4 PK5 PK6 RW4 RW6 TR2",
    "v101 v102": "BF2 BR BU CO DR EC EG ES GH GU ID KE LB LK MA ML MX OS PE SD SN TG TH TN TT UG",
    "sdepto v102": "BO",
    "sstratum": "KH4",
    "sstrate": "CM2 CM3",
    "sdepart v025": "HT3",
    "secozone v024": "NP3",
}
# Two surveys of a country can share a code.
_SOME_YEARS = [
    ("BD3", 1999, 2000, "v023"),
    ("BO3", 1993, 1994, "v023 v025"),
    ("CO4", 2000, 2000, "v023 v025"),
    ("CO4", 2004, 2005, "v024 v025"),
    ("KH5", 2005, 2006, "v024 v025"),
    ("LB5", 2006, 2007, "scty v025 v024"),
    ("SN2", 1992, 1993, "v024 v025"),
]


def dhs_strata(code: str, year: float) -> list[str]:
    """The columns of the strata of the survey with this v000, or none if it is no exception."""
    dated = (names for own, first, last, names in _SOME_YEARS if own == code and first <= year <= last)
    listed = (names for names, codes in _SURVEYS.items() if code in codes.split())
    return next(dated, next(listed, "")).split()
