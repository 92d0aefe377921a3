"""How a prediction differs with each covariate, averaged over the cases."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from fecund.estimation.formulas.law import Regression
from fecund.estimation.inference.folding import MOST_ROWS
from fecund.estimation.inference.frames import chosen
from fecund.estimation.inference.intervals import critical_value, working_covariance
from fecund.estimation.inference.prediction import Cases, is_in_levels, require_usable, shown_by
from fecund.estimation.regression import regression_of
from fecund.estimation.result import Result
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.notes import Note
from fecund.support.wording import listed
from fecund.tables.covariates import Level, plain_level, refined

# Each level takes a pass over the cases. By default, a factor gets no more than this many rows in all.
_MOST_ROWS_PASSED = 30_000_000


def marginal_effects(
    given: Result, of: str | None, level: float, covariates: str | Sequence[str] | None = None
) -> pd.DataFrame:
    result = given.whole
    law, table = regression_of(result, "A marginal effect"), result.table
    require_usable(result)
    critical = critical_value(level, table.design)
    if not law.covariates:
        raise DataError("The formulas have no covariate, so there is no effect to give.")
    rows, shares = _distinct(law.rows_of(table)[law.covariates], table.count / table.total, law.covariates)
    shown = shown_by(result, of)
    if not shown:
        raise DataError(f"No covariate moves {of} in this model. Give of= a parameter that has a formula.")
    wanted = [name for name in law.covariates if name in shown]
    if covariates is not None:
        wanted = chosen(f"covariate that moves {of or 'a parameter'}", covariates, wanted)

    gaps: dict[tuple[str, str], Floats] = {}
    left_out = []
    for name in wanted:
        present = rows[name].drop_duplicates().sort_values().tolist()
        if is_in_levels(law, rows[name]) or len(present) == 2:
            kinds, weight = rows, shares
            if len(present) > MOST_ROWS:
                # Cases that differ only in this covariate are alike once it is set.
                kinds, weight = _distinct(rows, shares, [other for other in rows if other != name])
                if covariates is None and len(present) * len(kinds) > _MOST_ROWS_PASSED:
                    left_out.append(name)
                    continue
            gaps |= _of_levels(
                partial(_average, result, shown[name], kinds, weight), law, kinds[name], present
            )
        elif len(present) > 2:
            average = partial(_average, result, shown[name], rows, shares)
            gaps[name, "per unit"] = _per_unit(average, law, rows[name])

    effects: dict[tuple[str, str], tuple[float, ...]] = {}
    covariance = working_covariance(result)[1]
    for (name, change), gap in gaps.items():
        quantity = shown[name]
        if not np.isfinite(gap).all():
            raise DataError(
                f"{quantity} is infinite for some cases, so it has no average. Give of= a parameter's name."
            )
        if result.posterior is not None:
            limits = np.quantile(gap, [(1 - level) / 2, (1 + level) / 2])
            effects[name, change] = gap.mean(), gap.std(), *limits
        else:
            se = float(np.sqrt(np.maximum(gap[1:] @ covariance @ gap[1:], 0)))
            effects[name, change] = gap[0], se, gap[0] - critical * se, gap[0] + critical * se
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
    if left_out:
        text = (
            f"The effects of the levels of {listed(left_out)} would take minutes, and are left out. In "
            f"Python, fit.marginal_effects(covariates={left_out!r}) gives them."
        )
        notes.append(Note("levels_left_out", text))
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


def _distinct(rows: pd.DataFrame, shares: Floats, by: list[str]) -> tuple[pd.DataFrame, Floats]:
    """One row for all that are alike in these covariates, and their share of the cases."""
    kind, first = refined(np.zeros(len(rows), dtype=np.intp), rows[by])
    return rows.take(first).reset_index(drop=True), np.bincount(kind, shares).astype(float)


def _average(result: Result, quantity: str, rows: pd.DataFrame, weight: Floats, column: pd.Series) -> Floats:
    """The mean with one column of covariates changed: by draw, or else followed by its slopes."""
    changed = rows.copy(deep=False)
    changed[column.name] = column
    cases = Cases(result, changed)
    if result.posterior is not None:
        return np.sum([drawn @ weight[cut] for cut, _, drawn in cases.by_draw([quantity])], axis=0)
    found, slopes = cases.with_slopes([quantity])[quantity]
    return np.append(weight @ found, weight @ cases.linearised.in_coordinates(slopes))


@np.errstate(invalid="ignore")
def _of_levels(
    average: Callable[[pd.Series], Floats], law: Regression, column: pd.Series, levels: list[Level]
) -> dict[tuple[str, str], Floats]:
    def at(level: Level) -> Floats:
        return average(pd.Series(level, column.index, column.dtype, column.name))

    name = str(column.name)
    reference = law.reference_level(name, levels)
    before = at(reference)
    return {
        (name, f"{plain_level(level)} against {plain_level(reference)}"): at(level) - before
        for level in levels
        if level != reference
    }


@np.errstate(invalid="ignore")
def _per_unit(average: Callable[[pd.Series], Floats], law: Regression, column: pd.Series) -> Floats:
    least, most = column.min(), column.max()
    if any(column.name in predictor.formula.in_steps for predictor in law.predictors.values()):
        step = min(1.0, most - least)
        before = column
    else:
        step = 1e-5 * column.std()
        before = column - step / 2
    # A spline has no value outside the data's range.
    before = before.clip(least, most - step)
    return (average((before + step).clip(upper=most)) - average(before)) / step
