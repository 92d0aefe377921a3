"""The result of ``small_areas``."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from fecund.areas import checks
from fecund.areas.direct import Direct
from fecund.areas.maps.map import Map
from fecund.areas.maps.matching import Match
from fecund.areas.model import Conditional
from fecund.areas.posterior import Posterior
from fecund.estimation.inference.display import Displayed, format_pvalue
from fecund.support.arrays import Floats, Seed, generator
from fecund.support.errors import DataError
from fecund.support.limits import MAX_DRAWS, whole_number
from fecund.support.messages import option
from fecund.support.notes import Note
from fecund.support.wording import listed

METHODS = {"reml": "REML", "ml": "maximum likelihood", "moments": "moments", "bayes": "Bayes"}


@dataclass(frozen=True, eq=False)
class Smoothed:
    """Everything on the linked scale. ``fitted`` is the model at the point estimate of the variances."""

    direct: Direct
    by: Hashable
    method: str
    level: float
    fitted: Conditional
    posterior: Posterior
    estimate: Floats
    error: Floats
    shrinkage: Floats
    coefficient_names: list[str]
    differences_pvalue: float
    converged: bool
    diagnostics: pd.DataFrame | None
    map: Map | None
    match: Match | None
    notes: tuple[Note, ...]


@dataclass(frozen=True, eq=False, repr=False)
class AreaSummary(Displayed):
    """The model, what it found, its ``table`` of variances and coefficients, and ``notes``."""

    heading: str
    table: pd.DataFrame
    notes: tuple[Note, ...]

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        return self.heading, self.table, self.notes


class SmallAreas(Displayed):
    """Estimates of areas that borrow from each other. Get one from ``small_areas``.

    Every table is indexed by the area's name. A name that is repeated has its state in brackets.
    """

    def __init__(self, inner: Smoothed) -> None:
        self._inner = inner

    @property
    def measure(self) -> str:
        """What was estimated: "tfr", "sex_ratio", "under_five", or the name of a column or a parameter."""
        return self._inner.direct.measure

    @property
    def label(self) -> str:
        """The measure in words, with its unit."""
        return self._inner.direct.label

    @property
    def from_survey(self) -> bool:
        return self._inner.direct.survey is not None

    @property
    def method(self) -> str:
        return self._inner.method

    @property
    def level(self) -> float:
        """Of the intervals."""
        return self._inner.level

    @property
    def converged(self) -> bool:
        return self._inner.converged

    @property
    def map(self) -> Map | None:
        return self._inner.map

    @property
    def notes(self) -> tuple[Note, ...]:
        return self._inner.notes

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self._inner.direct.labels, name=self._inner.by, tupleize_cols=False)

    def _series(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, self._index, name=name)

    @cached_property
    def _table(self) -> pd.DataFrame:
        inner, direct = self._inner, self._inner.direct
        scale, plain = direct.scale, direct.scale.plain(inner.estimate)
        lower, upper = (inner.posterior.areas.quantile(chance) for chance in self._tails)
        columns = {
            "direct": scale.shown(direct.value),
            "direct_se": scale.shown_error(direct.value, direct.se),
            "estimate": scale.shown(plain),
            "se": scale.shown_error(plain, scale.slope(plain) * inner.error),
            # A narrow interval can miss an estimate whose variances lie at 0.
            "lower": scale.shown(scale.plain(np.minimum(lower, inner.estimate))),
            "upper": scale.shown(scale.plain(np.maximum(upper, inner.estimate))),
        }
        return pd.DataFrame(columns, self._index)

    @property
    def _tails(self) -> tuple[float, float]:
        return (1 - self.level) / 2, (1 + self.level) / 2

    @property
    def table(self) -> pd.DataFrame:
        """``direct`` and ``direct_se`` from the area's own sample, then ``estimate``, ``se`` and its limits.

        ``se`` is the root mean squared error, or for "bayes" the posterior SD.
        """
        return self._table.copy()

    @property
    def names(self) -> pd.DataFrame:
        """Each ``area``'s name by itself, and its ``state`` if states were given."""
        direct = self._inner.direct
        states = {} if direct.states is None else {"state": direct.states}
        return pd.DataFrame({"area": direct.areas, **states}, self._index)

    def to_frame(self) -> pd.DataFrame:
        """The ``table`` with each area's state, its shrinkage and, for a survey, its number of clusters."""
        frame = pd.concat([self.names.drop(columns="area"), self._table, self.shrinkage], axis=1)
        if (survey := self._inner.direct.survey) is not None:
            frame["clusters"] = np.pad(survey.clusters, (0, len(frame) - len(survey.clusters)))
        return frame

    @property
    def shrinkage(self) -> pd.Series:
        """The share of each estimate's weight that is borrowed: 0 keeps the direct one, and 1 ignores it."""
        return self._series(self._inner.shrinkage, "shrinkage")

    @property
    def noise_share(self) -> float:
        """The share of the variance among the direct estimates that is sampling error."""
        return checks.noise_share(self._inner.direct, self._inner.fitted.mean)

    @property
    def differences_pvalue(self) -> float:
        """Of the test that all areas are alike. If it is large, a map may show nothing but noise."""
        return self._inner.differences_pvalue

    @property
    def variances(self) -> pd.Series:
        """Of the effects of the "area", its "state" and its "neighbours", on the scale of the model.

        For "bayes" they are posterior means.
        """
        names = pd.Index([effect.name for effect in self._inner.fitted.model.effects], name="effect")
        return pd.Series(self._inner.fitted.variances, names, name="variance")

    @property
    def coefficients(self) -> pd.DataFrame:
        """The regression, on the scale of the model: ``estimate``, ``se``, ``lower`` and ``upper``."""
        fitted, mixture = self._inner.fitted, self._inner.posterior.coefficients
        estimate, se = fitted.coefficients, np.linalg.norm(fitted.coefficient_root, axis=1)
        if self.method == "bayes":
            estimate, se = mixture.mean, np.sqrt(mixture.variance)
        lower, upper = map(mixture.quantile, self._tails)
        columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, pd.Index(self._inner.coefficient_names, name="term"))

    @property
    def diagnostics(self) -> pd.DataFrame:
        """R-hat and the effective numbers of draws of each effect's SD, for "bayes"."""
        if self._inner.diagnostics is None:
            raise DataError("Only sampling has diagnostics. Use " + option("method", "bayes") + ".")
        return self._inner.diagnostics.copy()

    def chance_below(self, value: float) -> pd.Series:
        """Each area's chance that its true value is below ``value``, which is in the units of the table."""
        if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(value):
            raise DataError(f"The value must be one number, such as 2.1, not {value!r}.")
        scale = self._inner.direct.scale
        linked = scale.linked(scale.from_shown(np.clip([float(value)], *scale.ends)))
        return self._series(self._inner.posterior.areas.chance_below(linked), f"chance_below_{value:g}")

    def chance_above(self, value: float) -> pd.Series:
        """Each area's chance that its true value is above ``value``, which is in the units of the table."""
        return (1 - self.chance_below(value)).rename(f"chance_above_{value:g}")

    def draws(self, n: int = 1000, seed: Seed = 0) -> pd.DataFrame:
        """``n`` joint draws of the true values, with a column for each area.

        They hold the errors that areas share, so use them for a difference, a mean or a rank.
        """
        scale = self._inner.direct.scale
        linked = self._inner.posterior.draws(whole_number("n", n, 1, MAX_DRAWS), generator(seed))
        return pd.DataFrame(scale.shown(scale.plain(linked)), columns=self._index)

    def chi_square(self, replicates: int = 999, seed: Seed = 0) -> checks.AreaFit:
        """Tests whether the areas scatter about what the others predict for them as the model supposes.

        It returns the ``statistic``, its ``pvalue`` from so many simulated ``replicates``, a ``table`` of
        observed and expected areas, and each area's residual in ``residuals``.
        """
        replicates = whole_number("replicates", replicates, 19, MAX_DRAWS)
        return checks.goodness_of_fit(self._inner.direct, self._inner.fitted, replicates, generator(seed))

    def summary(self) -> AreaSummary:
        """The findings, the test of fit, and the model's coefficients and the SDs of its effects."""
        posterior, link = self._inner.posterior, self._inner.direct.scale.link
        lines = [
            self._heading(),
            f"Test that all areas are alike: {format_pvalue(self.differences_pvalue)}",
            self.chi_square().verdict,
        ]
        if link != "identity":
            lines.append(f"Coefficients and SDs are on the {link} scale")
        sds = np.sqrt(posterior.variances)
        mean = posterior.areas.weight @ sds
        effects = pd.DataFrame(
            {"estimate": np.sqrt(self.variances), "se": np.sqrt(posterior.areas.weight @ (sds - mean) ** 2)}
        )
        table = pd.concat([self.coefficients, effects.rename("SD of the {} effect".format)])
        return AreaSummary("\n".join(lines), table, self.notes)

    def _heading(self) -> str:
        inner, sampled = self._inner, self._inner.direct.sampled
        effects = {"area": "all areas", "state": "its state", "neighbours": "its neighbours"}
        sources = [effects[effect.name] for effect in inner.fitted.model.effects]
        if inner.coefficient_names != ["Intercept"]:
            sources.append("its covariates")
        return (
            f"{self.label} in {len(sampled):,} areas, by {METHODS[self.method]}, with {100 * self.level:g}% "
            f"intervals\nEach borrows from {listed(sources)}; the median area is shrunk by "
            f"{np.median(inner.shrinkage[sampled]):.0%}\n"
            f"About {self.noise_share:.0%} of the variance among the direct estimates is sampling error"
        )

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        return self._heading(), self._table, self.notes


def match_of(areas: SmallAreas) -> Match | None:
    """Where each row of the table lies on the map."""
    return areas._inner.match
