"""The likelihood of half-years: whether each brought a delivery, of how many babies, and of which sex."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any, NoReturn

import numpy as np

from fecund.contract.bins import Bins, pool_neighbours
from fecund.contract.law import Law
from fecund.contract.values import Arrays, Values
from fecund.data.arrays import Bools, Floats
from fecund.data.errors import DataError, require_choice
from fecund.data.half_years import Exposures
from fecund.data.tally import Tally
from fecund.data.words import listed
from fecund.estimators.linear import regression_of
from fecund.estimators.result import Result
from fecund.inference.prediction import outside_notes
from fecund.numerics import ops
from fecund.process.fitted import Process, with_given
from fecund.process.future import TOP_SHOWN
from fecund.process.lifetime import derived
from fecund.process.states import COVARIATES
from fecund.process.terms import SPREADS
from fecund.regression.formula import read_formula

_AGE_GROUPS = (12, 20, 25, 30, 35, 40, 45, 50)
_LONG_WAIT = 3.5
_WHAT_IF = "All women are given "


@cache
def _spreads(name: str) -> dict[str, float]:
    """By each term as formulaic spells it."""
    return {read_formula(f"~ {term}").terms[-1]: spread for term, spread in SPREADS.get(name, {}).items()}


class ProcessLaw(Law):
    takes_formulas = True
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
        note = (
            f"{_WHAT_IF}{listed(f'{name} = {value}' for name, value in given.items())}, and keep the "
            "families that they have. What follows is an association in the survey, and need not be the "
            "effect of a change."
        )
        outside = outside_notes(result, checked[list(given)])
        return replace(
            changed, notes=(note, *outside, *(n for n in result.notes if not n.startswith(_WHAT_IF)))
        )

    def remarks(self, table: Any, estimates: Mapping[str, float], method: str) -> list[str]:
        window = table.about["window"]
        years = "all her years from age 12" if window is None else f"the last {window} years"
        notes = [
            f"A case is half a year of one woman's life, in {years}. first and later are the chances of a "
            "delivery in it, for the childless and for mothers.",
            "Default terms are drawn toward 0 by weak priors, under every method, so that sparse ones stay "
            "finite.",
            *table.about["grouping"],
        ]
        if window is None:
            notes.append(
                "ago is the period, in years before the interview. Derived figures are of the latest."
            )
        return notes

    def moment_equations(self, table: Any) -> NoReturn:
        raise DataError("A birth process has no moment equations. Use method='mle' or 'bayes'.")

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise DataError(
            "A birth process is not simulated or tested like a table. Use backtest and forecast_test."
        )

    chi_square_bins = outcomes = simulate = simulate_many = replicator = _refuse
