"""A law whose parameters follow formulas in the covariates. Its own parameters are their coefficients."""

import copy
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from fecund.estimation.formulas.basis import Basis
from fecund.estimation.formulas.bins import bins_with_covariates
from fecund.estimation.formulas.blocks import blocks_of, log_cells_by_block
from fecund.estimation.formulas.expressions import Learnt
from fecund.estimation.formulas.formula import Predictor, read_formula
from fecund.estimation.formulas.transforms import TIED_KNOTS
from fecund.estimation.laws.bins import Bins
from fecund.estimation.laws.law import Law
from fecund.estimation.laws.parameters import Arrays, Named, Values, in_rows, rows_in
from fecund.estimation.laws.protocols import (
    FollowsLives,
    HasBins,
    HasMoments,
    HasStarts,
    HasThreshold,
    ListsOutcomes,
    Simulates,
    ceilings_of,
    kinks_of,
    sorted_by,
)
from fecund.estimation.laws.space import Space
from fecund.support.arrays import Floats
from fecund.support.errors import DataError, suggest
from fecund.support.messages import option
from fecund.support.notes import Note, distinct
from fecund.support.wording import listed, listed_briefly
from fecund.tables.covariates import Level, as_column, as_levels, is_categorical, is_numbered, plain_level
from fecund.tables.design import ENOUGH_DEGREES
from fecund.tables.tally import Tally

_LARGEST_COEFFICIENT = 1e100
# With fewer, a 95% interval for a level's own effect covers under 85%.
_FEWEST_CLUSTERS = 5


