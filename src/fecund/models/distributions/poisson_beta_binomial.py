"""Sons ever born, from a Poisson number of births."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from fecund.estimation.laws.bins import Bins, multinomial_bins, pool_neighbours
from fecund.estimation.laws.chances import Chances
from fecund.estimation.laws.counts import CountLaw, falling_factorial, from_grid, grid_length
from fecund.estimation.laws.definition import built_in
from fecund.estimation.laws.law import Law
from fecund.estimation.laws.parameters import Arrays, Parameter, Values
from fecund.estimation.laws.protocols import Equation, HasLimit, Limit, moment_name
from fecund.estimation.model import Given, law_of
from fecund.math import log, log_factorial
from fecund.models.distributions.beta_mixing import (
    MU,
    THETA,
    BetaMixture,
    beta_moments,
    beta_shapes,
    draw_chances,
    log_beta_moment,
    log_beta_parts,
    mean_and_spread,
    raw_moment,
)
from fecund.models.distributions.childless import (
    CHILDLESS,
    products_with_childless,
    refuse_hidden_childless,
    with_childless,
)
from fecund.models.distributions.stopped_sons import StoppedSons
from fecund.numerics import ops
from fecund.numerics.memo import remembered
from fecund.numerics.ops import Value
from fecund.numerics.products import Exponent, Products
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.limits import MAX_BIRTHS
from fecund.support.notes import Note
from fecund.tables.counts import Spans
from fecund.tables.families import Families
from fecund.tables.labels import count_label
from fecund.tables.tally import Tally

# -- The probabilities of sons from their factorial moments F: P(X = x) = Σ (−1)^j F(x + j) / (x! j!).
#
# One series serves every x, where the sum over daughters needs one each, so derivatives come several
# times as fast. Its signs alternate and cost a factor of up to exp(2·lam) in accuracy, so only searching
# and sampling use it, and only for small lam.

# The terms past the largest value. They reach lam = 5, and further if mu is small.
_FURTHER_TERMS = 32


def series_arrays(x: Floats, moments: int) -> Arrays:
    """The arrays for these values, from the factorial moments of order 1 to ``moments``."""
    step = np.arange(float(moments))
    extra = step[:, None] + 1 - x
    size = np.exp(-log_factorial(x) - log_factorial(np.maximum(extra, 0)))
    return {
        "series_step": step,
        "series_later": 1.0 * (step > 0),
        "series_weights": (extra >= 0) * (1 - 2 * (extra % 2)) * size,
    }


@cache
def series_products(length: int, mothers_only: bool) -> Products:
    """The chances of 0 to ``length`` − 1 sons and of any number. ``mothers_only`` omits the childless."""
    x, order = np.arange(float(length)), np.arange(float(length + _FURTHER_TERMS))
    weights = np.vstack([x < 1, series_arrays(x, len(order) - 1)["series_weights"]])
    moments = beta_moments(order, 0 * order, 0 * order).times({("lam",): 1}, order)
    grid = replace(moments, sums=np.column_stack([weights, order < 1]), last_term=len(order) - 1)
    if not mothers_only:
        return grid
    no_birth = Exponent(lambda at: {(): -at["lam"], ("lam",): -1.0}, np.append(0 * order, 1))
    return replace(grid.plus_one(-np.append(x < 1, 1.0)), exponent=no_birth)


def log_sons_by_series(arrays: Arrays, lam: Value, mu: Value, theta: Value) -> Value:
    rho, step, later = ops.share_of_odds(theta), arrays["series_step"], arrays["series_later"]
    if ops.is_symbolic(lam, mu, theta):
        # With first derivatives only, products cost less than logarithms.
        male = lam * mu * (1 - rho * later) + lam * rho * step
        moments = (male / (1 + rho * (step - later))).cumprod(axis=-1)
    else:
        male = ops.combine(0 * step, (mu, 1 + 0 * step), (rho, step), (mu * rho, -later))
        moments = ops.exp(ops.cumsum(ops.log(male) - ops.log(1 + rho * (step - later)) + ops.log(lam)))
    return ops.log(moments @ arrays["series_weights"] + (arrays["x"] < 1))


# -- The chances of sons and daughters when births are Poisson and the chance of a son is beta.

FEWEST_TERMS, _LONG = 35, 60


@remembered
def _births_and_ways(sons: Value, daughters: Value) -> tuple[Value, Value]:
    return sons + daughters, -log_factorial(sons) - log_factorial(daughters)


def _log_weight(sons: Value, daughters: Value, lam: Value, mu: Value, theta: Value, least: int = 0) -> Value:
    """The chance of a family with at least so many births, without the Poisson's factor exp(−lam)."""
    births, ways = _births_and_ways(sons, daughters)
    ways = ways + ops.LOG_ZERO * (births < least) if least else ways
    return log_beta_moment(sons, daughters, mu, theta) + log(lam) * births + ways


