"""Fits the law in fecund/projection/west.py to the Coale-Demeny West tables, and prints its coefficients.

    python scripts/fit_west_mortality.py mlt_abridged.csv.gz

The file is the UN's abridged model life tables, as in the R package MortCast: columns type, sex
(1 is male), age, e0, lx, Lx and sx.
"""

import sys

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from fecund.projection.west import HIGHEST_E0, LOWEST_E0, law, level_of

DEGREE = 3
START = np.log([0.12, 1.0, 0.45, 0.001, 0.07, 32, 0.25, 0.02, 0.1])
# Survival from birth to ages 0-4, then from each group to the next, up to 85-89. Old ages matter
# least to a projection of births, and no short law follows West there and in childhood too.
RATIO_WEIGHTS = np.array([3.0] * 14 + [1.0, 0.5, 0.2, 0.1])


def errors(coefficients, e0, table):
    """Relative errors of the survival ratios and of survival to ages 1 and 5, and the error of e0."""
    survivors, years = law(coefficients, level_of(e0))
    groups = years[:90].reshape(-1, 5).sum(axis=1)
    west = np.append(table["Lx"].iloc[:2].sum(), table["Lx"].iloc[2:19]) / 1e5
    ratios = (groups / np.append(5, groups[:-1])) / (west / np.append(5, west[:-1])) - 1
    children = survivors[[1, 5]] / (table["lx"].iloc[1:3].to_numpy() / 1e5) - 1
    return ratios, children, years.sum() - e0


def fit(tables):
    def residuals(flat):
        coefficients = flat.reshape(len(START), -1)
        # A slight penalty keeps a part that vanishes at low mortality from swinging between levels.
        parts = [2e-4 * coefficients[:, 1:].ravel(), 1e-4 * (coefficients[:, 0] - START)]
        for e0, table in tables:
            ratios, children, gap = errors(coefficients, e0, table)
            # Where few die, an error that is small for survival is large for mortality.
            weight = 1 + level_of(e0) / 2
            parts += [weight * ratios * RATIO_WEIGHTS, weight * children, [0.02 * gap]]
        return np.concatenate(parts)

    start = np.zeros((len(START), DEGREE + 1))
    start[:, 0], start[[0, 3, 4], 1] = START, -1.0
    return least_squares(residuals, start.ravel(), ftol=1e-4).x.reshape(start.shape).round(4)


def main(path):
    frame = pd.read_csv(path)
    frame = frame[(frame["type"] == "CD_West") & frame["e0"].between(LOWEST_E0, HIGHEST_E0)]
    print("COEFFICIENTS = {")
    for sex, code in (("female", 2), ("male", 1)):
        tables = list(frame[frame["sex"] == code].groupby("e0"))
        coefficients = fit(tables)
        worst = max(np.abs(errors(coefficients, *pair)[0][:14]).max() for pair in tables)
        print(f"{sex}: survival ratios up to ages 60-64 are within {worst:.2%}", file=sys.stderr)
        print(f'    "{sex}": [', *(f"        {row}," for row in coefficients.tolist()), "    ],", sep="\n")
    print("}")


if __name__ == "__main__":
    main(sys.argv[1])
