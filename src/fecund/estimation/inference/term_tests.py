"""Wald and likelihood-ratio tests of whole terms, and of one fit against a larger one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from scipy.special import chdtrc, fdtrc

from fecund.estimation.estimates import Estimates
from fecund.estimation.formulas.basis import Basis
from fecund.estimation.formulas.law import Regression
from fecund.estimation.inference.covariate_profile import Holding
from fecund.estimation.inference.display import Displayed, format_pvalue
from fecund.estimation.inference.folding import MOST_ROWS, folds_of
from fecund.estimation.inference.intervals import at_maximum, refit
from fecund.estimation.inference.satterthwaite import satterthwaite
from fecund.estimation.laws.chances import Chances
from fecund.estimation.regression import regression_of
from fecund.estimation.result import Result
from fecund.numerics.tall import Tall
from fecund.support.arrays import Floats
from fecund.support.errors import DataError, require_choice
from fecund.support.notes import Note
from fecund.support.wording import listed

# A test of many levels rejects about twice too often at half as many (docs/covariates.md).
_CLUSTERS_PER_LEVEL = 20


@dataclass(frozen=True, eq=False, repr=False)
class LikelihoodRatioTest(Displayed):
    """``statistic`` is twice the difference in log-likelihood. ``pvalue`` allows for a survey's design."""

    statistic: float
    df: int
    pvalue: float
    design_effect: float
    table: pd.DataFrame
    notes: tuple[Note, ...]

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[Note]]:
        return (
            f"Likelihood ratio {self.statistic:,.3f} on {self.df} df, {format_pvalue(self.pvalue)}",
            self.table,
            self.notes,
        )


def term_tests(given: Result, method: str) -> pd.DataFrame:
    require_choice("test of terms", method, ("wald", "likelihood_ratio"))
    law = regression_of(given.whole, "A test of terms")
    result = given.whole if method == "wald" and given.method == "moments" else at_maximum(given.whole)
    _require_converged(result)
    notes = [
        Note(
            "other_terms_kept",
            "Each term is tested with all others kept, so one in an interaction is tested at the others' "
            "reference.",
        )
    ]
    if result.method != given.method:
        notes.append(Note("tested_at_maximum", "The terms are tested at the maximum likelihood."))
    design, folds = result.table.design, folds_of(law)
    corrector = _Corrector(result)
    rows = {}
    for name, predictor in law.predictors.items():
        for term in dict.fromkeys(term for term in predictor.terms if term != "1"):
            start = law.positions[name].start
            columns = [start + place for place, own in enumerate(predictor.terms) if own == term]
            if method == "wald":
                rows[name, term] = _wald(result, columns, corrector if f"{name}:{term}" in folds else None)
            else:
                rows[name, term] = _dropping(result, columns, corrector)
    if not rows:
        raise DataError("The formulas have no term but the intercept, so there is nothing to test.")
    frame = pd.DataFrame(
        list(rows.values()),
        pd.MultiIndex.from_tuples(rows, names=["parameter", "term"]),
        ["statistic", "df", "pvalue"],
    )
    if frame["pvalue"].isna().any():
        notes.append(
            Note(
                "term_not_tested",
                "A term with no finite standard error, or with more coefficients than the design has "
                "degrees of freedom, has no Wald test: use method='likelihood_ratio'. That is NaN only if "
                "the smaller model has no maximum.",
            )
        )
    if design:
        how = "Rao and Scott's second-order correction"
        if method == "wald":
            of_long = f", or for the many coefficients of {listed(folds)} by {how}" if folds else ""
            how = f"F, with Korn and Graubard's adjustment{of_long}"
        notes += _on_few_clusters(result, int(frame["df"].max()))
        notes.append(
            Note(
                "design_corrected",
                f"The p-values allow for the design's {design.degrees_of_freedom} degrees of freedom, by "
                f"{how}.",
            )
        )
    frame.attrs["notes"] = (*notes, *result.table.notes)
    return frame


