"""Birth sequences as arrays, and their simulation birth by birth."""

from collections.abc import Iterable, Mapping

import numpy as np

from fecund.models.distributions.gamma_waiting_time import GammaWaitingTime
from fecund.models.family.rules import StoppingRule, wants_more
from fecund.support.arrays import Floats, Ints
from fecund.support.errors import DataError
from fecund.support.limits import MAX_BIRTHS
from fecund.tables.sequences import BirthSequences, Sequences
from fecund.tables.table import Table, tally_of


def as_sequences(data: object) -> Sequences:
    """The birth sequences in a survey, a table of them, or strings such as "GGB"."""
    if isinstance(data, BirthSequences):
        return tally_of(data)
    if hasattr(data, "counts"):
        return tally_of(data.counts("sequences"))
    if isinstance(data, Table) or hasattr(data, "columns") or not isinstance(data, Iterable):
        raise DataError(
            f"A {type(data).__name__} does not give the order of births. Give BirthSequences, a survey, or "
            "one string per family, such as ['GGB', 'BG']."
        )
    return tally_of(BirthSequences(data))


def sons_so_far(table: Sequences) -> tuple[Ints, Ints]:
    """Each cell's number of children, and its sons among the first 0, 1, … births.

    Past a family's last birth, its sons stay as they are.
    """
    code = table.cells[:, 0].astype(np.intp)
    children = np.frexp(code)[1].astype(np.intp) - 1
    later = children[:, None] - np.arange(1, children.max() + 1)
    is_son = (code[:, None] >> np.maximum(later, 0)) & (later >= 0)
    return children, np.cumsum(np.pad(is_son, ((0, 0), (1, 0))), axis=1)


def without_open_intervals(table: Sequences) -> Sequences:
    """The table with one cell per sequence."""
    return table.regrouped(np.column_stack([table.cells[:, 0], np.full(len(table), np.inf)]))


def is_censored(table: Sequences) -> bool:
    """Whether any family may still grow."""
    return bool(np.isfinite(table.open_interval).any())


def simulate_mothers(
    shares: Mapping[StoppingRule, float],
    p_male: float | Floats,
    never: Floats,
    waiting: GammaWaitingTime,
    followed: Floats,
    rng: np.random.Generator,
) -> Floats:
    """The cells of ``BirthSequences`` for mothers ``followed`` for these years from their first birth.

    ``never`` has an entry for each parity from 1 to the limit on births.
    """
    size, rules = len(followed), list(shares)
    rule = rng.choice(len(rules), size, p=np.array(list(shares.values())) / sum(shares.values()))
    # A sequence's code is a 1, and then a binary digit for each birth: 1 for a son.
    code = np.ones(size)
    sons = np.zeros(size, dtype=np.intp)
    left = followed.astype(float)
    active = np.arange(size)
    for born in range(1, MAX_BIRTHS + 1):
        is_son = rng.random(len(active)) < np.broadcast_to(p_male, size)[active]
        code[active] = 2 * code[active] + is_son
        sons[active] += is_son
        possible = np.arange(born + 1)
        unmet = np.array([wants_more(member, possible, born - possible) for member in rules])
        active = active[unmet[rule[active], sons[active]] & (rng.random(len(active)) >= never[born - 1])]
        interval = waiting.rvs(len(active), rng)
        in_time = interval < left[active]
        active = active[in_time]
        left[active] -= interval[in_time]
        if len(active) == 0:
            break
    # Those who would pass the limit on births are seen just after their last, and so are unfinished.
    left[active] = 0
    return np.column_stack([code, left])
