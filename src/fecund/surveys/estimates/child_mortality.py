"""Child mortality by DHS's synthetic cohort life table."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from fecund.support.arrays import Floats
from fecund.support.errors import DataError
from fecund.support.messages import option
from fecund.support.notes import Note
from fecund.support.wording import listed
from fecund.surveys.estimates.children import Children
from fecund.surveys.estimates.sample import Key, Sample, age_label
from fecund.surveys.records.deaths import Deaths, deaths_of
from fecund.surveys.records.faults import NoRecords

# The ages in months that each rate runs from and to.
RATES = {"neonatal": (0, 1), "infant": (0, 12), "child": (12, 60), "under_five": (0, 60)}
COLUMNS = ["estimate", "se", "lower", "upper", "children"]
_SEGMENTS = np.array([0, 1, 3, 6, 12, 24, 36, 48, 60])
# Further back, the mothers interviewed were all young.
_YEARS_BACK = 15
# DHS prints no rate that rests on fewer children.
FEWEST_CHILDREN = 250
_NEED_MOTHERS = ("birth_order", "earlier_sons")


def mortality_table(
    sample: Sample, by: Sequence[str], years: int, years_back: int = _YEARS_BACK
) -> tuple[pd.DataFrame, list[Note]]:
    if dated := {"period", "calendar_period"} & set(by):
        raise DataError(
            f"The rates are by period already. Leave {dated.pop()} out of "
            + option("by")
            + ", and set years=."
        )
    sample, children, deaths, notes = _children_at_risk(sample, by, years)
    edges = _edges(deaths, notes)
    chances = _chances_by_age(children, deaths, edges, notes)
    groups, remarks = children.groups(by) if by else ({(): children}, [])
    rows: dict[Key, list[float]] = {}
    span = sample.span
    for key, group in groups.items():
        lives, died_in = _with_ages(group, deaths, edges, chances)
        for start in range(0, max(years_back // years, 1) * years, years):
            period = age_label(start, start + years - 1) if years > 1 else str(start)
            rates = _rates(lives, died_in, edges, 12 * start, 12 * (start + years))
            for name, row in rates.items():
                # A rate needs the children who reached its last age as the period began.
                if 12 * (start + years) + RATES[name][1] <= span.months:
                    rows[*key, period, name] = row
    if not span.is_whole:
        too_short = f"A rate needs all the children who were of its ages in the period, but {span.why}."
        if not rows:
            raise DataError(f"{too_short} Ask for fewer years, or use a file with the whole birth history.")
        notes.append(
            Note(
                "rates_need_earlier_births",
                f"{too_short} The rates that would need earlier births are left out.",
            )
        )
    if not rows:
        raise NoRecords(f"No child was under five in the last {max(years, years_back)} years.")
    index = pd.MultiIndex.from_tuples(list(rows), names=[*by, "period", "rate"])
    frame = pd.DataFrame(list(rows.values()), index, COLUMNS)
    return frame, [*_doubts(frame, children, years), *notes, *remarks]


def under_five_exposure(sample: Sample, years: int) -> tuple[Children, Floats, Floats, list[Note]]:
    """The children seen in the last ``years``, their deaths and exposure by segment, and notes."""
    sample, children, deaths, notes = _children_at_risk(sample, [], years)
    last_age = RATES["under_five"][1]
    if 12 * years + last_age > sample.span.months:
        raise DataError(
            f"Under-five mortality needs all the children who were under five in the period, but "
            f"{sample.span.why}. Use a file with the whole birth history."
        )
    edges = _edges(deaths, notes)
    if last_age not in edges:
        raise DataError("The groups of ages at death do not end at 5 years, so give no under-five mortality.")
    lives, died_in = _with_ages(children, deaths, edges, _chances_by_age(children, deaths, edges, notes))
    lives, dying, exposed = _by_segment(lives, died_in, edges, 0, 12 * years)
    if not len(lives):
        raise NoRecords(f"No child was under five in the last {years} years.")
    return lives, dying, exposed, [*_limits_of_period(children, years), *notes]


def _children_at_risk(
    sample: Sample, by: Sequence[str], years: int
) -> tuple[Sample, Children, Deaths, list[Note]]:
    """The women whose records will do, their children who are known to be alive or dead, and notes."""
    records = sample.records
    if not set(by).isdisjoint(_NEED_MOTHERS):
        sample = sample.usable("birth dates")
    elif records.layout.motherless:
        sample = sample.usable("child's birth date")
    else:
        sample = sample.with_births_of_last(12 * years)
    if "earlier_sons" in by or ("sex" in by and records.faults.is_blocked("birth sexes")):
        sample = sample.usable("birth sexes")
    if "sex" in by and "child_sex" not in records.layout.columns:
        raise DataError(
            "This needs the sex of each child (b4), which the file lacks. Leave sex out of "
            + option("by")
            + "."
        )
    deaths, children = deaths_of(records), Children.of(sample)
    notes = [*sample.notes, *deaths.notes, *records.sampling.thinness(sample.women)]
    notes += records.faults.doubts(["birth sexes"]) if "sex" in by else []
    if unknown := int(np.isnan(deaths.dead[children.birth]).sum()):
        notes.append(
            Note(
                "unknown_survival",
                f"Set aside {unknown:,} births: it is not known whether the child is alive.",
            )
        )
        children = children.where(np.isfinite(deaths.dead[children.birth]))
    if not len(children):
        raise NoRecords("There is no birth, and so no child mortality. Choose a wider group.")
    return sample, children, deaths, notes


def _edges(deaths: Deaths, notes: list[Note]) -> Floats:
    """DHS's segments of age, joined wherever the file's groups of ages at death lie across two."""
    across = np.array([((deaths.lower < edge) & (deaths.upper > edge)).sum() for edge in _SEGMENTS])
    # A stray vague answer is placed by its lower end, and does not cost every child a rate.
    edges = _SEGMENTS[across <= 0.01 * np.isfinite(deaths.lower).sum()]
    if lost := [name.replace("_", "-") for name, ages in RATES.items() if not np.isin(ages, edges).all()]:
        if len(lost) == len(RATES):
            raise DataError("The groups of ages at death end neither at 1 year nor at 5, so give no rate.")
        notes.append(
            Note.warning(
                "death_ages_too_wide",
                f"The file's groups of ages at death cannot give {listed(lost)} mortality.",
            )
        )
    if np.diff(edges).max() > 12:
        notes.append(
            Note(
                "death_ages_grouped",
                "Ages at death are in groups wider than a year, which DHS's segments are joined to "
                "match. That raises the latest period's child and under-five mortality a little.",
            )
        )
    return edges


def _chances_by_age(children: Children, deaths: Deaths, edges: Floats, notes: list[Note]) -> Floats:
    """How the deaths of known age divide among the segments, the last being all later ages."""
    lower = deaths.lower[children.birth]
    if unknown := int(((deaths.dead[children.birth] == 1) & np.isnan(lower)).sum()):
        notes.append(
            Note(
                "unknown_death_ages",
                f"Deaths at an unknown age: {unknown:,}. Each is shared among the ages that the child "
                "could have reached, as the other deaths are.",
            )
        )
    known = np.isfinite(lower)
    segment = np.digitize(lower[known], edges) - 1
    return np.bincount(segment, children.weight[known], len(edges)).astype(float) + 1e-9


def _with_ages(children: Children, deaths: Deaths, edges: Floats, chances: Floats) -> tuple[Children, Floats]:
    """The children and the segment in which each died. One of unknown age comes in parts, one a segment."""
    lower, dead = deaths.lower[children.birth], deaths.dead[children.birth] == 1
    died_in = np.where(dead, np.digitize(lower, edges) - 1, len(edges) - 1)
    vague = dead & np.isnan(lower)
    possible = chances * (edges <= children.ago[vague, None])
    child, segment = np.nonzero(possible)
    lives = children.where(np.append(np.flatnonzero(~vague), np.flatnonzero(vague)[child]))
    part = np.append(
        np.ones((~vague).sum()), (possible / possible.sum(axis=1, keepdims=True))[child, segment]
    )
    return replace(lives, weight=lives.weight * part), np.append(died_in[~vague], segment)


def _by_segment(
    lives: Children, died_in: Floats, edges: Floats, near: int, far: int
) -> tuple[Children, Floats, Floats]:
    """The children seen from ``near`` + 1 to ``far`` months before the interview, and how much each counts.

    It counts among the deaths and among the exposed, which both have a row per segment of age.
    """
    seen = (lives.ago > near) & (lives.ago <= far + edges[-1])
    lives, died_in = lives.where(seen), died_in[seen]
    dying, exposed = np.empty((2, len(edges) - 1, len(lives)))
    for segment, (first, end) in enumerate(pairwise(edges)):
        # A child counts a half for entering the segment in the period, and a half for being due to leave it.
        enters, leaves = ((lives.ago - age > near) & (lives.ago - age <= far) for age in (first, end))
        exposed[segment] = (died_in >= segment) * (0.5 * enters + 0.5 * leaves)
        # Where the interview cuts the segment short, only the deaths before it are seen, so they count whole.
        is_cut_short = (near == 0) & (lives.ago <= end)
        dying[segment] = (died_in == segment) * exposed[segment] * np.where(is_cut_short, 2, 1)
    return lives, dying, exposed


def _rates(lives: Children, died_in: Floats, edges: Floats, near: int, far: int) -> dict[str, list[float]]:
    """For the months from ``near`` + 1 to ``far`` before the interview. Unobserved rates are left out."""
    lives, all_dying, all_exposed = _by_segment(lives, died_in, edges, near, far)
    segments = []
    for dying, exposed in zip(all_dying, all_exposed, strict=True):
        total = lives.weight @ exposed
        chance = min(lives.weight @ dying / total, 1) if total else np.nan
        segments.append((chance, (dying - chance * exposed) / (total or 1), np.count_nonzero(exposed)))
    rates = {}
    for name, (first, end) in RATES.items():
        own = [parts for parts, age in zip(segments, edges, strict=False) if first <= age < end]
        if np.isin([first, end], edges).all() and all(np.isfinite(chance) for chance, _, _ in own):
            survives = np.array([1 - chance for chance, _, _ in own])
            residual = sum(np.delete(survives, at).prod() * part for at, (_, part, _) in enumerate(own))
            fewest = int(min(number for _, _, number in own))
            rate, se = 1 - survives.prod(), lives.standard_error(np.asarray(residual))
            limits = _interval(rate, se, fewest, lives.degrees_of_freedom)
            rates[name] = [*(1000 * value for value in (rate, se, *limits)), fewest]
    return rates


def _interval(rate: float, se: float, children: int, degrees: float) -> tuple[float, float]:
    """95%, on the logit scale. With no deaths, or no survivors, it is the exact binomial one."""
    from scipy.special import expit, logit, stdtrit

    if not 0 < rate < 1:
        reach = 1 - 0.025 ** (1 / children)
        return (0, reach) if rate == 0 else (1 - reach, 1)
    half = stdtrit(degrees, 0.975) * se / (rate * (1 - rate))
    return expit(logit(rate) - half), expit(logit(rate) + half)


def _limits_of_period(children: Children, years: int) -> list[Note]:
    notes = [
        Note(
            "only_living_mothers",
            "Only living mothers aged within the survey's range report, so earlier periods lack older "
            "mothers' children. Children who died may go unreported.",
        ),
    ]
    if years < 5:
        notes.append(
            Note(
                "short_periods",
                "Ages at death heap on whole years, and the method counts the latest deaths in full. "
                "In periods as short as these, that can make the latest rate too high.",
            )
        )
    if children.ago.max() < 12 * years + 48:
        notes.append(
            Note(
                "young_children_only",
                f"No birth is over {children.ago.max() / 12:.0f} years old, so the older ages are seen "
                "in only part of the period.",
            )
        )
    return notes


def _doubts(frame: pd.DataFrame, children: Children, years: int) -> list[Note]:
    notes = [
        Note(
            "mortality_method",
            "Deaths per 1,000 births, or for child mortality per 1,000 alive at one year, by DHS's "
            "synthetic cohort life table. Periods are years before the interview, and intervals are "
            "95%.",
        ),
        *_limits_of_period(children, years),
    ]
    if few := int((frame["children"] < FEWEST_CHILDREN).sum()):
        notes.append(
            Note(
                "few_children",
                f"Rates that rest on under {FEWEST_CHILDREN} children at some age, which DHS would not "
                f"print: {few:,} of {len(frame):,}. A longer period, as years=10, has more.",
            )
        )
    periods = len(frame.index.droplevel("rate").unique())
    if len(frame) < periods * frame.index.get_level_values("rate").nunique():
        notes.append(Note("unseen_ages", "A rate is left out where no child was seen at one of its ages."))
    if lone := int(frame["se"].isna().sum()):
        notes.append(
            Note(
                "no_standard_error", f"One cluster gives no standard error, so it is NaN for {lone:,} rates."
            )
        )
    return notes