class Regression(HasBins, HasThreshold):
    """``base`` is the law of one case. ``learnt`` restores each formula's saved levels and knots."""

    has_coefficients = True
    refusals = dict.fromkeys(
        (HasStarts, HasMoments, ListsOutcomes, Simulates),
        "A model with covariates has a different law for each case. Use fit.at(...) to choose one.",
    )

    def __init__(self, base: Law, table: Tally, learnt: Mapping[str, Learnt] | None = None) -> None:
        self.base = base
        self.covariates = _used_covariates(base)
        self.warm_start: Floats | None = None
        self.predictors: dict[str, Predictor] = {}
        parameters: list[Named] = []
        rows = self.rows_of(table)
        for parameter in base.parameters:
            if (text := base.formulas.get(parameter.name)) is None:
                parameters.append(parameter)
                continue
            state = dict((learnt or {}).get(parameter.name, {}))
            twin = next((other for other in self.predictors.values() if other.text == text), None)
            if twin and not sorted_by(base):
                predictor = twin.for_parameter(parameter)
            else:
                predictor = Predictor.fitted_to(base, parameter, rows, table.count, state)
            self.predictors[parameter.name] = predictor
            parameters += [Named("real", largest=_LARGEST_COEFFICIENT, name=name) for name in predictor.names]
        self._levels = {
            n: rows[n].cat.categories.tolist() for n in self.covariates if is_categorical(rows[n])
        }
        params = {parameter.name: base.params.get(parameter.name) for parameter in parameters}
        super().__init__(base.model, tuple(parameters), params, base.options)
        # The log-likelihood per case is penalised by half this quadratic form in the working coordinates.
        self.shrinkage = np.zeros((self.space.size,) * 2)
        for name, predictor in self.predictors.items():
            if np.isfinite(predictor.spreads).any():
                scaled = np.linalg.inv(predictor.root) / predictor.spreads[:, None]
                self.shrinkage[self.positions[name], self.positions[name]] = scaled.T @ scaled / table.total

    def penalty(self, point: Floats) -> Floats:
        return np.vecdot(point @ self.shrinkage, point) / 2

    def _make_space(self) -> Space:
        free = [name for name, value in self.params.items() if value is None]
        if not free:
            return super()._make_space()
        # Where each free parameter of the base law lies among this law's.
        self.positions: dict[str, slice] = {}
        root = np.eye(len(free))
        for name in self.base.space.names:
            own = self.predictors[name].names if name in self.predictors else [name]
            at = self.positions[name] = slice(free.index(own[0]), free.index(own[0]) + len(own))
            if name in self.predictors:
                root[at, at] = self.predictors[name].root
        return _CoefficientSpace(self.parameters, tuple(self.params.values()), root)

    @property
    def coefficients(self) -> list[str]:
        return [name for predictor in self.predictors.values() for name in predictor.names]

    def starting_at(self, estimate: Floats) -> "Regression":
        """The same law, for fitting again near these estimates."""
        law = copy.copy(self)
        law.warm_start = estimate
        return law

    @staticmethod
    def rows_of(table: Tally) -> pd.DataFrame:
        return pd.DataFrame(index=range(len(table))) if table.covariates is None else table.covariates

    def checked_rows(self, given: pd.DataFrame, only: list[str] | None = None) -> pd.DataFrame:
        """A user's new covariates, as the kinds that were fitted: all of them, or ``only`` some."""
        names = self.covariates if only is None else only
        if absent := [name for name in names if name not in given]:
            raise DataError(f"The formulas need a value of {listed(absent)} too. Give each covariate one.")
        rows = pd.DataFrame(index=range(len(given)))
        for name in names:
            is_factor = name in self._levels
            if is_factor:
                rows[name] = as_levels(name, given[name], self._levels[name])
            else:
                rows[name] = as_column(name, given[name])[0]
            if (missing := rows[name].isna().to_numpy()).any():
                raise DataError(
                    f"{name} is missing in row {missing.argmax() + 1}. Fill it in, or leave out the row."
                )
            if is_categorical(rows[name]) and not is_factor:
                if not is_numbered(rows[name]):
                    raise DataError(f"{name} was fitted as a number, and {rows[name].iloc[0]!r} is not one.")
                rows[name] = rows[name].to_numpy(float)
        return rows

    def one_row(self, case: Mapping[str, object], only: list[str] | None = None) -> pd.DataFrame:
        return self.checked_rows(
            pd.DataFrame({name: [value] for name, value in case.items()}, index=[0]), only
        )

    def plain_case(self, case: Mapping[str, object]) -> dict[str, Level]:
        """Some covariates of one case as they were fitted, so a date as a number, in types that JSON has."""
        return {name: plain_level(column.iloc[0]) for name, column in self.one_row(case, list(case)).items()}

    def case_values(self, natural: Floats, case: Mapping[str, object]) -> Floats:
        """The base law's free parameters for one case, at each row of this law's."""
        values = self.base_values(self.space.values_at(natural), self.bases(self.one_row(case)))
        return np.hstack([parameter.clipped(values[parameter.name]) for parameter in self.base.space.free])

    def reference_level(self, covariate: str, levels: list[Level]) -> Level:
        """The one that a formula chose, or else the first."""
        states = (state for predictor in self.predictors.values() for state in predictor.learnt.values())
        return next((state["reference"] for state in states if state.get("of") == covariate), levels[0])

    def base_values(self, values: Values, bases: Mapping[str, Basis]) -> Values:
        """The base law's parameters, by row of coefficients and row of covariates."""
        own = {name: values[name] for name in self.base.params if name not in self.predictors}
        for name, predictor in self.predictors.items():
            coefficients = np.hstack(
                np.broadcast_arrays(*(np.atleast_2d(values[n]) for n in predictor.names))
            )
            with np.errstate(over="ignore"):
                linear = (bases[name].matrix @ (predictor.root @ coefficients.T)).T
                own[name] = predictor.unlinked(np.add(linear, bases[name].offset, order="C"))
        return own

    def bases(self, rows: pd.DataFrame) -> dict[str, Basis]:
        if sorted_by(self.base):
            return {name: predictor.basis(rows) for name, predictor in self.predictors.items()}
        by_text = {predictor.text: predictor for predictor in self.predictors.values()}
        made = {text: predictor.basis(rows) for text, predictor in by_text.items()}
        return {name: made[predictor.text] for name, predictor in self.predictors.items()}

    def by_cell(self, values: Values, table: Tally) -> Iterator[Values]:
        """The base law's parameters in each cell, for one row of values at a time."""
        bases = self.bases(self.rows_of(table))
        return (self.base_values(in_rows(values, [row]), bases) for row in range(rows_in(values)))

    def prepare(self, table: Tally) -> Tally:
        return self.base.prepare(complete_cases(self.base, table))

    def arrays(self, table: Tally, terms: int, by_cell: bool = False) -> Arrays:
        return {
            "count": table.count,
            "bases": self.bases(self.rows_of(table)),
            "blocks": blocks_of(self.base, table),
        }

    def numbers_per_table(self, arrays: Arrays) -> int:
        return len(arrays["count"])

    def log_cells(self, values: Values, arrays: Arrays) -> Floats:
        """For values without derivatives. Those are found in the linear predictors, which are fewer."""
        return log_cells_by_block(self.base, self.base_values(values, arrays["bases"]), arrays["blocks"])

    def chi_square_bins(self, table: Tally, values: Values, min_expected: float) -> Bins:
        given = (table, lambda at: self.by_cell(at, table), values, min_expected)
        if isinstance(self.base, FollowsLives):
            return self.base.bins_by_cell(*given)
        return bins_with_covariates(self.base, *given)

    @property
    def of_one_case(self) -> Law:
        return self.base

    def ceilings(self, table: Tally, shares: Floats) -> dict[str, Floats]:
        return {
            name: top
            for name, top in ceilings_of(self.base, table, shares).items()
            if name not in self.predictors
        }

    def kinks(self, table: Tally) -> tuple[str, Floats] | None:
        kinks = kinks_of(self.base, table)
        return None if kinks is None or kinks[0] in self.predictors else kinks

    def typical(self, values: Values, table: Tally) -> dict[str, float]:
        """Each parameter of the base law, averaged over the cases."""
        own = next(self.by_cell(values, table))
        return {
            name: float(np.average(np.broadcast_to(np.ravel(v), len(table)), weights=table.count))
            for name, v in own.items()
        }

    def remarks(self, table: Tally, estimates: Mapping[str, float], method: str) -> list[Note]:
        typical = self.typical(self.space.held | dict(estimates), table)
        self.base.check(typical)
        estimated = {name: value for name, value in typical.items() if self.base.params[name] is None}
        learnt = [pair for predictor in self.predictors.values() for pair in predictor.learnt.items()]
        empty = distinct(
            Note(
                "empty_level",
                f"{text} has an empty level, {listed(map(repr, state['empty']))}, which has no cases and "
                "so no coefficient.",
            )
            for text, state in learnt
            if state.get("empty")
        )
        tied = distinct(
            Note(
                "tied_knots",
                f"So many cases share one value that knots of {text} would coincide, so they are quantiles "
                "of the distinct values instead. To choose them, give knots=.",
            )
            for text, state in learnt
            if state.get(TIED_KNOTS)
        )
        scales = "; ".join(
            f"{p.link} {name} {p.text}".removeprefix("identity ") for name, p in self.predictors.items()
        )
        return [
            *idle_notes(self.base),
            *empty,
            *tied,
            *self._few_clusters_notes(table),
            *self.base.remarks(table.without_covariates(), estimated, method),
            Note(
                "formulas",
                f"Formulas: {scales}. Coefficients are associations among these cases, with the other "
                "covariates held.",
            ),
        ]

    def _few_clusters_notes(self, table: Tally) -> list[Note]:
        """A level's coefficient takes up what its clusters share, so the sandwich sees too little of that."""
        design, rows = table.design, self.rows_of(table)
        # A design with hardly any clusters has a warning of its own.
        if design is None or design.degrees_of_freedom < ENOUGH_DEGREES:
            return []
        few = []
        terms = (names for p in self.predictors.values() for names in p.formula.categories(p.learnt))
        for names in dict.fromkeys(terms):
            level = np.zeros(len(rows), dtype=np.intp)
            for name in names:
                codes, values = pd.factorize(rows[name])
                level = level * len(values) + codes
            clusters = design.clusters_by(level)
            for own in np.flatnonzero((clusters > 0) & (clusters < _FEWEST_CLUSTERS)):
                first = int((level == own).argmax())
                few.append(" with ".join(f"{name} = {plain_level(rows[name].iat[first])}" for name in names))
        if not few:
            return []
        text = (
            f"Fewer than {_FEWEST_CLUSTERS} clusters hold the cases of {listed_briefly(few)}. The standard "
            "error of a comparison with such a level, or of a prediction for it, is unreliable, and with one "
            "cluster it leaves out the level's own error altogether. Tests of that term may reject too "
            "often, and if such levels are many, AIC and BIC favour it. Merge levels before quoting "
            "these. The other terms are not affected."
        )
        return [Note.warning("level_in_few_clusters", text)]


