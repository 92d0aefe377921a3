"""The likelihood of half-years, and the default formulas of the birth process."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from fecund.estimation.formulas.formula import read_formula
from fecund.estimation.inference.prediction import outside_notes
from fecund.estimation.laws.bins import Bins, pool_neighbours
from fecund.estimation.laws.parameters import Arrays, Values
from fecund.estimation.laws.protocols import (
    FollowsLives,
    HasBins,
    HasMoments,
    HasStarts,
    ListsOutcomes,
    Simulates,
)
from fecund.estimation.regression import regression_of
from fecund.estimation.result import Result
from fecund.models.process.fitted import Process, derived, given_note, with_given
from fecund.models.process.future import TOP_SHOWN
from fecund.models.process.states import BEGINNINGS, COVARIATES, END_AGE, PERIODS
from fecund.numerics import ops
from fecund.support.arrays import Bools, Floats
from fecund.support.errors import DataError, require_choice
from fecund.support.messages import option
from fecund.support.notes import Note
from fecund.tables.half_years import Exposures
from fecund.tables.tally import Tally

# -- The default formulas of the birth process, and how far each of their terms is expected to be from 0.
#
# A term's spread is the SD of a normal prior on its coefficient, in log odds. It is about as large as real
# populations differ, so it hardly moves a term that has a few dozen births behind it, and holds one that has
# none near 0. As most terms are bends in a line or steps between neighbours, 0 means "carry on as before".

Spreads = dict[str, float]

_LAST_SLOPE = 5
_AGE, _SIZE = "I(age - 30)", "log(parity / 3)"
_SHORT, _LONG = "log(minimum(waited / 2.5, 1))", "log(maximum(waited / 2.5, 1))"


def _bends(spread: float, *ages: float) -> Spreads:
    return {f"maximum(age - {age}, 0)": spread for age in ages}


# Rough shapes of adolescent and late subfecundity. The terms in age bend them wherever there are births, so
# they matter only at ages that a survey hardly saw.
_TOO_YOUNG, _TOO_OLD = "-log1p(exp(15.5 - age))", "-log1p(exp((age - 40.5) / 2.6))"
_OFFSETS = {"first": f"offset({_TOO_YOUNG} {_TOO_OLD})", "later": f"offset({_TOO_OLD})"}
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


# -- The likelihood of half-years: whether each brought a delivery, of how many babies, and of which sex.

_AGE_GROUPS = (12, 20, 25, 30, 35, 40, 45, 50)
_LONG_WAIT = 3.5


@cache
def _spreads(name: str) -> dict[str, float]:
    """By each term as formulaic spells it."""
    return {read_formula(f"~ {term}").terms[-1]: spread for term, spread in SPREADS.get(name, {}).items()}


class ProcessLaw(HasStarts, FollowsLives):
    refusals = dict.fromkeys(
        (HasBins, ListsOutcomes, Simulates),
        "A birth process is not simulated or tested like a table. Use backtest and forecast_test.",
    ) | {
        HasMoments: "A birth process has no moment equations. Use " + option("method", "mle") + " or 'bayes'."
    }
    sorted_by = ("parity",)

    def prepare(self, table: Tally) -> Any:
        if not isinstance(table, Exposures):
            raise DataError(
                "A BirthProcess is fitted to a whole Survey, from read_survey, and not to a table."
            )
        return table

    def acts_on(self, name: str, rows: Any) -> Bools | None:
        return (rows["parity"].to_numpy() > 0) == (name == "later") if name in ("first", "later") else None

    def spreads(self, name: str) -> Mapping[str, float]:
        return _spreads(name)

    def arrays(self, table: Any, terms: int, by_cell: bool = False) -> Arrays:
        flags = {"is_mother": table.is_mother, "delivered": table.babies > 0, "of_twins": table.babies > 1}
        return flags | {"boys": table.boys, "girls": table.girls}

    def log_cells(self, values: Values, arrays: Arrays) -> ops.Value:
        chance = ops.where(arrays["is_mother"], values["later"], values["first"])
        delivery = chance * ops.where(arrays["of_twins"], values["twins"], 1 - values["twins"])
        sexes = arrays["boys"] * ops.log(values["p_male"]) + arrays["girls"] * ops.log(1 - values["p_male"])
        return ops.log(ops.where(arrays["delivered"], delivery, 1 - chance)) + sexes

    def starts(self, table: Any, shares: Floats) -> list[dict[str, Any]]:
        return [{"first": 0.05, "later": 0.08, "twins": 0.015, "p_male": 0.51}]

    def quantities(self, values: Values, names: list[str] | None = None) -> dict[str, ops.Value]:
        """``expected`` is births a year."""
        expected = 2 * (values["first"] + values["later"]) * (1 + values["twins"])
        has_it = {"first", "later"} <= self.formulas.keys() and (names is None or "expected" in names)
        return super().quantities(values, names) | ({"expected": expected} if has_it else {})

    def bins_by_cell(self, table: Any, by_cell: Any, values: Values, min_expected: float) -> Bins:
        """Deliveries by parity, by whether the last was long ago, and by age."""

        def chances(at: Values) -> Floats:
            return np.array(
                [np.where(table.is_mother, np.ravel(r["later"]), np.ravel(r["first"])) for r in by_cell(at)]
            )

        rows, due = table.covariates, table.count * chances(values)[0]
        age = np.searchsorted(_AGE_GROUPS, rows["age"], side="right") - 1
        kind = 2 * np.minimum(rows["parity"].to_numpy(int), TOP_SHOWN) + (
            rows["waited"].to_numpy() > _LONG_WAIT
        )
        own, labels = np.empty(len(table), dtype=np.intp), list[str]()
        for one in np.unique(kind).tolist():
            members, (parity, is_long) = kind == one, divmod(one, 2)
            pooled = pool_neighbours(np.bincount(age[members], due[members]).astype(float), min_expected)
            own[members] = len(labels) + pooled[age[members]]
            wait = f", {'over' if is_long else 'up to'} {_LONG_WAIT} years on" * (parity > 0)
            for ages in (np.flatnonzero(pooled == number) for number in range(pooled[-1] + 1)):
                span = f"{_AGE_GROUPS[ages[0]]}-{_AGE_GROUPS[ages[-1] + 1] - 1}"
                labels.append(f"parity {parity}{'+' * (parity == TOP_SHOWN)}{wait}, aged {span}")
        inside = np.eye(len(labels), dtype=bool)[own]

        def expectation(at: Values) -> tuple[Floats, Floats]:
            chance = chances(at)[:, :, None]
            return chance * inside, chance * (1 - chance) * inside

        return Bins(table, labels, 1.0 * (inside & (table.babies > 0)[:, None]), expectation)

    def derived_from(self, result: Result) -> dict[str, tuple[float, float]]:
        process = Process.of(result)
        try:
            return {} if process.unfit_for_lives else derived(process)
        except DataError:
            # The coefficients can still be read. A projection says why the formulas give no whole lives.
            return {}

    def result_at(self, result: Result, covariates: Mapping[str, Any]) -> Result:
        process = Process.of(result)
        for name, value in covariates.items():
            if name in COVARIATES or not process.added:
                raise DataError(
                    "For a birth process, fit.at takes only the covariates that were added to it, such as "
                    "education. For a woman of a given age and family, use fit.predict."
                )
            require_choice("added covariate", name, process.added)
            if np.ndim(value):
                raise DataError(f"fit.at takes one value of {name}, which all women are then given.")
        given = {**process.given, **regression_of(result, "fit.at").plain_case(covariates)}
        if not given:
            return result
        changed = with_given(result, given)
        # This refuses a level that the fit did not see.
        checked = Process.of(changed).schedule(Process.of(changed).groups[:1]).groups
        outside = outside_notes(result, checked[list(given)])
        superseded = given_note(process.given) if process.given else None
        kept = [note for note in result.notes if note != superseded]
        return replace(changed, notes=(given_note(given), *outside, *kept))

    def remarks(self, table: Any, estimates: Mapping[str, float], method: str) -> list[Note]:
        window = table.about.window
        years = "all her years from age 12" if window is None else f"the last {window} years"
        notes = [
            Note(
                "half_years",
                f"A case is half a year of one woman's life, in {years}. first and later are the chances of "
                "a delivery in it, for the childless and for mothers.",
            ),
            Note(
                "weak_priors",
                "Default terms are drawn toward 0 by weak priors, under every method, so that sparse ones "
                "stay finite.",
            ),
            *table.about.grouping,
        ]
        if window is None:
            notes.append(
                Note(
                    "periods",
                    "ago is the period, in years before the interview. Derived figures are of the latest.",
                )
            )
        return notes
