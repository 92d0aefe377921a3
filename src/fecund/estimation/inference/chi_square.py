"""Pearson's test of fit, with a p-value that is valid for the estimator, the design and any covariates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from fecund.estimation.inference.display import Displayed, format_pvalue
from fecund.estimation.inference.intervals import at_maximum, estimates_on
from fecund.estimation.inference.misfit import (
    CLEAR_PVALUE,
    LARGE_MISFIT,
    Misfit,
    as_columns,
    class_name,
    gaps_in_words,
    measure_misfit,
)
from fecund.estimation.inference.satterthwaite import satterthwaite
from fecund.estimation.laws.bins import Bins
from fecund.estimation.laws.chances import Chances
from fecund.estimation.laws.law import Law
from fecund.estimation.laws.parameters import Values
from fecund.estimation.laws.protocols import HasBins, ListsOutcomes, limit_of
from fecund.estimation.point import estimate_rows, fit_table, pieces_of
from fecund.estimation.result import Result
from fecund.support.arrays import Bools, Floats, Seed, generator
from fecund.support.cores import in_workers
from fecund.support.errors import DataError, require_choice
from fecund.support.notes import Note
from fecund.tables.tally import Tally

_HOW = {
    "asymptotic": "from the chi-square distribution",
    "bootstrap": "by parametric bootstrap",
    "corrected": "with the Rao-Scott correction",
}
_AT_RISK = Note("cases_at_risk", "Expected counts are those among the cases still at risk.")
# The codes of the note on a rejected model: a warning if its misfit matters, and else a plain note.
MISFIT_CODES = ("rejected_model", "size_of_misfit")
_MORE_CELLS = "Hold a parameter, or use a table with more cells."


@dataclass(frozen=True, eq=False, repr=False)
class ChiSquare(Displayed):
    """A test of fit. A small ``pvalue`` speaks against the model; it is None if no test is possible.

    A large sample rejects nearly any model, so ``misplaced`` says how far off this one is, and
    ``misfit_matters`` whether that is cause for concern.

    ``table`` has observed, expected and residual by class. For a survey, ``statistic`` is Pearson's
    divided by the mean design effect. ``asymptotic_pvalue`` refers ``pearson``, the plain statistic, to
    the chi-square distribution on ``df`` degrees of freedom, whether or not that is valid. A test ``by``
    covariates has each group's own statistic, df, pvalue and share misplaced in ``groups``.
    """

    statistic: float
    df: int
    pvalue: float | None
    method: str
    table: pd.DataFrame
    notes: tuple[Note, ...]
    pearson: float
    asymptotic_pvalue: float | None
    groups: pd.DataFrame | None = None
    _misfit: Misfit | None = None

    @property
    def misplaced(self) -> float | None:
        """The share of cases that would have to change class for the model to be right. None if untested.

        It estimates Σ|observed − expected| / 2n in the population, so it is net of sampling noise and near
        0 for a right model. Where classes count events among those at risk, n is the number of events.
        """
        return self._misfit.estimate if self._misfit else None

    @property
    def misplaced_interval(self) -> tuple[float, float] | None:
        """The 95% interval of ``misplaced``, which allows for the estimates and any design."""
        return (self._misfit.lower, self._misfit.upper) if self._misfit else None

    @property
    def misplaced_classes(self) -> pd.DataFrame:
        """The rows of ``table`` that account for most of the misfit, largest first.

        ``share`` is each one's part of Σ|observed − expected|. There are no rows unless the test rejects
        at 5%, and none for a class that is within two standard errors.
        """
        main = self._misfit.main if self._misfit and rejects(self) else np.empty(0, dtype=np.intp)
        gaps = np.abs(self.table["observed"].to_numpy() - self.table["expected"].to_numpy())
        return self.table.iloc[main].assign(share=gaps[main] / gaps.sum())

    @property
    def misfit_matters(self) -> bool:
        """Whether the misfit is both clear (p ≤ 0.01) and large (2% or more misplaced), and so warned of."""
        is_clear = self.pvalue is not None and self.pvalue <= CLEAR_PVALUE
        return is_clear and self._misfit is not None and self._misfit.estimate >= LARGE_MISFIT

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[Note]]:
        forms = {
            "observed": "{:,.1f}" if (self.table["observed"].to_numpy() % 1).any() else "{:,.0f}",
            "expected": "{:,.1f}",
        }
        table = pd.DataFrame(
            {
                name: list(map(forms.get(name, "{:z.2f}").format, values.tolist()))
                for name, values in self.table.items()
            },
            self.table.index,
        )
        return heading_of(self), table, self.notes


def rejects(test: ChiSquare) -> bool:
    """Whether there is a p-value, and it rejects the model at the 5% level."""
    return test.pvalue is not None and test.pvalue < 0.05


def heading_of(test: ChiSquare) -> str:
    """A line with the test's verdict, and one with the share misplaced."""
    heading = f"Chi-square {test.statistic:,.3f} on {test.df} df"
    if test.pvalue is None:
        return heading + ": the fit cannot be tested"
    verdict = "rejected" if rejects(test) else "not rejected"
    heading += f", {format_pvalue(test.pvalue)} {_HOW[test.method]}: the model is {verdict} at 5%"
    return f"{heading}\n{misplaced_in_words(test)}"


