"""Values from elsewhere, to be shown beside a projection."""

import numpy as np
import pandas as pd
from pydantic import Field

from fecund.analysis.schema import Spec
from fecund.projection.result import Projection, results_of
from fecund.support.errors import require_choice


class CheckSpec(Spec):
    """A value from elsewhere. It is shown beside a scenario, by default the baseline, and changes nothing."""

    source: str = Field(min_length=1)
    year: float
    value: float = Field(ge=0, allow_inf_nan=False)
    indicator: str = "tfr"
    scenario: str | None = None

    def compared(self, result: Projection, scenario: str) -> dict[str, object]:
        """A row of checks.csv. Between the projection's dates, its values are interpolated."""
        rows = results_of(result).indicators
        rows = rows[(rows["scenario"] == scenario) & (rows["age"] == "")]
        require_choice("indicator", self.indicator, rows["indicator"].unique())
        rows = rows[rows["indicator"] == self.indicator]
        value, lower, upper = (
            np.interp(self.year, rows["year"], rows[c]) for c in ("value", "lower", "upper")
        )
        has_band = upper - lower > 1e-9 * value
        if not has_band:
            position = "no band"
        elif self.value < lower:
            position = "below"
        else:
            position = "above" if self.value > upper else "inside"
        return {
            "source": self.source,
            "scenario": scenario,
            "indicator": self.indicator,
            "year": int(self.year) if self.year.is_integer() else self.year,
            "observed": self.value,
            "projected": value,
            "lower": lower if has_band else np.nan,
            "upper": upper if has_band else np.nan,
            "position": position,
        }


def checks_table(checks: list[CheckSpec], result: Projection, baseline: str, suffix: str) -> pd.DataFrame:
    """``suffix`` ends the names of the scenarios at one point of a grid."""
    return pd.DataFrame([check.compared(result, (check.scenario or baseline) + suffix) for check in checks])
