"""Tests whether the areas differ at all, and whether the model describes how they do."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.linalg import orth
from scipy.special import chdtrc, ndtr, ndtri

from fecund.areas.direct import Direct, which
from fecund.areas.model import AreaModel, Conditional
from fecund.estimation.inference.display import Displayed, format_pvalue
from fecund.support.arrays import Floats
from fecund.support.messages import option
from fecund.support.notes import Note

_EDGES = np.array([-3, -2, -1, 0, 1, 2, 3])
_CLASSES = ["below -3", "-3 to -2", "-2 to -1", "-1 to 0", "0 to 1", "1 to 2", "2 to 3", "above 3"]
# With fewer events expected, a residual is too coarse to be compared with the normal distribution.
_FEWEST_EVENTS = 5
_FEWEST_AREAS = 10
# The chance of a warning of outliers, or of drift, if the model is right.
_FALSE_ALARM = 0.01
# A shift of all areas by less than this share of their errors changes no reading.
_NOTABLE_DRIFT = 0.25


@dataclass(frozen=True, eq=False, repr=False)
class AreaFit(Displayed):
    """A small ``pvalue`` speaks against the model. It is None if too few areas can be tested.

    ``residuals`` has each area's distance from what the others predict for it, in standard deviations.
    ``table`` counts them by class, and ``statistic`` is Pearson's for that table.
    """

    statistic: float
    pvalue: float | None
    table: pd.DataFrame
    residuals: pd.Series
    notes: tuple[Note, ...]

    @property
    def verdict(self) -> str:
        if self.pvalue is None:
            return "The fit cannot be tested"
        return (
            f"Chi-square of the residuals {self.statistic:,.2f}, {format_pvalue(self.pvalue)} by simulation"
        )

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        return self.verdict, self.table.round(1), self.notes


def differences_pvalue(direct: Direct, model: AreaModel) -> float:
    """The test that all areas have the same true value.

    Cochran's test can miss a pattern in many noisy areas. So there is also a test for the covariates, and a
    score test for each further effect. The least p-value is multiplied by their number.
    """
    level, size = direct.pooled_level(), len(model.sampled)
    estimate, noise = direct.working(level)
    residual = (estimate - level) / np.sqrt(noise)
    pvalues = [chdtrc(len(level) - 1, residual @ residual)]

    columns = (
        np.column_stack([np.ones(size), model.matrix, model.offset])[model.sampled] / np.sqrt(noise)[:, None]
    )
    basis = orth(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300), rcond=1e-10)
    if basis.shape[1] > 1:
        pvalues.append(chdtrc(basis.shape[1] - 1, ((residual @ basis) ** 2).sum()))

    flat = replace(model, matrix=np.ones((size, 1)), offset=np.zeros(size), estimate=estimate, noise=noise)
    alike = Conditional(flat, np.zeros(len(model.effects)))
    for effect in model.sampled_effects[1:]:
        # Satterthwaite's scaled chi-square has the statistic's mean and variance.
        product = effect.times(alike.projection)
        mean, half_variance = np.trace(product), np.vdot(product, product.T)
        statistic = alike.weighted_residual @ effect.times(alike.weighted_residual)
        pvalues.append(chdtrc(mean**2 / half_variance, max(statistic, 0) * mean / half_variance))
    return float(min(len(pvalues) * min(pvalues), 1))


def noise_share(direct: Direct, linked: Floats) -> float:
    """The mean sampling variance of the direct estimates over their variance, but at most 1."""
    observed, noise = direct.observed[direct.sampled], direct.noise[direct.sampled]
    if direct.survey is None:
        observed = direct.scale.linked(observed)
    else:
        plain = direct.scale.plain(linked[direct.sampled])
        noise = direct.dispersion(plain) * direct.scale.slope(plain)
    return float(noise.mean() / max(observed.var(ddof=1), noise.mean()))


def residuals(direct: Direct, fitted: Conditional) -> Floats:
    """Of the sampled areas, each left out in turn. NaN where that cannot be done, or events are too few."""
    model, precision = fitted.model, fitted.projection_diagonal
    # An area that is alone in a level of the formula is fitted exactly.
    precision = np.where(precision > 1e-9 * (fitted.leverage**2).sum(axis=1), precision, np.nan)
    if direct.survey is None:
        return fitted.weighted_residual / np.sqrt(precision)
    scale = direct.scale
    predicted = scale.plain(model.estimate - fitted.weighted_residual / precision)
    slope, noise = scale.slope(predicted), direct.dispersion(predicted)
    doubt = np.maximum(1 / precision - model.noise, 0)
    gap = scale.stabilised(direct.observed[direct.sampled]) - scale.stabilised(predicted)
    return np.where(slope / noise >= _FEWEST_EVENTS, gap / np.sqrt(noise + slope * doubt), np.nan)


def outlier_notes(direct: Direct, fitted: Conditional) -> list[Note]:
    far = np.zeros(len(direct.areas), dtype=bool)
    far[direct.sampled] = np.abs(residuals(direct, fitted)) > -ndtri(_FALSE_ALARM / 2 / direct.sampled.sum())
    if not far.any():
        return []
    text = (
        f"Areas too far from what the others predict for chance to explain: {which(direct.labels, far)}. "
        "If their data are sound they have been shrunk too far, so read their direct estimates too."
    )
    return [Note.warning("outlying_areas", text)]


def drift_notes(direct: Direct, fitted: Conditional) -> list[Note]:
    """The model gives precise areas more say. That biases all, if precise areas are unlike the others."""
    if direct.survey is None:
        return []
    scale, sampled = direct.scale, direct.sampled
    weight = direct.survey.size[sampled[: len(direct.survey.size)]]
    weight, smoothed = weight / weight.sum(), scale.plain(fitted.mean[sampled])
    means = np.array([weight @ smoothed, weight @ direct.observed[sampled]])
    influence = weight * scale.slope(smoothed) * fitted.model.noise
    gap, variance = abs(means[0] - means[1]), influence @ fitted.projection @ influence
    typical_error = np.median(scale.slope(smoothed) * np.sqrt(fitted.variance[sampled]))
    is_beyond_chance = gap**2 > ndtri(_FALSE_ALARM / 2) ** 2 * variance
    if not is_beyond_chance or gap < _NOTABLE_DRIFT * typical_error:
        return []
    found, expected = scale.shown(means)
    text = (
        f"The estimates average {found:.4g}, and the direct ones {expected:.4g}. The areas with the most "
        "precise samples are unlike the others, and draw them all their way. Add a covariate that sets them "
        "apart, or give "
    )
    return [Note.warning("does_not_add_up", text + option("add_up", "nation") + ".")]


def goodness_of_fit(
    direct: Direct, fitted: Conditional, replicates: int, rng: np.random.Generator
) -> AreaFit:
    """The variances are fitted to the residuals' spread, so it is their shape that can be tested."""
    own = residuals(direct, fitted)
    tested, every = np.isfinite(own), np.full(len(direct.areas), np.nan)
    every[direct.sampled] = own
    notes = []
    if not tested.all():
        text = (
            f"Areas left out of the test, as they expect under {_FEWEST_EVENTS} events or are alone in a "
            f"level of the formula: {(~tested).sum():,}."
        )
        notes.append(Note("areas_not_tested", text))
    expected = tested.sum() * np.diff(ndtr(_EDGES), prepend=0, append=1)
    observed, statistic, pvalue = np.full(len(expected), np.nan), np.nan, None
    if tested.sum() < _FEWEST_AREAS or np.ptp(own[tested]) < 1e-6:
        notes.append(Note("too_few_areas", f"The test needs {_FEWEST_AREAS} areas whose estimates differ."))
    else:
        rows = np.vstack([own, fitted.simulated_residuals(replicates, rng)])[:, tested]
        classes = np.digitize((rows - rows.mean(axis=1)[:, None]) / rows.std(axis=1)[:, None], _EDGES)
        counts = np.stack([(classes == number).sum(axis=1) for number in range(len(expected))], axis=1)
        pearson = ((counts - expected) ** 2 / expected).sum(axis=1)
        observed, statistic, pvalue = (
            counts[0],
            float(pearson[0]),
            float((pearson >= pearson[0] - 1e-9).mean()),
        )
    table = pd.DataFrame({"observed": observed, "expected": expected}, pd.Index(_CLASSES, name="residual"))
    return AreaFit(statistic, pvalue, table, pd.Series(every, direct.labels, name="residual"), (*notes,))