def misplaced_in_words(test: ChiSquare) -> str:
    assert test._misfit is not None
    return test._misfit.in_words()


def misplaced_columns(test: ChiSquare | None) -> dict[str, float]:
    """The share misplaced and its limits for a row of a table."""
    return as_columns(test._misfit if test else None)


def main_classes(test: ChiSquare | None) -> str:
    """The labels of the classes that account for most of the misfit, for one cell of a table."""
    if test is None or test._misfit is None or not rejects(test):
        return ""
    return "; ".join(map(class_name, test.table.index[test._misfit.main]))


def weight_of_misfit(test: ChiSquare) -> str:
    """A sentence on whether the misfit of a model that the test rejects is cause for concern."""
    assert test._misfit is not None
    if test.misfit_matters:
        return "The misfit is large enough to matter, so the estimates and intervals may mislead."
    if test._misfit.estimate >= LARGE_MISFIT:
        return f"The misfit may be large enough to matter, but it is not clear (p is over {CLEAR_PVALUE})."
    mark = f"the {LARGE_MISFIT:.0%} at which it would matter"
    if test._misfit.upper < LARGE_MISFIT:
        return f"The misfit is clearly under {mark}."
    return f"The misfit is estimated at under {mark}, though it could be more."


def chi_square(
    result: Result,
    min_expected: float = 5,
    method: str | None = None,
    replicates: int = 999,
    seed: Seed = 0,
    by: str | Sequence[str] | None = None,
) -> ChiSquare:
    """The last test is kept, since a fit's summary, its comparisons and its findings ask for the same."""
    asked = repr((min_expected, method, replicates, seed, by))
    if type(seed) is not int or result.worked_out.get(ChiSquare, [None])[0] != asked:
        test = _test(result, min_expected, method, replicates, seed, by)
        result.worked_out[ChiSquare] = asked, replace(test, notes=(*_misfit_notes(test), *test.notes))
    kept: ChiSquare = result.worked_out[ChiSquare][1]
    return replace(kept, table=kept.table.copy(), groups=None if kept.groups is None else kept.groups.copy())


def not_tested(error: DataError) -> Note:
    return Note.warning("not_tested", "The fit was not tested. " + error.message)


def _misfit_notes(test: ChiSquare) -> list[Note]:
    if not rejects(test):
        return []
    assert test._misfit is not None
    weight, where = weight_of_misfit(test), gaps_in_words(test.misplaced_classes)
    text = f"{test._misfit.in_brief()}. {weight} {where}".rstrip()
    return [Note.warning("rejected_model", text) if test.misfit_matters else Note("size_of_misfit", text)]


