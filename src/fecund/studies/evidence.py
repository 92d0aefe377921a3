"""Signs of sex preference in birth sequences: the order of births, progression, and sex ratios."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtr

from fecund.estimation.inference.display import Displayed, format_pvalue
from fecund.models.family.histories import as_sequences, is_censored, sons_so_far, without_open_intervals
from fecund.models.family.inputs import number_within
from fecund.studies.sex_shares import births_in, share_table
from fecund.support.arrays import Bools, Floats, Ints, Seed, generator
from fecund.support.errors import DataError, require_choice
from fecund.support.limits import MAX_BIRTHS, MAX_DRAWS, whole_number
from fecund.support.notes import Note, announced
from fecund.support.wording import figure
from fecund.surveys.schema.layout import as_names
from fecund.surveys.survey import By
from fecund.tables.design import Design
from fecund.tables.sequences import Sequences, encode_sequence
from fecund.tables.table import table_of

ALTERNATIVES = {"sons": "one-sided, for sons", "daughters": "one-sided, for daughters", "either": "two-sided"}

_Statistic = TypeVar("_Statistic", float, Floats)
_ByFamily: TypeAlias = Floats | Ints | Bools


def checked_level(level: object) -> float:
    return number_within("level", level, 0.01, 0.9999, " For 95%, give 0.95.")


def toward(alternative: str, statistic: _Statistic) -> _Statistic:
    """A statistic that is large under son preference, turned to be large under the alternative."""
    return {"sons": statistic, "daughters": -statistic, "either": abs(statistic)}[alternative]


def pvalue_toward(alternative: str, statistic: float, degrees_of_freedom: float) -> float:
    """By Student's t, which is the normal law for infinite degrees of freedom."""
    tail = float(stdtr(degrees_of_freedom, -toward(alternative, statistic)))
    return 2 * tail if alternative == "either" else tail


@dataclass(frozen=True, eq=False, repr=False)
class DifferenceTest(Displayed):
    difference: float
    se: float
    statistic: float
    pvalue: float
    alternative: str
    table: pd.DataFrame
    notes: tuple[Note, ...]


def verdict_line(test: DifferenceTest) -> str:
    return f"z = {test.statistic:.2f}, {format_pvalue(test.pvalue)} ({ALTERNATIVES[test.alternative]})"


def ratio(table: Sequences, above: _ByFamily, below: _ByFamily) -> tuple[float, float]:
    """A ratio of two totals over families, and its standard error by the table's design."""
    total = table.count @ below
    estimate = table.count @ above / total
    variance = table.covariance((above - estimate * below)[:, None])[0, 0]
    return float(estimate), float(np.sqrt(variance) / total)