def likelihood_ratio(one: Result, other: Result) -> LikelihoodRatioTest:
    smaller, larger = sorted((at_maximum(one.whole), at_maximum(other.whole)), key=lambda r: r.law.space.size)
    for result in (smaller, larger):
        _require_converged(result)
    if not larger.table.has_same_cases(smaller.table):
        raise DataError(
            "The two fits are of different cases, as when a covariate of one is missing for some. "
            "Fit both to the same table, of the cases that have every covariate."
        )
    constraints, on_boundary = _constraints(smaller, larger)
    statistic = 2 * (larger.loglik - smaller.loglik)
    if statistic < -1e-6 * abs(larger.loglik):
        raise DataError("The larger model fits worse, so its search ended on a lower peak. Hold a parameter.")
    statistic = max(statistic, 0.0)
    pvalue, effect = _Corrector(larger)(statistic, constraints)
    notes = []
    if on_boundary and len(constraints) == 1:
        pvalue = pvalue / 2 if statistic > 1e-8 else 1.0
        notes.append(
            Note(
                "boundary_test", f"{on_boundary[0]} is held at an end of its range, so the p-value is halved."
            )
        )
    elif on_boundary:
        notes.append(
            Note(
                "boundary_test",
                f"{', '.join(on_boundary)} is held at an end of its range, so the p-value errs upward.",
            )
        )
    if larger.table.design:
        notes += _on_few_clusters(larger, len(constraints))
        notes.append(
            Note(
                "design_corrected",
                "The p-value has Rao and Scott's second-order correction, for a mean design effect of "
                f"{effect:.2f}.",
            )
        )
    rows = {repr(result.law.model): (result.law.space.size, result.loglik) for result in (smaller, larger)}
    table = pd.DataFrame.from_dict(rows, "index", columns=["parameters", "loglik"])
    return LikelihoodRatioTest(
        statistic, len(constraints), pvalue, effect, table, (*notes, *larger.table.notes)
    )


def _on_few_clusters(result: Result, coefficients: int) -> list[Note]:
    """Warnings for a survey's test of so many coefficients at once."""
    assert result.table.design is not None
    notes = [note for note in result.notes if note.code == "level_in_few_clusters"]
    degrees = result.table.design.degrees_of_freedom
    if coefficients > MOST_ROWS and degrees < _CLUSTERS_PER_LEVEL * coefficients:
        text = (
            f"{coefficients:,} coefficients are tested at once, and the design has {degrees:,} degrees of "
            "freedom. With so few clusters for each, the p-value is too small: trust it only if it is tiny."
        )
        notes.append(Note.warning("test_of_many_levels", text))
    return notes


def _require_converged(result: Result) -> None:
    if not result.converged:
        raise DataError("A fit did not converge, so it cannot be tested. Read its notes.")


def _wald(result: Result, columns: list[int], corrector: "_Corrector | None") -> tuple[float, int, float]:
    """A ``corrector`` is given for a term of many coefficients.

    Each of their variances rests on the few clusters of one level. Dividing by such noise inflates the
    statistic, so it takes the covariance that ignores the design, and is corrected as a likelihood ratio is.
    """
    size, se, design = len(columns), result.se[columns], result.table.design
    if np.isinf(se).any() or (design and size > design.degrees_of_freedom):
        return np.nan, size, np.nan
    if design and corrector:
        constraints, estimate = _constraints_on(result, columns), result.estimate[columns]
        assumed = constraints @ corrector.assumed @ constraints.T
        statistic = float(estimate @ np.linalg.solve(assumed, estimate))
        return statistic, size, corrector(statistic, constraints)[0]
    scaled = result.estimate[columns] / se
    correlation = result.covariance[np.ix_(columns, columns)] / np.outer(se, se)
    statistic = float(scaled @ np.linalg.lstsq(correlation, scaled)[0])
    if design is None:
        return statistic, size, float(chdtrc(size, statistic))
    left = design.degrees_of_freedom - size + 1
    return statistic, size, float(fdtrc(size, left, statistic * left / (size * design.degrees_of_freedom)))


