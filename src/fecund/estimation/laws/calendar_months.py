"""Durations as a survey records them: by the difference of two calendar months.

A wait of T months that starts a fraction U into a month ends d calendar months later if d ≤ T + U < d + 1.
So the cell [d − ½, d + ½) holds the recorded time T + U − ½, and not T. As U is uniform, the chance that
the recorded time passes t is the mean of P(T > s) over the month around t. That one change makes exact
the chance of a closed cell, of cells merged, and of lasting to an entry or a cut.

An interval open after c calendar months has a recorded time past c − ½ + V, where the interview came a
fraction V into its month. V is taken as ½, and a birth in that month as one in any other. The case
"interview" of tests/benchmarks/survey_design.py measures what that costs.
"""

from collections.abc import Callable
from math import comb

import numpy as np

from fecund.estimation.laws.parameters import Arrays
from fecund.numerics import ops
from fecund.support.arrays import Floats, Ints
from fecund.support.notes import Note
from fecund.tables.counts import MONTH
from fecund.tables.tally import Tally

# A distribution may start abruptly within this many years, so those months need a fine rule.
_EARLY = 3


def _lobatto(nodes: int, panels: int) -> tuple[Floats, Floats]:
    """A rule for the mean over [−½, ½]. It has nodes at the ends, so that no possible cell gets chance 0."""
    legendre = np.polynomial.Legendre.basis(nodes - 1)
    x = np.concatenate([[-1], legendre.deriv().roots().real, [1]])
    weights = np.tile(1 / (nodes * (nodes - 1) * legendre(x) ** 2 * panels), panels)
    offsets = ((np.arange(panels)[:, None] + (x + 1) / 2) / panels - 0.5).round(14)
    distinct, position = np.unique(offsets.ravel(), return_inverse=True)
    return distinct, np.bincount(position, weights).astype(float)


_RULES = {"early": _lobatto(5, 4), "late": _lobatto(3, 1)}


def months_around(edges: Floats, offsets: Floats) -> Floats:
    """The times at these ``offsets`` from each edge, in months: (edges, offsets)."""
    # An edge at 0 starts the cell of 0 months, which every recorded time reaches.
    return np.where(edges > 0, (edges / MONTH).round(9), -0.5)[:, None] + offsets


def times_to_evaluate(months: Floats, cell: Ints | None) -> tuple[Arrays, Ints]:
    """The ``times`` to evaluate, in years, and where each of the ``months`` lies among them.

    Where values differ by ``cell``, each has its own times.
    """
    if cell is None:
        distinct, position = np.unique(months, return_inverse=True)
        return {"times": distinct / 12}, position
    return {"times": months / 12, "time_cell": cell}, np.arange(len(months))


def survival_arrays(edges: Floats, edge_cell: Ints | None) -> Arrays:
    """What ``log_monthly_means`` needs."""
    is_early = edges < _EARLY
    # The first edge is in both groups, so that neither is empty.
    groups = [np.append(0, np.flatnonzero(chosen)) for chosen in (is_early, ~is_early)]
    months = [months_around(edges[own], rule[0]) for own, rule in zip(groups, _RULES.values(), strict=True)]
    edge = np.concatenate([own.repeat(times.shape[1]) for own, times in zip(groups, months, strict=True)])
    arrays, position = times_to_evaluate(
        np.concatenate(months, axis=None), None if edge_cell is None else edge_cell[edge]
    )
    for name, own, times in zip(_RULES, np.split(position, [months[0].size]), months, strict=True):
        nodes = own.reshape(times.shape)
        arrays |= {f"{name}_start": nodes[:, 0], f"{name}_nodes": nodes[:, 1:]}
    order = np.empty(len(edges), dtype=np.intp)
    order[np.concatenate(groups)] = np.arange(len(edges) + len(groups))
    return arrays | {"edge_order": order}


def log_monthly_means(log_waiting: ops.Value, arrays: Arrays) -> ops.Value:
    """The log chance of a recorded time past each edge, from log P(T > t) at the ``times``."""
    means = []
    for name, (_, weights) in _RULES.items():
        # Taken as a fall from the start of the month, a chance keeps its digits near both 0 and 1.
        start = ops.take(log_waiting, arrays[f"{name}_start"])
        fall = ops.expm1(ops.take(log_waiting, arrays[f"{name}_nodes"]) - ops.expand(start))
        means.append(start + ops.log1p(ops.total(fall * weights[1:])))
    return ops.take(ops.concatenate(means), arrays["edge_order"])


def density_arrays(edges: Floats) -> Arrays:
    """For a law known only by its density, whose survival function would be slow to find at many times.

    The recorded time passes an edge if T outlasts the month around it, which ends at one of the ``times``.
    If T ends within that month, the chance is the part of the month gone. ``ramp`` weights the ``nodes`` so.
    """
    start, end = np.hsplit(months_around(edges, np.array([-0.5, 0.5])), 2)
    x, weights = np.polynomial.legendre.leggauss(8)
    width = end - np.maximum(start, 0)
    nodes = np.where(width > 0, end - width * (x + 1) / 2, 1.0)
    return {"times": end[:, 0] / 12, "nodes": nodes / 12, "ramp": (nodes - start) * width * weights / 24}


def unmarked_notes(table: Tally) -> list[Note]:
    """A warning on a survey's intervals that lack their mark, as those in fits of earlier versions do."""
    if table.about.measure != "intervals" or table.about.calendar_months:
        return []
    text = (
        "An earlier fecund read this survey, and took d calendar months as d ± ½. The estimates, intervals "
        "and tests here all do so, which biases rest and shape in a large survey. Read the survey and fit "
        "it again."
    )
    return [Note.warning("months_taken_as_exact", text)]


def with_dating_error(moment: Callable[[int], ops.Value], order: int) -> ops.Value:
    """A raw moment of whole calendar months, in years, from those of T. This is Sheppard's correction.

    The two dates each add a uniform error of one month, and together a triangular one.
    """
    return sum(
        comb(order, power)
        * 2
        * MONTH**power
        / ((power + 1) * (power + 2))
        * (moment(order - power) if power < order else 1.0)
        for power in range(0, order + 1, 2)
    )
