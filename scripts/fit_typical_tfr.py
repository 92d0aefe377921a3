"""Fits the law in fecund/projection/typical.py, and prints the module that holds its coefficients.

    python scripts/fit_typical_tfr.py wpp2024_tfr.csv > coefficients.py

The file has a row per country and a column per year: the TFR in the UN's World Population Prospects 2024.
Put the output in place of fecund/projection/typical_coefficients.py. A trial of the law, fitted to
outcomes up to 2000 and tried from every later year, goes to standard error.
"""

import sys

import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polyfit, polyval
from scipy.special import ndtri
from scipy.stats import rankdata

from fecund.projection.typical import CHANCES, FACTORS, TypicalPaths

HORIZONS = (1, 2, 3, 5, 7, 10, 15, 20, 30, 40, 50)
# An outcome counts half as much as one this many years later. In trials before 2000, recent outcomes
# were the better guide.
HALF_LIFE = 10


def read(path):
    """The TFR, with a row per country and a column per year."""
    return pd.read_csv(path).filter(regex=r"^\d{4}$").rename(columns=int)


def fit(tfr, horizons=HORIZONS):
    logs, rows, scores = np.log(tfr.to_numpy()), [], {}
    for horizon in horizons:
        # Year by year, so that a position means the same country and start at every horizon.
        level = logs[:, :-horizon].ravel("F")
        change = logs[:, horizon:].ravel("F") - level
        weights = np.repeat(0.5 ** (np.arange(logs.shape[1] - horizon)[::-1] / HALF_LIFE), len(logs))
        levels = np.quantile(level, [0.005, 0.995])
        level = np.clip(level, *levels)
        trend = polyfit(level, change, 3, w=np.sqrt(weights))
        errors = change - polyval(level, trend)
        order = errors.argsort()
        below = (weights[order].cumsum() - weights[order] / 2) / weights.sum()
        rows.append((np.exp(levels), trend, np.interp(CHANCES, below, errors[order])))
        scores[horizon] = pd.Series(ndtri(rankdata(errors) / (len(errors) + 1)))
    sizes, shapes = np.linalg.eigh(pd.DataFrame(scores).corr())
    loadings = (shapes * np.sign(shapes[-1]))[:, -FACTORS:] * np.sqrt(sizes[-FACTORS:])
    parts = dict(zip(("levels", "trend", "quantiles"), zip(*rows, strict=True), strict=True))
    parts["loadings"] = loadings[:, ::-1]
    rounded = {name: np.round(part, 4).tolist() for name, part in parts.items()}
    return {"horizons": list(horizons), **rounded}


def trial(tfr, last_known=2000, horizons=(5, 10, 15)):
    """By horizon: the share of outcomes in the 80% band, and mean absolute errors of log TFR."""
    paths = TypicalPaths.read(fit(tfr.loc[:, :last_known], [h for h in HORIZONS if h <= max(horizons)]))
    later, rows = tfr.loc[:, last_known:].to_numpy(), {}
    for horizon in horizons:
        start, outcome = later[:, :-horizon].ravel(), later[:, horizon:].ravel()
        lower, median, upper = (paths.paths(start, ndtri([[p]]), [horizon])[:, 0] for p in (0.1, 0.5, 0.9))
        rows[horizon] = {
            "covered": np.mean((lower <= outcome) & (outcome <= upper)),
            "below": np.mean(outcome < lower),
            "error": np.abs(np.log(outcome / median)).mean(),
            "no_change": np.abs(np.log(outcome / start)).mean(),
        }
    return pd.DataFrame(rows).T


def main(path):
    tfr = read(path)
    print(trial(tfr).round(3), file=sys.stderr)
    print('"""Written by scripts/fit_typical_tfr.py, from the UN\'s World Population Prospects 2024."""\n')
    print("from collections.abc import Sequence\n\nCOEFFICIENTS: dict[str, Sequence[object]] = {")
    for name, rows in fit(tfr).items():
        if name == "horizons":
            print(f'    "{name}": {rows},')
        else:
            print(f'    "{name}": [', *(f"        {row}," for row in rows), "    ],", sep="\n")
    print("}")


if __name__ == "__main__":
    main(sys.argv[1])
