"""How the model of sons is fitted: to sons alone, to sons and daughters, and to mothers only."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fecund.contract.bins import Bins
from fecund.contract.count_products import from_grid, grid_length
from fecund.contract.count_sums import falling_factorial
from fecund.contract.counts import CountLaw
from fecund.contract.equations import Equation, moment_name
from fecund.contract.law import Limit
from fecund.contract.values import Arrays, Values
from fecund.data.arrays import Floats
from fecund.data.errors import DataError
from fecund.data.families import Families
from fecund.data.spans import Spans
from fecund.data.tally import Tally
from fecund.distributions import family_tables
from fecund.distributions.beta_mixing import beta_shapes, raw_moment
from fecund.distributions.childless import products_with_childless, refuse_hidden_childless, with_childless
from fecund.distributions.moment_series import log_sons_by_series, series_arrays, series_products
from fecund.distributions.poisson_births import FEWEST_TERMS, daughters_to_sum, log_family, log_sons
from fecund.distributions.stopped_sons import StoppedSons
from fecund.face.model import law_of
from fecund.numerics import ops
from fecund.numerics.ops import Value
from fecund.numerics.products import Products

# The longest sums that the moment series replaces. They reach lam = 6 and lam = 10.
_TERMS_FOR_NEWTON, _TERMS_FOR_SAMPLING = FEWEST_TERMS, 44
# The series fails beyond this lam. A chain that comes near is run again on the full sum.
_WALL = 12.0


class SonsLaw(CountLaw):
    usual_starts = 2

    def prepare(self, table: Tally) -> Any:
        if not self.written.ours and (table.mothers_only or isinstance(table, Families)):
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
        is_short = self.written.ours and terms > 0 and max(length, terms) <= _TERMS_FOR_NEWTON
        return {"x": x} | self._full_sum(terms) | (series_arrays(x, length + terms) if is_short else {})

    def _full_sum(self, terms: int) -> Arrays:
        """A sum of fixed length lets PyMC work out beforehand all that depends on the cells alone."""
        return {"summed_daughters": np.arange(float(terms))} if terms and self.written.ours else {}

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
        by_series = self.written.ours and "x" in arrays and not table.mothers_only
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
        if isinstance(table, Spans) and (
            self.params["mu"] is None or table.about.get("measure") == "children"
        ):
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
        if self.space.names not in (("lam", "mu", "theta"), ("mu", "theta")) or not self.written.ours:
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
            or not self.written.ours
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
            return family_tables.every_family(table, values["lam"])
        return super()._layout(table, values)

    def chi_square_bins(self, table: Any, values: Values, min_expected: float) -> Bins:
        if isinstance(table, Families):
            return family_tables.pooled_families(self, table, values, min_expected)
        return super().chi_square_bins(table, values, min_expected)

    def remarks(self, table: Any, estimates: Mapping[str, float], method: str) -> list[str]:
        notes = super().remarks(table, estimates, method)
        if (measure := table.about.get("measure")) == "children":
            return [
                *notes,
                "These are counts of children, not sons: mu is no sex ratio, nor lam a family size.",
            ]
        if measure == "daughters":
            notes.append("These are counts of daughters, so mu is the share of female births.")
        if (
            isinstance(table, Spans)
            and self.params["mu"] is None
            and (self.params["lam"] is None or not 0.45 <= estimates["mu"] <= 0.58)
        ):
            notes.append(
                "From sons alone, lam and mu can hardly be told apart, and the beta law absorbs childless "
                "women and differences of age. So mu is no sex ratio here, nor lam a family size. Hold mu at "
                "the known share of male births and estimate childless, or fit sons and daughters together."
            )
        return notes