def _test(
    result: Result,
    min_expected: float,
    method: str | None,
    replicates: int,
    seed: Seed,
    by: str | Sequence[str] | None = None,
) -> ChiSquare:
    from scipy.special import chdtrc

    if result.whole.law.has_coefficients:
        return _with_covariates(result.whole, min_expected, method, by)
    if by is not None:
        raise DataError(
            "A test by group needs a fit with a formula. To test a model without covariates, give one "
            "parameter '~ 1'."
        )
    bins = fitted_bins(result, min_expected)
    default, why = _valid_method(result, bins)
    method = method or default
    require_choice("chi-square method", method, _HOW)
    if result.table.design and method == "bootstrap":
        raise DataError("The parametric bootstrap ignores a survey's design. Use method='corrected'.")
    is_pooled = result.posterior is not None and bool(result.posterior.settings.get("pool"))
    if result.posterior is not None and method == "corrected" and not is_pooled:
        test = _test(fit_table(result.law, result.table), min_expected, method, replicates, seed)
        moved = "A posterior mean has no correction, so the model is tested at its maximum likelihood."
        return replace(test, notes=(*test.notes, Note("tested_at_maximum", moved)))

    observed, expected, variance = (row[0] for row in bins.tally(result.values, bins.table.count[None]))
    table = pd.DataFrame(
        {"observed": observed, "expected": expected, "residual": _residuals(observed, expected, variance)},
        index=pd.Index(bins.labels, name="class"),
    )
    statistic = pearson = float(pearson_statistic(observed, expected, variance))
    estimated = result.law.space.dimension
    df = len(observed) - bins.constraints - estimated
    notes = [] if bins.multinomial else [_AT_RISK]
    if df <= 0:
        cause = f"{len(observed)} classes cannot test {estimated} estimated parameters"
        notes.append(Note("nothing_to_test", f"No degree of freedom is left: {cause}. {_MORE_CELLS}"))
        return ChiSquare(statistic, 0, None, method, table, tuple(notes), pearson, None)

    pvalue = asymptotic = float(chdtrc(df, pearson))
    scale = np.sqrt(np.maximum(variance, 1e-200))
    # Pooled estimates follow other groups' cases too, and those of a failed fit follow no known rule. The
    # noise in their residuals is taken to be that of held parameters.
    follows_cases = result.converged and not is_pooled
    weights = bins.table.covariance(_moves(result, bins, follows_cases) / scale)
    misfit = measure_misfit(bins, observed, expected, weights * np.outer(scale, scale), bins.table.design)
    if method == "bootstrap":
        beaten = int((_bootstrap(result, min_expected, replicates, generator(seed)) >= pearson - 1e-9).sum())
        pvalue = (beaten + 1) / (replicates + 1)
        text = f"The p-value comes from {replicates:,} simulated tables, each refitted."
        if beaten == 0:
            text += " None fitted as badly, so the p-value is an upper bound."
        notes.append(Note("bootstrap_pvalue", text))
    elif method == "corrected":
        if not follows_cases:
            weights = bins.table.covariance(_moves(result, bins, net_of_estimates=True) / scale)
        pvalue = satterthwaite(pearson, weights, bins.table.design)
        if result.table.design:
            effect = np.trace(weights) / df
            statistic = pearson / effect
            notes.append(_design_note(pearson, effect))
    if why and method in ("asymptotic", default):
        notes.append(
            Note("not_chi_square", f"The chi-square distribution does not apply exactly, because {why}.")
        )
    return ChiSquare(statistic, df, pvalue, method, table, tuple(notes), pearson, asymptotic, _misfit=misfit)


def _residuals(observed: Floats, expected: Floats, variance: Floats) -> Floats:
    return (observed - expected) / np.sqrt(np.maximum(variance, 1e-200))


def pearson_statistic(observed: Floats, expected: Floats, variance: Floats) -> Floats:
    return (_residuals(observed, expected, variance) ** 2).sum(axis=-1)


def fitted_bins(result: Result, min_expected: float) -> Bins:
    if not isinstance(min_expected, Real) or not 0 <= min_expected < np.inf:
        raise DataError(f"min_expected must be a number of 0 or more, such as 5, not {min_expected!r}.")
    whole = result.whole
    return HasBins.of(whole.fitted).chi_square_bins(whole.table, whole.values, min_expected)


def _design_note(pearson: float, effect: float) -> Note:
    return Note(
        "design_corrected", f"Pearson's {pearson:,.2f} was divided by a design effect of {effect:.2f}."
    )


def _with_covariates(
    result: Result, min_expected: float, method: str | None, by: str | Sequence[str] | None
) -> ChiSquare:
    from scipy.special import chdtrc

    from fecund.estimation.inference.covariate_chi_square import covariate_test

    require_choice("chi-square method with covariates:", method or "corrected", ["corrected"])
    tested = result if result.method == "moments" and result.converged else at_maximum(result)
    bins = fitted_bins(tested, min_expected)
    test = covariate_test(tested, bins, min_expected, by)
    notes = [] if bins.multinomial else [_AT_RISK]
    notes += [
        Note("expected_by_case", "Expected counts add up each case's own chances."),
        Note(
            "not_chi_square",
            "The covariates leave the statistic no plain chi-square distribution, so df is a guide only.",
        ),
    ]
    if test.pvalue is None:
        notes.append(Note("nothing_to_test", f"No degree of freedom is left. {_MORE_CELLS}"))
    if test.groups is not None:
        text = (
            "The p-value is for all groups together. Each group's own is in .groups, NaN if it has too few "
            "classes."
        )
        notes.append(Note("groups_together", text))
    if tested.table.design and test.pvalue is not None:
        notes.append(_design_note(test.pearson, test.design_effect))
    if tested.method != result.method:
        notes.append(Note("tested_at_maximum", "The model is tested at its maximum likelihood."))
    return ChiSquare(
        statistic=test.statistic,
        df=test.df,
        pvalue=test.pvalue,
        method="corrected",
        table=test.table,
        notes=tuple(notes),
        pearson=test.pearson,
        asymptotic_pvalue=float(chdtrc(test.df, test.pearson)) if test.df else None,
        groups=test.groups,
        _misfit=test.misfit,
    )


