"""The default formulas of the birth process, and how far each of their terms is expected to be from 0.

A term's spread is the SD of a normal prior on its coefficient, in log odds. It is about as large as real
populations differ, so it hardly moves a term that has a few dozen births behind it, and holds one that has
none near 0. As most terms are bends in a line or steps between neighbours, 0 means "carry on as before".
"""

from collections.abc import Collection

from fecund.models.process.states import BEGINNINGS, END_AGE, PERIODS

Spreads = dict[str, float]

_LAST_SLOPE = 5
_AGE, _SIZE = "I(age - 30)", "log(parity / 3)"
_SHORT, _LONG = "log(minimum(waited / 2.5, 1))", "log(maximum(waited / 2.5, 1))"
_YOUNG, _VERY_LONG = "minimum(age - 30, 0)", "log(maximum(waited / 5, 1))"
_ONE_CHILD, _BEGAN_LATE = "I(parity == 1)", "I(began >= 23)"


def _bends(spread: float, *ages: float) -> Spreads:
    return {f"maximum(age - {age}, 0)": spread for age in ages}


# Rough shapes of adolescent and late subfecundity. The terms in age bend them wherever there are births, so
# they matter only at ages that a survey hardly saw.
_TOO_YOUNG, _TOO_OLD = "-log1p(exp(15.5 - age))", "-log1p(exp((age - 40.5) / 2.6))"
_OFFSETS = {"first": f"offset({_TOO_YOUNG} {_TOO_OLD})", "later": f"offset({_TOO_OLD})"}
# Where couples limit their families, a family's size and the wait mean different things at different ages:
# at 32 a mother of one is likely to go on, and a mother of three to have stopped. These terms and spreads
# were chosen by held-out likelihood, in tests/benchmarks/birth_process_surveys.py.
STAGES = {
    f"{_YOUNG}:{_SIZE}": 0.05,
    f"{_YOUNG}:{_LONG}": 0.05,
    f"{_YOUNG}:I(began - 19)": 0.006,
    f"{_AGE}:{_ONE_CHILD}": 0.05,
    f"{_AGE}:{_BEGAN_LATE}": 0.03,
    f"{_ONE_CHILD}:{_LONG}": 0.3,
    f"{_ONE_CHILD}:{_VERY_LONG}": 0.3,
    f"{_SIZE}:{_VERY_LONG}": 0.3,
    f"{_BEGAN_LATE}:{_LONG}": 0.25,
}
_LIFE = {
    "first": {_AGE: 0.5, **_bends(0.3, 15, 17.5, 20), **_bends(0.1, 25, 30, 35, 40)},
    "later": {
        _AGE: 0.5,
        **_bends(0.1, 20, 25, 30, 35, 40, 45),
        "log(waited)": 3.0,
        **{f"log(maximum(waited, {years}))": 1.5 for years in (1, 1.5, 2, 3, 5)},
        "I(waited >= 10)": 0.5,
        **{f"I(parity >= {parity})": 0.5 for parity in (2, 3, 4, 5)},
        "maximum(parity - 5, 0)": 0.1,
        **{f"I(began >= {age})": 0.3 for age in BEGINNINGS},
        **{f"{_AGE}:{other}": 0.05 for other in (_SHORT, _LONG, _SIZE)},
        **{f"{_SIZE}:{other}": 0.5 for other in (_SHORT, _LONG)},
        **STAGES,
    },
}
_SEXES = dict.fromkeys(
    ["I(sons == 0)", "I(sons == 1)", "I(daughters == 0)", "I(sons == 0):I(parity == 1)"], 0.5
)
_STEPS = {ago: f"I(ago >= {ago})" for ago in PERIODS[1:]}
# Fertility does not change alike at all ages and parities, and the latest years need a pattern of their own.
_CHANGING = {
    "first": {
        f"{time}:{age}": 0.01
        for time in ("ago", "minimum(ago, 5)")
        for age in ("minimum(age - 20, 0)", "maximum(age - 20, 0)")
    },
    "later": {
        **{
            f"{time}:{age}": 0.01
            for time in ("ago", "minimum(ago, 5)")
            for age in (_AGE, "minimum(age - 25, 0)")
        },
        **{f"{time}:{_SIZE}": 0.05 for time in ("ago", "minimum(ago, 5)")},
        "ago:log(waited / 2.5)": 0.05,
    },
}
SPREADS = {
    name: _LIFE[name]
    | _CHANGING[name]
    | dict.fromkeys(_STEPS.values(), 0.3)
    | (_SEXES if name == "later" else {})
    for name in _LIFE
}


def default_terms(parameter: str, sexes: bool, periods: Collection[int]) -> str:
    """The right side of the formula of "first" or "later", with an effect for each of these ``periods``."""
    terms = [_OFFSETS[parameter], *_LIFE[parameter], *(_SEXES if sexes and parameter == "later" else ())]
    if steps := [step for ago, step in _STEPS.items() if ago in periods]:
        terms += [*steps, *_CHANGING[parameter]]
    return " + ".join(terms)


def without_late_bends(parameter: str, formula: str, oldest: int) -> str:
    """The slope at the ``oldest`` age seen is carried on to 49, so it must rest on more than a few years."""
    if oldest < END_AGE // 2 - 1 and _OFFSETS[parameter] in formula:
        for term in _bends(0, *range(oldest - _LAST_SLOPE, oldest + 1)):
            formula = formula.replace(f" + {term} + ", " + ")
    return formula
