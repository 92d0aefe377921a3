"""Pearson's test of fit, with a p-value that is valid for the estimator, the design and any covariates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from fecund.estimation.inference.display import Displayed, format_pvalue
from fecund.estimation.inference.intervals import at_maximum, estimates_on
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
_MORE_CELLS = "Hold a parameter, or use a table with more cells."


@dataclass(frozen=True, eq=False, repr=False)
class ChiSquare(Displayed):
    """A test of fit. A small ``pvalue`` speaks against the model; it is None if no test is possible.

    ``table`` has observed, expected and residual by class. For a survey, ``statistic`` is Pearson's
    divided by the mean design effect. ``asymptotic_pvalue`` refers ``pearson``, the plain statistic, to
    the chi-square distribution on ``df`` degrees of freedom, whether or not that is valid. A test ``by``
    covariates has each group's own statistic, df and pvalue in ``groups``.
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

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[Note]]:
        heading = f"Chi-square {self.statistic:,.3f} on {self.df} df"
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
        if self.pvalue is None:
            return heading + ": the fit cannot be tested", table, self.notes
        verdict = "rejected" if self.pvalue < 0.05 else "not rejected"
        heading += f", {format_pvalue(self.pvalue)} {_HOW[self.method]}: the model is {verdict} at 5%"
        return heading, table, self.notes


def chi_square(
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
    if result.posterior is not None and method == "corrected" and not result.posterior.settings.get("pool"):
        test = chi_square(fit_table(result.law, result.table), min_expected, method, replicates, seed)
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
    if method == "bootstrap":
        beaten = int((_simulated_statistics(result, min_expected, replicates, seed) >= pearson - 1e-9).sum())
        pvalue = (beaten + 1) / (replicates + 1)
        text = f"The p-value comes from {replicates:,} simulated tables, each refitted."
        if beaten == 0:
            text += " None fitted as badly, so the p-value is an upper bound."
        notes.append(Note("bootstrap_pvalue", text))
    elif method == "corrected":
        effect, pvalue = _rao_scott(result, bins, variance, pearson, df)
        if result.table.design:
            statistic = pearson / effect
            notes.append(_design_note(pearson, effect))
    if why and method in ("asymptotic", default):
        notes.append(
            Note("not_chi_square", f"The chi-square distribution does not apply exactly, because {why}.")
        )
    return ChiSquare(statistic, df, pvalue, method, table, tuple(notes), pearson, asymptotic)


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


def _simulated_statistics(result: Result, min_expected: float, replicates: int, seed: Seed) -> Floats:
    """Those of the last bootstrap are kept, since a comparison of fits and their tests ask for the same."""
    asked = min_expected, replicates, seed
    if type(seed) is not int or result.worked_out.get(ChiSquare, [None])[0] != asked:
        result.worked_out[ChiSquare] = asked, _bootstrap(result, min_expected, replicates, generator(seed))
    return result.worked_out[ChiSquare][1]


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


def _rao_scott(result: Result, bins: Bins, variance: Floats, pearson: float, df: int) -> tuple[float, float]:
    """The mean design effect and the p-value, from the first two moments of the statistic's limit.

    Each case moves the residuals both by itself and through the estimates. The covariance of those
    moves gives the weights of the chi-square variables whose sum the statistic tends to.
    """
    table, law = bins.table, result.law
    moves = bins.member - bins.expectation(result.values)[0][0]
    if result.limiting is not None:
        limit = limit_of(law, result.table)
        assert limit is not None
        law = limit.law
    if law.space.size:
        estimates = estimates_on(result, law, table)
        steps = np.where(estimates.on_edge, 0, 1e-5 * np.eye(law.space.size))
        shifted = law.space.values(np.vstack([estimates.point + steps, estimates.point - steps]))
        above, below = np.split(bins.tally(shifted, table.count[None] / table.total)[1], 2)
        influence = np.where(table.count[:, None] > 0, estimates.influence(np.arange(1))[0], 0)
        moves = moves - influence @ (above - below) / 2e-5
    weights = table.covariance(moves / np.sqrt(np.maximum(variance, 1e-200)))
    return np.trace(weights) / df, satterthwaite(pearson, weights, table.design)