def complete_cases(law: Law, table: Tally) -> Tally:
    """The cells that have cases, and a value of every covariate that the law's formulas use."""
    used = _used_covariates(law)
    rows = Regression.rows_of(table)
    if unknown := [name for name in used if name not in rows]:
        remedy = "Make the table with " + option("covariates") + "."
        raise DataError(
            f"A formula uses {unknown[0]!r}, which is not among the table's covariates. "
            + (suggest(unknown[0], rows) if len(rows.columns) else remedy)
        )
    lacking = {name: missing for name in used if (missing := rows[name].isna().to_numpy()).any()}
    kept = table.count > 0
    for missing in lacking.values():
        kept &= ~missing
    if kept.all():
        return table
    if not kept.any():
        raise DataError(f"No case has a value of {listed(lacking)}. Remove that from the formula.")
    complete, lost = table.regrouped(table.cells, kept), table.count @ ~kept
    if not lost:
        return complete
    cases = "cases, as weighted," if table.design else "cases"
    counted = listed(f"{name} ({table.count @ missing:,.0f})" for name, missing in lacking.items())
    text = f"Set aside {lost:,.0f} of {table.total:,.0f} {cases} for a missing covariate: {counted}."
    if lost > 0.05 * table.total:
        text += " The others may not be typical."
    return complete.with_notes(Note("incomplete_cases", text))


