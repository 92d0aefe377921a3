"""Different mixtures of rules that give exactly the same births, and so are not identified."""

from collections.abc import Iterable, Sequence

import numpy as np

from fecund.models.family.histories import sons_so_far
from fecund.models.family.rules import StoppingRule, wants_more
from fecund.support.arrays import Floats
from fecund.support.notes import Note
from fecund.tables.sequences import Sequences


def unseen_shifts(rules: Sequence[StoppingRule], table: Sequences) -> Floats:
    """A column for each way to move couples between these rules that no family in the table would show."""
    from scipy.linalg import null_space

    children, so_far = sons_so_far(table)
    cell, parity = np.nonzero((np.arange(so_far.shape[1]) <= children[:, None]) & (table.count[:, None] > 0))
    sons, born = np.unique([so_far[cell, parity], parity], axis=1)
    shifts = null_space(np.array([wants_more(rule, sons, born - sons) for rule in rules], dtype=float).T)
    return np.where(np.abs(shifts) > 1e-9, shifts, 0)


def look_alike_notes(rules: Sequence[StoppingRule], table: Sequences) -> list[Note]:
    if not rules:
        return []
    shifts = unseen_shifts(rules, table)

    def named(chosen: Iterable[object]) -> str:
        return "; ".join(str(rule) for rule, kept in zip(rules, chosen, strict=True) if kept)

    if shifts.shape[1] == 0:
        return []
    if shifts.shape[1] == 1:
        one, other = named(shifts[:, 0] > 0), named(shifts[:, 0] < 0)
        alike = f"a mix of ({one}) gives the same births as one of ({other})"
    else:
        involved = named(np.abs(shifts).sum(axis=1))
        alike = f"different mixes of ({involved}) give the same births in families like these"
    return [
        Note(
            "rules_look_alike",
            f"Some rules cannot be told apart: {alike}. Only a share of 0 limits the exchange, so do not "
            "quote these shares singly, or else leave one of the rules out.",
        )
    ]


def extremes(values: Floats, shares: Floats, shifts: Floats) -> tuple[Floats, Floats]:
    """The least and greatest Σ share × value over the mixtures that look alike. Rows are draws."""
    from scipy import sparse
    from scipy.optimize import linprog

    values, shares = np.broadcast_arrays(values, shares)
    total = np.vecdot(values, shares)
    if shifts.shape[1] == 0:
        return total, total
    gain, moves = values @ shifts, sparse.kron(sparse.identity(len(shares)), -shifts)
    # The draws are independent problems, solved as one.
    least, most = (
        linprog(sign * gain.ravel(), moves, shares.ravel(), bounds=(None, None)).x.reshape(gain.shape)
        for sign in (1, -1)
    )
    return total + np.vecdot(gain, least), total + np.vecdot(gain, most)
