"""How far off a model is: the index of dissimilarity between observed and expected counts, net of noise."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fecund.estimation.inference.intervals import critical_value
from fecund.estimation.laws.bins import Bins
from fecund.support.arrays import Floats, Ints
from fecund.support.wording import figure, listed
from fecund.tables.design import Design
from fecund.tables.half_years import Exposures
from fecund.tables.sequences import Sequences

# A misfit matters if this share is misplaced and the p-value is no higher than this. See docs/methods.md.
LARGE_MISFIT = 0.02
CLEAR_PVALUE = 0.01
MISPLACED_COLUMNS = ["misplaced", "misplaced_lower", "misplaced_upper"]

# The mean of |Z| for a standard normal Z.
_MEAN_GAP = math.sqrt(2 / math.pi)
# The main classes are the fewest that hold this much of all the gaps.
_MOST_OF_IT = 2 / 3
_MOST_NAMED = 3


@dataclass(frozen=True, eq=False)
class Misfit:
    """The share misplaced with its 95% interval. ``main`` has the positions of the classes most to blame."""

    estimate: float
    lower: float
    upper: float
    main: Ints
    # What the classes count, such as "cases" or "deliveries".
    counted: str

    def in_brief(self) -> str:
        return f"{percent(self.estimate)} of {self.counted} are in the wrong class"

    def in_words(self) -> str:
        interval = f"95% interval {percent(self.lower)} to {percent(self.upper)}"
        return f"{self.in_brief()}, net of sampling noise ({interval})"


def percent(share: float) -> str:
    """A share misplaced, which never rounds across the mark that a warning turns on."""
    return figure(share, ".1%", marks=[LARGE_MISFIT])


def measure_misfit(
    bins: Bins,
    observed: Floats,
    expected: Floats,
    covariance: Floats,
    design: Design | None,
    degrees: Floats | float = np.inf,
) -> Misfit:
    """Estimate Σ|observed − expected| / 2n as it would be in the whole population.

    ``covariance`` is that of observed less expected. Noise adds 0.8 standard errors to the gap of a class
    that the model has right, and nothing to one that it has far wrong. So a class that is z standard errors
    out loses √(6/π) exp(−z²) of them. That averages 0.8 if the class is right, and never leaves too much on
    average if it is wrong, which makes a lower limit safe whatever the misfit's shape.

    A standard error with few ``degrees`` of freedom takes off too little, by a share of 1/(4 degrees). That
    adds up over the classes of many small groups, so it is put back.

    The upper limit is safe because it takes the shape that noise hides best, in which every class is
    wrong by the same number of standard errors.
    """
    gaps = np.abs(observed - expected)
    se = np.sqrt(np.maximum(np.diag(covariance), 0))
    z = np.divide(gaps, se, out=np.full(len(se), np.inf), where=gaps < 1e6 * se)
    net = gaps.sum() - math.sqrt(6 / math.pi) * (se * (1 + 0.25 / degrees)) @ np.exp(-(z**2))
    signs = np.sign(observed - expected)
    reach = critical_value(0.95, design) * math.sqrt(max(float(signs @ covariance @ signs), 0.0))
    # Gaps that are smaller than noise alone would make them are luck, and no proof of a perfect fit.
    highest = max(gaps.sum(), _MEAN_GAP * se.sum()) + reach
    upper = max(_without_even_noise(highest, se.sum()), net)
    cases = max(observed[: len(observed) - bins.recounts].sum(), 1e-300)
    shares = np.clip(np.array([net, net - reach, upper]) / (2 * cases), 0, 1).tolist()
    main = _main_classes(gaps, z) if net > 0 else np.empty(0, dtype=np.intp)
    return Misfit(shares[0], shares[1], shares[2], main, _counted(bins))


def as_columns(misfit: Misfit | None) -> dict[str, float]:
    """For a row of a table: NaN if there is no test."""
    shares = (misfit.estimate, misfit.lower, misfit.upper) if misfit else (np.nan,) * 3
    return dict(zip(MISPLACED_COLUMNS, shares, strict=True))


def in_percent(frame: pd.DataFrame) -> pd.DataFrame:
    """A table for people to read, with any shares misplaced as percentages under short headings."""
    headings = dict(zip(MISPLACED_COLUMNS, ["misplaced %", "lower %", "upper %"], strict=True))
    scaled = {name: (100 * frame[name].astype(float)).round(2) for name in headings if name in frame}
    return frame.assign(**scaled).rename(columns=headings | {"misplaced_classes": "mostly in"})


def _without_even_noise(total: float, se: float) -> float:
    """The μ at which |μ + se × Z| has the mean ``total``."""
    if not total < 8 * se:
        return total
    # The mean is convex in μ, so Newton's steps from above never overshoot.
    z = target = total / se
    for _ in range(20):
        slope = math.erf(z / math.sqrt(2))
        z -= (z * slope + _MEAN_GAP * math.exp(-(z**2) / 2) - target) / slope
    return z * se


def _main_classes(gaps: Floats, z: Floats) -> Ints:
    """The classes with the largest gaps, among those over two standard errors out."""
    clear = np.flatnonzero((z > 2) & (gaps > 1e-6 * gaps.sum()))
    clear = clear[np.argsort(-gaps[clear], kind="stable")]
    return clear[: np.searchsorted(np.cumsum(gaps[clear]), _MOST_OF_IT * gaps.sum()) + 1]


def _counted(bins: Bins) -> str:
    if bins.multinomial:
        return "cases"
    if isinstance(bins.table, Exposures):
        return "deliveries"
    if isinstance(bins.table, Sequences):
        return "later births"
    return "closed intervals" if bins.table.about.continuous else "uncensored cases"


def gaps_in_words(classes: pd.DataFrame) -> str:
    """A sentence on the first few of these rows of a test's table, or nothing if there are none."""
    rows = classes.head(_MOST_NAMED)
    named = [
        f"'{class_name(label)}' ({_against_expected(observed, expected)})"
        for label, observed, expected in zip(rows.index, rows["observed"], rows["expected"], strict=True)
    ]
    if not named:
        return ""
    subject = "gaps are in the classes" if len(named) > 1 else "gap is in the class"
    return f"The largest {subject} {listed(named)}."


def class_name(label: object) -> str:
    """A test by groups labels each class with its group too."""
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _against_expected(observed: float, expected: float) -> str:
    if observed > 2 * expected:
        return f"{observed:,.0f} where {expected:,.0f} are expected"
    excess = observed / expected - 1
    return f"{figure(abs(excess), '.0%')} {'more' if excess > 0 else 'fewer'} than expected"
