"""Starting points for a model of one count or one duration."""

from collections.abc import Mapping

import numpy as np

from fecund.estimation.laws.chances import Chances
from fecund.estimation.laws.definition import Definition
from fecund.estimation.laws.law import Law
from fecund.estimation.laws.protocols import Guess
from fecund.estimation.laws.space import Space
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.tables.counts import Spans
from fecund.tables.tally import Tally

# The best point and some that trail it, which are the likelier to lie on the slope of another peak.
_RANKS = (0, 2, 8, 24)


def scatter(space: Space, number: int, reach: float) -> Floats:
    """Parameter values spread evenly within ``reach`` of 0 on log and logit scales, none two alike.

    They are multiples of square roots of primes, modulo 1.
    """
    primes = [n for n in range(2, 30 * space.size) if all(n % d for d in range(2, n))][: space.size]
    even: Floats = np.arange(1.0, number + 1)[:, None] * np.sqrt(primes) % 1
    return space.unlinked(reach * (2 * even - 1))[0]


def suggested_starts(law: Law, definition: Definition, table: Spans, shares: Floats) -> list[Guess]:
    """The model's own. ``start`` gets one table's moments as numbers, so that it can use ``if``."""
    names = law.space.names
    means = shares @ table.midpoint
    variances = np.maximum(shares @ table.midpoint**2 - means**2, 1e-6)

    def guesses_for(mean: float, variance: float) -> Floats:
        given = definition.call("start", {}, mean, variance)
        try:
            guesses = [given] if isinstance(given, Mapping) else given
            return np.stack([[float(guess[name]) for name in names] for guess in guesses])
        except (TypeError, ValueError, LookupError):
            raise DataError(
                f"{law.name}.start must return a dict with a value for {', '.join(names)}, "
                "or a list of such dicts."
            ) from None

    by_table = list(map(guesses_for, means, variances))
    # A table with fewer guesses than another repeats them.
    blocks = (np.array([own[i % len(own)] for own in by_table]) for i in range(max(map(len, by_table))))
    return [dict(zip(names, np.nan_to_num(block, nan=0.5).T, strict=True)) for block in blocks]


def best_of_a_scatter(law: Law, table: Tally, shares: Floats) -> list[Guess]:
    """For a model without ``start``: the likeliest of many points, and some that trail it."""
    space = law.space
    candidates = scatter(space, min(64 * space.size, 256), reach=4.0)
    log_cells = Chances(law, table).log_cells(space.values_at(candidates))
    ranked = np.argsort(-shares @ np.maximum(np.nan_to_num(log_cells, nan=-1e6), -1e6).T, axis=1)
    return [
        dict(zip(space.names, candidates[ranked[:, rank]].T, strict=True))
        for rank in _RANKS[: space.size + 1]
    ]
