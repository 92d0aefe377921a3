"""Pearson's test of fit, with a p-value that is valid for the estimator and the sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from fecund.data.arrays import Floats
from fecund.data.errors import DataError, require_choice
from fecund.estimation.classes import Classes
from fecund.estimation.display import Displayed, format_pvalue
from fecund.estimation.fit import Fit
from fecund.estimation.fitting import ESTIMATORS, estimate_rows
from fecund.estimation.likelihood import Likelihood
from fecund.estimation.model import Model, Values
from fecund.estimation.seeds import Seed, generator

_HOW = {
    "asymptotic": "from the chi-square distribution",
    "bootstrap": "by parametric bootstrap",
    "corrected": "with the Rao-Scott correction",
}


@dataclass(frozen=True, eq=False, repr=False)
class ChiSquare(Displayed):
    """A test of fit. A small ``pvalue`` speaks against the model; it is None if no test is possible.

    ``table`` has observed, expected and residual by class. For a survey, ``statistic`` is Pearson's
    divided by the mean design effect. ``asymptotic_pvalue`` refers ``pearson``, the plain statistic, to
    the chi-square distribution on ``df`` degrees of freedom, whether or not that is valid.
    """

    statistic: float
    df: int
    pvalue: float | None
    method: str
    table: pd.DataFrame
    notes: tuple[str, ...]
    pearson: float
    asymptotic_pvalue: float | None

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        heading = f"Chi-square {self.statistic:,.3f} on {self.df} df"
        forms = {
            "observed": "{:,.1f}" if (self.table["observed"] % 1).any() else "{:,.0f}",
            "expected": "{:,.1f}",
        }
        table = pd.DataFrame(
            {name: values.map(forms.get(name, "{:z.2f}").format) for name, values in self.table.items()}
        )
        if self.pvalue is None:
            return heading + ": the fit cannot be tested", table, self.notes
        verdict = "rejected" if self.pvalue < 0.05 else "not rejected"
        heading += f", {format_pvalue(self.pvalue)} {_HOW[self.method]}: the model is {verdict} at 5%"
        return heading, table, self.notes


def residuals(observed: Floats, expected: Floats, variance: Floats) -> Floats:
    return (observed - expected) / np.sqrt(np.maximum(variance, 1e-200))


def pearson_statistic(observed: Floats, expected: Floats, variance: Floats) -> Floats:
    return (residuals(observed, expected, variance) ** 2).sum(axis=-1)


def fitted_classes(fit: Fit, min_expected: float) -> Classes:
    if not isinstance(min_expected, Real) or not 0 <= min_expected < np.inf:
        raise DataError(f"min_expected must be a number of 0 or more, such as 5, not {min_expected!r}.")
    return fit.model._classes(fit.data, fit._values, min_expected)


def chi_square(fit: Fit, min_expected: float, method: str | None, replicates: int, seed: Seed) -> ChiSquare:
    from scipy.special import chdtrc

    classes = fitted_classes(fit, min_expected)
    default, why = _valid_method(fit, classes)
    method = method or default
    require_choice("chi-square method", method, _HOW)
    if fit.data.design and method == "bootstrap":
        raise DataError("The parametric bootstrap ignores a survey's design. Use method='corrected'.")
    if fit._posterior is not None and method == "corrected" and not fit._posterior.settings.get("pool"):
        test = chi_square(fit._spec.fit(fit.data), min_expected, method, replicates, seed)
        moved = "A posterior mean has no correction, so the model is tested at its maximum likelihood."
        return replace(test, notes=(*test.notes, moved))

    observed, expected, variance = (row[0] for row in classes.tally(fit._values, classes.table.count[None]))
    table = pd.DataFrame(
        {"observed": observed, "expected": expected, "residual": residuals(observed, expected, variance)},
        index=pd.Index(classes.labels, name="class"),
    )
    statistic = pearson = float(pearson_statistic(observed, expected, variance))
    estimated = fit._spec._space.dimension
    df = len(observed) - classes.constraints - estimated
    notes = [] if classes.multinomial else ["Expected counts are those among the cases still at risk."]
    if df <= 0:
        notes.append(
            f"No degree of freedom is left: {len(observed)} classes cannot test {estimated} estimated "
            "parameters. Hold a parameter, or use a table with more cells."
        )
        return ChiSquare(statistic, 0, None, method, table, tuple(notes), pearson, None)

    pvalue = asymptotic = float(chdtrc(df, pearson))
    if method == "bootstrap":
        beaten = int((_bootstrap(fit, min_expected, replicates, generator(seed)) >= pearson - 1e-9).sum())
        pvalue = (beaten + 1) / (replicates + 1)
        floor = " None fitted as badly, so the p-value is an upper bound." * (beaten == 0)
        notes.append(f"The p-value comes from {replicates:,} simulated tables, each refitted.{floor}")
    elif method == "corrected":
        effect, pvalue = _rao_scott(fit, classes, variance, pearson, df)
        statistic = pearson / effect if fit.data.design else pearson
        notes += [f"Pearson's {pearson:,.2f} was divided by a design effect of {effect:.2f}."] * bool(
            fit.data.design
        )
    if why and (method == "asymptotic" or method == default):
        notes.append(f"The chi-square distribution does not apply exactly, because {why}.")
    return ChiSquare(statistic, df, pvalue, method, table, tuple(notes), pearson, asymptotic)


def _valid_method(fit: Fit, classes: Classes) -> tuple[str, str]:
    """The p-value to use, and why the asymptotic one fails."""
    if fit.data.design:
        return "corrected", "the sample is weighted and clustered"
    if not classes.multinomial:
        return "corrected", "each class counts only those still at risk"
    if fit.method != "mle" and fit.estimated:
        return "bootstrap", f"the estimates are {'moments' if fit.method == 'moments' else 'posterior means'}"
    if fit.at_boundary or np.isinf(fit._se).any():
        return "bootstrap", "an estimate lies on a boundary or is not identified"
    if (
        fit.data.about.get("continuous")
        and fit.estimated
        and (fit.data.count > 0).sum() > 1.5 * len(classes.labels)
    ):
        return "corrected", "the estimates use finer cells than the test does"
    return "asymptotic", ""


def _bootstrap(fit: Fit, min_expected: float, replicates: int, rng: np.random.Generator) -> Floats:
    """Pearson's statistic of tables simulated from the fit and refitted by the same estimator."""
    spec, space = fit._spec, fit._spec._space
    layout, chance = fit.model._sampling_plan(fit.data, fit._values)
    counts = rng.multinomial(max(round(fit.data.total), 1), chance, replicates).astype(float)
    fitted = fit.model._classes(layout, fit._values, min_expected)

    def statistics(model: Model, values: Values, rows: Any = slice(None)) -> Floats:
        classes = fitted if type(model) is type(fit.model) else fitted.under(model)
        return pearson_statistic(*classes.tally(values, counts[rows]))

    if not fit.estimated:
        return statistics(spec, fit._values)
    if fit._posterior is not None:
        return statistics(spec, space.values_at(_posterior_means(fit, layout, counts)))
    estimates = estimate_rows(spec, fit.method, layout, counts)
    result = statistics(spec, space.values(estimates.point))
    if limit := estimates.limit:
        values = limit.likelihood.space.values(limit.point)
        result[estimates.at_limit] = statistics(limit.likelihood.model, values, estimates.at_limit)
    return result


