"""Profile likelihoods without covariates, and the intervals that they give."""

import numpy as np

from fecund.estimation import mle
from fecund.estimation.estimates import Estimates, invert_information
from fecund.estimation.laws.law import Law
from fecund.estimation.laws.protocols import ceilings_of, has_one_peak, limit_of
from fecund.estimation.likelihood import Likelihood
from fecund.estimation.result import Result
from fecund.numerics.jet import pair_indices
from fecund.numerics.newton import Maximum
from fecund.support.arrays import Bools, Floats, Ints
from fecund.tables.tally import Tally

# These bound the Newton-Raphson search for the furthest points.
_MOST_STEPS = 14
_LONGEST_STEP = 2.0
# One Newton step overshoots for a cluster that holds much of the information. In simulations a higher bound
# widened the intervals of small surveys severalfold, and added about a point of coverage.
_MOST_LEVERAGE = 1 / 3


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
    sign = np.tile([-1.0, 1.0], len(columns))
    fall = critical**2 / (2 * sample_size[column])
    found = _furthest_points(likelihood, table.count[None] / table.total, peak, column, sign, fall)
    if found is None:
        return None
    region = likelihood.space.natural(found)
    if not has_one_peak(likelihood.law, table, region):
        return None
    return region[np.arange(len(column)), column].reshape(-1, 2)


def profile_limits(estimates: Estimates, sample_size: Floats, critical: float, columns: Ints) -> Floats:
    """Where the signed root of twice the lost log-likelihood reaches ``critical``: (rows, columns, 2).

    ``sample_size`` has a row per table and a column per parameter, so that it can allow for a design.
    """
    likelihood, space = estimates.likelihood, estimates.likelihood.space
    table, column, side = (index.ravel() for index in np.indices((*estimates.point.shape, 2)))
    sign = np.where(side, 1.0, -1.0)
    size = sample_size[table, column]
    every = np.arange(len(table))
    # Distances are measured outward from the estimate, so both sides are searched alike.
    origin = estimates.point[table, column]
    room = sign * (np.stack(likelihood.box(estimates.shares))[side, table, column] - origin)
    spread = np.sqrt(estimates.covariance[table, column, column] / size)
    trial = np.minimum(np.where(spread > 0, np.minimum(critical * spread, 1), 0.2), room)
    inner, outer = np.zeros(len(table)), np.full(len(table), np.inf)
    warm, found = estimates.point[table], estimates.point[table]

    def probe(rows: Ints, thorough: bool) -> tuple[Floats, Floats]:
        """The signed root at each trial and its slope. The trial becomes an end of the bracket."""
        at = origin[rows] + sign[rows] * trial[rows]
        best = maximise_holding(estimates, table[rows], column[rows], at, warm[rows], thorough)
        root = np.sqrt(2 * size[rows] * np.clip(estimates.loglik[table[rows]] - best.value, 0, 1e100))
        inside = root < critical
        found[rows] = best.point
        warm[rows[inside]] = best.point[inside]
        inner[rows[inside]] = trial[rows[inside]]
        outer[rows[~inside]] = trial[rows[~inside]]
        descent = -size[rows] * sign[rows] * best.gradient[np.arange(len(rows)), column[rows]]
        return root, descent / (root + 1e-300)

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
        if has_one_peak(likelihood.law, likelihood.table, space.natural(found)):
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
    if ends := limit_of(likelihood.law, likelihood.table):
        # The search stops short of a limiting model that the interval takes in.
        reached = space.runs_away(found)[:, space.names.index(ends.parameter)]
        for name, value in ends.values.items():
            limit[reached & (column == space.names.index(name)) & (side == (value > 0))] = value
    return np.where(np.isnan(beyond), limit, beyond).reshape(*estimates.point.shape, 2)[:, columns]


def _limits_at_the_limit(estimates: Estimates, sample_size: Floats, critical: float) -> Floats:
    """The ends that need no search, since a limiting model fits well enough. The others are NaN."""
    likelihood, known = estimates.likelihood, np.full((*estimates.point.shape, 2), np.nan)
    if ends := limit_of(likelihood.law, likelihood.table):
        lost = (
            estimates.loglik - mle.estimate(Likelihood(ends.law, likelihood.table), estimates.shares).loglik
        )
        for name, value in ends.values.items():
            column = likelihood.space.names.index(name)
            known[2 * sample_size[:, column] * lost < critical**2, column, int(value > 0)] = value
    return known


def profile_inflation(result: Result) -> Floats:
    """For each parameter, what the fall of its profile is divided by, to allow for a survey's design.

    That is the fit's own inflation, unless a few of the cases decide a threshold such as ``rest``, and the
    other parameters with it. Their clusters pull the estimates toward themselves, so their scores there are
    too small, and so is the usual variance. The jackknife's is not, for it asks what the estimates would be
    without each.
    """
    law, table = result.law, result.table
    inflation = result.inflation.copy()
    is_plain_maximum = result.method == "mle" and result.converged and not law.has_coefficients
    if table.design and is_plain_maximum and ceilings_of(law, table, table.count[None]):
        is_inside = ~np.isin(result.names, result.at_boundary) & np.isfinite(result.se)
        jackknife = jackknife_inflation(law, table, result.estimate, is_inside)
        inflation = np.where(np.isnan(jackknife), inflation, jackknife)
    return np.maximum(inflation, 1e-6)