def _valid_method(result: Result, bins: Bins) -> tuple[str, str]:
    """The p-value to use, and why the asymptotic one fails."""
    if result.table.design:
        return "corrected", "the sample is weighted and clustered"
    if not bins.multinomial:
        return "corrected", "each class counts only those still at risk"
    if result.method != "mle" and result.names:
        estimates = "moments" if result.method == "moments" else "posterior means"
        return "bootstrap", f"the estimates are {estimates}"
    if result.at_boundary or np.isinf(result.se).any():
        return "bootstrap", "an estimate lies on a boundary or is not identified"
    has_finer_cells = (result.table.count > 0).sum() > 1.5 * len(bins.labels)
    if result.table.about.continuous and result.names and has_finer_cells:
        return "corrected", "the estimates use finer cells than the test does"
    return "asymptotic", ""


def _bootstrap(result: Result, min_expected: float, replicates: int, rng: np.random.Generator) -> Floats:
    """Pearson's statistic of tables simulated from the fit and refitted by the same estimator."""
    layout, chance = ListsOutcomes.of(result.fitted).outcomes(result.table, result.values)
    counts = rng.multinomial(max(round(result.table.total), 1), chance, replicates).astype(float)
    pieces = pieces_of(result.law, counts) if result.names and result.posterior is None else [counts]
    return np.concatenate(list(in_workers(partial(_refitted, result, min_expected, layout), pieces)))


def _refitted(result: Result, min_expected: float, layout: Tally, counts: Floats) -> Floats:
    law, space = result.law, result.law.space
    fitted = HasBins.of(result.fitted).chi_square_bins(layout, result.values, min_expected)

    def statistics(law: Law, values: Values, rows: slice | Bools = slice(None)) -> Floats:
        is_fitted_law = law.name == result.fitted.name
        bins = fitted if is_fitted_law else fitted.under(Chances(law, fitted.table).log_cells)
        return pearson_statistic(*bins.tally(values, counts[rows]))

    if not result.names:
        return statistics(law, result.values)
    if result.posterior is not None:
        return statistics(law, space.values_at(_posterior_means(result, layout, counts)))
    estimates = estimate_rows(law, result.method, layout, counts)
    found = statistics(law, space.values(estimates.point))
    if limit := estimates.limit:
        values = limit.likelihood.space.values(limit.point)
        found[estimates.at_limit] = statistics(limit.likelihood.law, values, estimates.at_limit)
    return found


def _posterior_means(result: Result, layout: Tally, counts: Floats) -> Floats:
    """The posterior mean for each simulated table, by reweighting the draws with its likelihood."""
    space, draws = result.law.space, result.sampled("Posterior means").thinned(4000)
    log_cells = np.maximum(Chances(result.law, layout).log_cells(space.values_at(draws)), -1e4)
    means = []
    for block in np.array_split(counts - layout.count, len(counts) // 16 + 1):
        log_weight = block @ log_cells.T
        weight = np.exp(log_weight - log_weight.max(axis=1, keepdims=True))
        means.append(weight @ draws / weight.sum(axis=1, keepdims=True))
    return np.concatenate(means)


def _moves(result: Result, bins: Bins, net_of_estimates: bool) -> Floats:
    """How a case in each cell moves observed less expected, both by itself and through the estimates.

    The covariance of these moves is the noise in the residuals. Standardised, it also gives the weights of
    the chi-square variables whose sum the statistic tends to, and so Rao and Scott's correction.
    """
    table, law = bins.table, result.law
    moves = bins.member - bins.expectation(result.values)[0][0]
    if result.limiting is not None:
        limit = limit_of(law, result.table)
        assert limit is not None
        law = limit.law
    if net_of_estimates and law.space.size:
        estimates = estimates_on(result, law, table)
        steps = np.where(estimates.on_edge, 0, 1e-5 * np.eye(law.space.size))
        shifted = law.space.values(np.vstack([estimates.point + steps, estimates.point - steps]))
        above, below = np.split(bins.tally(shifted, table.count[None] / table.total)[1], 2)
        influence = np.where(table.count[:, None] > 0, estimates.influence(np.arange(1))[0], 0)
        moves = moves - influence @ (above - below) / 2e-5
    return moves