class _Corrector:
    """Refers a likelihood ratio to its distribution under the design of the larger fit."""

    def __init__(self, larger: Result) -> None:
        self._larger, self._design = larger, larger.table.design

    @cached_property
    def _estimates(self) -> Estimates:
        return refit(self._larger)

    @cached_property
    def assumed(self) -> Floats:
        """The covariance of the working coordinates if there were no design."""
        return self._estimates.covariance[0] / self._larger.table.total

    @cached_property
    def _actual(self) -> Floats:
        table = self._larger.table
        return table.covariance(self._estimates.influence(np.arange(1))[0] / table.total)

    def __call__(self, statistic: float, constraints: Floats) -> tuple[float, float]:
        """The p-value and the mean design effect. A constraint is a row of working coordinates."""
        if self._design is None:
            return float(chdtrc(len(constraints), statistic)), 1.0
        effects = self._effects(np.linalg.qr(constraints.T)[0])
        if len(effects) < len(constraints):
            # A direction on a boundary has no variance to compare, and takes the mean effect of all others.
            effects = np.full(len(constraints), self._effects(np.eye(len(self.assumed))).mean())
        return satterthwaite(statistic, np.diag(effects), self._design), float(effects.mean())

    def _effects(self, axes: Floats) -> Floats:
        variance, directions = np.linalg.eigh(axes.T @ self.assumed @ axes)
        seen = variance > 1e-12 * np.trace(self.assumed)
        whitened = axes @ directions[:, seen] / np.sqrt(variance[seen])
        return np.linalg.eigvalsh(whitened.T @ self._actual @ whitened)


def _dropping(result: Result, columns: list[int], corrector: _Corrector) -> tuple[float, int, float]:
    best = Holding(result, columns).maximum_at(np.zeros(len(columns)))
    if not best.converged[0]:
        return np.nan, len(columns), np.nan
    statistic = max(2 * (result.loglik - float(best.value[0]) * result.table.total), 0.0)
    return statistic, len(columns), corrector(statistic, _constraints_on(result, columns))[0]


def _constraints_on(result: Result, columns: list[int]) -> Floats:
    """These coefficients, each as a row of working coordinates."""
    space = result.law.space
    return space.jacobian(space.to_working(result.estimate[None]))[0, columns]


def _constraints(smaller: Result, larger: Result) -> tuple[Floats, list[str]]:
    """What the smaller model holds, in the larger's working coordinates; and which it holds on a boundary."""
    laws = smaller.law, larger.law
    small, large = (law.of_one_case for law in laws)
    not_nested = DataError("Neither model is a special case of the other. Compare them with rank_models.")
    held = {name: value for name, value in large.params.items() if value is not None}
    if (small.name, small.options) != (large.name, large.options) or not held.items() <= small.params.items():
        raise not_nested
    if any(isinstance(law, Regression) and law.shrinkage.any() for law in laws):
        raise DataError(
            "Fits with shrunk terms have no likelihood-ratio test. Use the larger's term_tests()."
        )
    if large.space.has_shares:
        raise DataError("Shares of rules have no likelihood-ratio test. Compare the fits with rank_models.")
    table, rows = larger.table, Regression.rows_of(larger.table)
    if isinstance(laws[0], Regression):
        loglik = np.nan
        if set(laws[0].covariates) <= set(rows):
            loglik = Chances(laws[0], table).log_cells(smaller.values)[0] @ table.count
        if not np.isclose(loglik, smaller.loglik):
            raise DataError("The two fits have different covariates in their tables. Fit both to one table.")
    bases = [law.bases(rows) if isinstance(law, Regression) else {} for law in laws]
    shares = table.count / table.total
    constant = Basis(Tall.of(np.ones((len(table), 1))), np.zeros(len(table)))
    constraints, on_boundary = [], []
    start = 0
    for parameter in large.space.free:
        name, value = parameter.name, small.params[parameter.name]
        of_small, of_large = (by_name.get(name, constant) for by_name in bases)
        outer = of_large.matrix
        weights = outer.cross(shares, of_small.matrix)
        # If any of the smaller's columns lies outside the larger's, so do these arbitrary sums of them.
        sums = of_small.matrix @ np.random.default_rng(0).normal(size=(weights.shape[1], 3))
        inside = np.column_stack([sums, of_small.offset - of_large.offset])
        if (shares @ (inside - outer @ ((inside.T * shares) @ outer).T) ** 2).max() > 1e-12 * outer.shape[1]:
            raise not_nested
        if value in (parameter.lower, parameter.upper):
            if name in bases[1]:
                raise DataError(
                    f"With {name} at {value:g} its coefficients mean nothing, so the ratio has no known "
                    f"distribution. Test {name}=None against each of the two."
                )
            on_boundary.append(name)
        own = np.eye(outer.shape[1]) if value is not None else null_space(weights.T, rcond=1e-8).T
        constraints.append(np.pad(own, ((0, 0), (start, larger.law.space.size - start - outer.shape[1]))))
        start += outer.shape[1]
    if not any(map(len, constraints)):
        raise DataError("The two models are the same, so there is nothing to test. Leave a term out of one.")
    return np.vstack(constraints), on_boundary
