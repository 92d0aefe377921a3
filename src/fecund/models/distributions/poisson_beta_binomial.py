"""Sons ever born, from a Poisson number of births."""

from collections.abc import Mapping

import numpy as np

from fecund.estimation.laws.bins import Bins, multinomial_bins, pool_neighbours
from fecund.estimation.laws.chances import Chances
from fecund.estimation.laws.counts import CountLaw
from fecund.estimation.laws.definition import built_in
from fecund.estimation.laws.law import Law, Prepared
from fecund.estimation.laws.parameters import Arrays, Number, Parameter, Size, Values
from fecund.estimation.laws.protocols import Equation, Guess, HasLimit, Limit, moment_name
from fecund.estimation.laws.series import falling_factorial
from fecund.estimation.model import Given, law_of
from fecund.math import log, log_factorial
from fecund.models.distributions.beta_mixing import (
    MU,
    THETA,
    BetaMixture,
    beta_shapes,
    draw_chances,
    log_beta_parts,
    mean_and_spread,
    raw_moment,
)
from fecund.models.distributions.childless import CHILDLESS, refuse_hidden_childless, with_childless
from fecund.models.distributions.stopped_sons import StoppedSons
from fecund.numerics import ops
from fecund.numerics.ops import Value
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError
from fecund.support.limits import MAX_BIRTHS
from fecund.support.notes import Note
from fecund.tables.counts import Spans
from fecund.tables.families import Families
from fecund.tables.labels import count_label
from fecund.tables.tally import Tally

# The sum over daughters has this many terms, or more or fewer in steps of a quarter.
_USUAL_TERMS = 28


def _log_family(sons: Value, daughters: Value, lam: Value, mu: Value, theta: Value) -> Value:
    """The chance of so many sons and so many daughters."""
    of_sons, of_others = _log_family_parts(sons, daughters, lam, mu, theta)
    return of_sons + of_others


def _log_family_parts(
    sons: Value, daughters: Value, lam: Value, mu: Value, theta: Value
) -> tuple[Value, Value]:
    """The part of ``_log_family`` that is the same for any number of daughters, and the rest."""
    of_sons, of_daughters, of_births = log_beta_parts(sons, daughters, mu, theta)
    log_lam = log(lam)
    of_sons = of_sons + log_lam * sons - log_factorial(sons) - lam
    of_daughters = of_daughters + log_lam * daughters - log_factorial(daughters)
    return of_sons, of_daughters - of_births


def _daughters_to_sum(lam: Value) -> Value:
    """Past this many, the Poisson terms are below rounding. Few distinct lengths keep a batch together."""
    library = ops.library(lam)
    lam = ops.without_derivatives(lam)
    lam = library.minimum(library.maximum(lam, 0.0), 1000.0)
    steps = library.log((lam + 7.5 * library.sqrt(lam) + 10) / _USUAL_TERMS) / np.log(1.25)
    return library.ceil(_USUAL_TERMS * 1.25 ** library.ceil(steps))


def _log_sons(
    sons: Value, lam: Value, mu: Value, theta: Value, least_births: int = 0, daughters: Value = None
) -> Value:
    """The chance of the sons with any number of daughters, and at least ``least_births`` in all.

    ``daughters`` are the numbers to sum over, where those are known beforehand.
    """
    daughters = ops.arange(ops.largest(_daughters_to_sum(lam))) if daughters is None else daughters
    sons = ops.expand(sons + np.zeros(()))

    def summed(lam: Value, mu: Value, theta: Value) -> Value:
        of_sons, of_others = _log_family_parts(
            sons, daughters, ops.expand(lam), ops.expand(mu), ops.expand(theta)
        )
        if least_births:
            of_others = of_others + ops.where(sons + daughters < least_births, ops.LOG_ZERO, 0.0)
        return of_sons[..., 0] + ops.logsumexp(of_others)

    return ops.differentiated_in(summed, lam, mu, theta)