def _log_weight_by_parts(
    sons: Value, daughters: Value, lam: Value, mu: Value, theta: Value, least: int
) -> Value:
    """The same, for a long sum. What depends on the sons or the daughters alone is worked out only once."""
    sons = sons + np.zeros(1)
    daughters = daughters.reshape((1,) * (sons.ndim - 1) + (-1,))
    births, log_lam = sons + daughters, log(lam)
    of_sons, of_daughters, of_births, mixed = log_beta_parts(int(ops.largest(births)), mu, theta)
    one, other = (
        ops.pick(part, ops.as_index(count)) + log_lam * count - log_factorial(count)
        for part, count in ((of_sons, sons), (of_daughters, daughters))
    )
    weight = other - ops.pick(of_births, ops.as_index(births)) + mixed[..., 1] * (sons * daughters > 0) + one
    return weight + ops.LOG_ZERO * (births < least) if least else weight


def log_family(sons: Value, daughters: Value, lam: Value, mu: Value, theta: Value) -> Value:
    return _log_weight(sons, daughters, lam, mu, theta) - lam


def daughters_to_sum(lam: Value) -> Value:
    """Past this many, the Poisson terms are below rounding. Few distinct lengths keep a batch together."""
    lam, library = ops.without_derivatives(lam), ops.library(lam)
    lam = library.minimum(library.maximum(lam, 0.0), 1000.0)
    steps = library.log((lam + 7.5 * library.sqrt(lam) + 10) / FEWEST_TERMS) / np.log(1.25)
    return library.ceil(FEWEST_TERMS * 1.25 ** library.ceil(steps))


def log_sons(
    sons: Value, lam: Value, mu: Value, theta: Value, least_births: int = 0, daughters: Value = None
) -> Value:
    """The chance of the sons with any number of daughters, and at least ``least_births`` in all.

    ``daughters`` are the numbers to sum over, where those are known beforehand.
    """
    daughters = ops.arange(ops.largest(daughters_to_sum(lam))) if daughters is None else daughters
    sons = ops.expand(sons)
    is_long = not ops.is_symbolic(sons, daughters, lam, mu, theta) and len(daughters) > _LONG
    weights = (_log_weight_by_parts if is_long else _log_weight)(
        sons, daughters, ops.expand(lam), ops.expand(mu), ops.expand(theta), least_births
    )
    return ops.logsumexp(weights) - lam


# -- The outcomes and chi-square bins of a table of sons and daughters.


def every_family(table: Families, mean_births: float) -> tuple[Families, Floats]:
    """The table with a cell for every family that Poisson births give more than a negligible chance."""
    if mean_births > MAX_BIRTHS / 2:
        raise DataError(
            f"Families with a mean of {mean_births:.3g} births are past the limit. Check the table."
        )
    largest = int(mean_births + 6.5 * np.sqrt(mean_births) + 6)
    cells = np.indices((min(largest, MAX_BIRTHS) + 1,) * 2).reshape(2, -1).T.astype(float)
    size = cells.sum(axis=1)
    full = table.with_empty_cells(cells[(size <= largest) & (size >= table.mothers_only)])
    return full, np.ones(len(full))


def pooled_families(law: Law, table: Families, values: Values, min_expected: float) -> Bins:
    """A bin for each kind of family that is common enough, with the others pooled by family size."""
    full, _ = every_family(table, values["lam"])
    log_cells = Chances(law, full).log_cells
    expected = np.exp(log_cells(values)[0]) * full.total
    size, rare = full.children.astype(int), expected < max(min_expected, 1e-9)
    if expected[rare].sum() < min_expected and not rare.all():
        rare[np.where(rare, np.inf, expected).argmin()] = True
    common = np.flatnonzero(~rare)
    common = common[np.lexsort((full.sons[common], size[common]))]
    names = full.labels
    labels = [names[cell] for cell in common]
    group = np.empty(len(full), dtype=np.intp)
    group[common] = np.arange(len(common))
    pooled = pool_neighbours(np.bincount(size[rare], expected[rare]).astype(float), min_expected)[size[rare]]
    group[rare] = len(common) + pooled
    for number in range(pooled.max(initial=-1) + 1):
        sizes = size[rare][pooled == number]
        labels.append(
            f"others of size {count_label(sizes.min(), np.inf if number == pooled.max() else sizes.max())}"
        )
    return multinomial_bins(full, log_cells, group, labels)


