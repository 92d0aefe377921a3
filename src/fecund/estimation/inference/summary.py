"""A fit's estimates, intervals and notes, as pandas objects and in one display."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from fecund.estimation.estimates import with_infinities
from fecund.estimation.inference import intervals
from fecund.estimation.inference.display import Displayed
from fecund.estimation.result import METHODS, Result
from fecund.support.arrays import Floats, Seed
from fecund.support.limits import MAX_DRAWS, whole_number
from fecund.support.notes import Note

# -- A fit's numbers as the pandas objects that users get.


@lru_cache
def _index(names: tuple[str, ...], title: str | None = "parameter") -> pd.Index:
    """Building an index costs pandas a tenth of the time that a fit takes."""
    return pd.Index(names, name=title)


def by_name(result: Result, estimated: Floats, held: Mapping[str, Any]) -> dict[str, float]:
    return {**held, **dict(zip(result.names, estimated.tolist(), strict=True))}


def labelled(columns: Mapping[str, Any], names: Iterable[str]) -> pd.DataFrame:
    """Columns of numbers with a row per parameter, in a tenth of the time that joining Series takes."""
    numbers = np.array([list(column) for column in columns.values()], dtype=float).T
    return pd.DataFrame(numbers, _index(tuple(names)).view(), _index(tuple(columns), None).view(), copy=False)


def _series(result: Result, name: str, estimated: Floats, held: Any) -> pd.Series:
    values = by_name(result, estimated, held)
    return pd.Series(np.fromiter(values.values(), float), _index(tuple(values)).view(), name=name, copy=False)


def params(result: Result) -> pd.Series:
    return _series(result, "estimate", result.shown, result.law.params)


def se(result: Result) -> pd.Series:
    return _series(result, "se", result.se, dict.fromkeys(result.law.params, 0.0))


def design_effect(result: Result) -> pd.Series:
    return _series(result, "design_effect", result.design_effect, {})


def covariance(result: Result) -> pd.DataFrame:
    # On a boundary a variance is 0 only up to rounding, of either sign.
    inside = ~result.law.space.at_boundary(result.estimate)
    kept = np.isfinite(result.se) & (np.diag(result.covariance) > 0) & inside
    names = np.array(result.names)[kept]
    return pd.DataFrame(result.covariance[np.ix_(kept, kept)], index=names, columns=names)


def derived(result: Result) -> pd.DataFrame:
    rows = intervals.derived_quantities(result)
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=["estimate", "se"], dtype=float)


def conf_int(
    result: Result, level: float, method: str | None = None, replicates: int = 1000, seed: Seed = 0
) -> pd.DataFrame:
    method = method or intervals.interval_methods(result)[0]
    found = intervals.limits(
        result, level, method, whole_number("replicates", replicates, 20, MAX_DRAWS), seed
    )
    lower, upper = (by_name(result, ends, result.law.params) for ends in found.T)
    frame = labelled({"lower": lower.values(), "upper": upper.values()}, lower)
    frame.attrs.update(method=method, level=level)
    return frame


def draws(result: Result, number: int, seed: Seed, method: str | None) -> pd.DataFrame:
    drawn, used = intervals.parameter_draws(result, whole_number("n", number, 1, MAX_DRAWS), seed, method)
    frame = pd.DataFrame(
        result.law.params | dict(zip(result.names, with_infinities(drawn, result.infinite).T, strict=True)),
        index=range(number),
    )
    frame.attrs["method"] = used
    return frame


# -- A fit's estimates, intervals and notes in one display.

_RATIOS = ["ratio", "ratio_lower", "ratio_upper"]


@dataclass(frozen=True, eq=False, repr=False)
class Summary(Displayed):
    """``table`` has estimate, se, lower, upper and status for each parameter and derived quantity.

    With covariates, ``ratio`` and its limits are exp(coefficient): an odds ratio for a probability.
    """

    heading: str
    table: pd.DataFrame
    notes: tuple[Note, ...]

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
        table.index.name, table["status"] = None, self.table["status"].array
        return self.heading, table, self.notes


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
    table = labelled(filled, [*names, *derived])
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