@dataclass(frozen=True, eq=False, repr=False)
class BirthOrderEffect(Displayed):
    """``effect`` is the mean over families with both sexes. ``families`` has each family's own."""

    effect: float
    se: float
    pvalue: float
    alternative: str
    families: pd.DataFrame
    notes: tuple[Note, ...]

    def _shown(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        heading = (
            f"Birth-order effect {figure(self.effect, '.3f')} (SE {self.se:.3f}), "
            f"{format_pvalue(self.pvalue)} by permutation ({ALTERNATIVES[self.alternative]})"
        )
        return heading, self.families.nlargest(10, "count"), self.notes


def birth_order_effect(
    data: object, *, alternative: str = "sons", permutations: int = 9999, seed: Seed = 0
) -> BirthOrderEffect:
    """The mean birth order of a family's sons less that of its daughters, with a permutation test.

    Stopping at a son makes it positive. The test shuffles the births within each family, so it holds for
    samples chosen by family size. ``alternative`` is "sons", "daughters" or "either".

    >>> birth_order_effect(["GGB", "GB", "BG", "BB"]).families.effect.tolist()
    [1.5, 1.0, -1.0, nan]
    """
    require_choice("alternative", alternative, ALTERNATIVES)
    permutations = whole_number("permutations", permutations, 1, MAX_DRAWS)
    rng = generator(seed)
    table = without_open_intervals(as_sequences(data))
    children, so_far = sons_so_far(table)
    sons, daughters = so_far[:, -1], children - so_far[:, -1]
    both = (sons > 0) & (daughters > 0)
    if not table.count @ both:
        raise DataError("No family has both a son and a daughter, so there is no birth-order effect.")
    rank_sum = np.diff(so_far) @ np.arange(1, so_far.shape[1])
    sons_order = rank_sum / np.where(sons > 0, sons, np.nan)
    daughters_order = (children * (children + 1) / 2 - rank_sum) / np.where(daughters > 0, daughters, np.nan)
    effects = np.where(both, sons_order - daughters_order, 0)

    notes = [
        *table.notes,
        Note(
            "one_sex_families_left_out",
            "The effect is undefined in a family of one sex, and the mean leaves those out.",
        ),
    ]
    if table.design is None:
        count = np.where(both, table.count, 0)
        observed = _studentised(count @ effects, count @ effects**2)
        permuted = _shuffled(sons[both], daughters[both], count[both], permutations, rng)
        if (count != count.round()).any():
            notes.append(Note("counts_rounded", "Fractional counts are rounded for the permutations."))
    else:
        observed, permuted = _reversed_by_cluster(table.design, effects, permutations, rng)
        notes.append(
            Note(
                "clusters_permuted", "For a survey, the test reverses the births of whole clusters at random."
            )
        )
    extreme = np.sum(toward(alternative, permuted) >= toward(alternative, observed) - 1e-9)

    columns = {"sons_order": sons_order, "daughters_order": daughters_order}
    families = table_of(table).to_frame().assign(**columns, effect=sons_order - daughters_order)
    if isinstance(data, list | tuple | pd.Series | np.ndarray):
        cell = np.searchsorted(table.cells[:, 0], [encode_sequence(sequence) for sequence in data])
        families = families.iloc[cell].assign(count=1.0).set_axis(pd.Series(data).index)
    pvalue = float((extreme + 1) / (permutations + 1))
    return BirthOrderEffect(*ratio(table, effects, both), pvalue, alternative, families, tuple(notes))


def _studentised(total: ArrayLike, squares: ArrayLike) -> Floats:
    # Couples who want one of each sex have effects that average 0 but spread more than shuffled ones.
    return np.divide(total, np.sqrt(np.maximum(squares, 1e-300)))


@cache
def _orderings(sons: int, daughters: int) -> Floats:
    """The number of sequences with 0, 1, … pairs in which the daughter is older than the son."""
    if not sons or not daughters:
        return np.ones(1)
    last_is_son = np.pad(_orderings(sons - 1, daughters), (daughters, 0))
    return last_is_son + np.pad(_orderings(sons, daughters - 1), (0, sons))


def _shuffled(
    sons: Ints, daughters: Ints, count: Floats, permutations: int, rng: np.random.Generator
) -> Floats:
    """The statistic after shuffling within families. Families of one composition are drawn together."""
    total, squares = np.zeros((2, permutations))
    for boys, girls in sorted(set(zip(sons.tolist(), daughters.tolist(), strict=True))):
        ways = _orderings(boys, girls)
        effect = np.linspace(-1, 1, len(ways)) * (boys + girls) / 2
        families = round(count[(sons == boys) & (daughters == girls)].sum())
        drawn = rng.multinomial(families, ways / ways.sum(), permutations)
        total += drawn @ effect
        squares += drawn @ effect**2
    return _studentised(total, squares)


def _reversed_by_cluster(
    design: Design, effects: Floats, permutations: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The statistic, as observed and permuted. Reversing a sequence changes the sign of its effect."""
    totals = np.bincount(design.cluster, design.weight * effects[design.cell])
    flipped = np.array([totals @ rng.integers(2, size=len(totals), dtype=bool) for _ in range(permutations)])
    squares = totals @ totals
    return _studentised(totals.sum(), squares), _studentised(totals.sum() - 2 * flipped, squares)


def sexes_so_far(table: Sequences, parity: int, by: str) -> tuple[list[str], Ints]:
    """The groups of families by their first ``parity`` births, and each cell's group: −1 if it has fewer."""
    require_choice("by", by, ("composition", "sequence", "mix"))
    children, so_far = sons_so_far(table)
    reached = np.flatnonzero((children >= parity) & (table.count > 0))
    sons = so_far[reached, min(parity, so_far.shape[1] - 1)]
    if by == "sequence":
        names = np.array(table.sequences, dtype=f"U{parity}")[reached]
    elif by == "mix":
        names = np.where((sons == 0) | (sons == parity), "one sex", "both sexes")
    else:
        names = np.array([f"{boys}B {parity - boys}G" for boys in range(parity + 1)])[sons]
    groups, position = np.unique(names, return_inverse=True)
    group = np.full(len(table), -1)
    group[reached] = position
    return groups.tolist(), group


def parity_progression(
    data: object, *, by: str = "composition", min_children: int = 1, max_parity: int = 6
) -> pd.DataFrame:
    """The share of families who went on to another birth, by parity and by the sexes so far.

    ``by`` is "composition" (numbers of boys and girls), "sequence", or "mix" (one sex or both).
    ``min_children`` says that smaller families could not enter the sample. Notes are in ``attrs``.

    >>> parity_progression(["GB", "GGB", "B", "BG"], max_parity=1).progression.to_dict()
    {(1, '0B 1G'): 1.0, (1, '1B 0G'): 0.5}
    """
    given = as_sequences(data)
    table = without_open_intervals(given)
    first = whole_number("min_children", min_children, 1, MAX_BIRTHS)
    children, rows = sons_so_far(table)[0], {}
    for parity in range(first, whole_number("max_parity", max_parity, first, MAX_BIRTHS) + 1):
        names, group = sexes_so_far(table, parity, by)
        for number, name in enumerate(names):
            reached = group == number
            went_on = reached & (children > parity)
            rows[parity, name] = table.count @ reached, table.count @ went_on, *ratio(table, went_on, reached)
    if not rows:
        raise DataError(f"No family has {first} or more children, so none could progress from there.")
    index = pd.MultiIndex.from_tuples(rows, names=["parity", "sexes"])
    frame = pd.DataFrame(list(rows.values()), index, ["families", "went_on", "progression", "se"])
    unfinished = _unfinished_notes(given, "progression counts the births that had come")
    frame.attrs["notes"] = (*table.notes, *unfinished)
    return frame


def _unfinished_notes(table: Sequences, consequence: str) -> list[Note]:
    if not is_censored(table):
        return []
    return [Note("families_unfinished", f"Some families are unfinished: {consequence} by the interview.")]


def sex_ratios(
    data: object, *, max_order: int = 6, by: By = None, years: int | None = None, level: float = 0.95
) -> pd.DataFrame:
    """The sex ratio by birth order, of last births, of the others, and of all births.

    Stopping rules raise the ratio of last births but change none by birth order: sex selection and
    omitted daughters do that, and so can couples' unequal chances of a son. Orders from ``max_order`` on
    are pooled. Notes are in ``attrs``.

    With ``by`` or ``years``, the rows are those groups of births, with an interval at ``level``. ``by``
    takes "birth_order" and "earlier_sons", and for a survey also "period" (years before the interview),
    "calendar_period" and its usual groups. ``years`` keeps a survey's recent births.

    >>> sex_ratios(["GB", "GGB", "B", "BG"]).loc["last", "boys_per_100_girls"].item()
    300.0
    """
    top = whole_number("max_order", max_order, 1, MAX_BIRTHS)
    level = checked_level(level)
    if by is not None or years is not None:
        groups = as_names("by", "birth_order" if by is None else by)
        found, notes = births_in(data, years, with_orders="birth_order" in groups or "earlier_sons" in groups)
        frame, remarks = share_table(found, groups, level, top)
        frame = frame.assign(boys_per_100_girls=100 * frame.sons / frame.daughters)
        frame.attrs["notes"] = announced([*notes, *remarks], stacklevel=3)
        return frame
    given = as_sequences(data)
    table = without_open_intervals(given)
    children, so_far = sons_so_far(table)
    is_son, order = np.diff(so_far), np.arange(1, so_far.shape[1])
    born, last = order <= children[:, None], order == children[:, None]
    chosen = {str(number): born & (order == number) for number in range(1, top)}
    chosen |= {f"{top}+": born & (order >= top), "last": last, "not last": born & ~last, "all": born}
    rows = {}
    for name, births in chosen.items():
        sons, total = is_son.sum(axis=1, where=births), births.sum(axis=1)
        if table.count @ total > 0:
            rows[name] = table.count @ sons, table.count @ (total - sons), *ratio(table, sons, total)
    if not rows:
        raise DataError("The sequences have no births.")
    frame = pd.DataFrame.from_dict(rows, "index", columns=["sons", "daughters", "share_male", "se"])
    frame = frame.assign(boys_per_100_girls=100 * frame.sons / frame.daughters).rename_axis("birth")
    unfinished = _unfinished_notes(given, "the last birth is the latest")
    frame.attrs["notes"] = (*table.notes, *unfinished)
    return frame
