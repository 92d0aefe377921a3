"""Tells a life table's columns apart by their names and values, so that none passes for another."""

import re

import numpy as np

from fecund.projection.ages import AgeGroups, ByAge
from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.notes import Note

# What each column holds, and the words that name it.
_COLUMNS = {
    "mx": ("death rates", r"death rate|deaths per|mortality rate|central|taux|tasa|taxa"),
    "qx": ("chances of dying", r"(?:probab|chance|risk)\w*\W+(?:of\W+)?(?:d[yeé]|mor|mue)|quotient"),
    "px": ("chances of surviving", r"(?:probab|chance)\w*\W+of\W+surviv\w+\W+(?!to\b)|survival ratio"),
    "lx": ("survivors", r"survivors"),
    "dx": ("deaths", r"number (?:of deaths|dying)"),
    "Lx": ("person-years", r"person.?years(?!.*(?:above|after|remaining))"),
    "Tx": ("the person-years that remain", r"person.?years.*(?:above|after|remaining)"),
    "ex": ("life expectancies", r"expect"),
    "ax": ("the years lived by those who die", r"average.*years lived"),
}
_SYMBOL = re.compile(r"(?<![^\W\d])n?([mqpldtea]) ?(?:x|\(x(?:, ?n)?\))(?![^\W\d])|^([mq])$", re.IGNORECASE)
# A ceiling on the death rate at ages 80-84, by infant death rate. It is above every model life table.
_INFANT_RATES, _MOST_AT_82 = (0.02, 0.25), (0.215, 0.41)


def column_named(given: ByAge) -> str | None:
    """The symbol of the column that a Series says it is.

    >>> import pandas as pd
    >>> [column_named(pd.Series(name=name)) for name in ("nLx_f", "Probability of dying", "M(x)", "women")]
    ['Lx', 'qx', 'mx', None]
    """
    name = str(getattr(given, "name", None) or "").replace("_", " ")
    worded = [symbol for symbol, (_, words) in _COLUMNS.items() if re.search(words, name, re.IGNORECASE)]
    in_words = worded[0] if worded else None
    match = _SYMBOL.search(name)
    if not match:
        return in_words
    letter = match[1] or match[2]
    if letter.lower() != "l":
        return "Tx" if letter.lower() == "t" else f"{letter.lower()}x"
    # Only case tells lx from Lx, and many programs do not keep it.
    if match[0][0] in "nN":
        return "Lx"
    return "Lx" if match[0][:2] in ("Lx", "L(") else in_words


def refuse_other_name(given: ByAge, wanted: str) -> None:
    found = column_named(given)
    if found not in (None, wanted):
        raise DataError(
            f"The column {getattr(given, 'name', '')} holds {_COLUMNS[found][0]}, not {_COLUMNS[wanted][0]}. "
            f"Give the column {wanted}, or rename this one."
        )


def check_death_rates(groups: AgeGroups, is_named: bool) -> list[Note]:
    """Refuse what cannot be death rates, and note doubts. ``is_named`` says that they claim to be."""
    rate, starts = groups.values, groups.edges[:-1]
    excess, at = _old_age_excess(groups)
    # True rates may be capped at 1, but they reach it by degrees.
    is_capped = starts[-1] >= 105 and excess <= 1 and rate[-2] >= (0.75 if groups.widths[-2] == 1 else 1)
    if abs(rate[-1] - 1) < 5e-5 and not is_capped:
        raise _wrong(f"The value at {groups.labels[-1]} is exactly 1", "qx", "mx")
    # True rates can add up to about 1 too, but unlike deaths they do not thin out at the oldest ages.
    gap = abs(rate.sum() - 1)
    thins_out = rate[-2] < 0.7 * rate[:-1][starts[:-1] >= 20].max(initial=0)
    if (gap < 1e-5 and not is_named) or (gap < 2e-3 and thins_out):
        raise _wrong("The values add up to 1", "dx", "mx")
    if excess <= 1:
        return []
    evidence = (
        f"{rate[at]:.3g} at {groups.labels[at]} is too high for a death rate beside these infant deaths"
    )
    if excess > 1.2 and not is_named:
        raise DataError(
            f"{_wrong(evidence, 'qx', 'mx')} If they are rates, as in a famine, name their column mx."
        )
    return [
        Note.warning(
            "death_rates_too_high",
            f"{evidence}. Check that these are deaths per person-year (mx), and not chances of dying (qx).",
        )
    ]


def check_survivors(groups: AgeGroups) -> list[Note]:
    first, at_5, at_15 = np.interp([0, 5, 15], groups.edges[:-1], groups.values)
    if at_5 - at_15 > max(first - at_5, 0.08 * first):
        raise DataError(
            f"The values fall by {1 - at_15 / at_5:.0%} from age 5 to 15, and less before, as Tx and ex do. "
            "Give the column lx."
        )
    if np.isclose(first, float(f"{first:.2g}"), rtol=1e-9, atol=0):
        return []
    return [
        Note.warning(
            "odd_radix", f"The survivors start at {first:,.6g}, an odd radix. Check that they are lx, not Lx."
        )
    ]


def check_person_years(groups: AgeGroups, radix: float) -> None:
    if groups.values[0] == radix:
        raise _wrong(f"The first value is the radix, {radix:,.10g}", "lx", "Lx")


def _wrong(evidence: str, found: str, wanted: str) -> DataError:
    return DataError(
        f"{evidence}, so these look like {_COLUMNS[found][0]} ({found}), not {_COLUMNS[wanted][0]}. "
        f"Give the column {wanted}."
    )


def _most(groups: AgeGroups) -> Floats:
    """A ceiling on the death rate of each old age group."""
    infant = groups.values[0] * (1 if groups.widths[0] == 1 else 3)
    middle = groups.edges[:-1] + np.append(groups.widths[:-1], 10) / 2
    return np.interp(infant, _INFANT_RATES, _MOST_AT_82) * np.exp(0.07 * (middle - 82.5))


def _old_age_excess(groups: AgeGroups) -> tuple[float, int]:
    """The rates over their ceiling in the last ten closed years under 90, where populations differ least."""
    ends = groups.edges[1:-1]
    last = ends[ends <= 90].max()
    old = np.flatnonzero((ends <= last) & (ends > last - 10))
    excess = float((groups.values / _most(groups))[old].mean()) if last >= 70 else 0.0
    return excess, int(old[-1])