def idle_notes(law: Law) -> list[Note]:
    """One for each part of the law's formulas that has no effect."""
    return [
        Note.warning("idle_term", f"In the formula of {name}, {sentence}")
        for name, text in law.formulas.items()
        for sentence in read_formula(text).idle
    ]


def _used_covariates(law: Law) -> list[str]:
    named = (name for text in law.formulas.values() for name in read_formula(text).covariates)
    return list(dict.fromkeys([*named, *sorted_by(law)]))


class _CoefficientSpace(Space):
    """The coefficients' working coordinates are ``root`` × the coefficients: those of an orthonormal basis.

    ``root`` covers all the free parameters, and leaves those without a formula as they are.
    """

    def __init__(self, parameters: tuple[Named, ...], values: tuple[float | None, ...], root: Floats) -> None:
        super().__init__(parameters, values)
        mixed = np.ix_(self.is_real, self.is_real)
        self._root, self._inverse = root, np.linalg.inv(root)
        self._root_of_reals, self._inverse_of_reals = root[mixed], self._inverse[mixed]

    def to_working(self, natural: Floats) -> Floats:
        mixed = np.array(natural, dtype=float)
        mixed[..., self.is_real] = mixed[..., self.is_real] @ self._root_of_reals.T
        return super().to_working(mixed)

    def coordinates(self, u: Floats) -> Floats:
        x = super().coordinates(u)
        x[:, self.is_real] = x[:, self.is_real] @ self._inverse_of_reals.T
        return x

    def jacobian(self, u: Floats) -> Floats:
        return self._inverse @ super().jacobian(u)

    def working_jacobian(self, u: Floats) -> Floats:
        return super().working_jacobian(u) @ self._root
