"""What a fit with covariates says of given cases, and of a change in their covariates."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from fecund.estimation.formulas.law import Regression, blocks_of, log_cells_by_block
from fecund.estimation.inference.intervals import critical_value, working_covariance
from fecund.estimation.laws.protocols import FollowsLives, TakesFormulas
from fecund.estimation.linear.likelihood import Linearised
from fecund.estimation.regression import regression_of
from fecund.estimation.result import Result
from fecund.numerics import ops
from fecund.numerics.jet import Jet
from fecund.support.arrays import Bools, Floats
from fecund.support.errors import DataError, require_choice
from fecund.support.notes import Note
from fecund.support.wording import listed
from fecund.tables.counts import Spans
from fecund.tables.covariates import is_categorical, plain_level, refined, side_by_side

# -- What a fit with covariates says of given cases, and of a change in one covariate.

_DRAWS, _NUMBERS_AT_ONCE = 1000, 20_000
# On a log or logit scale, a separated case lies further out than this.
_FAR = 12.0


class Cases:
    """Each parameter, and the law's mean, on some rows of covariates."""

    def __init__(self, result: Result, rows: pd.DataFrame) -> None:
        self.law, self._result, self._rows = regression_of(result, "Prediction"), result, len(rows)
        self.linearised = Linearised(self.law, self.law.bases(rows))
        (self.point,), self.covariance = working_covariance(result)

    def _cuts(self, step: int) -> Iterator[slice]:
        return (slice(start, min(start + step, self._rows)) for start in range(0, self._rows, step))

    def with_slopes(self, names: list[str] | None = None) -> Iterator[tuple[slice, str, Floats, Floats]]:
        """By block of rows and by quantity: its values, and their slopes in the working coordinates."""
        for cut in self._cuts(_NUMBERS_AT_ONCE // 4):
            length, size = cut.stop - cut.start, len(self.linearised.names)
            with np.errstate(all="ignore"):
                found = TakesFormulas.of(self.law.base).quantities(
                    self.linearised.values(self.point, cut, shape=(-1, 1)), names
                )
            for name, value in found.items():
                gradient = np.broadcast_to(
                    value.gradient[:, 0] if isinstance(value, Jet) else 0.0, (length, size)
                )
                plain = np.broadcast_to(np.ravel(ops.value_of(value)), length)
                yield cut, name, plain, self.linearised.in_coordinates(gradient, cut)

    def by_draw(self, names: list[str] | None = None) -> Iterator[tuple[slice, str, Floats]]:
        """Likewise the values at the posterior's draws: (draws, rows)."""
        draws = self._result.sampled("Predictions").thinned(_DRAWS)
        coefficients = self.law.space.values_at(draws)
        for cut in self._cuts(max(_NUMBERS_AT_ONCE // len(draws), 1)):
            bases = {name: basis.at(cut) for name, basis in self.linearised.bases.items()}
            with np.errstate(all="ignore"):
                found = TakesFormulas.of(self.law.base).quantities(
                    self.law.base_values(coefficients, bases), names
                )
            yield from (
                (cut, name, np.broadcast_to(v, (len(draws), cut.stop - cut.start)))
                for name, v in found.items()
            )

    def unbounded(self, name: str) -> Bools:
        """The rows in which the data do not bound a parameter, through separation or a flat likelihood."""
        if (
            name not in self.law.positions
            or np.isfinite(self._result.se[at := self.law.positions[name]]).all()
        ):
            return np.zeros(self._rows, dtype=bool)
        if name not in self.law.predictors:
            return np.ones(self._rows, dtype=bool)
        variance, axes = np.linalg.eigh(self.covariance[at, at])
        matrix = self.linearised.bases[name].matrix
        flat = axes[:, variance <= 1e-9 * variance.max()]
        return np.linalg.norm(matrix @ flat, axis=1) > 1e-3 * np.linalg.norm(matrix, axis=1)

    def at_limit(self, name: str, values: Floats) -> Floats:
        """A parameter's values, with those that separation sends to an end of its range set on it."""
        if name not in self.law.predictors:
            return values
        linear, parameter = self.linearised.linear(self.point, name), self.law.predictors[name].parameter
        end = np.where(linear > 0, parameter.upper, parameter.lower)
        return np.where(self.unbounded(name) & (np.abs(linear) > _FAR), end, values)


def require_usable(result: Result) -> None:
    if not result.converged:
        raise DataError(
            "This fit did not converge or has no valid solution, so it predicts nothing. Read its notes."
        )


def outside_notes(result: Result, rows: pd.DataFrame) -> list[Note]:
    fitted, notes = regression_of(result, "Prediction").rows_of(result.table), []
    for name, column in rows.items():
        if (
            not is_categorical(column)
            and not column.between(least := fitted[name].min(), most := fitted[name].max()).all()
        ):
            notes.append(
                Note.warning(
                    "extrapolation",
                    f"{name} was {least:.6g} to {most:.6g} in the data, so a value outside that is "
                    "extrapolation.",
                )
            )
    return notes


def predict(given: Result, covariates: Any, level: float) -> pd.DataFrame:
    result = given.whole
    law, critical = regression_of(result, "Prediction"), critical_value(level, result.table.design)
    require_usable(result)
    if covariates is None:
        rows, notes, index = law.rows_of(result.table), [], None
    else:
        _, new = side_by_side({}, covariates, only=law.covariates)
        if not len(new):
            raise DataError("The covariates have no rows. Give at least one.")
        rows, index = law.checked_rows(new), new.index
        notes = outside_notes(result, rows)
    cases = Cases(result, rows)
    found: dict[str, Floats] = {}
    if result.posterior is not None:
        tails = [(1 - level) / 2, (1 + level) / 2]
        for cut, name, drawn in cases.by_draw():
            with np.errstate(invalid="ignore"):
                summary = (
                    drawn.mean(axis=0),
                    drawn.std(axis=0),
                    *np.quantile(drawn, tails, axis=0, method="inverted_cdf"),
                )
            found.setdefault(name, np.empty((4, len(rows))))[:, cut] = np.where(
                np.isnan(summary), np.inf, summary
            )
    else:
        for cut, name, values, slopes in cases.with_slopes():
            se = np.sqrt(np.maximum(np.vecdot(slopes @ cases.covariance, slopes), 0))
            found.setdefault(name, np.empty((4, len(rows))))[:2, cut] = values, se
        found = {
            name: _with_limits(result, cases, name, own[0], own[1], critical) for name, own in found.items()
        }
        if any(np.isinf(own[1]).any() for own in found.values()):
            notes.append(
                Note.warning(
                    "unbounded_prediction",
                    "Where a standard error is infinite, the data do not bound the value: see the fit's "
                    "notes.",
                )
            )
    suffixes = ("", "_se", "_lower", "_upper")
    columns = {
        name + suffix: row for name, own in found.items() for suffix, row in zip(suffixes, own, strict=True)
    }
    frame = pd.DataFrame(columns, index=index)
    frame.attrs.update(level=level, notes=(*notes, *result.table.notes))
    return frame


def _with_limits(
    result: Result, cases: Cases, name: str, values: Floats, se: Floats, critical: float
) -> Floats:
    """Wald's limits, on the scale of the link and for the mean on a log scale."""
    if name in result.names:
        column = result.names.index(name)
        values, se = np.full(len(se), result.estimate[column]), np.full(len(se), result.se[column])
    parameter = next((p for p in cases.law.base.parameters if p.name == name), None)
    least, most = (parameter.lower, parameter.upper) if parameter else (0.0, np.inf)
    values, se = cases.at_limit(name, values), np.where(cases.unbounded(name) | np.isinf(values), np.inf, se)
    with np.errstate(all="ignore"):
        ends = values + np.array([[-critical], [critical]]) * se
        if name not in cases.law.params and least == 0:
            grown = values / (1 - values / most) * np.exp((ends - values) / (values * (1 - values / most)))
            ends = np.where((values > 0) & (values < most), 1 / (1 / grown + 1 / most), ends)
    return np.array([values, se, *np.where(np.isinf(se), [[least], [most]], np.clip(ends, least, most))])


def shown_by(result: Result, of: str | None) -> dict[str, str]:
    """The covariates that move ``of``, each with that name.

    Without ``of``, all of them: each with the mean if it moves that, and otherwise with its own parameter.
    """
    law = regression_of(result, "A prediction")
    rows = law.rows_of(result.table)
    slopes = {name: own for _, name, _, own in Cases(result, rows[:: len(rows) // 100 + 1]).with_slopes()}
    shown: dict[str, str] = {}
    if of is not None:
        require_choice("quantity", of, slopes)
    for quantity in [of] if of else sorted(slopes, key=lambda name: name != "expected"):
        size = np.abs(slopes[quantity])
        for name, predictor in law.predictors.items():
            if not (
                size[:, law.positions[name]] <= 1e-9 * size.max(initial=0, where=np.isfinite(size))
            ).all():
                shown = dict.fromkeys(predictor.formula.covariates, quantity) | shown
    return shown


def marginal_effects(given: Result, of: str | None, level: float) -> pd.DataFrame:
    result = given.whole
    law, table = regression_of(result, "A marginal effect"), result.table
    require_usable(result)
    critical = critical_value(level, table.design)
    rows = law.rows_of(table)[law.covariates]
    if not law.covariates:
        raise DataError("The formulas have no covariate, so there is no effect to give.")
    profile, first = refined(np.zeros(len(table), dtype=np.intp), rows)
    rows, shares = rows.take(first).reset_index(drop=True), np.bincount(profile, table.count) / table.total
    if not (shown := shown_by(result, of)):
        raise DataError(f"No covariate moves {of} in this model. Give of= a parameter that has a formula.")

    def average(of: str, name: str, values: pd.Series, weight: Floats) -> Floats:
        """The weighted sum with one covariate changed: by draw, or else followed by its slopes."""
        changed = rows.copy(deep=False)
        changed[name] = values
        cases = Cases(result, changed)
        if result.posterior is not None:
            return np.sum([drawn @ weight[cut] for cut, _, drawn in cases.by_draw([of])], axis=0)
        return np.sum(
            [weight[cut] @ np.column_stack(own) for cut, _, *own in cases.with_slopes([of])], axis=0
        )

    effects: dict[tuple[str, str], Any] = {}
    covariance = working_covariance(result)[1]
    for name, change, before, after, per in _changes(law, rows):
        if (of := shown.get(name)) is None:
            continue
        with np.errstate(invalid="ignore"):
            gap: Any = average(of, name, after, shares * per) - average(of, name, before, shares * per)
        if not np.isfinite(gap).all():
            raise DataError(
                f"{of} is infinite for some cases, so it has no average. Give of= a parameter's name."
            )
        if result.posterior is not None:
            effects[name, change] = (
                gap.mean(),
                gap.std(),
                *np.quantile(gap, [(1 - level) / 2, (1 + level) / 2]),
            )
        else:
            se = np.sqrt(np.maximum(gap[1:] @ covariance @ gap[1:], 0))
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


def _changes(law: Any, rows: pd.DataFrame) -> Iterator[tuple[str, str, Any, Any, Any]]:
    """Each covariate's changes: in words, the values before and after, and the factor for the difference."""
    formulas = [predictor.formula for predictor in law.predictors.values()]
    for name, column in rows.items():
        name, present = str(name), column.drop_duplicates().sort_values().tolist()
        if (
            is_categorical(column)
            or len(present) == 2
            or any(name in formula.as_levels for formula in formulas)
        ):
            reference = law.reference_level(name, present)

            def all_at(level: Any, column: pd.Series = column) -> pd.Series:
                return pd.Series(level, index=column.index, dtype=column.dtype)

            for level in (level for level in present if level != reference):
                yield (
                    name,
                    f"{plain_level(level)} against {plain_level(reference)}",
                    all_at(reference),
                    all_at(level),
                    1.0,
                )
        elif len(present) > 2:
            # A spline has no value outside the data's range.
            jumps = any(name in formula.in_steps for formula in formulas)
            step = min(1.0, present[-1] - present[0]) if jumps else 1e-5 * column.std()
            before = (column - step / 2 * (not jumps)).clip(present[0], present[-1] - step)
            yield name, "per unit", before, (before + step).clip(upper=present[-1]), 1 / step


# -- A fit with covariates, as the fit of the base model to one kind of case.


def at(given: Result, covariates: Mapping[str, Any]) -> Result:
    """On the fit of a case, ``covariates`` need name only those that change."""
    whole = given.whole
    law = regression_of(whole, "fit.at")
    require_usable(whole)
    if isinstance(law.base, FollowsLives):
        return law.base.result_at(whole, covariates)
    for name, value in covariates.items():
        require_choice("covariate of the formulas", name, law.covariates)
        if np.ndim(value):
            raise DataError(f"fit.at takes one value of {name}. For several, use fit.predict.")
    case = (given.origin[1] if given.origin else {}) | law.plain_case(covariates)
    rows = law.one_row(case)
    cases, plain = Cases(whole, rows), law.base.without_formulas()
    names, posterior = plain.space.names, whole.posterior
    if posterior is None:
        found = {name: (values, slopes[0]) for _, name, values, slopes in cases.with_slopes(list(names))}
        slopes = np.array([found[name][1] for name in names])
        estimate, covariance = (
            np.array([cases.at_limit(n, found[n][0])[0] for n in names]),
            slopes @ cases.covariance @ slopes.T,
        )
        se = np.where(
            [cases.unbounded(name)[0] for name in names], np.inf, np.sqrt(np.maximum(np.diag(covariance), 0))
        )
    else:
        draws = law.case_values(posterior.flat, case)
        worst = {
            key: np.full(len(names), (max if key == "r_hat" else min)(v))
            for key, v in posterior.diagnostics.items()
        }
        posterior = replace(posterior, draws=draws.reshape(*posterior.draws.shape[:2], -1), diagnostics=worst)
        estimate, se, covariance = (
            draws.mean(axis=0),
            draws.std(axis=0, ddof=1),
            np.atleast_2d(np.cov(draws.T)),
        )
    for column, name in enumerate(names):
        if name in whole.names:
            estimate[column], se[column] = (
                own[whole.names.index(name)] for own in (whole.estimate, whole.se)
            )
    for parameter, value in zip(plain.space.free, estimate, strict=True):
        if not np.isclose(parameter.inside(value), value, atol=0) or (
            value == 0 and not parameter.allows_zero
        ):
            raise DataError(
                f"At these covariates {parameter.name} would be {value:.4g}, which is out of range. Check "
                "them."
            )
    described = listed(f"{name} = {value}" for name, value in case.items()) if case else "any covariates"
    note = Note(
        "one_case",
        f"These are the parameters of a case with {described}. The data, the log-likelihood and the tests "
        "are those of the whole fit.",
    )
    effect = np.full(len(names), whole.mean_design_effect)
    return replace(
        whole,
        law=plain,
        table=_describing(whole, case),
        notes=(note, *outside_notes(whole, rows), *whole.notes),
        estimate=estimate,
        se=se,
        covariance=covariance,
        design_effect=effect,
        inflation=effect,
        posterior=posterior,
        infinite=None,
        origin=(whole, case),
    )


def _describing(whole: Result, case: Mapping[str, Any]) -> Any:
    """The table, saying that children ever born are those of a woman of the case's age, if it has one."""
    table = whole.table.without_covariates().with_notes()
    age = next((case[name] for name in ("age", "v012") if isinstance(case.get(name), int | float)), None)
    if age is not None and not table.about.continuous:
        table.about = replace(table.about, ages=[int(age)] * 2, age_distribution=[1.0])
    return table


# -- Which of a fit's coefficients and predictions there are to show.

_FEW_LEVELS = 4


def effect_names(result: Result, parameter: str | None = None) -> list[str]:
    """The coefficients other than intercepts."""
    predictors = regression_of(result, "A coefficient").predictors
    chosen = [predictor for name, predictor in predictors.items() if parameter in (None, name)]
    return [name for p in chosen for name, term in zip(p.names, p.terms, strict=True) if term != "1"]


def is_in_levels(law: Regression, column: pd.Series) -> bool:
    formulas = (predictor.formula for predictor in law.predictors.values())
    return is_categorical(column) or any(column.name in formula.as_levels for formula in formulas)


def worth_drawing(result: Result) -> list[dict[str, str]]:
    """Arguments of ``plot.prediction``: each number in a formula, by that formula's first few levels."""
    law = regression_of(result, "A prediction")
    rows = law.rows_of(result.table)
    found: dict[tuple[str, str], dict[str, str]] = {}
    # The mean wait for a son can be infinite.
    has_mean = np.isfinite(predict(result, rows[:: len(rows) // 50 + 1], 0.95).get("expected", np.nan)).all()
    for parameter, predictor in law.predictors.items():
        # A model's first parameter sets its level, which the mean shows more plainly.
        of = "expected" if has_mean and parameter == next(iter(law.base.params)) else parameter
        sizes = {name: rows[name].nunique() for name in predictor.formula.covariates}
        numbers = [name for name in sizes if sizes[name] > 2 and not is_in_levels(law, rows[name])]
        by = next(({"by": name} for name in sizes if name not in numbers and sizes[name] <= _FEW_LEVELS), {})
        found |= {(of, name): {"along": name, "of": of, **by} for name in numbers}
    return list(found.values())


# -- The survival curve that a fit with covariates leads one to expect of Kaplan and Meier's estimate.


def survival_of_those_at_risk(result: Result, times: Floats) -> Floats:
    """From each time to the next, the fitted chance of waiting on is averaged over the cases then at risk.

    The mean of all the cases' curves would not do, since who is censored or enters late depends on the
    covariates, and Kaplan-Meier would stray from that mean under a right model.
    """
    law, table = regression_of(result, "This curve"), result.table
    assert isinstance(table, Spans)
    rows = law.rows_of(table)[law.covariates]
    kind, first = refined(np.zeros(len(table), dtype=np.intp), rows)
    values = law.base_values(result.values, law.bases(rows.take(first).reset_index(drop=True)))

    def log_reaching(time: float) -> Floats:
        cells = table.unchecked(np.tile([time, np.inf, 0], (len(first), 1)))
        return np.maximum(log_cells_by_block(law.base, values, blocks_of(law.base, cells))[0], -700)

    leaves = np.where(table.is_open, table.lower, (table.lower + table.stop) / 2)
    survival, at_risk, before = [1.0], table.count, log_reaching(times[0])
    for start, end in pairwise(times):
        here = table.count * ((table.entry < end) & (leaves > start + 1e-9))
        at_risk, after = here if here.any() else at_risk, log_reaching(end)
        survival.append(survival[-1] * np.average(np.exp(after - before)[kind], weights=at_risk))
        before = after
    return np.array(survival)