def _posterior_means(fit: Fit, layout: Any, counts: Floats) -> Floats:
    """The posterior mean for each simulated table, by reweighting the draws with its likelihood."""
    space, draws = fit._spec._space, fit._sampled("Posterior means").thinned(4000)
    log_cells = np.maximum(Likelihood(fit._spec, layout).log_cells(space.values_at(draws)), -1e4)
    means = []
    for block in np.array_split(counts - layout.count, len(counts) // 1000 + 1):
        log_weight = block @ log_cells.T
        weight = np.exp(log_weight - log_weight.max(axis=1, keepdims=True))
        means.append(weight @ draws / weight.sum(axis=1, keepdims=True))
    return np.concatenate(means)


def _rao_scott(fit: Fit, classes: Classes, variance: Floats, pearson: float, df: int) -> tuple[float, float]:
    """The mean design effect and the p-value, from the first two moments of the statistic's limit.

    Each case moves the residuals both by itself and through the estimates. The covariance of those
    moves gives the weights of the chi-square variables whose sum the statistic tends to.
    """
    from scipy.special import chdtrc, fdtrc

    table, spec = classes.table, fit._spec
    moves = classes.member - classes.expectation(fit._values)[0][0]
    if fit._limiting is not None:
        limit = spec._limit(fit.data)
        assert limit is not None
        spec = limit.model
    if space_size := spec._space.size:
        method = "mle" if fit.method == "bayes" else fit.method
        estimates = ESTIMATORS[method](Likelihood(spec, table), table.count[None] / table.total)
        steps = 1e-5 * np.eye(space_size) * ~estimates.on_edge
        shifted = spec._space.values(np.vstack([estimates.point + steps, estimates.point - steps]))
        above, below = np.split(classes.tally(shifted, table.count[None] / table.total)[1], 2)
        influence = np.where(table.count[:, None] > 0, estimates.influence(np.arange(1))[0], 0)
        moves = moves - influence @ (above - below) / 2e-5
    weights = table._covariance(moves / np.sqrt(np.maximum(variance, 1e-200)))
    total, squares = np.trace(weights), (weights**2).sum()
    if not total > 0:
        raise DataError(
            "The sample has too few clusters to estimate the test's design effect. Use a larger group."
        )
    effective_df = total**2 / squares
    if table.design is None:
        return total / df, float(chdtrc(effective_df, pearson * total / squares))
    return total / df, float(
        fdtrc(effective_df, effective_df * table.design.degrees_of_freedom, pearson / total)
    )
