"""The likelihood of half-years: whether each brought a delivery, of how many babies, and of which sex."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from fecund.estimation.formulas.formula import read_formula
from fecund.estimation.formulas.law import Regression
from fecund.estimation.inference.prediction import outside_notes
from fecund.estimation.laws.bins import Bins, pool_neighbours
from fecund.estimation.laws.parameters import Arrays, Values
from fecund.estimation.laws.protocols import (
    FollowsLives,
    Guess,
    HasBins,
    HasMoments,
    HasStarts,
    ListsOutcomes,
    Simulates,
)
from fecund.estimation.regression import regression_of
from fecund.estimation.result import Result
from fecund.models.process.defaults import SPREADS
from fecund.models.process.fitted import Process, given_note, with_given
from fecund.models.process.future import TOP_SHOWN
from fecund.models.process.lifetime import derived
from fecund.models.process.states import COVARIATES
from fecund.numerics import ops
from fecund.numerics.tall import Sparse
from fecund.support.arrays import Bools, Floats
from fecund.support.errors import DataError, require_choice
from fecund.support.messages import option
from fecund.support.notes import Note
from fecund.tables.half_years import Exposures
from fecund.tables.tally import Tally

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

    def prepare(self, table: Tally) -> Exposures:
        if not isinstance(table, Exposures):
            raise DataError(
                "A BirthProcess is fitted to a whole Survey, from read_survey, and not to a table."
            )
        return table

    def acts_on(self, name: str, rows: pd.DataFrame) -> Bools | None:
        if name not in ("first", "later"):
            return None
        is_mother = rows["parity"].to_numpy() > 0
        return is_mother if name == "later" else ~is_mother

    def spreads(self, name: str) -> Mapping[str, float]:
        return _spreads(name)

    def arrays(self, table: Exposures, terms: int, by_cell: bool = False) -> Arrays:
        flags = {"is_mother": table.is_mother, "delivered": table.babies > 0, "of_twins": table.babies > 1}
        return flags | {"boys": table.boys, "girls": table.girls}

    def log_cells(self, values: Values, arrays: Arrays) -> ops.Value:
        chance = ops.where(arrays["is_mother"], values["later"], values["first"])
        delivery = chance * ops.where(arrays["of_twins"], values["twins"], 1 - values["twins"])
        sexes = arrays["boys"] * ops.log(values["p_male"]) + arrays["girls"] * ops.log(1 - values["p_male"])
        return ops.log(ops.where(arrays["delivered"], delivery, 1 - chance)) + sexes

    def starts(self, table: Exposures, shares: Floats) -> list[Guess]:
        return [{"first": 0.05, "later": 0.08, "twins": 0.015, "p_male": 0.51}]

    def quantities(self, values: Values, names: list[str] | None = None) -> dict[str, ops.Value]:
        """``expected`` is births a year."""
        found = super().quantities(values, names)
        # With both formulas, each case has one of the two chances and 0 for the other.
        has_both_formulas = {"first", "later"} <= self.formulas.keys()
        is_wanted = names is None or "expected" in names
        if has_both_formulas and is_wanted:
            found["expected"] = 2 * (values["first"] + values["later"]) * (1 + values["twins"])
        return found

    def bins_by_cell(
        self,
        table: Exposures,
        by_cell: Callable[[Values], Iterator[Values]],
        values: Values,
        min_expected: float,
    ) -> Bins:
        """Deliveries by parity, by whether the last was long ago, and by age."""

        def chances(at: Values) -> Floats:
            return np.array(
                [np.where(table.is_mother, np.ravel(r["later"]), np.ravel(r["first"])) for r in by_cell(at)]
            )

        rows = Regression.rows_of(table)
        due = table.count * chances(values)[0]
        age = np.searchsorted(_AGE_GROUPS, rows["age"], side="right") - 1
        parities = np.minimum(rows["parity"].to_numpy(int), TOP_SHOWN)
        waited_long = rows["waited"].to_numpy() > _LONG_WAIT
        own = np.empty(len(table), dtype=np.intp)
        labels: list[str] = []
        for parity, is_long in itertools.product(range(TOP_SHOWN + 1), (False, True)):
            members = (parities == parity) & (waited_long == is_long)
            if not members.any():
                continue
            pooled = pool_neighbours(np.bincount(age[members], due[members]).astype(float), min_expected)
            own[members] = len(labels) + pooled[age[members]]
            women = f"parity {parity}+" if parity == TOP_SHOWN else f"parity {parity}"
            if parity > 0:
                women += f", {'over' if is_long else 'up to'} {_LONG_WAIT} years on"
            for number in range(pooled[-1] + 1):
                ages = np.flatnonzero(pooled == number)
                labels.append(f"{women}, aged {_AGE_GROUPS[ages[0]]}-{_AGE_GROUPS[ages[-1] + 1] - 1}")

        def in_own_bin(numbers: np.ndarray) -> Sparse:
            return csr_array((numbers, own, np.arange(len(table) + 1)), (len(table), len(labels)))

        def expectation(at: Values) -> tuple[Sparse, Sparse]:
            by_row = chances(at)
            return [in_own_bin(p) for p in by_row], [in_own_bin(p - p * p) for p in by_row]

        return Bins(table, labels, in_own_bin(1.0 * (table.babies > 0)), expectation)

    def derived_from(self, result: Result) -> dict[str, tuple[float, float]]:
        process = Process.of(result)
        try:
            return {} if process.unfit_for_lives else derived(process)
        except DataError:
            # The coefficients can still be read. A projection says why the formulas give no whole lives.
            return {}

    def result_at(self, result: Result, covariates: Mapping[str, object]) -> Result:
        process = Process.of(result)
        for name, value in covariates.items():
            if name in COVARIATES or not process.added:
                raise DataError(
                    "For a birth process, fit.at takes only the covariates that were added to it, such as "
                    "education. For a woman of a given age and family, use fit.predict."
                )
            require_choice("added covariate", name, process.added)
            if np.asarray(value).ndim:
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

    def remarks(self, table: Exposures, estimates: Mapping[str, float], method: str) -> list[Note]:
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