# -- How the model of sons is fitted: to sons alone, to sons and daughters, and to mothers only.

# The longest sums that the moment series replaces. They reach lam = 6 and lam = 10.
_TERMS_FOR_NEWTON, _TERMS_FOR_SAMPLING = FEWEST_TERMS, 44
# The series fails beyond this lam. A chain that comes near is run again on the full sum.
_WALL = 12.0


class SonsLaw(CountLaw, HasLimit):
    usual_starts = 2

    def prepare(self, table: Tally) -> Any:
        if not self.definition.is_built_in and (table.mothers_only or isinstance(table, Families)):
            raise DataError(f"{self.name} has its own logp, so it is fitted only to the counts of all women.")
        table = table if isinstance(table, Families) else super().prepare(table)
        refuse_hidden_childless(self.params["childless"], table)
        return table

    def series_terms(self, values: Values, table: Any) -> Any:
        return 0 if isinstance(table, Families) else daughters_to_sum(values["lam"]).astype(int)

    def numbers_per_table(self, arrays: Arrays) -> int:
        if "series_step" in arrays and "mothers_only" not in arrays:
            return len(arrays["series_step"])
        terms = len(arrays.get("summed_daughters", range(FEWEST_TERMS)))
        return 2 * (len(arrays["x"]) * terms if "x" in arrays else len(arrays["sons"]))

    def point_arrays(self, x: Floats, terms: int) -> Arrays:
        length = int(x.max(initial=0)) + 1
        is_short = self.definition.is_built_in and terms > 0 and max(length, terms) <= _TERMS_FOR_NEWTON
        return {"x": x} | self._full_sum(terms) | (series_arrays(x, length + terms) if is_short else {})

    def _full_sum(self, terms: int) -> Arrays:
        """A sum of fixed length lets PyMC work out beforehand all that depends on the cells alone."""
        return {"summed_daughters": np.arange(float(terms))} if terms and self.definition.is_built_in else {}

    def longer_arrays(self, arrays: Arrays, x: Floats) -> Arrays:
        return {name: array for name, array in arrays.items() if not name.startswith("series")} | {"x": x}

    def arrays(self, table: Any, terms: int, by_cell: bool = False, margin: int = 0) -> Arrays:
        if isinstance(table, Families):
            arrays = {"sons": table.sons, "daughters": table.daughters}
        else:
            arrays = super().arrays(table, terms, by_cell, margin)
        return arrays | ({"mothers_only": np.ones(1)} if table.mothers_only else {})

    def arrays_for_pymc(self, table: Any, terms: int, typical: Values) -> Arrays:
        arrays = super().arrays_for_pymc(table, 0, typical)
        by_series = self.definition.is_built_in and "x" in arrays and not table.mothers_only
        if not by_series or max(len(arrays["x"]), terms) > _TERMS_FOR_SAMPLING:
            return arrays | self._full_sum(terms)
        return arrays | series_arrays(arrays["x"], len(arrays["x"]) + _TERMS_FOR_SAMPLING + 4)

    def log_pmf(self, values: Values, arrays: Arrays) -> Value:
        lam, mu, theta, childless = (values[name] for name in ("lam", "mu", "theta", "childless"))
        x, daughters = arrays["x"], arrays.get("summed_daughters")
        if "mothers_only" in arrays:
            return log_sons(x, lam, mu, theta, 1, daughters) - ops.log(-ops.expm1(-lam))
        sampling = ops.is_symbolic(*values.values())
        if "series_step" not in arrays or not (sampling or ops.has_derivatives(*values.values())):
            if daughters is None:
                return super().log_pmf(values, arrays)
            return with_childless(log_sons(x, lam, mu, theta, 0, daughters), childless, x)
        log_pmf = log_sons_by_series(arrays, lam, mu, theta)
        log_pmf = ops.where(lam < _WALL, log_pmf, ops.LOG_ZERO) if sampling else log_pmf
        return with_childless(log_pmf, childless, x)

    def log_cells(self, values: Values, arrays: Arrays) -> Value:
        if "x" in arrays:
            return super().log_cells(values, arrays)
        lam, births = values["lam"], arrays["sons"] + arrays["daughters"]
        chance = log_family(arrays["sons"], arrays["daughters"], lam, values["mu"], values["theta"])
        if "mothers_only" in arrays:
            return chance + ops.LOG_ZERO * (births < 1) - ops.log(-ops.expm1(-lam))
        return with_childless(chance, values["childless"], births)

    def span_products(self, lower: Floats, stop: Floats, table: Spans, held: Values) -> Products | None:
        if (length := grid_length(lower, stop)) > _TERMS_FOR_NEWTON:
            return None
        grid = series_products(length, table.mothers_only)
        childless = 0 if table.mothers_only else held.get("childless")
        return from_grid(products_with_childless(grid, childless), lower, stop)

    def derived(self, values: Values, table: Any = None) -> dict[str, Value]:
        if isinstance(table, Spans) and (self.params["mu"] is None or table.about.measure == "children"):
            # Sons say how many children there are only if the share of male births is known.
            return beta_shapes(values)
        return beta_shapes(values) | {"mean_children": values["lam"] * (1 - values["childless"])}

    def moment_equations(self, table: Any) -> list[Equation]:
        def among_seen(values: Values, moment: Value) -> Value:
            mothers = (1 - values["childless"]) * -ops.expm1(-values["lam"]) if table.mothers_only else 1.0
            return moment / mothers

        def of_sons(order: int) -> Equation:
            if not table.mothers_only or table.entry.all():
                return self._factorial_equation(table, order)
            statistic = falling_factorial(table.midpoint, order)
            return Equation(
                moment_name(order), statistic, lambda at: among_seen(at, self.factorial_moment(at, order))
            )

        def of_births(order: int) -> Equation:
            return Equation(
                f"{moment_name(order)} of births",
                falling_factorial(table.children, order),
                lambda at: among_seen(at, (1 - at["childless"]) * at["lam"] ** order),
            )

        if not isinstance(table, Families):
            # The share without a son tells more about the childless than one more factorial moment would.
            mean, *higher = (of_sons(order) for order in range(1, 5))
            return [mean, *self._share_equations(table, {0: "childless"}), *higher]
        free = self.space.names
        equations = [of_births(1), of_births(2)][: ("lam" in free) + ("childless" in free)]
        if "mu" in free:
            equations.append(Equation("the share of sons", table.sons, lambda at: at["mu"], table.children))
        mixed = Equation(
            "the share of pairs of mixed sex",
            table.sons * table.daughters,
            lambda at: at["mu"] - raw_moment(2, at["mu"], at["theta"]),
            falling_factorial(table.children, 2),
        )
        return [*equations, mixed]

    def solved_moments(self, table: Any, shares: Floats) -> dict[str, Any] | None:
        """Each factorial moment over the one before is lam (a + k) / (a + b + k), for k = 0, 1, 2."""
        if (
            self.space.names not in (("lam", "mu", "theta"), ("mu", "theta"))
            or not self.definition.is_built_in
        ):
            return None
        if isinstance(table, Families) or table.mothers_only or table.entry.any() or not table.is_partition:
            return None
        one, two, three = (shares @ falling_factorial(table.midpoint, order) for order in (1, 2, 3))
        with np.errstate(all="ignore"):
            first, second, third = one / (1 - self.space.held["childless"]), two / one, three / two
            if (lam := self.space.held.get("lam")) is not None:
                mu = np.where((first > 0) & (first < lam), first / lam, np.nan)
                return {"mu": mu, "theta": np.maximum(second - first, 0) / np.maximum(lam - second, 0)}
            size = 2 * np.maximum(third - second, 0) / (2 * second - first - third)
            lam = second + (second - first) * size
            # Too little spread, or too much skew, may end on several edges.
            lam[~((second > first) & (third - second < second - first) & (lam < 100))] = np.nan
            return {"lam": lam, "mu": first / lam, "theta": 1 / size}

    def starts(self, table: Any, shares: Floats) -> list[dict[str, Any]]:
        if isinstance(table, Families):
            births = np.maximum(shares @ table.children, 0.01)
            share_male = np.clip(shares @ table.sons / births, 0.02, 0.98)
            return [{"lam": births, "mu": share_male, "theta": 0.05, "childless": 0.05}]
        mean = np.maximum(shares @ table.midpoint, 0.01)
        zeros = np.minimum(shares @ (table.lower == 0), 0.99)
        # The mean of the Poisson that, without its zeros, has the mean of the women with a son.
        among_mothers = poisson_mean = mean / (1 - zeros)
        for _ in range(4):
            poisson_mean = among_mothers * -np.expm1(-poisson_mean)
        excess_zeros = np.clip(1 - mean / poisson_mean, 0.02, 0.98)
        # Extra zeros can come from childless women or from couples without sons, and each makes a peak.
        starts, held = [], self.params
        for mu, theta, part in ((0.5, 0.08, 0.9), (0.7, 10.0, 0.05), (0.9, 0.002, 1.0), (0.3, 0.7, 0.5)):
            childless = part * excess_zeros if held["childless"] is None else held["childless"]
            sons = mean / np.maximum(1 - childless, 0.01)
            mu = held["mu"] or (np.clip(sons / held["lam"], 0.01, 0.95) if held["lam"] else mu)
            starts.append({"lam": sons / mu, "mu": mu, "theta": theta, "childless": childless})
        return starts

    def limit(self, table: Any) -> Limit | None:
        if (
            isinstance(table, Families)
            or self.space.names[:3] != ("lam", "mu", "theta")
            or not self.definition.is_built_in
        ):
            return None
        return Limit(
            law_of(StoppedSons(childless=0 if table.mothers_only else self.params["childless"], stop=0)),
            "lam",
            6 * (1 + table.count @ table.midpoint / table.total),
            {"lam": np.inf, "mu": 0.0, "theta": 0.0},
            "lam grows without bound while mu and theta shrink to 0, and sons become negative binomial",
        )

    def _layout(self, table: Any | None, values: Values) -> tuple[Tally, Floats]:
        if isinstance(table, Families):
            return every_family(table, values["lam"])
        return super()._layout(table, values)

    def chi_square_bins(self, table: Any, values: Values, min_expected: float) -> Bins:
        if isinstance(table, Families):
            return pooled_families(self, table, values, min_expected)
        return super().chi_square_bins(table, values, min_expected)

    def remarks(self, table: Any, estimates: Mapping[str, float], method: str) -> list[Note]:
        notes = super().remarks(table, estimates, method)
        if (measure := table.about.measure) == "children":
            return [
                *notes,
                Note(
                    "counts_of_children",
                    "These are counts of children, not sons: mu is no sex ratio, nor lam a family size.",
                ),
            ]
        if measure == "daughters":
            notes.append(
                Note(
                    "counts_of_daughters",
                    "These are counts of daughters, so mu is the share of female births.",
                )
            )
        if (
            isinstance(table, Spans)
            and self.params["mu"] is None
            and (self.params["lam"] is None or not 0.45 <= estimates["mu"] <= 0.58)
        ):
            notes.append(
                Note(
                    "sons_alone",
                    "From sons alone, lam and mu can hardly be told apart, and the beta law absorbs childless "
                    "women and differences of age. So mu is no sex ratio here, nor lam a family size. Hold mu at "
                    "the known share of male births and estimate childless, or fit sons and daughters together.",
                )
            )
        return notes


