"""Shows the hundreds of coefficients of a factor, such as districts, as one row of a table."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from fecund.estimation.laws.law import Law
from fecund.support.arrays import Floats

# The names of each long term's coefficients, under a name such as "mean:district".
Folds = Mapping[str, Sequence[str]]

# More rows of one term than this would hide the others.
MOST_ROWS = 50


def folds_of(law: Law) -> Folds:
    if not law.has_coefficients:
        return {}
    from fecund.estimation.formulas.law import Regression

    assert isinstance(law, Regression)
    by_term: dict[str, list[str]] = {}
    for parameter, predictor in law.predictors.items():
        for name, term in zip(predictor.names, predictor.terms, strict=True):
            by_term.setdefault(f"{parameter}:{term}", []).append(name)
    return {term: names for term, names in by_term.items() if len(names) > MOST_ROWS}


def folded_names(names: Sequence[str], folds: Folds) -> list[str]:
    """With a term's own name, once, in place of those of its coefficients."""
    term_of = {name: term for term, own in folds.items() for name in own}
    return list(dict.fromkeys(term_of.get(name, name) for name in names))


def counted(term: str, folds: Folds) -> str:
    return f"{term} ({len(folds[term]):,} coefficients)" if term in folds else term


def spread_of(values: Floats) -> str:
    """The range of the finite values, and how many are not."""
    finite, infinite = values[np.isfinite(values)], int(np.isinf(values).sum())
    parts = [f"{finite.min():.3g} to {finite.max():.3g}"] if len(finite) else []
    if infinite:
        parts.append(f"{infinite:,} infinite")
    return ", ".join(parts)


def folded(table: pd.DataFrame, folds: Folds) -> pd.DataFrame:
    """A table of estimates by name. A term's row has no numbers, and their range as its ``status``."""
    if not folds:
        return table
    shown = table.reindex(folded_names(list(table.index), folds))
    for term, names in folds.items():
        own = table.loc[list(names)]
        is_estimated = own["status"].isin(["estimated", "at limit"]).all()
        spread = spread_of(own["estimate"].to_numpy())
        shown.loc[term, "status"] = spread if is_estimated else own["status"].iloc[0]
    return shown.rename(index=lambda name: counted(name, folds))


def folded_diagnostics(table: pd.DataFrame, folds: Folds) -> pd.DataFrame:
    """A term's row has the worst of each diagnostic."""
    shown = table.reindex(folded_names(list(table.index), folds))
    for term, names in folds.items():
        own = table.loc[list(names)]
        shown.loc[term] = own.min().to_dict() | {"r_hat": own["r_hat"].max()}
    return shown.rename(index=lambda name: counted(name, folds))
