"""A fit's estimates, intervals and notes in one display."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from fecund.estimation.inference import intervals
from fecund.estimation.inference.chi_square import MISFIT_CODES, chi_square, heading_of, not_tested
from fecund.estimation.inference.display import Displayed
from fecund.estimation.inference.folding import Folds, folded, folds_of
from fecund.estimation.inference.frames import by_name, labelled
from fecund.estimation.result import METHODS, Result
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.notes import Note

_RATIOS = ["ratio", "ratio_lower", "ratio_upper"]


@dataclass(frozen=True, eq=False, repr=False)
class Summary(Displayed):
    """``table`` has estimate, se, lower, upper and status for each parameter and derived quantity.

    With covariates, ``ratio`` and its limits are exp(coefficient): an odds ratio for a probability.
    When it is displayed it also gives the fit's ``chi_square()``, which is not worked out before.
    """

    heading: str
    table: pd.DataFrame
    notes: tuple[Note, ...]
    # The terms that are displayed as one row.
    _folds: Folds = field(default_factory=dict)
    _tested: Result | None = None

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[Note]]:
        status, numbers = np.array(self.table["status"].tolist()), self.table.drop(columns="status")
        failed = (status == "no solution") | (status == "not converged")
        unknown = failed | (status == "held")
        hidden = {"se": unknown | (status == "at limit"), "lower": unknown, "upper": unknown}
        hidden |= dict.fromkeys(_RATIOS, failed)
        columns = {
            name: np.where(hidden.get(name, False), np.nan, column)
            for name, column in zip(numbers, numbers.to_numpy().T, strict=True)
        }
        table = labelled(columns, self.table.index)
        table.index.name = None
        table["status"] = self.table["status"].array
        table = folded(table, self._folds)
        if self._tested is None:
            return self.heading, table, self.notes
        try:
            test = chi_square(self._tested.current())
        except DataError as error:
            return self.heading, table, (*self.notes, not_tested(error))
        on_misfit = (note for note in test.notes if note.code in MISFIT_CODES)
        return f"{self.heading}\n{heading_of(test)}", table, (*on_misfit, *self.notes)


def summary(result: Result, level: float, with_test: bool) -> Summary:
    method = intervals.interval_methods(result)[0]
    table = _table(result, intervals.limits(result, level, method))
    state = ""
    if not result.converged:
        state = " (NO VALID SOLUTION)" if result.method == "moments" else " (NOT CONVERGED)"
    heading = (
        f"{result.law.name} by {METHODS[result.method]}{state}, n = {result.table.total:,.8g}\n"
        f"log-likelihood {result.loglik:.3f}, AIC {result.aic:.2f}, BIC {result.bic:.2f}; "
        f"{100 * level:g}% {method.replace('wald', 'Wald')} intervals"
    )
    if "ratio" in table:
        heading += "\nratio is exp(estimate), and for a probability it is an odds ratio"
    if folds := folds_of(result.law):
        heading += "\na row of many coefficients gives their range, and the table of estimates has each"
    tested = result.whole if with_test and result.converged else None
    return Summary(heading, table, result.notes, folds, tested)


def _table(result: Result, limits: Floats) -> pd.DataFrame:
    held = result.law.params
    columns = {
        "estimate": by_name(result, result.shown, held),
        "se": by_name(result, result.se, dict.fromkeys(held, 0.0)),
        "lower": by_name(result, limits[:, 0], held),
        "upper": by_name(result, limits[:, 1], held),
    }
    if result.table.design and not result.origin:
        columns["design_effect"] = by_name(result, result.design_effect, {})
    if result.law.has_coefficients:
        columns |= _ratios(result, columns)
    names = list(columns["estimate"])
    derived = intervals.derived_quantities(result) if result.converged else {}
    below = [{"estimate": estimate, "se": se} for estimate, se in derived.values()]
    filled = {
        title: [*(column.get(name, np.nan) for name in names), *(row.get(title, np.nan) for row in below)]
        for title, column in columns.items()
    }
    table = labelled(filled, [*names, *derived])
    table["status"] = _statuses(result, names) + ["derived"] * len(derived)
    return table


def _statuses(result: Result, names: list[str]) -> list[str]:
    if result.converged:
        of_estimated = dict.fromkeys(result.names, "estimated") | dict.fromkeys(
            result.at_boundary, "at limit"
        )
    else:
        of_estimated = dict.fromkeys(
            result.names, "no solution" if result.method == "moments" else "not converged"
        )
    return [of_estimated.get(name, "held") for name in names]


def _ratios(result: Result, columns: Mapping[str, Mapping[str, float]]) -> dict[str, dict[str, float]]:
    from fecund.estimation.regression import regression_of

    law = regression_of(result, "A ratio")
    linked = [predictor for predictor in law.predictors.values() if predictor.link != "identity"]
    effects = [name for p in linked for name, term in zip(p.names, p.terms, strict=True) if term != "1"]
    with np.errstate(over="ignore"):
        return {
            title: {name: np.exp(columns[of][name]) for name in effects}
            for title, of in zip(_RATIOS, ["estimate", "lower", "upper"], strict=True)
        }
