"""A fit's estimates, intervals and notes in one display."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fecund.data.arrays import Floats
from fecund.estimators.result import METHODS, Result
from fecund.inference import frames, intervals
from fecund.inference.display import Displayed

_RATIOS = ["ratio", "ratio_lower", "ratio_upper"]


@dataclass(frozen=True, eq=False, repr=False)
class Summary(Displayed):
    """``table`` has estimate, se, lower, upper and status for each parameter and derived quantity.

    With covariates, ``ratio`` and its limits are exp(coefficient): an odds ratio for a probability.
    """

    heading: str
    table: pd.DataFrame
    notes: tuple[str, ...]

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        status, numbers = np.array(self.table["status"].tolist()), self.table.drop(columns="status")
        failed = (status == "no solution") | (status == "not converged")
        unknown = failed | (status == "held")
        hidden = {"se": unknown | (status == "at limit"), "lower": unknown, "upper": unknown}
        hidden |= dict.fromkeys(_RATIOS, failed)
        columns = {
            name: np.where(hidden.get(name, False), np.nan, column)
            for name, column in zip(numbers, numbers.to_numpy().T, strict=True)
        }
        table = frames.labelled(columns, self.table.index)
        table.index.name, table["status"] = None, self.table["status"].array
        return self.heading, table, self.notes


def _table(result: Result, limits: Floats) -> pd.DataFrame:
    held = result.law.params
    columns = {
        "estimate": frames.by_name(result, result.shown, held),
        "se": frames.by_name(result, result.se, dict.fromkeys(held, 0.0)),
        "lower": frames.by_name(result, limits[:, 0], held),
        "upper": frames.by_name(result, limits[:, 1], held),
    }
    if result.table.design and not result.origin:
        columns["design_effect"] = frames.by_name(result, result.design_effect, {})
    if result.law.has_coefficients:
        columns |= _ratios(result, columns)
    names, at_limit = list(columns["estimate"]), result.at_boundary
    failure = "" if result.converged else "no solution" if result.method == "moments" else "not converged"
    status = [
        "held" if name not in result.names else failure or ("at limit" if name in at_limit else "estimated")
        for name in names
    ]
    derived = intervals.derived_quantities(result) if result.converged else {}
    below = [{"estimate": estimate, "se": se} for estimate, se in derived.values()]
    filled = {
        title: [*(column.get(name, np.nan) for name in names), *(row.get(title, np.nan) for row in below)]
        for title, column in columns.items()
    }
    table = frames.labelled(filled, [*names, *derived])
    table["status"] = status + ["derived"] * len(derived)
    return table


def summary(result: Result, level: float) -> Summary:
    method = intervals.interval_methods(result)[0]
    table = _table(result, intervals.limits(result, level, method))
    state = (
        ""
        if result.converged
        else " (NO VALID SOLUTION)"
        if result.method == "moments"
        else " (NOT CONVERGED)"
    )
    heading = (
        f"{result.law.name} by {METHODS[result.method]}{state}, n = {result.table.total:,.8g}\n"
        f"log-likelihood {result.loglik:.3f}, AIC {result.aic:.2f}, BIC {result.bic:.2f}; "
        f"{100 * level:g}% {method.replace('wald', 'Wald')} intervals"
    )
    if "ratio" in table:
        heading += "\nratio is exp(estimate), and for a probability it is an odds ratio"
    return Summary(heading, table, result.notes)


def _ratios(result: Result, columns: Mapping[str, Mapping[str, float]]) -> dict[str, dict[str, float]]:
    law: Any = result.law
    linked = [predictor for predictor in law.predictors.values() if predictor.link != "identity"]
    effects = [name for p in linked for name, term in zip(p.names, p.terms, strict=True) if term != "1"]
    with np.errstate(over="ignore"):
        return {
            title: {name: np.exp(columns[of][name]) for name in effects}
            for title, of in zip(_RATIOS, ["estimate", "lower", "upper"], strict=True)
        }