def jackknife_inflation(law: Law, table: Tally, estimate: Floats, movable: Bools) -> Floats:
    """The jackknife variances, by one Newton step for each cluster, over those that the curvature implies.

    They are NaN for parameters that are not ``movable``, or in which the likelihood is not curved.
    """
    assert table.design is not None
    shares = table.count / table.total
    values, _ = law.space.jets(law.space.to_working(estimate[None]))
    with np.errstate(all="ignore"):
        parts = np.where(shares > 0, law.log_cells(values, law.arrays(table, 0)).parts[:, 0], 0).T
    scores, hessians = parts[:, 1 : 1 + len(estimate)], parts[:, pair_indices(len(estimate))[2]]
    (covariance,), (is_flat,) = invert_information(-(hessians.T @ shares)[None], movable[None])
    variance = np.where(movable & ~is_flat, covariance.diagonal(), np.nan)
    # Each cell's slope and bend along the line on which the other parameters follow each one.
    slope = (scores - shares @ scores) @ covariance
    bend = -((hessians @ covariance) * covariance).sum(axis=1)
    pull, information = np.hsplit(table.design.totals(np.hstack([slope, bend]) / table.total), 2)
    moves = pull / (1 - np.clip(np.nan_to_num(information / variance), 0, _MOST_LEVERAGE))
    return table.design.covariance_of_totals(moves).diagonal() * table.total / variance


def _furthest_points(
    likelihood: Likelihood, shares: Floats, peak: Floats, column: Ints, sign: Floats, fall: Floats
) -> Floats | None:
    """For each ``column``, the point furthest in the direction of ``sign`` that loses no more than ``fall``.

    ``shares`` and ``peak`` have one row. None means that some point was not found in this way.

    At such a point the likelihood has fallen by a given amount, and its score vanishes in every coordinate
    but one (Venzon and Moolgavkar, 1988). Solving for both together by Newton-Raphson takes a few
    evaluations, where a search along the profile takes a few maximisations.
    """
    frame, rows = _Stretched(likelihood, shares), np.arange(len(column))
    owns = column[:, None] == np.arange(peak.shape[1])
    points = frame.of(peak).repeat(len(rows), axis=0)
    with np.errstate(all="ignore"):
        value, gradient, hessian = (part.repeat(len(rows), axis=0) for part in frame.derivatives(points[:1]))
        target = value - fall
        wall = np.where(sign > 0, frame.upper[column], frame.lower[column])
        for _ in range(_MOST_STEPS):
            if not np.isfinite(hessian).all():
                return None
            point, own, outward = points[rows], owns[rows], sign[rows]
            blocked = np.where(gradient > 0, point >= frame.upper - 1e-9, point <= frame.lower + 1e-9)
            climb, direction, least = _toward_crest(gradient, hessian, own, ~own & ~blocked)
            # The profile as a parabola in the distance outward.
            gain = np.vecdot(gradient, climb) / 2
            excess = value + gain - target[rows]
            descent = -outward * np.vecdot(gradient, direction)
            bend = -np.vecdot(hessian[own], direction)
            root = np.sqrt(np.maximum(descent**2 + 2 * bend * excess, 0))
            distance = np.where(descent + root > 0, 2 * excess / (descent + root), np.sign(excess))
            room = outward * (wall[rows] - point[own])
            step = climb + direction * (outward * np.minimum(distance, room))[:, None]
            step *= np.minimum(_LONGEST_STEP / np.abs(step).max(axis=1, keepdims=True), 1)
            points[rows] = np.minimum(np.maximum(point + step, frame.lower), frame.upper)
            arrived = ((np.abs(excess) < 3e-3 * fall[rows]) & (descent > 0)) | ((room < 1e-9) & (excess > 0))
            unclipped = (np.abs(point + step - points[rows]) < 1e-9).all(axis=1)
            rows = rows[~(arrived & unclipped & (gain < 1e-4 * fall[rows]) & (least > 0))]
            if len(rows) == 0:
                found = frame.working(points)
                return None if likelihood.space.runs_away(found).any() else found
            value, gradient, hessian = frame.derivatives(points[rows])
    return None


def _toward_crest(gradient: Floats, hessian: Floats, own: Bools, movable: Bools) -> tuple[Floats, ...]:
    """The others' Newton step, how all move with the ``own`` coordinate, and the least curvature."""
    both = movable[:, :, None] & movable[:, None, :]
    curvature, axes = np.linalg.eigh(np.where(both, -hessian, np.eye(own.shape[1])))
    inverse = (axes / np.abs(curvature)[:, None, :]) @ axes.mT * both
    return (
        np.vecdot(inverse, gradient[:, None]),
        np.vecdot(inverse, hessian[own][:, None]) + own,
        curvature[:, 0],
    )


class _Stretched:
    """Coordinates in which a ceiling set by the data, where the likelihood falls like a log, is far away."""

    def __init__(self, likelihood: Likelihood, shares: Floats) -> None:
        lower, upper = (bound[0] for bound in likelihood.box(shares))
        self._likelihood, self._shares = likelihood, shares
        self._columns = np.flatnonzero(upper < likelihood.space.upper)
        self._pole = upper[self._columns] + 5e-8
        self.lower, self.upper = self.of(lower), self.of(upper)

    def of(self, working: Floats) -> Floats:
        point = working.copy()
        point[..., self._columns] = -np.log(self._pole - working[..., self._columns])
        return point

    def working(self, point: Floats) -> Floats:
        working = point.copy()
        working[:, self._columns] = self._pole - np.exp(-point[:, self._columns])
        return working

    def derivatives(self, point: Floats) -> tuple[Floats, Floats, Floats]:
        shares = self._shares.repeat(len(point), axis=0)
        value, gradient, hessian = self._likelihood.derivatives(self.working(point), shares)
        for column in self._columns:
            gap = np.exp(-point[:, column, None])
            gradient[:, column] *= gap[:, 0]
            hessian[:, column] *= gap
            hessian[:, :, column] *= gap
            hessian[:, column, column] -= gradient[:, column]
        return value, gradient, hessian
