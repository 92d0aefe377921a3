"""Profile likelihoods, and the intervals that they give."""

import numpy as np

from fecund.data.arrays import Floats, Ints
from fecund.estimators import mle
from fecund.estimators.estimates import Estimates
from fecund.estimators.likelihood import Likelihood
from fecund.inference.region import furthest_points
from fecund.numerics.newton import Maximum


def maximise_holding(
    estimates: Estimates, table: Ints, column: Ints, at: Floats, warm: Floats, thorough: bool
) -> Maximum:
    """The maximum of each ``table`` with one working coordinate held, from ``warm`` or from every start."""
    likelihood, shares, rows = estimates.likelihood, estimates.shares[table], np.arange(len(table))
    lower, upper = likelihood.box(shares)
    lower[rows, column] = upper[rows, column] = at
    start = np.vstack([warm, likelihood.starts(shares)]) if thorough else warm
    return likelihood.climb(shares, start, lower, upper)


def limits_around_one_peak(
    likelihood: Likelihood, peak: Floats, sample_size: Floats, critical: float, columns: Ints
) -> Floats | None:
    """``profile_limits`` of the likelihood's own table by a direct way, or None where that is not safe."""
    table, column = likelihood.table, columns.repeat(2)
    sign, fall = np.tile([-1.0, 1.0], len(columns)), critical**2 / (2 * sample_size[column])
    found = furthest_points(likelihood, table.count[None] / table.total, peak, column, sign, fall)
    if found is None or not likelihood.law.has_one_peak(table, region := likelihood.space.natural(found)):
        return None
    return region[np.arange(len(column)), column].reshape(-1, 2)


def profile_limits(estimates: Estimates, sample_size: Floats, critical: float, columns: Ints) -> Floats:
    """Where the signed root of twice the lost log-likelihood reaches ``critical``: (rows, columns, 2).

    ``sample_size`` has a row per table and a column per parameter, so that it can allow for a design.
    """
    likelihood, space = estimates.likelihood, estimates.likelihood.space
    table, column, side = (index.ravel() for index in np.indices((*estimates.point.shape, 2)))
    sign, size, every = 2.0 * side - 1, sample_size[table, column], np.arange(len(table))
    # Distances are measured outward from the estimate, so both sides are searched alike.
    origin = estimates.point[table, column]
    room = sign * (np.stack(likelihood.box(estimates.shares))[side, table, column] - origin)
    spread = np.sqrt(estimates.covariance[table, column, column] / size)
    trial = np.minimum(np.where(spread > 0, np.minimum(critical * spread, 1), 0.2), room)
    inner, outer = np.zeros(len(table)), np.full(len(table), np.inf)
    warm, found = estimates.point[table], estimates.point[table]

    def probe(rows: Ints, thorough: bool) -> tuple[Floats, Floats]:
        at = origin[rows] + sign[rows] * trial[rows]
        best = maximise_holding(estimates, table[rows], column[rows], at, warm[rows], thorough)
        root = np.sqrt(2 * size[rows] * np.clip(estimates.loglik[table[rows]] - best.value, 0, 1e100))
        inside = root < critical
        found[rows] = best.point
        warm[rows[inside]], inner[rows[inside]] = best.point[inside], trial[rows[inside]]
        outer[rows[~inside]] = trial[rows[~inside]]
        return root, -size[rows] * sign[rows] * best.gradient[np.arange(len(rows)), column[rows]] / (
            root + 1e-300
        )

    beyond = _limits_at_the_limit(estimates, sample_size, critical).ravel()
    rows = every[(room > 0) & np.isnan(beyond) & np.isin(column, columns)]
    for _ in range(4):
        searched = rows
        for _ in range(60):
            if len(rows) == 0:
                break
            root, slope = probe(rows, thorough=False)
            low, high = inner[rows], outer[rows]
            with np.errstate(all="ignore"):
                newton = trial[rows] + (critical - root) / slope
            reach = np.minimum(high, 2 * low + 0.5)
            fallback = np.where(np.isinf(high), reach, (low + high) / 2)
            done = (np.abs(root - critical) < 1e-5) | (high - low < 1e-7) | (low >= room[rows])
            following = np.minimum(np.where((newton > low) & (newton < reach), newton, fallback), room[rows])
            rows = rows[~done]
            trial[rows] = following[~done]
        if likelihood.law.has_one_peak(likelihood.table, space.natural(found)):
            break
        # Another peak may keep the profile high beyond the limit that was found.
        rows = searched[inner[searched] < room[searched]]
        if len(rows):
            rows = rows[probe(rows, thorough=True)[0] < critical - 1e-3]
        outer[rows] = np.inf

    limit = space.natural(found)[every, column]
    limit = np.where(
        space.runs_away(found)[every, column], np.where(side, np.inf, space.least[column]), limit
    )
    if ends := likelihood.law.limit(likelihood.table):
        # The search stops short of a limiting model that the interval takes in.
        reached = space.runs_away(found)[:, space.names.index(ends.parameter)]
        for name, value in ends.values.items():
            limit[reached & (column == space.names.index(name)) & (side == (value > 0))] = value
    return np.where(np.isnan(beyond), limit, beyond).reshape(*estimates.point.shape, 2)[:, columns]


def _limits_at_the_limit(estimates: Estimates, sample_size: Floats, critical: float) -> Floats:
    """The ends that need no search, since a limiting model fits well enough. The others are NaN."""
    likelihood, known = estimates.likelihood, np.full((*estimates.point.shape, 2), np.nan)
    if ends := likelihood.law.limit(likelihood.table):
        lost = (
            estimates.loglik - mle.estimate(Likelihood(ends.law, likelihood.table), estimates.shares).loglik
        )
        for name, value in ends.values.items():
            column = likelihood.space.names.index(name)
            known[2 * sample_size[:, column] * lost < critical**2, column, int(value > 0)] = value
    return known
