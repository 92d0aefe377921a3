"""The distribution of a sum of squares that is not a plain chi-square."""

import numpy as np

from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.tables.design import Design


def satterthwaite(
    statistic: float, covariance: Floats, design: Design | None, by_cluster: Floats | None = None
) -> float:
    """The p-value of a sum of squares of normals with this covariance, by its first two moments.

    With many classes, noise in the covariance makes the test reject too seldom. Given each cluster's part
    of its trace, no cluster is paired with itself in the moments, which removes that bias.
    """
    from scipy.special import chdtrc, fdtrc

    total, squares = np.trace(covariance), (covariance**2).sum()
    if not total > 0:
        raise DataError(
            "The sample has too few clusters to estimate the test's design effect. Use a larger group."
        )
    df = total**2 / squares
    if by_cluster is not None:
        paired = by_cluster @ by_cluster
        if squares - paired > 1e-9 * squares:
            df = min((total**2 - paired) / (squares - paired), len(covariance))
    if design is None:
        return float(chdtrc(df, statistic * total / squares))
    return float(fdtrc(df, df * design.degrees_of_freedom, statistic / total))