def _every_family(table: Families, mean_births: float) -> tuple[Families, Floats]:
    """The table with a cell for every family that Poisson births give more than a negligible chance."""
    if mean_births > MAX_BIRTHS / 2:
        raise DataError(
            f"Families with a mean of {mean_births:.3g} births are past the limit. Check the table."
        )
    largest = int(mean_births + 6.5 * np.sqrt(mean_births) + 6)
    cells = np.indices((min(largest, MAX_BIRTHS) + 1,) * 2).reshape(2, -1).T.astype(float)
    size = cells.sum(axis=1)
    full = table.with_empty_cells(cells[(size <= largest) & (size >= (1 if table.mothers_only else 0))])
    return full, np.ones(len(full))


def _pooled_families(law: Law, table: Families, values: Values, min_expected: float) -> Bins:
    """A bin for each kind of family that is common enough, with the others pooled by family size."""
    full, _ = _every_family(table, values["lam"])
    log_cells = Chances(law, full).log_cells
    expected = np.exp(log_cells(values)[0]) * full.total
    size = full.children.astype(int)
    rare = expected < max(min_expected, 1e-9)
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


class SonsLaw(CountLaw, HasLimit):
    usual_starts = 2

    def prepare(self, table: Tally) -> Prepared:
        if not self.definition.is_built_in and (table.mothers_only or isinstance(table, Families)):
            raise DataError(f"{self.name} has its own logp, so it is fitted only to the counts of all women.")
        table = table if isinstance(table, Families) else super().prepare(table)
        refuse_hidden_childless(self.params["childless"], table)
        return table

    def series_terms(self, values: Values, table: Prepared) -> int | Ints:
        return 0 if isinstance(table, Families) else _daughters_to_sum(values["lam"]).astype(int)

    def numbers_per_table(self, arrays: Arrays) -> int:
        terms = len(arrays.get("summed_daughters", range(_USUAL_TERMS)))
        return len(arrays["x"]) * terms if "x" in arrays else len(arrays["sons"])

    def point_arrays(self, x: Floats, terms: int) -> Arrays:
        """A sum of fixed length lets PyMC work out beforehand all that depends on the cells alone."""
        if terms and self.definition.is_built_in:
            return {"x": x, "summed_daughters": np.arange(float(terms))}
        return {"x": x}

    def arrays(self, table: Prepared, terms: int, by_cell: bool = False, margin: int = 0) -> Arrays:
        if isinstance(table, Families):
            arrays = {"sons": table.sons, "daughters": table.daughters}
        else:
            arrays = super().arrays(table, terms, by_cell, margin)
        if table.mothers_only:
            arrays["mothers_only"] = np.ones(1)
        return arrays

    def log_pmf(self, values: Values, arrays: Arrays) -> Value:
        lam, mu, theta, childless = (values[name] for name in ("lam", "mu", "theta", "childless"))
        x, daughters = arrays["x"], arrays.get("summed_daughters")
        if "mothers_only" in arrays:
            return _log_sons(x, lam, mu, theta, 1, daughters) - ops.log(-ops.expm1(-lam))
        if daughters is None or not ops.is_symbolic(daughters, *values.values()):
            return super().log_pmf(values, arrays)
        # This is logp, with the length of its sum fixed.
        return with_childless(_log_sons(x, lam, mu, theta, 0, daughters), childless, x)

    def log_cells(self, values: Values, arrays: Arrays) -> Value:
        if "x" in arrays:
            return super().log_cells(values, arrays)
        lam, births = values["lam"], arrays["sons"] + arrays["daughters"]
        chance = _log_family(arrays["sons"], arrays["daughters"], lam, values["mu"], values["theta"])
        if "mothers_only" in arrays:
            return chance + ops.where(births < 1, ops.LOG_ZERO, 0.0) - ops.log(-ops.expm1(-lam))
        return with_childless(chance, values["childless"], births)

    def derived(self, values: Values, table: Prepared = None) -> dict[str, Value]:
        if isinstance(table, Spans) and (self.params["mu"] is None or table.about.measure == "children"):
            # Sons say how many children there are only if the share of male births is known.
            return beta_shapes(values)
        return beta_shapes(values) | {"mean_children": values["lam"] * (1 - values["childless"])}

    def moment_equations(self, table: Prepared) -> list[Equation]:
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
        about_births = [name for name in free if name in ("lam", "childless")]
        equations = [of_births(1), of_births(2)][: len(about_births)]
        if "mu" in free:
            equations.append(Equation("the share of sons", table.sons, lambda at: at["mu"], table.children))
        mixed = Equation(
            "the share of pairs of mixed sex",
            table.sons * table.daughters,
            lambda at: at["mu"] - raw_moment(2, at["mu"], at["theta"]),
            falling_factorial(table.children, 2),
        )
        return [*equations, mixed]

    def solved_moments(self, table: Prepared, shares: Floats) -> Guess | None:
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

    def starts(self, table: Prepared, shares: Floats) -> list[Guess]:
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
        held = self.params
        starts: list[Guess] = []
        for mu, theta, part in ((0.5, 0.08, 0.9), (0.7, 10.0, 0.05), (0.9, 0.002, 1.0), (0.3, 0.7, 0.5)):
            childless = part * excess_zeros if held["childless"] is None else held["childless"]
            sons = mean / np.maximum(1 - childless, 0.01)
            if held["mu"]:
                mu = held["mu"]
            elif held["lam"]:
                mu = np.clip(sons / held["lam"], 0.01, 0.95)
            starts.append({"lam": sons / mu, "mu": mu, "theta": theta, "childless": childless})
        return starts

    def limit(self, table: Prepared) -> Limit | None:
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

    def _layout(self, table: Prepared | None, values: Values) -> tuple[Tally, Floats]:
        if isinstance(table, Families):
            return _every_family(table, values["lam"])
        return super()._layout(table, values)

    def chi_square_bins(self, table: Prepared, values: Values, min_expected: float) -> Bins:
        if isinstance(table, Families):
            return _pooled_families(self, table, values, min_expected)
        return super().chi_square_bins(table, values, min_expected)

    def remarks(self, table: Prepared, estimates: Mapping[str, float], method: str) -> list[Note]:
        notes = super().remarks(table, estimates, method)
        if table.about.measure == "children":
            text = "These are counts of children, not sons: mu is no sex ratio, nor lam a family size."
            return [*notes, Note("counts_of_children", text)]
        if table.about.measure == "daughters":
            text = "These are counts of daughters, so mu is the share of female births."
            notes.append(Note("counts_of_daughters", text))
        if not isinstance(table, Spans) or self.params["mu"] is not None:
            return notes
        if self.params["lam"] is None or not 0.45 <= estimates["mu"] <= 0.58:
            text = (
                "From sons alone, lam and mu can hardly be told apart, and the beta law absorbs childless "
                "women and differences of age. So mu is no sex ratio here, nor lam a family size. Hold mu at "
                "the known share of male births and estimate childless, or fit sons and daughters together."
            )
            notes.append(Note("sons_alone", text))
        return notes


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
        return with_childless(_log_sons(x, lam, mu, theta), childless, x)

    @staticmethod
    def factorial_moment(order: int, lam: Value, mu: Value, theta: Value, childless: Value) -> Value:
        return (1 - childless) * lam**order * raw_moment(order, mu, theta)

    @staticmethod
    def random(
        rng: np.random.Generator, size: Size, lam: Number, mu: Number, theta: Number, childless: Number
    ) -> Ints:
        births = rng.poisson(lam, size)
        births = np.where(rng.random(size) < childless, 0, births)
        return np.asarray(rng.binomial(births, draw_chances(rng, size, mu, theta)))
