"""How a prediction differs with each covariate, averaged over the cases."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fecund.estimation.formulas.law import Regression
from fecund.estimation.inference.intervals import critical_value, working_covariance
from fecund.estimation.inference.prediction import Cases, is_in_levels, require_usable, shown_by
from fecund.estimation.regression import regression_of
from fecund.estimation.result import Result
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.notes import Note
from fecund.tables.covariates import Level, plain_level, refined


def marginal_effects(given: Result, of: str | None, level: float) -> pd.DataFrame:
    result = given.whole
    law, table = regression_of(result, "A marginal effect"), result.table
    require_usable(result)
    critical = critical_value(level, table.design)
    rows = law.rows_of(table)[law.covariates]
    if not law.covariates:
        raise DataError("The formulas have no covariate, so there is no effect to give.")
    profile, first = refined(np.zeros(len(table), dtype=np.intp), rows)
    rows = rows.take(first).reset_index(drop=True)
    shares = np.bincount(profile, table.count) / table.total
    shown = shown_by(result, of)
    if not shown:
        raise DataError(f"No covariate moves {of} in this model. Give of= a parameter that has a formula.")

    def average(quantity: str, name: str, values: pd.Series, weight: Floats) -> Floats:
        """The weighted sum with one covariate changed: by draw, or else followed by its slopes."""
        changed = rows.copy(deep=False)
        changed[name] = values
        cases = Cases(result, changed)
        if result.posterior is not None:
            return np.sum([drawn @ weight[cut] for cut, _, drawn in cases.by_draw([quantity])], axis=0)
        found, slopes = cases.with_slopes([quantity])[quantity]
        return np.append(weight @ found, weight @ cases.linearised.in_coordinates(slopes))

    effects: dict[tuple[str, str], tuple[float, ...]] = {}
    covariance = working_covariance(result)[1]
    for change in _changes(law, rows):
        name, weight = change.covariate, shares * change.factor
        if name not in shown:
            continue
        quantity = shown[name]
        with np.errstate(invalid="ignore"):
            gap = average(quantity, name, change.after, weight) - average(
                quantity, name, change.before, weight
            )
        if not np.isfinite(gap).all():
            raise DataError(
                f"{quantity} is infinite for some cases, so it has no average. Give of= a parameter's name."
            )
        if result.posterior is not None:
            limits = np.quantile(gap, [(1 - level) / 2, (1 + level) / 2])
            effects[name, change.label] = gap.mean(), gap.std(), *limits
        else:
            se = float(np.sqrt(np.maximum(gap[1:] @ covariance @ gap[1:], 0)))
            effects[name, change.label] = gap[0], se, gap[0] - critical * se, gap[0] + critical * se
    index = pd.MultiIndex.from_tuples(effects, names=["covariate", "change"])
    frame = pd.DataFrame(list(effects.values()), index, ["estimate", "se", "lower", "upper"])
    frame["of"] = [shown[name] for name, _ in effects]
    notes = [
        Note(
            "association",
            "Each is the change under the model, averaged over the cases with their other covariates as "
            "they are. It is an association, and need not be what changing the covariate would cause.",
        )
    ]
    if np.isinf(result.se).any():
        notes.append(
            Note.warning(
                "narrow_intervals",
                "Parameters that the data do not bound are held where they are, so the intervals are too "
                "narrow.",
            )
        )
    frame.attrs.update(level=level, notes=(*notes, *table.notes))
    return frame


@dataclass(frozen=True)
class _Change:
    """A covariate's values before and after. The difference that they make is multiplied by ``factor``."""

    covariate: str
    label: str
    before: pd.Series
    after: pd.Series
    factor: float = 1.0


def _changes(law: Regression, rows: pd.DataFrame) -> Iterator[_Change]:
    for name in law.covariates:
        column = rows[name]
        present = column.drop_duplicates().sort_values().tolist()
        if is_in_levels(law, column) or len(present) == 2:
            reference = law.reference_level(name, present)
            for level in present:
                if level != reference:
                    label = f"{plain_level(level)} against {plain_level(reference)}"
                    yield _Change(name, label, _all_at(reference, column), _all_at(level, column))
        elif len(present) > 2:
            least, most = present[0], present[-1]
            if any(name in predictor.formula.in_steps for predictor in law.predictors.values()):
                step = min(1.0, most - least)
                before = column
            else:
                step = 1e-5 * column.std()
                before = column - step / 2
            # A spline has no value outside the data's range.
            before = before.clip(least, most - step)
            yield _Change(name, "per unit", before, (before + step).clip(upper=most), 1 / step)


def _all_at(level: Level, column: pd.Series) -> pd.Series:
    return pd.Series(level, index=column.index, dtype=column.dtype)
