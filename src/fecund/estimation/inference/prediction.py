"""What a fit with covariates says of given cases, and which of its predictions there are to show."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from fecund.estimation.formulas.blocks import blocks_of, log_cells_by_block
from fecund.estimation.formulas.law import Regression
from fecund.estimation.inference.folding import folded_names, folds_of
from fecund.estimation.inference.intervals import critical_value, working_covariance
from fecund.estimation.laws.protocols import TakesFormulas
from fecund.estimation.linear.likelihood import Linearised
from fecund.estimation.regression import regression_of
from fecund.estimation.result import Result
from fecund.numerics import ops
from fecund.numerics.jet import Jet
from fecund.support.arrays import Bools, Floats
from fecund.support.errors import DataError, require_choice
from fecund.support.notes import Note
from fecund.tables.counts import Spans
from fecund.tables.covariates import is_categorical, refined, side_by_side

_DRAWS = 1000
_NUMBERS_AT_ONCE = 20_000
# A plot has a line for each level of a covariate with no more than this many.
_FEW_LEVELS = 4
# On a log or logit scale, a separated case lies further out than this.
_FAR = 12.0


class Cases:
    """Each parameter, and the law's mean, on some rows of covariates."""

    def __init__(self, result: Result, rows: pd.DataFrame) -> None:
        self.law = regression_of(result, "Prediction")
        self._base = TakesFormulas.of(self.law.base)
        self._result = result
        self._rows = len(rows)
        self.linearised = Linearised(self.law, self.law.bases(rows))
        self.point = self.law.space.to_working(result.estimate)
        self._unbounded: dict[str, Bools] = {}

    @cached_property
    def covariance(self) -> Floats:
        return working_covariance(self._result)[1]

    def _cuts(self, step: int) -> Iterator[slice]:
        return (slice(start, min(start + step, self._rows)) for start in range(0, self._rows, step))

    def with_slopes(self, names: list[str] | None = None) -> dict[str, tuple[Floats, Floats]]:
        """Each quantity's values, and their slopes in the variables of ``linearised``: (variables, rows)."""
        size, cuts = len(self.linearised.names), list(self._cuts(_NUMBERS_AT_ONCE // 4))
        found: dict[str, Floats] = defaultdict(lambda: np.zeros((1 + size, self._rows)))
        with np.errstate(all="ignore"):
            for cut, values in zip(cuts, self.linearised.values(self.point, cuts, (-1, 1)), strict=True):
                for name, value in self._base.quantities(values, names).items():
                    found[name][0, cut] = np.ravel(ops.value_of(value))
                    if isinstance(value, Jet):
                        found[name][1:, cut] = value.gradient[:, 0].T
        return {name: (own[0], own[1:]) for name, own in found.items()}

    def by_draw(self, names: list[str] | None = None) -> Iterator[tuple[slice, str, Floats]]:
        """By block of rows and by quantity, the values at the posterior's draws: (draws, rows)."""
        draws = self._result.sampled("Predictions").thinned(_DRAWS)
        coefficients = self.law.space.values_at(draws)
        for cut in self._cuts(max(_NUMBERS_AT_ONCE // len(draws), 1)):
            bases = {name: basis.at(cut) for name, basis in self.linearised.bases.items()}
            with np.errstate(all="ignore"):
                found = self._base.quantities(self.law.base_values(coefficients, bases), names)
            yield from (
                (cut, name, np.broadcast_to(v, (len(draws), cut.stop - cut.start)))
                for name, v in found.items()
            )

    def unbounded(self, name: str) -> Bools:
        """The rows in which the data do not bound a parameter, through separation or a flat likelihood."""
        at = self.law.positions.get(name)
        if at is None or np.isfinite(self._result.se[at]).all():
            return np.zeros(self._rows, dtype=bool)
        if name not in self.law.predictors:
            return np.ones(self._rows, dtype=bool)
        if name not in self._unbounded:
            variance, axes = np.linalg.eigh(self.covariance[at, at])
            matrix = self.linearised.bases[name].matrix
            flat = axes[:, variance <= 1e-9 * variance.max()]
            self._unbounded[name] = matrix.variances(flat @ flat.T) > 1e-6 * matrix.variances(
                np.eye(len(axes))
            )
        return self._unbounded[name]

    def at_limit(self, name: str, values: Floats) -> Floats:
        """A parameter's values, with those that separation sends to an end of its range set on it."""
        if name not in self.law.predictors:
            return values
        linear, parameter = self.linearised.linear(self.point, name), self.law.predictors[name].parameter
        end = np.where(linear > 0, parameter.upper, parameter.lower)
        return np.where(self.unbounded(name) & (np.abs(linear) > _FAR), end, values)

    def carried_off(self, values: Floats, slopes: Floats) -> tuple[Floats, Bools]:
        """The law's mean with its limits under separation, and the rows where the data do not bound it.

        It follows an unbounded parameter if it still changes in proportion, as it does with a mean near 0.
        """
        is_unbounded = np.zeros(self._rows, dtype=bool)
        for name in self.law.predictors:
            slope = slopes[self.linearised.names.index(name)]
            follows = self.unbounded(name) & (np.abs(slope) > 1e-3 * np.abs(values))
            if follows.any():
                linear = self.linearised.linear(self.point, name)
                end = np.where(slope * linear > 0, np.inf, 0.0)
                values = np.where(follows & (np.abs(linear) > _FAR), end, values)
            is_unbounded |= follows
        return values, is_unbounded


def require_usable(result: Result) -> None:
    if not result.converged:
        raise DataError(
            "This fit did not converge or has no valid solution, so it predicts nothing. Read its notes."
        )


def outside_notes(result: Result, rows: pd.DataFrame) -> list[Note]:
    fitted = regression_of(result, "Prediction").rows_of(result.table)
    notes = []
    for name, column in rows.items():
        if is_categorical(column):
            continue
        least, most = fitted[name].min(), fitted[name].max()
        if not column.between(least, most).all():
            notes.append(
                Note.warning(
                    "extrapolation",
                    f"{name} was {least:.6g} to {most:.6g} in the data, so a value outside that is "
                    "extrapolation.",
                )
            )
    return notes


def predict(given: Result, covariates: object, level: float) -> pd.DataFrame:
    result = given.whole
    law = regression_of(result, "Prediction")
    critical = critical_value(level, result.table.design)
    require_usable(result)
    if covariates is None:
        rows, index = law.rows_of(result.table), None
        notes = []
    else:
        _, new = side_by_side({}, covariates, only=law.covariates)
        if not len(new):
            raise DataError("The covariates have no rows. Give at least one.")
        rows, index = law.checked_rows(new), new.index
        notes = outside_notes(result, rows)
    cases = Cases(result, rows)
    # For each quantity there is a row of estimates, one of standard errors, and one for each limit.
    found: dict[str, Floats] = defaultdict(lambda: np.empty((4, len(rows))))
    if result.posterior is not None:
        tails = [(1 - level) / 2, (1 + level) / 2]
        for cut, name, drawn in cases.by_draw():
            with np.errstate(invalid="ignore"):
                limits = np.quantile(drawn, tails, axis=0, method="inverted_cdf")
                summary = np.array([drawn.mean(axis=0), drawn.std(axis=0), *limits])
            found[name][:, cut] = np.where(np.isnan(summary), np.inf, summary)
    else:
        for name, (values, slopes) in cases.with_slopes().items():
            variance = cases.linearised.in_coordinates(slopes).variances(cases.covariance)
            se = np.sqrt(np.maximum(variance, 0))
            if name not in law.base.params:
                values, is_unbounded = cases.carried_off(values, slopes)
                se[is_unbounded] = np.inf
            found[name] = _with_limits(result, cases, name, values, se, critical)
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
    se = np.where(cases.unbounded(name) | np.isinf(values), np.inf, se)
    values = cases.at_limit(name, values)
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
    cases = Cases(result, rows[:: len(rows) // 100 + 1])
    slopes = {name: own for name, (_, own) in cases.with_slopes().items()}
    shown: dict[str, str] = {}
    if of is not None:
        require_choice("quantity", of, slopes)
    for quantity in [of] if of else sorted(slopes, key=lambda name: name != "expected"):
        size = np.abs(slopes[quantity])
        is_negligible = size <= 1e-9 * size.max(initial=0, where=np.isfinite(size))
        for name, predictor in law.predictors.items():
            if not is_negligible[cases.linearised.names.index(name)].all():
                shown = dict.fromkeys(predictor.formula.covariates, quantity) | shown
    return shown


def effect_names(result: Result, parameter: str | None = None) -> list[str]:
    """The coefficients other than intercepts, with a term of very many in their place."""
    predictors = regression_of(result, "A coefficient").predictors
    chosen = [predictor for name, predictor in predictors.items() if parameter in (None, name)]
    names = [name for p in chosen for name, term in zip(p.names, p.terms, strict=True) if term != "1"]
    return folded_names(names, folds_of(result.law))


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


def survival_of_those_at_risk(result: Result, times: Floats) -> Floats:
    """The survival curve that the fit leads one to expect of Kaplan and Meier's estimate.

    From each time to the next, the fitted chance of waiting on is averaged over the cases then at risk. The
    mean of all the cases' curves would not do, since who is censored or enters late depends on the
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
    survival = [1.0]
    at_risk, before = table.count, log_reaching(times[0])
    for start, end in pairwise(times):
        here = np.where((table.entry < end) & (leaves > start + 1e-9), table.count, 0)
        if here.any():
            at_risk = here
        after = log_reaching(end)
        survival.append(survival[-1] * np.average(np.exp(after - before)[kind], weights=at_risk))
        before = after
    return np.array(survival)
