"""A fit's numbers as the pandas objects that users get."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from fecund.estimation.estimates import with_infinities
from fecund.estimation.inference import intervals
from fecund.estimation.inference.draws import parameter_draws
from fecund.estimation.result import Result
from fecund.support.arrays import Floats, Seed
from fecund.support.errors import DataError, require_choice
from fecund.support.limits import MAX_DRAWS, whole_number


@lru_cache
def _index(names: tuple[str, ...], title: str | None = "parameter") -> pd.Index:
    """Building an index costs pandas a tenth of the time that a fit takes."""
    return pd.Index(names, name=title)


def by_name(result: Result, estimated: Floats, held: Mapping[str, float | None]) -> dict[str, float]:
    """Every parameter in the order of ``held``, where those estimated may be None."""
    known = {name: np.nan if value is None else value for name, value in held.items()}
    return known | dict(zip(result.names, estimated.tolist(), strict=True))


def labelled(columns: Mapping[str, Iterable[float]], names: Iterable[str]) -> pd.DataFrame:
    """Columns of numbers with a row per parameter, in a tenth of the time that joining Series takes."""
    numbers = np.array([list(column) for column in columns.values()], dtype=float).T
    return pd.DataFrame(numbers, _index(tuple(names)).view(), _index(tuple(columns), None).view(), copy=False)


def _series(result: Result, name: str, estimated: Floats, held: Mapping[str, float | None]) -> pd.Series:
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
    result: Result,
    level: float,
    method: str | None = None,
    replicates: int = 1000,
    seed: Seed = 0,
    parameters: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    offered = intervals.interval_methods(result)
    method, replicates = method or offered[0], whole_number("replicates", replicates, 20, MAX_DRAWS)
    wanted = None if parameters is None else chosen("parameter", parameters, result.law.params)
    if wanted is not None and result.law.has_coefficients and method == "profile" and method in offered:
        found = _some_profile_limits(result.current(), level, wanted)
    else:
        found = intervals.limits(result, level, method, replicates, seed)
    lower, upper = (by_name(result, ends, result.law.params) for ends in found.T)
    frame = labelled({"lower": lower.values(), "upper": upper.values()}, lower)
    if wanted is not None:
        frame = frame.loc[wanted]
    frame.attrs.update(method=method, level=level)
    return frame


def chosen(what: str, given: str | Iterable[str], choices: Collection[str]) -> list[str]:
    """The names that a user gave, one or several, each of which must be among the choices."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not names:
        raise DataError(f"No {what} is named. Name at least one, or give None for all.")
    for name in names:
        require_choice(what, name, choices)
    return list(dict.fromkeys(names))


def _some_profile_limits(result: Result, level: float, wanted: list[str]) -> Floats:
    """Each takes a dozen fits, so those of the other coefficients are left NaN."""
    from fecund.estimation.inference.covariate_profile import coefficient_limits

    critical = intervals.critical_value(level, result.table.design)
    found = np.full((len(result.names), 2), np.nan)
    for column in np.flatnonzero(np.isin(result.names, wanted)).tolist():
        lower, upper = coefficient_limits(result, column, critical)
        found[column] = min(lower, result.shown[column]), max(upper, result.shown[column])
    return found


def draws(result: Result, number: int, seed: Seed, method: str | None) -> pd.DataFrame:
    drawn, used = parameter_draws(result, whole_number("n", number, 1, MAX_DRAWS), seed, method)
    frame = pd.DataFrame(
        result.law.params | dict(zip(result.names, with_infinities(drawn, result.infinite).T, strict=True)),
        index=range(number),
    )
    frame.attrs["method"] = used
    return frame
