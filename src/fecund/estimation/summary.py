"""A fit's estimates, intervals and notes in one display."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from fecund.estimation.display import Displayed
from fecund.estimation.fit import METHODS, Fit


@dataclass(frozen=True, eq=False, repr=False)
class Summary(Displayed):
    """``table`` has estimate, se, lower, upper and status for each parameter and derived quantity."""

    heading: str
    table: pd.DataFrame
    notes: tuple[str, ...]

    @classmethod
    def of(cls, fit: Fit, level: float) -> "Summary":
        interval = fit.conf_int(level)
        failure = "" if fit.converged else "no solution" if fit.method == "moments" else "not converged"
        table = pd.concat([fit.params, fit.se, interval], axis=1)
        if fit.data.design:
            table["design_effect"] = fit.design_effect
        table["status"] = [
            "held"
            if name not in fit.estimated
            else failure or ("at limit" if name in fit.at_boundary else "estimated")
            for name in table.index
        ]
        if fit.converged and len(derived := fit.derived):
            table = pd.concat([table, derived.assign(status="derived")])
        state = (
            "" if fit.converged else " (NO VALID SOLUTION)" if fit.method == "moments" else " (NOT CONVERGED)"
        )
        heading = (
            f"{type(fit._spec).__name__} by {METHODS[fit.method]}{state}, n = {fit.data.total:,.8g}\n"
            f"log-likelihood {fit.loglik:.3f}, AIC {fit.aic:.2f}, BIC {fit.bic:.2f}; "
            f"{100 * level:g}% {interval.attrs['method'].replace('wald', 'Wald')} intervals"
        )
        return cls(heading, table.rename_axis("parameter"), fit.notes)

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        table = self.table.rename_axis(None)
        table.loc[
            table["status"].isin(["held", "no solution", "not converged"]), ["se", "lower", "upper"]
        ] = float("nan")
        table.loc[table["status"] == "at limit", "se"] = float("nan")
        return self.heading, table, self.notes