# -- Sons ever born, from a Poisson number of births.


@built_in
class PoissonBetaBinomial(BetaMixture, law=SonsLaw):
    """Sons ever born X. Fit it to ``Counts`` of sons, or to a ``FamilyTable`` of sons and daughters.

    Births are Poisson with mean ``lam``. A couple's chance of a son follows a beta law with mean
    ``mu = a/(a+b)`` and spread ``theta = 1/(a+b)``:

        P(X = x) = lam^x / x! · B(a+x, b) / B(a, b) · ₁F₁(a+x; a+b+x; −lam),   x = 0, 1, …

    The mean is lam·mu, and the variance lam·mu + lam²·mu(1−mu)·theta/(1+theta). ``childless`` is an
    extra share of women with no births; pass None to estimate it.

    >>> round(PoissonBetaBinomial(lam=4, mu=0.5, theta=0.1, childless=0.25).mean(), 6)
    1.5
    """

    lam = Parameter("positive", "LogNormal(1.1, 0.75)", at_lower="no births occur")
    mu = MU
    theta = THETA
    childless = CHILDLESS

    def __init__(
        self,
        lam: Given = None,
        mu: Given = None,
        theta: Given = None,
        childless: Given = 0,
        *,
        a: float | None = None,
        b: float | None = None,
    ) -> None:
        self._define({"lam": lam, **mean_and_spread(mu, theta, a, b), "childless": childless})

    @property
    def mean_children(self) -> float:
        """Children ever born per woman, lam·(1 − childless)."""
        return float(self._inner.derived(self._inner.filled())["mean_children"])

    @staticmethod
    def logp(x: Value, lam: Value, mu: Value, theta: Value, childless: Value) -> Value:
        return with_childless(log_sons(x, lam, mu, theta), childless, x)

    @staticmethod
    def factorial_moment(order: int, lam: Value, mu: Value, theta: Value, childless: Value) -> Value:
        return (1 - childless) * lam**order * raw_moment(order, mu, theta)

    @staticmethod
    def random(rng: np.random.Generator, size: Any, lam: Any, mu: Any, theta: Any, childless: Any) -> Any:
        births = rng.poisson(lam, size) * (rng.random(size) >= childless)
        return rng.binomial(births, draw_chances(rng, size, mu, theta))
